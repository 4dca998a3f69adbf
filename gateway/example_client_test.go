package gateway_test

import (
	"bytes"
	"log"
	"os"

	"nfsquared/gateway"
	"nfsquared/internal/transfer"
)

// store stands for any NFS client.
func store(g *gateway.Gateway, name string, size int) {
	local, err := os.CreateTemp("", "nfsq")
	if err != nil {
		log.Panic(err)
	}
	defer os.Remove(local.Name())
	defer local.Close()
	if _, err := local.Write(bytes.Repeat([]byte("x"), size)); err != nil {
		log.Panic(err)
	}
	client, err := transfer.Dial(g.Addr().String(), "/pool")
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	if _, err := client.Put(local.Name(), "/pool/"+name, nil); err != nil {
		log.Panic(err)
	}
}

package partition_test

import (
	"fmt"
	"log"
	"net/url"
	"os"

	"nfsquared/partition"
)

func Example() {
	dir, err := os.MkdirTemp("", "partition")
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	server, err := partition.Start(partition.Config{Dir: dir, Listen: "127.0.0.1:0"})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = server.Close() }()

	// The URL is what `nfsq serve --partition` and libnfs's tools take.
	export, err := url.Parse(server.URL())
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(export.Scheme, export.Host, export.Path)
	// Output: nfs 127.0.0.1 /
}

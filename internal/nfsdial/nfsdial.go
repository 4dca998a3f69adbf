// Package nfsdial connects go-nfs-client to a server.
package nfsdial

import (
	"errors"
	"syscall"

	"github.com/willscott/go-nfs-client/nfs/rpc"
)

// TCP persists, because the library picks its source port at random
// and gives up if that is taken.
func TCP(addr string, reserved bool) (*rpc.Client, error) {
	for tries := 1; ; tries++ {
		client, err := rpc.DialTCP("tcp", addr, reserved)
		if tries == 20 || !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return client, err
		}
	}
}

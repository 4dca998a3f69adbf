// Package listen opens the ports that an operator names, and explains why it cannot.
// It also finds the address at which another host sees this one.
package listen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
)

// TCP listens on addr, which came from the named flag.
func TCP(ctx context.Context, addr, flag string) (net.Listener, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	switch {
	case err == nil:
		return l, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s is in use; stop the program that has it, or choose another address with %s", addr, flag)
	case errors.Is(err, syscall.EACCES):
		return nil, fmt.Errorf("only root may listen on %s; choose a port above 1023 with %s", addr, flag)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fmt.Errorf("%s is not an address of this host; choose another with %s", addr, flag)
	}
	return nil, fmt.Errorf("%s takes HOST:PORT, such as 127.0.0.1:2049: %w", flag, err)
}

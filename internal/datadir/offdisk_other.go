//go:build !linux

package datadir

import (
	"context"
	"errors"
	"net"
)

func listenOffDisk(string) (net.Listener, error) { return nil, errors.ErrUnsupported }

func dialOffDisk(context.Context, string) (net.Conn, error) { return nil, errors.ErrUnsupported }

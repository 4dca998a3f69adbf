package backend

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"nfsquared/internal/oncrpc"
)

const (
	// The range that the Linux client uses, which spares well-known services.
	firstReservedPort = 665
	lastReservedPort  = 1023

	// A fresh attempt finds a returning host sooner than TCP's own back-off.
	dialTimeout = 5 * time.Second
)

var errConnectionClosed = errors.New("the connection was lost")

// conn is one TCP connection. It is never redialled, because the next server
// to answer on that address has not been verified.
type conn struct {
	rpc    *oncrpc.Client
	socket net.Conn     // TCP, or TLS over it
	busy   atomic.Int32 // calls under way
	// doubted is set when a caller stops waiting before the watchdog would.
	doubted atomic.Bool
}

// newConn speaks RPC over socket. onLost, if set, hears when it breaks.
func newConn(socket net.Conn, cred oncrpc.Credentials, onLost func()) *conn {
	return newConnReading(0, socket, cred, onLost)
}

// newConnReading is newConn with a read buffer of some size.
func newConnReading(buffer int, socket net.Conn, cred oncrpc.Credentials, onLost func()) *conn {
	var used atomic.Bool
	return &conn{socket: socket, rpc: oncrpc.NewClient(oncrpc.ClientOptions{
		Cred:             cred,
		ReadBuffer:       buffer,
		OnConnectionLost: onLost,
		Dial: func(context.Context) (net.Conn, error) {
			if used.Swap(true) {
				return nil, errConnectionClosed
			}
			return socket, nil
		},
	})}
}

func (c *conn) close() {
	c.rpc.Close()
	_ = c.socket.Close() // the RPC client owns it only from its first call
}

func (c *conn) local() *net.TCPAddr  { return c.socket.LocalAddr().(*net.TCPAddr) }
func (c *conn) remote() *net.TCPAddr { return c.socket.RemoteAddr().(*net.TCPAddr) }

func (l *link) dial(ctx context.Context, port uint16) (*net.TCPConn, error) {
	if l.ordinaryPort {
		return dialFrom(ctx, nil, l.host(), port)
	}
	return dial(ctx, l.host(), port)
}

// DialReserved connects from a reserved port if this process may have one.
func DialReserved(ctx context.Context, host string, port uint16) (net.Conn, error) {
	socket, err := dial(ctx, host, port)
	if err != nil {
		return nil, err
	}
	return socket, nil
}

// dial connects from a reserved port if it can: by default, Linux servers
// refuse any other.
func dial(ctx context.Context, host string, port uint16) (*net.TCPConn, error) {
	const span = lastReservedPort - firstReservedPort + 1
	start := rand.N(span)
	for i := range span {
		local := firstReservedPort + (start+i)%span
		if local == int(port) {
			continue // on loopback, the socket would connect to itself
		}
		socket, err := dialFrom(ctx, &net.TCPAddr{Port: local}, host, port)
		if errors.Is(err, fs.ErrPermission) {
			break
		}
		if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			return socket, err
		}
	}
	return dialFrom(ctx, nil, host, port)
}

// dialFrom connects from local, or from any port if that is nil.
func dialFrom(ctx context.Context, local net.Addr, host string, port uint16) (*net.TCPConn, error) {
	dialer := net.Dialer{Timeout: dialTimeout, LocalAddr: local, Control: reuseAddress}
	c, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(host, strconv.Itoa(int(port))))
	if err != nil {
		return nil, err
	}
	socket := c.(*net.TCPConn)
	// Closing with a reset frees the port at once, and keeps an abandoned
	// WRITE in the send queue from arriving after newer ones.
	_ = socket.SetLinger(0) // fails only on a dead socket, which its first call will find
	return socket, nil
}

// reuseAddress lets connections to different servers share a source port.
func reuseAddress(_, _ string, raw syscall.RawConn) error {
	var optErr error
	err := raw.Control(func(fd uintptr) {
		optErr = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	})
	return errors.Join(err, optErr)
}

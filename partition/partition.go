// Package partition runs the bundled partition server, which offers one
// directory as a standard NFSv3 export for a pool to store its data in.
//
// The server syncs what it acknowledges, keeps its file handles over a
// restart, and stays inside its directory. It acts with the rights of its own
// process for every client that it admits.
package partition

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nfsquared/internal/backend"
	"nfsquared/internal/billynfs"
	"nfsquared/internal/diskfs"
	"nfsquared/internal/oncrpc"
)

// closeGrace is how long Close waits for calls in flight.
const closeGrace = 5 * time.Second

// Config describes a server. Only Dir is required.
type Config struct {
	// Dir is the directory to export. It is made, with mode 0700, if missing.
	Dir string
	// Listen is the TCP address for both NFS and MOUNT, as HOST:PORT. The
	// default is a free port on 127.0.0.1.
	Listen string
	// Allow lists the clients that are admitted. If it is empty, loopback
	// clients are; otherwise they too must be listed.
	Allow []netip.Prefix
	// Private admits only this process's user and root, on Linux. Listen must
	// then be an IPv4 loopback address. A gateway in this process calls it without the socket.
	Private bool
	// TLS, if set, has the certificate for RPC-with-TLS (RFC 9289). With
	// ClientCAs, clients may show a certificate too.
	TLS *tls.Config
	// Require is "tls" to refuse clients without TLS, or "mtls" to refuse those
	// without a certificate as well. If it is empty, clients choose.
	Require string
	// Log defaults to slog.Default().
	Log *slog.Logger
}

// Server is a running partition server.
type Server struct {
	addr       *net.TCPAddr
	protection backend.Protection
	close      func() error
}

// Start starts a server, which accepts clients by the time Start returns.
func Start(config Config) (*Server, error) {
	if config.Dir == "" {
		return nil, errors.New("no directory to export: name one")
	}
	for _, prefix := range config.Allow {
		if !prefix.IsValid() {
			return nil, errors.New("an allowed network is not valid: write it like 192.0.2.0/24")
		}
	}
	options := billynfs.Options{Allow: config.Allow, TLS: config.TLS, Log: cmp.Or(config.Log, slog.Default())}
	var err error
	if options.Require, err = config.leastSecurity(); err != nil {
		return nil, err
	}
	// The port comes first, so that a start that fails on it makes no directory.
	listener, err := listen(cmp.Or(config.Listen, "127.0.0.1:0"))
	if err != nil {
		return nil, err
	}
	addr := listener.Addr().(*net.TCPAddr)
	if config.Private {
		if !addr.IP.IsLoopback() || addr.IP.To4() == nil {
			_ = listener.Close()
			return nil, fmt.Errorf("a private partition cannot listen on %s; choose a port of 127.0.0.1", addr)
		}
		options.Shortcut = true
		options.Admit = admitOwner(netip.MustParseAddrPort(addr.String()), options.Log)
	}
	store, err := openDir(config.Dir, options.Log)
	if err != nil {
		_ = listener.Close()
		return nil, err
	}
	server, err := billynfs.Start(store, listener, options)
	if err != nil {
		_ = store.Close()
		return nil, fmt.Errorf("cannot export %q: %w", config.Dir, err)
	}
	stop := func() error {
		ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
		defer cancel()
		return errors.Join(server.Shutdown(ctx), store.Close())
	}
	return &Server{addr: addr, protection: backend.Protection(config.Require), close: sync.OnceValue(stop)}, nil
}

func (c Config) leastSecurity() (oncrpc.Security, error) {
	switch required := backend.Protection(c.Require); {
	case c.Require == "":
		return oncrpc.Plain, nil
	case required != backend.TLS && required != backend.MutualTLS:
		return 0, fmt.Errorf("cannot require %q of clients; choose tls or mtls", c.Require)
	case c.TLS == nil:
		return 0, errors.New("requiring TLS needs a certificate; give --tls-cert and --tls-key")
	case required == backend.TLS:
		return oncrpc.TLS, nil
	case c.TLS.ClientCAs == nil:
		return 0, errors.New("requiring client certificates needs their CA; give --tls-ca")
	}
	return oncrpc.MutualTLS, nil
}

// Addr returns the address that the server listens on, a *net.TCPAddr.
func (s *Server) Addr() net.Addr { return s.addr }

// URL returns the export's URL, nfs://HOST/?nfsport=N&mountport=N, with xprtsec
// if TLS is required. If the server listens on every address, HOST is 127.0.0.1.
func (s *Server) URL() string {
	host, port := s.addr.AddrPort().Addr().Unmap().String(), s.addr.AddrPort().Port()
	if s.addr.IP.IsUnspecified() {
		host = "127.0.0.1"
	}
	return backend.Address{Host: host, Path: "/", NFSPort: port, MountPort: port, Protection: s.protection}.String()
}

// Close answers the calls in flight and stops the server. It may be called again.
func (s *Server) Close() error { return s.close() }

func listen(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	switch {
	case err == nil:
		return listener, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %q: %w; stop what listens there, or choose another port", address, syscall.EADDRINUSE)
	case errors.Is(err, syscall.EACCES):
		return nil, fmt.Errorf("cannot listen on %q: %w; choose a port above 1023", address, syscall.EACCES)
	}
	return nil, fmt.Errorf("cannot listen on %q: %w; give HOST:PORT, with an address of this machine", address, cause(err))
}

func openDir(dir string, log *slog.Logger) (*diskfs.FS, error) {
	err := makeDir(dir)
	if errors.Is(err, syscall.ENOTDIR) {
		return nil, fmt.Errorf("cannot export %q: %w; move the file away, or choose another directory", dir, syscall.ENOTDIR)
	}
	if err == nil {
		// After a disk error the pool must still be able to read its files, and drain them.
		if err = unix.Access(dir, unix.R_OK|unix.W_OK|unix.X_OK); errors.Is(err, syscall.EROFS) {
			log.Warn("the directory is on a read-only file system; serving it for reading until that takes writes again", "dir", dir)
			err = unix.Access(dir, unix.R_OK|unix.X_OK)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write to %q: %w; make it writable for this user, or choose another directory", dir, cause(err))
	}
	store, err := diskfs.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot export %q: %w", dir, cause(err))
	}
	return store, nil
}

// makeDir is os.MkdirAll with syncs, since all that the server makes durable
// hangs from these names.
func makeDir(dir string) error {
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		return syscall.ENOTDIR
	}
	parent := filepath.Dir(filepath.Clean(dir))
	if !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	above, err := os.Open(parent)
	if err != nil {
		return err
	}
	return errors.Join(above.Sync(), above.Close())
}

// cause strips the operation and path that the caller's message already has.
func cause(err error) error {
	return cmp.Or(errors.Unwrap(err), err)
}

// Package billynfs serves a go-billy store over NFSv3 and MOUNT v3 (RFC 1813),
// on one TCP port. It exports the store's root as "/", and acts with its own
// process's rights for every client that it admits.
//
// Invariants:
//   - A reply means durable, except for an UNSTABLE write, which is at COMMIT.
//     The write verifier changes at each start and at each failed sync.
//   - Every path given to the store is built from the root out of real
//     directories. Only regular files are opened. No device node and no set-id
//     file is made.
//   - A handle outlives a restart and a rename, and is stale once its file is
//     removed. After a move to another directory, older handles last only
//     while the server remembers the move.
//   - Nothing is stored but what clients write. All state is bounded caches,
//     though a directory that is being listed is held whole.
package billynfs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/go-git/go-billy/v5"
	"golang.org/x/time/rate"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// Options configure a Server. The zero value works.
type Options struct {
	// Allow lists the clients that are admitted; if empty, loopback ones are.
	Allow []netip.Prefix
	// Admit, if set, is asked first, once for each connection.
	Admit func(peer netip.AddrPort) bool
	// Shortcut is as in oncrpc.ServerOptions.
	Shortcut bool
	// TLS, if set, is offered to clients.
	TLS *tls.Config
	// Require is the least protection that NFS calls must have. MOUNT needs
	// none, since Linux never sends it over TLS.
	Require oncrpc.Security
	// Log defaults to slog.Default().
	Log *slog.Logger
	// LazyNames breaks the protocol as NFS-Ganesha does, for tests: the server
	// syncs a file for a stable WRITE or a COMMIT, and never a directory or a
	// change of attributes.
	LazyNames bool
}

// limits are the sizes of the caches, in items.
type limits struct {
	nodes, moved, gone, listed, openFiles int
}

func defaultLimits() limits {
	l := limits{nodes: 1 << 15, moved: 1 << 16, gone: 1 << 13, listed: 1 << 20, openFiles: 32}
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		// One process may run dozens of servers.
		l.openFiles = max(l.openFiles, int(min(files.Cur/128, 4096)))
	}
	return l
}

// Server is a running server.
type Server struct {
	store     billy.Filesystem
	allow     []netip.Prefix
	require   oncrpc.Security
	log       *slog.Logger
	lazyNames bool
	fsid      uint64
	rights    rights

	rpc     *oncrpc.Server
	stopped chan struct{}
	err     error // why the listener stopped, once it has

	// tree keeps paths meaning what they did when they were checked. Whoever
	// uses a path holds it for reading. Whoever could redirect a path (RENAME,
	// RMDIR), or would follow a link put at its end (chmod), holds it for
	// writing. Nobody holds it during a sync.
	tree     sync.RWMutex
	nodes    *table
	listings *listings
	files    *openFiles
	verifier atomic.Uint64

	refusals, failures rate.Sometimes // keep clients from flooding the log
}

// Start serves store, which must be safe for concurrent use, until Close. It
// takes over l, even if it fails.
func Start(store billy.Filesystem, l net.Listener, options Options) (*Server, error) {
	return start(store, l, options, defaultLimits())
}

func start(store billy.Filesystem, l net.Listener, options Options, limits limits) (*Server, error) {
	s := &Server{
		store: store, allow: slices.Clone(options.Allow), require: options.Require, log: options.Log, lazyNames: options.LazyNames,
		rights: processRights(), stopped: make(chan struct{}),
		listings: newListings(limits.listed), files: newOpenFiles(limits.openFiles),
		refusals: rate.Sometimes{Interval: time.Minute}, failures: rate.Sometimes{Interval: time.Second},
	}
	if s.log == nil {
		s.log = slog.Default()
	}
	if err := s.readRoot(limits); err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("cannot read the store's root: %w", err)
	}
	s.verifier.Store(rand.Uint64())
	s.rpc = oncrpc.NewServer(oncrpc.ServerOptions{Log: s.log, Admit: options.Admit, TLS: options.TLS, Shortcut: options.Shortcut},
		oncrpc.Program{Number: nfs3.Program, Version: nfs3.Version, Serve: s.serveNFS, Once: runsOnce, ReplySize: replySize},
		oncrpc.Program{Number: nfs3.MountProgram, Version: nfs3.MountVersion, Serve: s.serveMount},
	)
	go func() {
		defer close(s.stopped)
		if s.err = s.rpc.Serve(l); s.err != nil {
			s.log.Error("stopped accepting connections", "address", l.Addr().String(), "error", s.err)
		}
	}()
	return s, nil
}

func (s *Server) readRoot(limits limits) error {
	root, err := s.store.Lstat(".")
	if err != nil {
		return err
	}
	if !root.IsDir() {
		return syscall.ENOTDIR
	}
	s.nodes = newTable(identify(".", root), limits)
	usage, err := s.usage()
	s.fsid = usage.FSID
	return err
}

// Close drops every connection and closes the files that the server opened. It
// syncs nothing, and leaves the store open.
func (s *Server) Close() error {
	s.rpc.Close()
	<-s.stopped
	s.files.close()
	return s.err
}

// Shutdown is Close, after calls in flight are answered or ctx has ended.
func (s *Server) Shutdown(ctx context.Context) error {
	return errors.Join(s.rpc.Shutdown(ctx), s.Close())
}

// admits is asked at each call and not at each connection, so that a refused
// client learns why.
func (s *Server) admits(peer netip.AddrPort) bool {
	addr := peer.Addr().WithZone("")
	if len(s.allow) == 0 && addr.IsLoopback() || slices.ContainsFunc(s.allow, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		return true
	}
	s.refusals.Do(func() {
		s.log.Warn("refused a client: allow its address if it should get in", "client", addr.String())
	})
	return false
}

func (s *Server) protected(c *oncrpc.Call) bool {
	if c.Security < s.require {
		s.refusals.Do(func() {
			s.log.Warn("refused a client that came without the TLS or the certificate that is required", "client", c.Peer.Addr().String())
		})
	}
	return c.Security >= s.require
}

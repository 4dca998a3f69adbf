// Package share exports a host's own files read-only, in the shape that a spec gives them.
//
// go-nfs runs the procedures on files, over a go-billy file system. It cannot face a network: it allocates whatever
// length a client claims, ignores versions, and refuses fragmented records. So package oncrpc takes the calls, and
// each is checked here and handed on by itself. MOUNT, listings and refusals are answered here.
//
// Invariants:
//   - Every file is reached from the tree's root by names, and no symlink is followed on the way.
//   - Nothing is opened for writing, and only regular files and directories are read.
//   - Nothing that a client holds depends on this process: handles, file ids and cookies outlive it.
package share

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"nfsquared/internal/cache"
	"nfsquared/internal/listen"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/view"
)

const (
	cacheSize = 32 << 20 // of each
	maxHeavy  = 8
)

// Config describes a share. The zero value offers the working directory to loopback.
type Config struct {
	// Dir is what is shared. With a Spec it is the root of local(), and may be left out for the whole host.
	Dir    string
	Spec   string         // the name of a file
	Listen string         // the default is a free port on 127.0.0.1
	Allow  []netip.Prefix // the default is loopback
	Secret string         // a file that no client may read, such as the gateway's token
	Log    *slog.Logger
}

// Server is a running share.
type Server struct {
	shape   *shape
	allow   []netip.Prefix
	user    *view.Caller
	log     *slog.Logger
	addr    netip.AddrPort
	rpc     *oncrpc.Server
	stopped chan struct{}
	err     error // why it stopped accepting

	paths    *cache.Cache[uint64, string]     // of long handles, by hash
	listings *cache.Cache[uint64, listing]    // by file id
	copies   *cache.Cache[string, *generated] // by Ref
	heavy    *semaphore.Weighted              // held while a whole directory or generated file is read

	refusals, failures rate.Sometimes // keep clients from flooding the log
}

// Start returns once clients can mount.
func Start(ctx context.Context, config Config) (_ *Server, err error) {
	const overhead = 128 // of an entry in a cache
	config.Log = cmp.Or(config.Log, slog.Default())
	s := &Server{
		allow: slices.Clone(config.Allow), user: processUser(), log: config.Log, stopped: make(chan struct{}),
		paths:    cache.New(cacheSize, func(_ uint64, path string) int { return overhead + len(path) }),
		listings: cache.New(cacheSize, func(_ uint64, l listing) int { return overhead + l.cost() }),
		copies:   cache.New(cacheSize, func(ref string, g *generated) int { return overhead + len(ref) + cap(g.data) }),
		heavy:    semaphore.NewWeighted(maxHeavy),
		refusals: rate.Sometimes{Interval: time.Minute}, failures: rate.Sometimes{Interval: time.Minute},
	}
	if s.shape, err = newShape(ctx, config); err != nil {
		return nil, err
	}
	listener, err := listen.TCP(ctx, cmp.Or(config.Listen, "127.0.0.1:0"), "--listen")
	if err != nil {
		_ = s.shape.host.top.Close()
		return nil, err
	}
	at := listener.Addr().(*net.TCPAddr).AddrPort()
	s.addr = netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
	s.rpc = oncrpc.NewServer(oncrpc.ServerOptions{Log: s.log},
		oncrpc.Program{Number: nfs3.Program, Version: nfs3.Version, Serve: s.serveNFS, ReplySize: replySize},
		oncrpc.Program{Number: nfs3.MountProgram, Version: nfs3.MountVersion, Serve: s.serveMount},
	)
	go func() {
		s.err = s.rpc.Serve(listener)
		close(s.stopped)
	}()
	return s, nil
}

func processUser() *view.Caller {
	user := &view.Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	groups, _ := os.Getgroups() // without them ACCESS only understates
	for _, group := range groups {
		user.Groups = append(user.Groups, uint32(group))
	}
	return user
}

// Addr returns where NFS and MOUNT are served.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// Stopped is closed if the share stops accepting clients. Close says why.
func (s *Server) Stopped() <-chan struct{} { return s.stopped }

// Close drops all clients.
func (s *Server) Close() error {
	s.rpc.Close()
	<-s.stopped
	return errors.Join(s.err, s.shape.host.top.Close())
}

// admits is asked at each call and not at each connection, so that a refused client learns why.
func (s *Server) admits(peer netip.AddrPort) bool {
	from := peer.Addr().WithZone("")
	admitted := slices.ContainsFunc(s.allow, func(network netip.Prefix) bool { return network.Contains(from) })
	if admitted = admitted || len(s.allow) == 0 && from.IsLoopback(); !admitted {
		s.refusals.Do(func() { s.log.Warn("refused a client; if it should get in, add --allow " + from.String()) })
	}
	return admitted
}

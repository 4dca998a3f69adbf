package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

const (
	lockSetting = "locks"
	// lockWait is how long a lock call waits for a file's record, well inside the grace period's pause between reclaims.
	lockWait = 2 * time.Second
)

// openLocks gives s its lock manager, which closes after the RPC server that is made next.
func (g *Gateway) openLocks(s *server, config Config) {
	g.locks = nlm.NewServer(g.lockOptions(s, config))
	s.locks = g.locks
	g.onClose(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		g.locks.Close(ctx)
		return nil
	})
}

func (g *Gateway) lockOptions(s *server, config Config) nlm.ServerOptions {
	return nlm.ServerOptions{
		Options: nlm.Options{Store: lockStore{g.engine.Pool}, Grace: config.Grace, Log: g.log},
		Files:   lockedFiles{s}, PortmapPort: config.clientPortmapPort, YieldToStatd: config.Portmap,
	}
}

func (g *Gateway) besideStatd() bool {
	return g.portmap.Granted(nlm.Program) && !g.portmap.Granted(nlm.MonitorProgram)
}

// startLocks runs once clients can find the gateway. In a team, g.locks answers only pings.
func (g *Gateway) startLocks() {
	programs := g.locks.Programs()
	if g.team == nil {
		g.locks.Start(g.besideStatd)
	} else {
		programs = g.team.routed(programs)
	}
	at := g.addrPort()
	if !g.portmap.Granted(nlm.Program) || at.Addr().IsUnspecified() || at.Addr() == nlm.StatdAddress {
		return
	}
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(nlm.StatdAddress, at.Port())))
	if err != nil {
		g.log.Warn("rpc.statd cannot call back, so a client's locks may outlast its reboot", "err", err)
		return
	}
	rpc := oncrpc.NewServer(oncrpc.ServerOptions{Log: g.log}, programs...)
	g.serve("lock", func() error { return rpc.ServeUDP(socket) })
	g.onClose(func(context.Context) error { rpc.Close(); return nil })
}

// lockStore keeps the hosts that hold locks among the pool's settings.
type lockStore struct{ pool *pool.Pool }

// Load waits for a partition that has the newest settings: an older copy may lack a host.
func (l lockStore) Load(context.Context) (record nlm.Record, err error) {
	if !slices.ContainsFunc(l.pool.Config().Catalogs[pool.RootCatalog].On, func(id pool.ID) bool {
		part, err := l.pool.Partition(id)
		return err == nil && part.Leased()
	}) {
		return record, fmt.Errorf("the root's %w", pool.ErrDown)
	}
	if err := l.pool.Doubt(); err != nil {
		return record, err
	}
	err = l.pool.Config().Setting(lockSetting, &record)
	return record, err
}

func (l lockStore) Save(ctx context.Context, record nlm.Record) error {
	return l.pool.Update(ctx, func(c *pool.Config) error {
		if !l.pool.Owns(pool.RootCatalog) { // a former leader's list must not replace its successor's
			return pool.ErrDown
		}
		return c.SetSetting(lockSetting, record)
	})
}

// lockedFiles checks lock calls as NFS calls are checked.
type lockedFiles struct{ *server }

func (s lockedFiles) Admits(call *oncrpc.Call) bool {
	return s.exports.find(func(e *export) bool {
		rule, err := e.rules.Admit(call.Peer)
		return err == nil && checkTransport(rule, call) == nil
	}) != nil
}

func (s lockedFiles) Open(ctx context.Context, call *oncrpc.Call, h []byte, use nlm.Use) (ref xref.Ref, status nlm.Status) {
	_ = s.serve(ctx, call, procedure{kind: waits, serve: func(q *request) { // its errors are those of decoding and of changes
		var err error
		ref, err = q.openToLock(h, use)
		switch q.status(err) {
		case nfs3.OK:
		case nfs3.ErrStale, nfs3.ErrBadHandle:
			status = nlm.StaleHandle
		case nfs3.ErrROFS:
			status = nlm.ReadOnly
		case nfs3.ErrJukebox:
			status = nlm.DeniedGracePeriod
		default:
			status = nlm.Failed
		}
	}})
	return ref, status
}

func (q *request) openToLock(h nfs3.Handle, use nlm.Use) (xref.Ref, error) {
	open, want := q.open, namespace.Right(0)
	if use.Access&nlm.Read != 0 {
		want |= namespace.Read
	}
	if use.Access&nlm.Write != 0 {
		open, want = q.openToChange, want|namespace.Write
	}
	if handle.IsView(h) {
		open = func(h nfs3.Handle) (xref.Ref, error) { return q.openInView(h, want&namespace.Write != 0) }
	}
	ref, err := open(h)
	if want == 0 && errors.Is(err, syscall.ESTALE) { // the export is gone, and its locks must not stay for good
		for handle.IsView(h) {
			h = q.server.exports.views.Foreign(h)
		}
		_, ref, err = q.server.signer.Open(&q.scratch, h)
	}
	if err != nil || want == 0 {
		return ref, err
	}
	var cancel context.CancelFunc
	q.Ctx, cancel = context.WithTimeout(q.Ctx, lockWait)
	defer cancel()
	if home, missing := q.server.engine.Catalogs.Get(ref.Home()); missing == nil && !home.Reachable() {
		err = pool.ErrDown
	} else {
		err = q.server.fs.MayUse(&q.Request, ref, want)
	}
	// flock takes an exclusive lock on a file that is open for reading, and a lock call does not say that it is flock's.
	if want == namespace.Write && q.call.Procedure != nlm.ProcShare && errors.Is(err, syscall.EACCES) {
		err = q.server.fs.MayUse(&q.Request, ref, namespace.Read)
	}
	if use.Reclaim && q.status(err) == nfs3.ErrJukebox {
		return ref, nil // or the grace period would pass while the partition is away
	}
	return ref, err
}

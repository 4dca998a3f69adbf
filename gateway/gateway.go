// Package gateway serves a pool to stock NFS clients: NFS version 3 in, NFS
// version 3 out to the partitions.
//
// A gateway holds nothing that the partitions do not. Stop it, delete its
// directory and start another on the same partitions, and clients go on.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/access"
	"nfsquared/internal/admin"
	"nfsquared/internal/catalog"
	"nfsquared/internal/control"
	"nfsquared/internal/datadir"
	"nfsquared/internal/engine"
	"nfsquared/internal/health"
	"nfsquared/internal/layout"
	"nfsquared/internal/listen"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/portmap"
	"nfsquared/internal/tally"
	"nfsquared/internal/view/serve"
	"nfsquared/placement"
)

// Config describes a gateway. The zero Config is that of `nfsq serve --portmap off`.
type Config struct {
	// Data is the gateway's own directory. The default is ./nfsq-data.
	Data string
	// Listen is the address for NFS and MOUNT. The default is 127.0.0.1:2049.
	Listen string
	// Admin is the TCP address of the admin API. The default is 127.0.0.1:8049.
	Admin string
	// Partitions are URLs. Blank exports become a pool, or join the one that the
	// others belong to. With none and no pool yet, three bundled partitions do.
	Partitions []string
	// Allow holds access rules, written as in exports(5), for the volumes that have
	// none of their own. With none, loopback clients get in.
	Allow []string
	// ManageGIDs has a user's groups looked up on this host, in place of the 16 that a client can send.
	ManageGIDs bool
	// Policy places files where no stored policy applies. The default is weighted-free.
	Policy placement.Policy
	// Copies, unless it is 0, is how many copies the pool keeps of its metadata and, by
	// default, of its files. A pool that has another number is converted in the background.
	Copies int
	// Site is where the gateway stands, for the policy "nearest".
	Site string
	// Cache is the memory for caches, in bytes: at least 1 MiB. The default is 192 MiB.
	Cache int64
	// BackendUID and BackendGID are the identity that partitions see. The default is the process's own.
	BackendUID, BackendGID *uint32
	// Grace is how long clients have to reclaim their locks after a restart. The default is 45 seconds.
	Grace time.Duration
	// Portmap registers the gateway with the host's rpcbind, or where there is none
	// answers port 111, so that clients need no port options. Failing both is no error.
	Portmap bool
	// TLS, if set, has the certificate for RPC-with-TLS (RFC 9289). With ClientCAs,
	// clients may show a certificate too. AdminTLS puts the admin API on it as well.
	TLS      *tls.Config
	AdminTLS bool
	// BackendTLS, if set, has the client certificate for partitions, and their
	// RootCAs. With those, TLS is used wherever a partition offers it.
	BackendTLS *tls.Config
	// Etcd, if set, has the endpoints of the etcd through which several gateways share the pool.
	Etcd                   []string
	EtcdTLS                *tls.Config
	EtcdUser, EtcdPassword string
	// Peer is where the gateway listens for the others. The default is a free port at this host's address
	// on the way to etcd or the partitions. PeerAdvertise is what they call, if that is another address.
	Peer, PeerAdvertise string
	// ProxyFrom lists the load balancers. Their connections must begin with a PROXY header, which is believed.
	ProxyFrom []netip.Prefix
	// Log defaults to slog.Default().
	Log *slog.Logger

	clientPortmapPort uint16             // tests have their own in place of 111
	groupSource       access.GroupSource // and in place of the host's users
	healthPatience    time.Duration      // and a shorter one
}

// Gateway is a running gateway.
type Gateway struct {
	log        *slog.Logger
	dir        *datadir.Dir
	nfs, admin net.Listener
	udp        *net.UDPConn // nil if the port is taken
	portmap    *portmap.Announcement
	rules      access.Rules // of /pool at the start, for the mount command
	engine     *engine.Engine
	locks      *nlm.Server
	control    *control.Files
	views      *serve.Service
	team       *team // nil for a lone gateway
	calls      tally.NFS
	visitors   func() []oncrpc.Visitor
	watched    health.Options // what the health monitor looks at besides the engine

	undo    []func(context.Context) error // what Close runs, last first
	closing sync.Once
	closed  error
}

// Start opens the pool and returns once clients can mount it. If Data has served a pool, it waits
// until one of its partitions answers. The context bounds only the start.
func Start(ctx context.Context, config Config) (*Gateway, error) {
	g := &Gateway{log: cmp.Or(config.Log, slog.Default())}
	if err := g.start(ctx, config); err != nil {
		_ = g.Close()
		return nil, err
	}
	return g, nil
}

func (g *Gateway) onClose(step func(context.Context) error) { g.undo = append(g.undo, step) }

// start checks all that it can before it touches a partition.
func (g *Gateway) start(ctx context.Context, config Config) (err error) {
	rules := access.Default()
	if len(config.Allow) > 0 {
		if rules, err = access.ParseRules(config.Allow); err != nil {
			return fmt.Errorf("--allow: %w", err)
		}
	}
	if err := engine.CheckCache(config.Cache); err != nil {
		return fmt.Errorf("--cache: %w", err)
	}
	if config.Grace < 0 {
		return errors.New("--grace cannot be negative")
	}
	if err := cmp.Or(config.checkTLS(rules), config.checkTeam()); err != nil {
		return err
	}
	groups, err := config.managedGroups(ctx, g.log)
	if err != nil {
		return err
	}
	if g.dir, err = datadir.Lock(cmp.Or(config.Data, datadir.Default)); err != nil {
		return err
	}
	g.onClose(func(context.Context) error { g.dir.Close(); return nil })
	if err := g.listenNFS(ctx, cmp.Or(config.Listen, "127.0.0.1:2049")); err != nil {
		return err
	}
	if g.admin, err = g.listen(ctx, cmp.Or(config.Admin, "127.0.0.1:8049"), "--admin"); err != nil {
		return err
	}
	if err := g.checkNotOwnPort(ctx, config.Partitions); err != nil {
		return err
	}
	handOver := admin.AnswerWhileStarting(g.admin.(*net.TCPListener), config.adminTLS(), g.log)
	defer handOver()
	open := func() error {
		if err := g.openPool(ctx, config); err != nil {
			return err
		}
		if err := g.serveNFS(ctx, rules, groups, config); err != nil {
			return err
		}
		g.startLocks()
		handOver()
		return g.serveAdmin(ctx, rules, config)
	}
	if len(config.Etcd) > 0 {
		return g.startInTeam(ctx, config, rules, open)
	}
	return open()
}

func (g *Gateway) listen(ctx context.Context, addr, flag string) (net.Listener, error) {
	l, err := listen.TCP(ctx, addr, flag)
	if err == nil {
		g.onClose(func(context.Context) error { _ = l.Close(); return nil }) // its server may have closed it
	}
	return l, err
}

func (g *Gateway) openPool(ctx context.Context, config Config) error {
	memory, err := g.dir.Recall()
	if err != nil {
		return err
	}
	opts := g.poolOptions(config, memory)
	opts.Logbook = g.readLogbook()
	if memory.Pool == "" && len(config.Partitions) == 0 || config.Copies < 0 {
		if err := (layout.Shape{Copies: config.Copies}).Check(bundledPartitions); err != nil {
			return fmt.Errorf("--copies: %w", err)
		}
	}
	opts.CheckNew = func(partitions int) error { return layout.Shape{Copies: config.Copies}.Check(partitions) }
	if opts.Gateway, err = g.dir.Identity(memory); err != nil {
		return err
	}
	fresh := len(config.Partitions) == 0 && memory.Pool == ""
	bundled, err := g.startBundled(fresh)
	if err != nil {
		return err
	}
	g.watched.Bundled, g.watched.Patience = bundled, config.healthPatience
	if opts.Hints = slices.Concat(bundled, memory.URLs); fresh {
		opts.URLs = bundled
	}
	closeEngine := func(ctx context.Context) error { return g.engine.Close(ctx) }
	if g.team != nil {
		opts.Team, closeEngine = g.team.node, g.quit
	}
	g.engine, err = engine.Open(ctx, engine.Options{
		Pool: opts, IndexDir: g.dir.Join("index"), Cache: config.Cache, Policy: config.Policy, Site: config.Site,
	})
	if err != nil {
		return err
	}
	stopLogbook := g.keepLogbook()
	g.onClose(func(ctx context.Context) error { defer stopLogbook(); return closeEngine(ctx) })
	return g.rememberMembers(memory)
}

// serve runs a server's loop in the background.
func (g *Gateway) serve(what string, loop func() error) {
	go func() {
		if err := loop(); err != nil {
			g.engine.Pool.Fail(fmt.Errorf("the %s server stopped: %w", what, err))
		}
	}()
}

func (g *Gateway) serveNFS(ctx context.Context, rules access.Rules, groups *access.Groups, config Config) error {
	s, err := newServer(g.engine, rules)
	if err != nil {
		return err
	}
	s.groups, g.control = groups, s.control
	var rpc *oncrpc.Server
	if err := g.openViews(s, config, &rpc); err != nil {
		return err
	}
	if first := s.exports.byName(catalog.RootName); first != nil {
		g.noteRules(first.rules)
		if first.ownRules && len(config.Allow) > 0 {
			g.log.Info("/pool has rules of its own, so --allow does not apply to it; `nfsq volume set pool --default` changes that")
		}
	}
	g.openLocks(s, config)
	programs := s.programs()
	if g.team != nil {
		programs = g.route(s)
	}
	rpc = oncrpc.NewServer(oncrpc.ServerOptions{Log: g.log, TLS: config.TLS, Proxies: config.ProxyFrom}, counted(g.watch(s, programs), &g.calls)...)
	g.visitors = rpc.Visitors
	if g.team != nil {
		g.team.front.Store(rpc)
	}
	hurry, stop := make(chan struct{}), make(chan struct{})
	go s.patience.watch(hurry, stop)
	g.serve("NFS", func() error { return rpc.Serve(g.nfs) })
	g.onClose(func(ctx context.Context) error {
		close(hurry)
		defer close(stop)
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		_ = rpc.Shutdown(ctx) // clients send again what was not answered
		return nil
	})
	g.publish(ctx, rpc, programs, config.Portmap)
	return nil
}

func (g *Gateway) serveAdmin(ctx context.Context, rules access.Rules, config Config) error {
	token, err := g.dir.Token()
	if err != nil {
		return err
	}
	local, err := g.dir.Listen()
	if err != nil {
		return err
	}
	opts := admin.Options{Token: token, NFS: g.Addr(), Locks: g.locks.Manager, Allow: rules, TLS: config.TLS, Views: g.views, Health: g.watched}
	opts.URL, opts.Calls, opts.Visitors = admin.URLOf(g.admin.Addr().(*net.TCPAddr), config.AdminTLS), &g.calls, g.visitors
	if g.team != nil {
		g.relayAdmin(opts, config, local)
		return nil
	}
	s, err := admin.NewServer(g.engine, opts)
	if err != nil {
		return errors.Join(err, local.Close())
	}
	g.onClose(func(context.Context) error { return s.Close() })
	g.control.Use(s)
	if config.Copies != 0 {
		if err := s.KeepCopies(ctx, config.Copies); err != nil {
			return errors.Join(fmt.Errorf("--copies: %w", err), local.Close())
		}
	}
	g.serve("admin", func() error { return s.Serve(g.adminListener(config)) })
	g.serve("admin", func() error { return s.Serve(local) })
	return nil
}

// Addr returns where clients reach NFS and MOUNT, a *net.TCPAddr.
func (g *Gateway) Addr() net.Addr { return g.nfs.Addr() }

// AdminAddr returns where the admin API listens, a *net.TCPAddr.
func (g *Gateway) AdminAddr() net.Addr { return g.admin.Addr() }

// Failed is closed if the gateway cannot go on, as when another has taken over
// the pool. Close then says why.
func (g *Gateway) Failed() <-chan struct{} { return g.engine.Pool.Failed().Done() }

const (
	answerTimeout = 2 * time.Second // for the calls in flight
	closeTimeout  = 10 * time.Second
)

// Close answers the calls in flight, writes a last checkpoint and lets the pool
// go. Nothing is lost if it is never called. It may be called again.
func (g *Gateway) Close() error {
	g.closing.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		if g.engine != nil {
			if g.closed = context.Cause(g.engine.Pool.Failed()); g.closed != nil {
				cancel() // it may no longer write
			}
		}
		for _, step := range slices.Backward(g.undo) {
			g.closed = errors.Join(g.closed, step(ctx))
		}
	})
	return g.closed
}

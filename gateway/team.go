package gateway

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"

	"nfsquared/internal/access"
	"nfsquared/internal/admin"
	"nfsquared/internal/backend"
	"nfsquared/internal/cluster"
	"nfsquared/internal/engine"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
)

// This file has how a gateway joins others that serve its pool, and leaves them.

// team is what a gateway has in addition when it is one of several.
type team struct {
	node    *cluster.Node
	server  *server
	local   *oncrpc.Server // runs the calls that are this gateway's to answer, wherever they came in
	admin   *admin.Relay
	recalls recalls

	term    atomic.Pointer[term] // nil unless this gateway leads
	front   atomic.Pointer[oncrpc.Server]
	started atomic.Bool
}

// hangUp drops what clients sent while this gateway was paused or cut off. They may have had it done
// at another since, and a late WRITE would undo newer ones. What they still want, they send again.
func (t *team) hangUp() {
	if front := t.front.Load(); front != nil {
		front.HangUp()
	}
}

func (c Config) checkTeam() error {
	switch {
	case len(c.Etcd) == 0 && (c.EtcdTLS != nil || c.EtcdUser+c.EtcdPassword+c.Peer+c.PeerAdvertise != ""):
		return errors.New("--peer and the flags that begin with --etcd- are for a gateway of a cluster; give --etcd too")
	case (c.EtcdUser == "") != (c.EtcdPassword == ""):
		return errors.New("--etcd-user and --etcd-password-file go together; give both")
	}
	return nil
}

// neighbours returns the hosts that every gateway must reach: etcd's, and then the partitions'.
func (g *Gateway) neighbours(config Config) ([]string, error) {
	hosts, err := cluster.HostsOf(config.Etcd, config.EtcdTLS != nil)
	if err != nil {
		return nil, fmt.Errorf("--etcd: %w", err)
	}
	memory, err := g.dir.Recall()
	if err == nil && len(config.Partitions) == 0 && memory.Pool == "" {
		err = errors.New("--etcd needs --partition: other gateways cannot reach bundled partitions; `nfsq partition` serves a directory to them all")
	}
	for _, url := range slices.Concat(config.Partitions, memory.URLs) {
		if address, err := backend.ParseURL(url); err == nil {
			hosts = append(hosts, address.Host)
		}
	}
	return hosts, err
}

func (g *Gateway) dialEtcd(ctx context.Context, config Config, rules access.Rules) error {
	neighbours, err := g.neighbours(config)
	if err != nil {
		return err
	}
	listener, address, err := cluster.Listen(ctx, config.Peer, config.PeerAdvertise, neighbours)
	if err != nil {
		return err
	}
	g.onClose(func(context.Context) error { _ = listener.Close(); return nil }) // its server may have closed it

	host, _ := os.Hostname() // only for people to read
	settings := sha256.Sum256(fmt.Append(nil, rules.Strings(), config.ManageGIDs))
	t := new(team)
	t.node, err = cluster.Dial(ctx, cluster.Options{
		Endpoints: config.Etcd, TLS: config.EtcdTLS, Username: config.EtcdUser, Password: config.EtcdPassword, Listener: listener, Log: g.log,
		Self:      cluster.Member{Host: host, Peer: address, NFS: g.Addr().String(), Settings: fmt.Sprintf("%x", settings[:4])},
		Returning: t.hangUp,
	})
	if err == nil {
		g.team = t
		g.onClose(func(ctx context.Context) error { t.node.Close(ctx); return nil })
	}
	return err
}

// startInTeam returns once the pool has a leader. Open starts all that a lone gateway has.
func (g *Gateway) startInTeam(ctx context.Context, config Config, rules access.Rules, open func() error) error {
	if err := g.dialEtcd(ctx, config, rules); err != nil {
		return err
	}
	if err := g.awaitServers(ctx, config); err != nil {
		return err
	}
	node := g.team.node
	err := node.Alone(ctx, func() error {
		if err := open(); err != nil {
			return err
		}
		g.onClose(func(context.Context) error { node.Leave(); return nil }) // while clients' calls can still follow the catalogs
		described := g.engine.Pool.Config()
		return node.Join(ctx, described.Pool, described.Secret, engine.Keeper{Engine: g.engine})
	})
	for err == nil && (!node.Serving() || !node.Led()) {
		err = cmp.Or(sleep.For(ctx, firstPause), context.Cause(g.engine.Pool.Failed()))
	}
	if err == nil {
		err = g.engine.Pool.AddBlanks(ctx)
	}
	if err == nil && config.Copies != 0 {
		if err = g.team.admin.KeepCopies(ctx, config.Copies); err != nil {
			err = fmt.Errorf("--copies: %w", err)
		}
	}
	g.team.started.Store(err == nil)
	return err
}

func (g *Gateway) relayAdmin(opts admin.Options, config Config, local net.Listener) {
	t := g.team
	opts.Serving = func() bool {
		return t.started.Load() && t.node.Serving() && slices.ContainsFunc(g.engine.Pool.Partitions(), (*pool.Partition).Leased)
	}
	t.admin = admin.NewRelay(g.engine, opts, t.node)
	g.onClose(func(context.Context) error { return t.admin.Close() })
	g.prepareToLead(config)
	g.serve("admin", func() error { return t.admin.Serve(g.adminListener(config)) })
	g.serve("admin", func() error { return t.admin.Serve(local) })
}

// quit closes the engine, whose catalogs are gone. Only the last gateway lets the partitions go.
func (g *Gateway) quit(ctx context.Context) (err error) {
	node, last := g.team.node, false
	asking, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	if node.ID() != "" {
		_ = node.Alone(asking, func() error { // if etcd cannot say, the partitions' leases run out
			if last = node.Quit(asking); last {
				err = g.engine.Close(ctx)
			}
			return nil
		})
	}
	if last {
		return err
	}
	return g.engine.Leave(ctx)
}

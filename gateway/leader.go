package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/cluster"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/peer"
	"nfsquared/xref"
)

// This file has what only one gateway of a team does: jobs, repairs, control files and locks.

// term is one gateway's time as the leader.
type term struct {
	ctx     context.Context
	locks   *oncrpc.Server // whose reply cache ends with the locks that it tells of
	serving sync.RWMutex   // held shared by lock calls
}

const (
	// lastSave is what a handover grants the lock manager to forget idle clients.
	lastSave = 200 * time.Millisecond
	// callbackTimeout outlasts the outlet's own.
	callbackTimeout = 4 * time.Second
)

var callBack = peer.Define[nlm.Callback, []byte]("call-back", peer.Once)

func init() { peer.Carry("not-sent", nlm.ErrNotSent) }

func (g *Gateway) prepareToLead(config Config) {
	t, outlet := g.team, nlm.NewOutlet(config.clientPortmapPort)
	g.onClose(func(context.Context) error { outlet.Close(); return nil })
	callBack.Serve(t.node.At(cluster.Gateway{}), func(ctx context.Context, _ xref.CatalogID, c nlm.Callback) ([]byte, error) {
		return outlet.Call(ctx, c)
	})
	opts := g.lockOptions(t.server, config)
	opts.Carrier = func(ctx context.Context, c nlm.Callback) ([]byte, error) { return t.carry(ctx, outlet, c) }
	t.node.Lead(func(ctx context.Context) { g.lead(ctx, nlm.NewServer(opts)) })
}

func (g *Gateway) lead(ctx context.Context, locks *nlm.Server) {
	t := g.team
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastSave)
		defer cancel()
		locks.Close(ctx)
	}()
	api, err := t.admin.Lead(locks.Manager)
	if err != nil {
		g.engine.Pool.Fail(err)
		return
	}
	g.log.Info("this gateway leads the pool now")
	g.control.Use(api)
	locks.Start(g.besideStatd)
	now := &term{ctx: ctx, locks: oncrpc.NewServer(oncrpc.ServerOptions{Log: g.log}, locks.Programs()...)}
	t.term.Store(now)
	<-ctx.Done()
	t.term.Store(nil)
	_ = api.Close() // it has no listener that could fail to close
	now.serving.Lock()
	defer now.serving.Unlock()
	now.locks.Close()
}

// answerLock withholds what a leader says after its time: the next has not heard of it.
func (t *team) answerLock(ctx context.Context, call *oncrpc.Call) error {
	now := t.term.Load()
	if now == nil || !now.serving.TryRLock() {
		return oncrpc.ErrDeclined
	}
	defer now.serving.RUnlock()
	if now.ctx.Err() != nil {
		return oncrpc.ErrDeclined
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(now.ctx, cancel)()
	if err := now.locks.Answer(ctx, call); err != nil || now.ctx.Err() != nil || !t.node.Owns(cluster.First) {
		return oncrpc.ErrNoReply
	}
	return nil
}

// carry has a call to a client leave from a gateway that has the address which the client knows.
func (t *team) carry(ctx context.Context, own nlm.Outlet, c nlm.Callback) ([]byte, error) {
	if !t.node.Owns(cluster.First) {
		return nil, fmt.Errorf("%w: this gateway no longer leads", nlm.ErrNotSent)
	}
	holders := slices.DeleteFunc(slices.Clone(t.node.Gateways()), func(g cluster.Gateway) bool {
		return !slices.Contains(g.Addresses, c.To.Local.WithZone(""))
	})
	if c.To.Local.IsLoopback() || slices.ContainsFunc(holders, func(g cluster.Gateway) bool { return g.Self }) {
		return own.Call(ctx, c)
	}
	for _, g := range holders {
		ctx, cancel := context.WithTimeout(ctx, callbackTimeout)
		results, err := callBack.Call(ctx, t.node.At(g), cluster.First, c)
		if cancel(); err == nil || c.NeedsAddress() && !errors.Is(err, nlm.ErrNotSent) {
			return results, err
		}
	}
	if c.NeedsAddress() {
		return nil, fmt.Errorf("%w from %s, the address that it called", nlm.ErrNotSent, c.To.Local)
	}
	c.Anywhere = true
	return own.Call(ctx, c)
}

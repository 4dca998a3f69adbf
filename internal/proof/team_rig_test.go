package proof

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// team is several gateways on one pool.
type team struct {
	*testpool.Team
	t        testing.TB
	gateways [3]atomic.Pointer[testpool.Gateway]
	requests atomic.Uint64
	turn     atomic.Uint64
}

// newTeam gives gateway i catalog i+1, and so on in turn.
func newTeam(t testing.TB, servers []*testpool.Server) *team {
	tm := &team{Team: testpool.NewTeam(t, servers), t: t}
	tm.Options.Policy = byName
	for i := range tm.gateways {
		tm.gateways[i].Store(tm.Start())
	}
	for i := range servers {
		tm.gateway(i).Take(xref.CatalogID(i + 1))
	}
	tm.awaitAll()
	return tm
}

func (tm *team) gateway(i int) *testpool.Gateway { return tm.gateways[i%len(tm.gateways)].Load() }

func (tm *team) clientOf(g *testpool.Gateway) *client {
	c := &client{Pool: g.Pool, t: tm.t}
	c.renewPatience()
	return c
}

func (tm *team) at(i int) *client { return tm.clientOf(tm.gateway(i)) }
func (tm *team) leader() *client  { return tm.clientOf(tm.Leader()) }

// ownerOf returns the gateway to which a call on an object's bytes is routed.
func (tm *team) ownerOf(at string) *client {
	return tm.clientOf(tm.Owner(tm.leader().stat(at).Ref.Home()))
}

func (tm *team) put(at string, n int) {
	tm.t.Helper()
	tm.leader().create(at)
	tm.ownerOf(at).write(at, 0, n)
}

func (tm *team) wantContent(at string, want []byte) {
	tm.t.Helper()
	tm.ownerOf(at).wantContent(at, want)
}

// awaitAll waits until every gateway knows every catalog to be up.
func (tm *team) awaitAll() {
	for _, g := range tm.Running() {
		for _, cat := range g.Catalogs.All() {
			testpool.Eventually(tm.t, "every catalog is up", func() bool { g.Catalogs.Refresh(g.Life); return cat.Current().Up() })
		}
	}
}

// replace crashes a gateway, and starts another that takes its catalogs.
func (tm *team) replace(i int) {
	old := tm.gateway(i)
	old.Crash()
	tm.gateways[i%len(tm.gateways)].Store(tm.Start())
	tm.gateway(i).Take(old.Held()...)
}

// deliver sends a change to its catalog's owner, and with no catalog a call to each gateway in turn.
// As a client does, it sends it again under the same number until it has an answer.
func (tm *team) deliver(to xref.CatalogID, do func(*namespace.FS, *namespace.Request) error) error {
	id := catalog.RequestID(tm.requests.Add(1))
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		g := tm.Owner(to)
		if to == 0 {
			g, id = tm.gateway(int(tm.turn.Add(1))), 0
		}
		err := errors.New("no gateway owns its catalog")
		if g != nil && g.Life.Err() == nil {
			ctx, cancel := context.WithDeadline(g.Life, deadline)
			req := g.AsRoot(ctx)
			req.Request = id
			err = do(g.FS, req)
			cancel()
		}
		if _, refused := errors.AsType[syscall.Errno](err); refused || err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

func (tm *team) route(q request) (r reply) {
	to := q.at.Dir.Home()
	if q.verb == lookup || q.verb == countLinks {
		to = 0
	}
	r.err = tm.deliver(to, func(fs *namespace.FS, req *namespace.Request) error { r = q.run(fs, req); return r.err })
	return r
}

func (tm *team) newHistory(round int) *history {
	h := newHistory(tm.leader(), round)
	h.route = tm.route
	return h
}

func teamRounds(n int) int {
	if *soak {
		return 10 * n
	} else if testing.Short() {
		return n / 3
	}
	return n
}

package testpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/engine"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Team is several gateways on one pool. Leases and calls are in memory, and the test says who owns what.
type Team struct {
	Servers []*Server
	Options engine.Options // of each gateway

	t        testing.TB
	gateways []*Gateway
	size     atomic.Int32 // of gateways
	owners   sync.Map     // of xref.CatalogID to *Gateway
	verifier atomic.Uint64
	hook     atomic.Pointer[func(PeerCall) Fate]
}

// PeerCall is a call from one gateway to another.
type PeerCall struct {
	From, To *Gateway
	Method   string
}

// Fate is what becomes of a PeerCall.
type Fate int

// The fates.
const (
	Deliver Fate = iota
	LoseCall
	LoseReply
	Postpone // the caller gives up on it, and it runs at its gateway's DeliverPostponed
)

// Gateway is one of a Team, and its peer.Team.
type Gateway struct {
	*Pool
	Life context.Context // ends when it stops

	team      *Team
	end       context.CancelFunc
	paused    atomic.Bool
	terms     sync.Map // of the xref.CatalogID that it takes for its own
	handlers  sync.Map // of method to peer.Handler
	postponed chan func()

	mu     sync.Mutex // guards losses
	losses uint64
}

// NewTeam has no gateway yet. The test fails unless the pool is clean at its end.
func NewTeam(t testing.TB, servers []*Server) *Team {
	team := &Team{t: t, Servers: servers, Options: On(t, servers).Options}
	team.Options.Pool.Beat, team.Options.IndexDir = 500*time.Millisecond, ""
	t.Cleanup(func() {
		defer func() {
			for _, g := range team.Running() {
				g.Crash()
			}
		}()
		if team.SetHook(nil); team.Leader() != nil && !t.Failed() {
			team.Leader().Check()
		}
	})
	return team
}

// Start adds a gateway that owns nothing.
func (team *Team) Start() *Gateway {
	team.t.Helper()
	g := &Gateway{Pool: &Pool{t: team.t, Servers: team.Servers, Options: team.Options}, team: team, postponed: make(chan func(), 64)}
	g.Life, g.end = context.WithCancel(context.Background())
	g.Options.Pool.Team = g
	g.Options.Pool.Log = team.Options.Pool.Log.With("gateway", len(team.gateways))
	team.size.Add(1)
	g.Open()
	g.AwaitUp()
	team.gateways = append(team.gateways, g)
	return g
}

// Running returns the gateways that have not stopped, the oldest first.
func (team *Team) Running() []*Gateway {
	return slices.DeleteFunc(slices.Clone(team.gateways), func(g *Gateway) bool { return g.Life.Err() != nil })
}

// Owner returns the gateway that has a catalog's lease, or nil.
func (team *Team) Owner(id xref.CatalogID) *Gateway {
	if g, ok := team.owners.Load(id); ok && g.(*Gateway).Owns(id) {
		return g.(*Gateway)
	}
	return nil
}

// Leader returns the root catalog's owner, or nil.
func (team *Team) Leader() *Gateway { return team.Owner(pool.RootCatalog) }

// SetHook has hook decide on each call from now on. It may block, and be nil.
func (team *Team) SetHook(hook func(PeerCall) Fate) { team.hook.Store(&hook) }

// Take gives the gateway catalogs: in good order from an owner that runs, and else as when a lease has lapsed.
func (g *Gateway) Take(ids ...xref.CatalogID) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for _, id := range ids {
		if old := g.team.Owner(id); old == g {
			continue
		} else if old != nil {
			old.drop(ctx, id)
		}
		g.team.owners.Store(id, g)
		g.terms.Store(id, true)
		Must(g.t, engine.Keeper{Engine: g.Engine}.Take(ctx, id))
	}
}

func (g *Gateway) drop(ctx context.Context, id xref.CatalogID) {
	engine.Keeper{Engine: g.Engine}.Drop(ctx, id)
	g.terms.Delete(id)
}

// Held returns the catalogs that the gateway takes for its own, in order.
func (g *Gateway) Held() (ids []xref.CatalogID) {
	for id := range g.terms.Range {
		ids = append(ids, id.(xref.CatalogID))
	}
	slices.Sort(ids)
	return ids
}

// Pause lets the gateway's lease lapse. It runs on, and does not know yet that others may take its catalogs.
func (g *Gateway) Pause() { g.paused.Store(true) }

// Wake tells a paused gateway that it has lost its catalogs, and gives it a new lease.
func (g *Gateway) Wake() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	for _, id := range g.Held() {
		g.drop(ctx, id)
	}
	g.paused.Store(false)
}

// Crash stops the gateway without another write. Its Engine stays, for the requests that are under way.
func (g *Gateway) Crash() {
	g.end()
	Must(g.t, g.Close(g.Life))
}

// Stop stops the gateway cleanly. The last one lets the partitions go.
func (g *Gateway) Stop() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for _, id := range slices.Backward(g.Held()) {
		g.drop(ctx, id)
	}
	defer g.end()
	if len(g.team.Running()) > 1 {
		Must(g.t, g.Leave(ctx))
	} else {
		Must(g.t, g.Close(ctx))
	}
}

// DeliverPostponed runs the calls to this gateway that were held back.
func (g *Gateway) DeliverPostponed() {
	for len(g.postponed) > 0 {
		(<-g.postponed)()
	}
}

// ID implements peer.Team.
func (g *Gateway) ID() string {
	if g.paused.Load() || g.Life.Err() != nil {
		return ""
	}
	return fmt.Sprintf("cluster-v%d-test", peer.Version)
}

// Verifier implements peer.Team.
func (g *Gateway) Verifier(losses uint64) uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	if losses > g.losses {
		g.losses = losses
		g.team.verifier.Add(1)
	}
	return g.team.verifier.Load()
}

// Size implements peer.Team.
func (g *Gateway) Size() int { return int(g.team.size.Load()) }

// Owns implements peer.Team.
func (g *Gateway) Owns(id xref.CatalogID) bool {
	_, held := g.terms.Load(id)
	return held && g.ID() != ""
}

// Handle implements peer.Team.
func (g *Gateway) Handle(method string, handler peer.Handler) { g.handlers.Store(method, handler) }

var errLost = errors.New("the connection was lost")

// Send implements peer.Team.
func (g *Gateway) Send(ctx context.Context, id xref.CatalogID, method string, args []byte) ([]byte, error) {
	to, fate := g.team.Owner(id), Deliver
	if to == nil || g.Life.Err() != nil {
		return nil, peer.ErrNotHere
	}
	handler, known := to.handlers.Load(method)
	if !known {
		return nil, fmt.Errorf("no gateway answers %q", method)
	}
	if hook := g.team.hook.Load(); hook != nil && *hook != nil {
		fate = (*hook)(PeerCall{g, to, method})
	}
	reply := make(chan []byte, 1)
	run := func() { reply <- handler.(peer.Handler)(to.Life, id, args) }
	if fate == Postpone {
		to.postponed <- run
	}
	if fate == Postpone || fate == LoseCall || g.Life.Err() != nil {
		return nil, errLost
	}
	go run()
	select {
	case answer := <-reply:
		if fate == Deliver && to.Life.Err() == nil {
			return answer, nil
		}
	case <-to.Life.Done():
	case <-ctx.Done():
	}
	return nil, errLost
}

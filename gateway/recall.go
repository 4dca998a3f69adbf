package gateway

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// A call that nobody could answer for staleAfter is not kept. Its client may have had it done by
// way of another gateway since, and a late WRITE or REMOVE would undo what came after. Once it
// can be answered, its connection is closed, on which the client sends again what it still wants.
const staleAfter = time.Second

// slowAfter spaces out the hang-ups for a change that waits for something other than its catalog.
const slowAfter = 3 * time.Second

// need is what calls are waiting for.
type need struct {
	destination
	open bool // the catalog must be readable, to tell whether a change has run
}

// recalls holds the connections that have lost calls.
type recalls struct {
	life context.Context

	mu      sync.Mutex // guards waiting
	waiting map[need]map[oncrpc.Conn]bool
}

type readiness struct {
	Leader bool `cbor:"leader"`
	Open   bool `cbor:"open"`
}

var awaitReady = peer.Define[readiness, peer.None]("ready", peer.Repeatable)

func (t *team) serveReadiness() {
	awaitReady.Serve(t.node, func(_ context.Context, id xref.CatalogID, r readiness) (peer.None, error) {
		if c, err := t.server.engine.Catalogs.Own(id); err != nil || !t.isHere(destination{id, r.Leader}) || r.Open && !c.Up() {
			return peer.None{}, peer.ErrNotHere
		}
		return peer.None{}, nil
	})
}

// recall has a call's client send it again once the need is met.
func (t *team) recall(call *oncrpc.Call, n need) {
	r := &t.recalls
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting[n] == nil {
		r.waiting[n] = map[oncrpc.Conn]bool{}
		go t.recallWhenMet(r.life, n)
	}
	if conn := call.Conn(); !r.waiting[n][conn] {
		maps.DeleteFunc(r.waiting[n], func(conn oncrpc.Conn, _ bool) bool { return conn.Ended() })
		r.waiting[n][conn] = true
	}
}

// isAwaited reports whether a destination is known to be out of reach.
func (t *team) isAwaited(to destination) bool {
	t.recalls.mu.Lock()
	defer t.recalls.mu.Unlock()
	return t.recalls.waiting[need{destination: to}] != nil
}

func (t *team) recallWhenMet(ctx context.Context, n need) {
	if n.open && t.isMet(ctx, n) {
		_ = sleep.For(ctx, slowAfter) // the loop sees its end
	}
	for ctx.Err() == nil && !t.isMet(ctx, n) {
		_ = sleep.For(ctx, lastPause) // the loop sees its end
	}
	t.recalls.mu.Lock()
	defer t.recalls.mu.Unlock()
	for conn := range t.recalls.waiting[n] {
		conn.HangUp()
	}
	delete(t.recalls.waiting, n)
}

func (t *team) isMet(ctx context.Context, n need) bool {
	if _, err := t.server.engine.Catalogs.Get(n.catalog); n.destination == anyGateway || errors.Is(err, catalog.ErrWrittenOff) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, staleAfter) // the catalog may move on from an owner that hangs
	defer cancel()
	_, err := awaitReady.Call(ctx, t.node, n.catalog, readiness{n.leader, n.open})
	return err == nil && t.node.ID() != ""
}

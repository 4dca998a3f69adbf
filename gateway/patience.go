package gateway

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// A request waits up to maxWait for a partition, and is then told to try again
// later. While a partition is not answering, only a few may wait that long:
// the rest would use up their connections' places and memory, and hold up
// requests for the partitions that are well. Once that many have come, further
// requests for the silent partition are turned away at once.
const (
	maxWait = 20 * time.Second

	shortWait = 500 * time.Millisecond // for those that use the silent partition
	otherWait = 5 * time.Second        // the others may be stuck behind them, or merely slow

	longWaiters  = 64
	longWaitSize = 16 << 20

	patienceTick = 100 * time.Millisecond
)

// patience ends requests that have waited too long, with one timer for them all.
type patience struct {
	pool    *pool.Pool
	shunned atomic.Pointer[[]pool.ID] // nil unless too many have waited for these

	mu      sync.Mutex // guards the fields below, and every waiter's but uses
	waiters []*waiter
	tick    int
}

// waiter is a reusable context, and the namespace.Gate, of one request at a time.
type waiter struct {
	patience *patience
	ctx      context.Context
	cancel   context.CancelFunc
	slot     int
	since    int // a tick
	size     int
	uses     atomic.Uint64 // of partitionBit
}

// partitionBit is shared by some partitions of a large pool. That only shortens a wait.
func partitionBit(id pool.ID) uint64 { return 1 << (id % 64) }

// AdmitsPartition implements namespace.Gate.
func (w *waiter) AdmitsPartition(id pool.ID) bool {
	w.uses.Or(partitionBit(id))
	shunned := w.patience.shunned.Load()
	return shunned == nil || !slices.Contains(*shunned, id)
}

// AdmitsCatalog implements namespace.Gate.
func (w *waiter) AdmitsCatalog(id xref.CatalogID) bool {
	return w.AdmitsPartition(w.patience.pool.Config().HostOf(id))
}

func (p *patience) enter(parent context.Context, w *waiter, size int) context.Context {
	if w.ctx == nil || w.ctx.Err() != nil {
		// Not a child: that would keep every pooled waiter alive. watch passes the end on.
		w.ctx, w.cancel = context.WithCancel(context.WithoutCancel(parent))
	}
	w.uses.Store(0)
	p.mu.Lock()
	defer p.mu.Unlock()
	w.patience, w.slot, w.since, w.size = p, len(p.waiters), p.tick, size
	p.waiters = append(p.waiters, w)
	return w.ctx
}

func (p *patience) leave(w *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := p.waiters[len(p.waiters)-1]
	p.waiters[w.slot], last.slot = last, w.slot
	p.waiters = p.waiters[:len(p.waiters)-1]
}

// watch runs until stop is closed. Once hurry is, nobody waits any more.
func (p *patience) watch(hurry, stop <-chan struct{}) {
	for tick, limit := time.Tick(patienceTick), maxWait; ; {
		select {
		case <-tick:
		case <-hurry:
			hurry, limit = nil, shortWait
		case <-stop:
			p.sweep(-1, nil)
			return
		}
		var down []pool.ID
		for _, part := range p.pool.Partitions() {
			if !part.Up() {
				down = append(down, part.ID)
			}
		}
		p.sweep(limit, down)
	}
}

func (p *patience) sweep(limit time.Duration, down []pool.ID) {
	if shunned := p.shunned.Load(); shunned != nil && !slices.Equal(*shunned, down) {
		p.shunned.Store(nil)
	}
	var silent uint64
	for _, id := range down {
		silent |= partitionBit(id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tick++
	var late []*waiter
	for _, w := range p.waiters {
		switch waited := time.Duration(p.tick-w.since) * patienceTick; {
		case waited > limit:
			w.cancel()
		case silent == 0 || w.ctx.Err() != nil:
		case waited > otherWait, waited > shortWait && w.uses.Load()&silent != 0:
			late = append(late, w)
		}
	}
	slices.SortFunc(late, func(a, b *waiter) int { return a.since - b.since })
	size := 0
	for i, w := range late {
		if size += w.size; i >= longWaiters || size > longWaitSize {
			w.cancel()
			p.shunned.Store(&down)
		}
	}
}

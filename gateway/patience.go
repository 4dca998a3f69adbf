package gateway

import (
	"context"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/pool"
)

// A request waits up to maxWait for a partition, and is then told to try again
// later. While a partition is not answering, only a few may wait that long:
// the rest would use up their connections' places and memory, and hold up
// requests for the partitions that are well.
const (
	maxWait = 20 * time.Second

	shortWait    = 500 * time.Millisecond
	longWaiters  = 64
	longWaitSize = 16 << 20

	patienceTick = 100 * time.Millisecond
)

// patience ends requests that have waited too long, with one timer for them all.
type patience struct {
	pool *pool.Pool

	mu      sync.Mutex // guards the fields below, and every waiter's
	waiters []*waiter
	tick    int
}

// waiter is a reusable context for one request at a time.
type waiter struct {
	ctx    context.Context
	cancel context.CancelFunc
	slot   int
	since  int // a tick
	size   int
}

func (p *patience) enter(parent context.Context, w *waiter, size int) context.Context {
	if w.ctx == nil || w.ctx.Err() != nil {
		// Not a child: that would keep every pooled waiter alive. watch passes the end on.
		w.ctx, w.cancel = context.WithCancel(context.WithoutCancel(parent))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w.slot, w.since, w.size = len(p.waiters), p.tick, size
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
			p.sweep(-1, false)
			return
		}
		p.sweep(limit, slices.ContainsFunc(p.pool.Partitions(), func(part *pool.Partition) bool { return !part.Up() }))
	}
}

func (p *patience) sweep(limit time.Duration, troubled bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tick++
	var late []*waiter
	for _, w := range p.waiters {
		if waited := time.Duration(p.tick-w.since) * patienceTick; waited > limit {
			w.cancel()
		} else if troubled && waited > shortWait && w.ctx.Err() == nil {
			late = append(late, w)
		}
	}
	slices.SortFunc(late, func(a, b *waiter) int { return a.since - b.since })
	size := 0
	for i, w := range late {
		if size += w.size; i >= longWaiters || size > longWaitSize {
			w.cancel()
		}
	}
}

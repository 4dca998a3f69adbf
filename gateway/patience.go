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
// requests for the partitions that are well. Once that many have come, further
// requests for the silent partition are turned away at once.
const (
	maxWait = 20 * time.Second

	shortWait = 500 * time.Millisecond
	// When an outage is older than maxWait the pool itself turns requests away,
	// so one that is slow is more likely waiting for a busy partition.
	busyWait = 5 * time.Second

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
	down    []pool.ID // shared with requests, so replaced and never edited
	downAt  int       // the tick at which down last changed
	crowded bool      // too many have waited since then
}

// waiter is a reusable context for one request at a time.
type waiter struct {
	ctx    context.Context
	cancel context.CancelFunc
	slot   int
	since  int // a tick
	size   int
}

// enter returns a request's context, and the partitions that it must not wait for.
func (p *patience) enter(parent context.Context, w *waiter, size int) (context.Context, []pool.ID) {
	if w.ctx == nil || w.ctx.Err() != nil {
		// Not a child: that would keep every pooled waiter alive. watch passes the end on.
		w.ctx, w.cancel = context.WithCancel(context.WithoutCancel(parent))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w.slot, w.since, w.size = len(p.waiters), p.tick, size
	p.waiters = append(p.waiters, w)
	if p.crowded {
		return w.ctx, p.down
	}
	return w.ctx, nil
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

func (p *patience) since(tick int) time.Duration { return time.Duration(p.tick-tick) * patienceTick }

func (p *patience) sweep(limit time.Duration, down []pool.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tick++
	if !slices.Equal(down, p.down) {
		p.down, p.downAt, p.crowded = down, p.tick, false
	}
	grace := shortWait
	if p.since(p.downAt) > maxWait {
		grace = busyWait
	}
	var late []*waiter
	for _, w := range p.waiters {
		if waited := p.since(w.since); waited > limit {
			w.cancel()
		} else if len(down) > 0 && waited > grace && w.ctx.Err() == nil {
			late = append(late, w)
		}
	}
	slices.SortFunc(late, func(a, b *waiter) int { return a.since - b.since })
	size := 0
	for i, w := range late {
		if size += w.size; i >= longWaiters || size > longWaitSize {
			w.cancel()
			p.crowded = true
		}
	}
}

package content

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
)

// reclaimer removes the backend files that one catalog lists as garbage.
//
// A server may lose a REMOVE to a power cut, so garbage stays listed until the
// server has stayed up for a while after it. Otherwise it is removed again.
type reclaimer struct {
	store   *Store
	catalog *catalog.Catalog

	// running admits one run at a time, and guards the fields below. A request waits for it no longer than its deadline.
	running  *semaphore.Weighted
	urgent   bool
	progress map[pool.ID]*progress
}

type progress struct {
	incarnation uint64 // of the server, when the removes were sent
	removed     []removal
	count       int64 // the files in removed
}

// removal is a run of files, ending at a key.
type removal struct {
	through catalog.GarbageKey
	count   int
	at      time.Time
}

func newReclaimer(s *Store, c *catalog.Catalog) *reclaimer {
	return &reclaimer{store: s, catalog: c, running: semaphore.NewWeighted(1), progress: map[pool.ID]*progress{}}
}

// Reclaim removes all the garbage that it can reach. With forget set it does
// not wait to see whether the removes last.
func (s *Store) Reclaim(ctx context.Context, forget bool) {
	linger := s.opts.Linger
	if forget {
		linger = 0
	}
	for _, c := range s.catalogs.All() {
		if c.Far() && c.Up() {
			ctx, cancel := context.WithTimeout(ctx, choreTimeout)
			_, _ = farReclaim.Call(ctx, s.pool.Team(), c.ID, linger) // or its owner's chores see to it
			cancel()
		}
		s.reclaimIn(ctx, c, linger)
	}
}

func (s *Store) reclaimIn(ctx context.Context, c *catalog.Catalog, linger time.Duration) {
	s.mu.Lock()
	r := s.reclaimers[c]
	s.mu.Unlock()
	if r != nil {
		r.run(ctx, linger, true)
	}
}

func (r *reclaimer) run(ctx context.Context, linger time.Duration, urgent bool) {
	if r.running.Acquire(ctx, 1) != nil {
		return
	}
	defer r.running.Release(1)
	r.urgent = urgent
	for busy := true; busy && ctx.Err() == nil && r.catalog.Up(); {
		busy = false
		for id, usage := range r.catalog.Stats().Usage {
			if usage.Garbage > 0 && r.advance(ctx, id, usage.Garbage, linger) {
				busy = true
			}
		}
	}
}

// advance takes one step for one partition, and reports whether it got anywhere.
func (r *reclaimer) advance(ctx context.Context, id pool.ID, listed int64, linger time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, choreTimeout)
	defer cancel()
	op := &catalog.Op{Ctx: ctx}
	if r.store.writtenOff(id) {
		return r.forget(op, id, chorePage)
	}
	part, err := r.store.pool.Partition(id)
	if err != nil || !part.Up() {
		return false
	}
	p := r.progress[id]
	if now := part.Client().Incarnation(); p == nil || p.incarnation != now {
		p = &progress{incarnation: now}
		r.progress[id] = p
	}
	// A journal that is too full to forget old garbage needs the new garbage removed all the more.
	if len(p.removed) > 0 && time.Since(p.removed[0].at) >= linger && r.forget(op, id, p.removed[0].count) {
		p.count, p.removed = p.count-int64(p.removed[0].count), p.removed[1:]
		return true
	}
	// Space that is short is wanted back at once.
	if space := part.Space(); !r.urgent && r.store.traffic.burst.Load() && part.FreeFor(false) > space.Capacity/10 {
		return false
	}
	return listed > p.count && r.removeNext(op, part, p)
}

// forget takes the n oldest files off the list.
func (r *reclaimer) forget(op *catalog.Op, id pool.ID, n int) bool {
	var all []catalog.Garbage
	for after := catalog.GarbageKey(""); len(all) < n; {
		page, err := r.catalog.Garbage(op, id, after, n-len(all))
		if err != nil {
			return false
		}
		if len(page) == 0 {
			break
		}
		all, after = append(all, page...), page[len(page)-1].Key
	}
	return len(all) > 0 && r.catalog.UpdateLazily(op, func(tx *catalog.Txn) error { tx.Collected(id, all); return nil }) == nil
}

func (r *reclaimer) removeNext(op *catalog.Op, part *pool.Partition, p *progress) bool {
	var after catalog.GarbageKey
	if len(p.removed) > 0 {
		after = p.removed[len(p.removed)-1].through
	}
	garbage, err := r.catalog.Garbage(op, part.ID, after, chorePage)
	if err != nil || len(garbage) == 0 || op.Settle() != nil {
		return false
	}
	group, ctx := errgroup.WithContext(op.Ctx)
	group.SetLimit(parallelism)
	for _, g := range garbage {
		group.Go(func() error { return r.remove(ctx, part, g) })
	}
	if group.Wait() != nil {
		return false
	}
	p.removed = append(p.removed, removal{garbage[len(garbage)-1].Key, len(garbage), time.Now()})
	p.count += int64(len(garbage))
	return true
}

// remove fails only if trying again can help.
func (r *reclaimer) remove(ctx context.Context, part *pool.Partition, g catalog.Garbage) error {
	s := r.store
	// Whoever was making the file when it became garbage must have finished.
	held, err := s.locks.Lock(ctx, g.Of)
	if err != nil {
		return err
	}
	held.Unlock()
	if err := part.Ready(ctx); err != nil {
		return err
	}
	ctx, done, err := s.catalogs.Handling(ctx, r.catalog.ID)
	if err != nil {
		return err
	}
	err = done(part.Client().Remove(part.Fence(ctx), g.File))
	if pool.IsForbidden(err) {
		s.opts.Log.Warn("cannot remove a backend file that is no longer used; remove it by hand",
			"partition", part.Name(), "file", g.File, "err", err)
		return nil
	}
	return err
}

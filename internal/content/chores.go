package content

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

const (
	choreInterval = 250 * time.Millisecond
	choreTimeout  = 30 * time.Second
	chorePage     = 1024
	parallelism   = 16 // backend calls of one catalog's chore

	// A file is settled once it has been left alone for settleAfter.
	settleAfter = time.Second
)

// superviseChores gives every catalog its own workers, so that one that is down holds up no other.
func (s *Store) superviseChores() {
	for tick := time.Tick(choreInterval); s.life.Err() == nil; {
		changed, all := s.pool.Changed(), s.catalogs.All()
		s.mu.Lock()
		maps.DeleteFunc(s.reclaimers, func(c *catalog.Catalog, _ *reclaimer) bool { return !slices.Contains(all, c) })
		for _, c := range all {
			if s.reclaimers[c] == nil && !c.Far() {
				r := newReclaimer(s, c)
				s.reclaimers[c] = r
				s.repeat(c, func() { s.settleCatalog(s.life, c, settleAfter) })
				s.repeat(c, func() { r.run(s.life, s.opts.Linger, false) })
			}
		}
		s.mu.Unlock()
		select {
		case <-changed:
		case <-tick:
		case <-s.life.Done():
		}
	}
}

func (s *Store) repeat(c *catalog.Catalog, chore func()) {
	s.workers.Go(func() {
		for tick := time.Tick(choreInterval); ; chore() {
			select {
			case <-tick:
			case <-c.Done():
				return
			case <-s.life.Done():
				return
			}
		}
	})
}

// HandOver settles a catalog's files for half the time that ctx has, so that the next owner has less to recover.
func (s *Store) HandOver(ctx context.Context, id xref.CatalogID) {
	deadline, _ := ctx.Deadline()
	ctx, cancel := context.WithTimeout(ctx, time.Until(deadline)/2)
	defer cancel()
	if c, err := s.catalogs.Own(id); err == nil {
		s.settleCatalog(ctx, c, 0)
	}
}

// SettleAll settles the files of every open catalog, as far as their partitions answer.
func (s *Store) SettleAll(ctx context.Context) {
	var all sync.WaitGroup
	for _, c := range s.catalogs.All() {
		all.Go(func() { s.settleCatalog(ctx, c, 0) })
	}
	all.Wait()
}

// settleCatalog goes once through a catalog's unsettled files. What fails stays on the list.
func (s *Store) settleCatalog(ctx context.Context, c *catalog.Catalog, idle time.Duration) {
	for after := xref.Ref(0); ctx.Err() == nil && c.Up() && !c.Far() && !c.Stranded(); {
		refs, err := c.Due(&catalog.Op{Ctx: ctx}, catalog.Unsettled, after, chorePage)
		if err != nil || len(refs) == 0 {
			return
		}
		var group errgroup.Group
		group.SetLimit(parallelism)
		for _, ref := range refs {
			if s.due(ctx, ref, idle) {
				group.Go(func() error { s.settleQuietly(ctx, ref); return nil })
			}
		}
		_ = group.Wait()
		after = refs[len(refs)-1]
	}
}

func (s *Store) due(ctx context.Context, ref xref.Ref, idle time.Duration) bool {
	r, _, err := s.file(&catalog.Op{Ctx: ctx}, ref)
	if err != nil || ctx.Err() != nil {
		return false
	}
	switch {
	case !r.Lagging():
		return s.fillOf(ref) == nil
	case len(r.Inline) > 0: // which could go to another partition
		if s.catalogs.InlineBytes() > inlineBacklog/2 {
			return true
		}
		if idle > 0 && s.traffic.burst.Load() {
			return false
		}
	case r.Writing == 0 && s.anyStuck(r):
		return false
	case len(r.Layout) == 1:
		if part, err := s.pool.Partition(r.Layout[0].Partition); err == nil && !part.Up() {
			return false
		}
	}
	since := time.Duration(catalog.Now() - r.Ctime)
	return since >= idle || since < 0
}

func (s *Store) settleQuietly(ctx context.Context, ref xref.Ref) {
	ctx, cancel := context.WithTimeout(ctx, choreTimeout)
	defer cancel()
	if _, err := s.Settle(&catalog.Op{Ctx: ctx}, ref); errors.Is(err, syscall.EIO) {
		s.complaints.Do(func() { s.opts.Log.Error("cannot write a backend file; trying on", "err", err) })
	}
}

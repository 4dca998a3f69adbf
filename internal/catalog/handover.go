package catalog

import (
	"cmp"
	"context"
	"maps"

	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// standIn returns the Catalog for one that another gateway owns, or is about to.
func (s *Set) standIn(id xref.CatalogID) *Catalog {
	c := s.newCatalog(id)
	c.far = true
	c.workers.Go(func() {
		for c.life.Err() == nil {
			pause := reportInterval
			if r, _ := c.freshReport(c.life); !r.Open {
				pause /= 10
			}
			_ = sleep.For(c.life, pause)
		}
	})
	return c
}

// Own returns a catalog that this gateway owns, or peer.ErrNotHere.
func (s *Set) Own(id xref.CatalogID) (*Catalog, error) {
	c, err := s.Get(id)
	if err == nil && c.far {
		return nil, peer.ErrNotHere
	}
	return c, err
}

// Current returns the Catalog that has taken this one's place in a handover, or else this one.
func (c *Catalog) Current() *Catalog { return cmp.Or((*c.set.catalogs.Load())[c.ID], c) }

func (s *Set) replace(id xref.CatalogID, with func(xref.CatalogID) *Catalog) (old *Catalog) {
	s.mu.Lock()
	defer s.mu.Unlock()
	catalogs := maps.Clone(*s.catalogs.Load())
	if old = catalogs[id]; old != nil && !s.closing {
		catalogs[id] = with(id)
		s.catalogs.Store(&catalogs)
		return old
	}
	return nil
}

// Take starts opening a catalog whose lease this gateway has got.
func (s *Set) Take(id xref.CatalogID) {
	s.follow()
	s.Forget() // the caches may hold what it was when this gateway last had it
	if old := s.replace(id, s.start); old != nil {
		old.bequeath()
	}
}

// Drop closes a catalog for another gateway. Until ctx ends, it waits for the
// calls to its files' partitions and writes a last checkpoint.
func (s *Set) Drop(ctx context.Context, id xref.CatalogID) {
	old := s.replace(id, s.standIn)
	if old == nil {
		return
	}
	_ = old.handling.Acquire(ctx, allHandlers) // and never released
	old.close(ctx)
	old.mu.Lock()
	old.tablesVersion++ // so that a read still under way caches nothing
	old.mu.Unlock()
	old.bequeath()
}

// bequeath abandons a catalog, and has its successor count its space, promised space too, until that knows better.
func (c *Catalog) bequeath() {
	usage, heir := c.abandon(), c.Current()
	heir.mu.Lock()
	defer heir.mu.Unlock()
	for partition, u := range usage {
		if u.Inline = 0; heir != c && !heir.counted {
			heir.usage[partition] = u
			c.set.charge(partition, u)
		}
	}
}

const allHandlers = 1 << 30

// Handling is called before a backend file of the catalog's is used. In a team
// it fails unless the lease holds, and its context ends with the gateway's term.
// Pass the outcome through done.
func (s *Set) Handling(ctx context.Context, id xref.CatalogID) (_ context.Context, done func(error) error, err error) {
	if s.pool.Team() == nil {
		return ctx, func(err error) error { return err }, nil
	}
	c, err := s.Own(id)
	if err == nil {
		err = c.host.Ready(ctx)
	}
	if err != nil {
		return nil, nil, err
	}
	if !c.handling.TryAcquire(1) {
		return nil, nil, peer.ErrNotHere
	}
	ctx, cancel := context.WithCancel(c.host.Fence(ctx))
	stop := context.AfterFunc(c.life, cancel)
	return ctx, func(err error) error {
		defer c.handling.Release(1)
		defer cancel()
		if !stop() && err != nil {
			return peer.ErrNotHere
		}
		return err
	}, nil
}

// Done is closed once this Catalog is out of use.
func (c *Catalog) Done() <-chan struct{} { return c.life.Done() }

package catalog

import (
	"maps"
	"time"

	"nfsquared/internal/sleep"
)

// Stranded reports whether the catalog lies on read-only partitions alone and cannot move. It is read, and changes get EROFS.
func (c *Catalog) Stranded() bool { return c.host.Stranded() }

const strandedInterval = 250 * time.Millisecond

// watchStranded opens anew each stranded catalog that has changes in memory which its journal will not take.
// Readers would wait for those for ever. None was acknowledged, so they are dropped as in a crash.
func (s *Set) watchStranded() {
	for sleep.For(s.life, strandedInterval) == nil {
		for _, c := range *s.catalogs.Load() {
			if !c.far && c.Stranded() && c.hasUnwritten() {
				s.reopen(c)
			}
		}
	}
}

func (c *Catalog) hasUnwritten() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.phase == writable && !c.journal.Durable(c.lastBatch)
}

// reopen puts a new Catalog in the place of one, unless that has been replaced or closed meanwhile.
func (s *Set) reopen(old *Catalog) {
	s.mu.Lock()
	defer s.mu.Unlock()
	catalogs := maps.Clone(*s.catalogs.Load())
	if s.closing || catalogs[old.ID] != old {
		return
	}
	s.reopened.Store(true)
	c := s.newCatalog(old.ID)
	catalogs[old.ID] = c
	s.catalogs.Store(&catalogs)
	c.workers.Go(func() {
		old.bequeath()
		old.mu.Lock()
		old.tablesVersion++ // so that a read still under way caches nothing
		old.mu.Unlock()
		s.Forget()
		c.open()
	})
}

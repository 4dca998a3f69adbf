package catalog

import (
	"nfsquared/internal/cache"
	"nfsquared/internal/journal"
)

// JournalStats never waits. It has zeros unless this gateway has the catalog open for writing.
func (c *Catalog) JournalStats() journal.Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.far || c.phase != writable {
		return journal.Stats{}
	}
	return c.journal.Stats()
}

// CacheStats describes the caches of all catalogs' records and directory entries.
func (s *Set) CacheStats() (records, entries cache.Stats) {
	return s.records.Stats(), s.entries.Stats()
}

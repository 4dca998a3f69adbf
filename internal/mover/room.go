package mover

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// This file has what jobs do about partitions that lack room.

// free returns what a file can take of a partition.
func (m Mover) free(part *pool.Partition, r *catalog.Record) uint64 {
	return uint64(max(int64(part.FreeFor(r.Holding.In != 0))-m.pretended[part.ID], 0))
}

// checkRoom says why a partition cannot take a new piece of a file. One that is down is not full.
func (m Mover) checkRoom(id pool.ID, r *catalog.Record, bytes uint64) error {
	switch part, err := m.Pool.Partition(id); {
	case err == nil && !part.Up():
	case err != nil || m.free(part, r) < bytes:
		return fmt.Errorf("%s has no room for it: %w", m.Pool.NameOf(id), syscall.ENOSPC)
	case !part.HasInodes():
		return fmt.Errorf("%s is out of inodes: %w", part.Name(), syscall.ENOSPC)
	}
	return nil
}

// reshapeNow carries out a plan. A file that finds no room is planned again once the job's other copies have
// ended: they may have held more room than they needed, and another partition may do.
func (c *crew) reshapeNow(r *catalog.Record, plan content.Plan) error {
	var targets []pool.ID
	try := func(lock, unlock func()) error {
		lock()
		defer unlock()
		return c.tryReshape(r, func(r *catalog.Record) (layout.Layout, error) {
			next, err := plan(r)
			targets = nil
			for _, p := range next {
				if p.State == layout.Filling {
					targets = append(targets, p.Partition)
				}
			}
			return next, err
		})
	}
	err := try(c.copying.RLock, c.copying.RUnlock)
	for n, again := 0, true; again && n < len(c.Pool.Partitions()) && errors.Is(err, syscall.ENOSPC); n++ {
		if err = try(c.copying.Lock, c.copying.Unlock); errors.Is(err, syscall.ENOSPC) {
			again = c.anyOutOfInodes(targets)
		}
	}
	return err
}

// anyOutOfInodes tries the partitions itself, since in a cluster it is another gateway that they have refused.
func (c *crew) anyOutOfInodes(ids []pool.ID) (found bool) {
	for _, id := range ids {
		if part, err := c.Pool.Partition(id); err == nil {
			part.ProbeInodes(c.ctx)
			found = found || !part.HasInodes()
		}
	}
	return found
}

// obstacleWatch knows since when some catalog has found no room.
type obstacleWatch struct{ since time.Time }

// obstacleLife outlasts the time in which a catalog's owner notices new room, and reports that.
const obstacleLife = 2 * time.Second

// awaitCatalogs pauses a job that waits for some catalogs to get mirrors. It fails once one of them lastingly fits nowhere.
func (c *crew) awaitCatalogs(w *obstacleWatch, ids []xref.CatalogID) error {
	obstacle := ""
	for _, home := range c.Catalogs.All() {
		if obstacle == "" && slices.Contains(ids, home.ID) {
			obstacle = home.Stats().Obstacle
		}
	}
	switch {
	case obstacle == "" || w.since.IsZero():
		w.since = time.Now()
	case time.Since(w.since) > obstacleLife:
		return fmt.Errorf("%s; free space or add a partition, and run this again", obstacle)
	}
	return sleep.For(c.ctx, retryDelay/10)
}

// awaitRecovery gives catalogs that were in trouble on a full partition a moment to find that they have left it.
func (c *crew) awaitRecovery() {
	troubled := func(home *catalog.Catalog) bool { return home.Stats().Trouble != nil }
	for began := time.Now(); slices.ContainsFunc(c.Catalogs.All(), troubled) && time.Since(began) < obstacleLife; {
		if sleep.For(c.ctx, retryDelay/10) != nil {
			return
		}
	}
}

package catalog

import (
	"fmt"
	"slices"

	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file has what a catalog does about having gone back in time with its partition.

// errUnchecked has a client wait. Until the check has ended, a name in such a catalog may stand for an object
// that has moved elsewhere since, and removing the one would destroy the other.
var errUnchecked = fmt.Errorf("it was restored from a backup and has not been checked yet, as if its %w", pool.ErrDown)

// admit refuses a client's operation while the catalog may not agree with the rest of the pool.
func (c *Catalog) admit(op *Op) error {
	switch {
	case !op.ForClient || !c.host.Unchecked():
		return nil
	case op.NoWait:
		return ErrWouldWait
	}
	return errUnchecked
}

// restoredWhole reports whether a record went back in time together with all its backend files, which then agree with it.
func (c *Catalog) restoredWhole(r *Record) bool {
	return c.host.Unchecked() && !r.Layout.Has(func(p layout.Piece) bool {
		return !slices.ContainsFunc(c.set.pool.Restores(), func(restore pool.Restore) bool {
			return restore.Partition == p.Partition && slices.Contains(restore.Catalogs, c.ID)
		})
	})
}

// counters returns the highest numbers that the catalog has given out.
func (c *Catalog) counters() pool.Counters {
	c.mu.Lock()
	defer c.mu.Unlock()
	return pool.Counters{Epoch: c.epoch, Object: c.lastSeq, Serial: c.lastSerial}
}

// skipForgotten moves a catalog that was just replayed above the numbers that it gave out before a restore. It needs c.mu.
func (c *Catalog) skipForgotten(floor pool.Counters) {
	c.lastSeq, c.serialFloor = max(c.lastSeq, floor.Object), floor.Serial
	for _, ch := range c.active.records {
		c.raiseSerial(ch.value)
	}
}

// raiseSerial keeps a record that was just read from naming a new backend file like one that it has forgotten. The record may be nil.
func (c *Catalog) raiseSerial(r *Record) {
	if r != nil && len(r.Layout) > 0 {
		r.NextSerial = max(r.NextSerial, c.serialFloor)
	}
}

// reopenSuperseded reads anew the catalogs whose partition has come back from a restore.
func (s *Set) reopenSuperseded() {
	for _, c := range *s.catalogs.Load() {
		if !c.far && c.host.Superseded() {
			s.reopen(c)
		}
	}
}

package catalog

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"

	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// Removing names first takes space: a checkpoint appends the deletes, and compaction then needs a
// second copy of a table. A catalog stays able to shrink on a full disk by four rules:
//
//  1. It stops growing while its largest table can still be copied.
//  2. Changes wait for a checkpoint before they come to more than a checkpoint has room for.
//  3. Tables are compacted a few at a time, and the sooner the less room there is.
//  4. The end of the journal is kept for removing large files, which frees space without a checkpoint.

const (
	// growthFloor is what must be left, besides a copy of the largest table, for the catalog to grow.
	growthFloor = 5 << 20 / 4
	// minBacklog is the least that a checkpoint gathers, however little room there is.
	minBacklog = 64 << 10
	// With ample room to spare, tables are compacted only as checkpoints change them.
	ample = 6 << 20
	// The figures of the last heartbeat are good enough for a disk with vast room.
	vast = 1 << 30
	// roundSize is about the most that one round of compaction copies, since checkpoints wait for it.
	roundSize = 16 << 20
	// largeFile is the size from which removing a file is worth the end of the journal.
	largeFile = 256 << 10
)

// room is what a catalog knows of its disk. It is measured between checkpoints, when no table has a second copy.
type room struct {
	measured bool
	left     int64 // with the reserve
	largest  int64 // what a copy of the largest table takes
	// journalled counts the bytes of the changes in the active overlay, and frozen is the backlog of the frozen one.
	journalled, frozen int64
}

// spare returns the room that checkpoints can fill without keeping any table from being compacted.
func (r *room) spare() int64 { return r.left - r.largest - pool.OpeningRoom }

// IsLarge reports whether removing the object frees much space.
func (r *Record) IsLarge() bool { return r.Nlink == 1 && r.Used >= largeFile }

// backlog returns about the most that the active overlay adds to the tables. Each table may need another block.
func (c *Catalog) backlog() int64 {
	shards := min(uint64(len(c.active.records)), c.lastSeq/table.ShardSize+1)
	return c.room.journalled + (int64(shards)+int64(len(c.active.dirs)))*table.Block
}

// cannotGrow is rule 1. The heartbeat's figures count too, since space may have come free since the last checkpoint.
func (c *Catalog) cannotGrow() bool {
	need := c.room.largest + min(c.room.largest, 1<<20) + growthFloor // with a margin, since the size is an estimate
	return c.host.Full() || c.room.measured && c.room.left < need && c.host.Headroom().WithReserve < need
}

// Full reports whether a catalog of this gateway's refuses new names for lack of room.
func (c *Catalog) Full() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.far && c.cannotGrow()
}

// backlogPasses reports whether the changes since the last checkpoint come to more than a share of the spare room.
func (c *Catalog) backlogPasses(backlog, quarters int64) bool {
	return c.room.measured && backlog > max(c.room.spare()/4, minBacklog)*quarters
}

// mustCheckpointFirst is rule 2. If checkpoints do not fit even so, the journal takes what it can.
func (c *Catalog) mustCheckpointFirst(tx *Txn) bool {
	return !tx.frees && c.backlogPasses(c.backlog()+c.room.frozen, 2) && !pool.IsFull(c.trouble)
}

// journalMargin returns the share of the journal that a transaction must leave free.
func (tx *Txn) journalMargin() float64 {
	switch {
	case tx.grows:
		return 1.0 / 4
	case tx.frees:
		return 0
	}
	return 1.0 / 8
}

// noteRoom takes the latest figures. Call it between checkpoints.
func (c *Catalog) noteRoom() {
	var largest int64
	for _, b := range c.tree.Bulks() {
		largest = max(largest, b.Live)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.room.measured, c.room.left, c.room.largest = true, c.host.Headroom().WithReserve, largest
	if c.frozen == nothingFrozen {
		c.room.frozen = 0
	}
}

// measureRoom is noteRoom once the catalog's files have changed.
func (c *Catalog) measureRoom(ctx context.Context) {
	if c.host.Headroom().Free < vast {
		c.host.Measure(ctx)
	}
	c.noteRoom()
}

// worthCompacting is rule 3. It returns the tables for one round, those with the most waste first.
func (c *Catalog) worthCompacting(headroom pool.Headroom) (tables []table.ID) {
	c.mu.Lock()
	spare, full := c.room.spare(), c.cannotGrow()
	c.mu.Unlock()
	urgent := max(float64(spare)/ample, 1.0/64)
	bulks := slices.DeleteFunc(c.tree.Bulks(), func(b table.Bulk) bool { return !b.Overdue && b.Live >= b.Used })
	slices.SortFunc(bulks, func(a, b table.Bulk) int { return cmp.Compare(b.Waste(), a.Waste()) })
	var taken int64
	for _, b := range bulks {
		var limit int64
		switch {
		case b.Overdue || b.Waste() >= urgent:
			limit = headroom.WithReserve
		case full && b.Waste() >= 1.0/16: // not worth the reserve, which someone else may take once it is free
			limit = headroom.Free
		}
		if taken < roundSize && taken+b.Cost() <= limit-pool.OpeningRoom {
			tables, taken = append(tables, b.ID), taken+b.Cost()
		}
	}
	return tables
}

// compactRound compacts some tables in a checkpoint that takes no change from the
// journal, and reports whether it did. Call it between checkpoints.
func (c *Catalog) compactRound(ctx context.Context) bool {
	if c.next != nil || len(c.head.spans) == 0 || c.tree.Salvaging() { // a salvage is stored with the changes that go with it
		return false
	}
	c.noteRoom()
	hoped := c.host.Headroom()
	if hoped.WithReserve = hoped.Free + pool.ReserveBytes; len(c.worthCompacting(hoped)) == 0 {
		return false
	}
	tables := c.worthCompacting(c.host.MeasureHeadroom(ctx))
	if len(tables) == 0 {
		return false
	}
	if c.roundFailed { // one table that is larger than its estimate must not hold up the others
		tables = []table.ID{tables[rand.IntN(len(tables))]}
	}
	// After a crash, tidy must know where to look for the copies.
	next := &checkpoint{head: c.head, changes: map[table.ID]table.Change{}}
	next.head.untidy = slices.Clone(c.head.untidy)
	for _, id := range tables {
		next.changes[id] = c.compactionOf(ctx, id)
		next.head.untidy = append(next.head.untidy, table.ShardWith(id))
	}
	slices.Sort(next.head.untidy)
	if next.head.untidy = slices.Compact(next.head.untidy); next.head.write(ctx, c.host) != nil {
		return false
	}
	c.next, next.head.gen = next, c.nextGeneration()
	err := c.resumeCheckpoint(ctx)
	switch c.roundFailed = err != nil; {
	case err == nil:
	case next.staged == nil:
		c.abandonCheckpoint(ctx)
	default:
		c.wantCheckpoint.raise() // which resumes it
	}
	return err == nil
}

// compactionOf says how many entries a stored directory has, so that an index that has lost some is noticed.
func (c *Catalog) compactionOf(ctx context.Context, id table.ID) table.Change {
	change := table.Change{Compact: true}
	if id.Kind != stored.DirectoryTable {
		return change
	}
	if b, err := c.tree.Get(ctx, table.Records(table.ShardWith(id)), recordKey(xref.Ref(id.Number))); err == nil && b != nil {
		if dir, err := decodeRecord(b); err == nil {
			change.Live, change.LiveKnown = dir.Entries, true
		}
	}
	return change
}

// compact runs rounds until none is due. It gives way to a checkpoint, unless that lacks room.
func (c *Catalog) compact() {
	for more := true; more; {
		err := c.betweenCheckpoints(c.life, func() error { more = c.compactRound(c.life); return nil })
		c.mu.Lock()
		more = more && err == nil && (len(c.wantCheckpoint) == 0 || c.room.spare() < 2*c.backlog())
		c.mu.Unlock()
	}
}

// abandonCheckpoint gives up a checkpoint that no head names yet, and frees the space that it has taken.
func (c *Catalog) abandonCheckpoint(ctx context.Context) {
	c.mu.Lock()
	if c.frozen != nothingFrozen {
		c.frozen.absorb(c.active)
		c.active, c.frozen = c.frozen, nothingFrozen
		c.room.journalled += c.next.journalled
	}
	c.mu.Unlock()
	c.next = nil
	c.removeAll(ctx, c.tree.Abandon())
	c.measureRoom(ctx)
}

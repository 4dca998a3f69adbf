package catalog

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"nfsquared/internal/journal"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
)

// A checkpoint is due when the journal is half full or too many directories
// have changed, and otherwise after a lull, or at the latest after maxTicks.
const (
	checkpointTick = 2 * time.Second
	maxTicks       = 15
	maxDirtyDirs   = 1024
	// Changes that skip the journal are not bounded by it.
	maxDirtyRecords = 1 << 15
	// Each crash leaves a journal, and every start replays them all.
	maxJournals = 3
)

// checkpoint is one that was begun. If it fails it is resumed, with the same bytes. It can be
// abandoned only until it is staged, because then a head that names its files may reach the disk.
type checkpoint struct {
	head       head
	cut        journal.Cut
	journalled int64    // the bytes of the changes before the cut
	frozen     *overlay // nil in a round of compaction
	changes    map[table.ID]table.Change
	room       int64 // for its files
	staged     *table.Staged
	stored     bool
}

// journalLimit returns how large the journal may grow. That also bounds the overlays' memory.
func (c *Catalog) journalLimit() uint64 {
	return min(c.set.journalLimit(), c.host.Free()/8)
}

// checkJournal runs after every append.
func (c *Catalog) checkJournal() {
	used, size := c.journal.Usage()
	switch {
	case len(c.active.dirs) > maxDirtyDirs, c.backlogPasses(c.backlog(), 1):
		c.wantCheckpoint.raise()
	case used < size/2:
	case size < c.journalLimit():
		c.wantGrowth.raise()
	default:
		c.wantCheckpoint.raise()
	}
}

func (c *Catalog) growJournal() {
	used, size := c.journal.Usage()
	if used < size/2 {
		return
	}
	if c.host.Crowded(size) || c.journal.Grow(pool.Optional(c.life), c.journalLimit()) != nil {
		c.wantCheckpoint.raise()
	}
	c.mu.Lock()
	trouble := c.trouble
	c.mu.Unlock()
	c.advance(writable, trouble)
}

func (c *Catalog) commitJournal(epoch stored.Epoch) error {
	if err := c.host.Commit(c.life, journal.FileName(epoch)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil // replay reports it
}

func (c *Catalog) keepCheckpointing() {
	c.tidy()
	c.survey()
	tick := time.Tick(checkpointTick)
	var lastCommits uint64
	for ticks := 0; ; {
		select {
		case <-c.life.Done():
			return
		case <-c.wantCheckpoint:
		case <-tick:
			c.mu.Lock()
			dirty, busy := !c.active.empty() || c.frozen != nothingFrozen, c.commits != lastCommits
			lastCommits = c.commits
			backlog := c.backlog()
			c.mu.Unlock()
			// On a full disk, the reserve is kept for the checkpoints that the journal demands.
			if ticks++; !dirty || busy && ticks < maxTicks || c.host.Full() && c.host.Headroom().Free < 2*backlog {
				c.compact()
				continue
			}
		}
		if ticks = 0; c.Checkpoint(c.life) != nil && sleep.For(c.life, retryDelay) == nil {
			c.wantCheckpoint.raise()
		}
		c.compact()
	}
}

// Checkpoint writes every change so far into the tables, and trims the journal. If room is short it then compacts some.
func (c *Catalog) Checkpoint(ctx context.Context) (err error) {
	if c.far {
		_, err := farCheckpoint.call(c, &Op{Ctx: ctx}, peer.None{})
		return err
	}
	if err := c.checkpointing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.checkpointing.Release(1)
	c.mu.Lock()
	begun := c.begun
	c.mu.Unlock()
	switch {
	case c.life.Err() != nil:
		return c.errClosed()
	case !begun:
		return nil // it has taken no change, and may write no table
	case c.next != nil:
		err = c.resumeCheckpoint(ctx)
	}
	if err == nil && c.freeze(c.host.Headroom().Free-pool.OpeningRoom) {
		err = c.resumeCheckpoint(ctx)
	}
	if c.lackedRoom(err) { // so make room, and then only append
		for c.abandonCheckpoint(ctx); c.compactRound(ctx); {
		}
		if c.next == nil && c.freeze(0) {
			if err = c.resumeCheckpoint(ctx); c.lackedRoom(err) {
				c.abandonCheckpoint(ctx)
			}
		}
	}
	if ctx.Err() == nil {
		c.advance(opening, err)
	}
	if err == nil {
		c.compactRound(ctx)
	}
	return err
}

// lackedRoom reports whether the checkpoint under way has failed to write its tables for lack of space.
func (c *Catalog) lackedRoom(err error) bool { return pool.IsFull(err) && c.next.staged == nil }

func (c *Catalog) nextGeneration() table.Generation {
	c.lastBegun = max(c.lastBegun, c.head.gen.Checkpoint) + 1
	return table.Generation{Epoch: c.epoch, Checkpoint: c.lastBegun}
}

// freeze begins a checkpoint that compacts no more than fits in room, unless there is no journal to take one of.
func (c *Catalog) freeze(room int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.head.spans) == 0 {
		return false
	}
	cut := c.journal.Cut()
	h := head{
		catalog: c.ID, gen: c.nextGeneration(),
		lastSeq: c.lastSeq, objects: c.objects, state: c.encodeState(),
	}
	if c.phase != closed {
		h.spans = []journal.Span{cut.Span}
	}
	c.next = &checkpoint{head: h, cut: cut, journalled: c.room.journalled, frozen: c.active, room: room}
	c.room.frozen, c.room.journalled = c.backlog(), 0
	c.frozen, c.active = c.active, newOverlay()
	select {
	case <-c.wantCheckpoint:
	default:
	}
	return true
}

func (c *Catalog) resumeCheckpoint(ctx context.Context) (err error) {
	next := c.next
	if next.staged == nil {
		if next.frozen != nil {
			if err := c.journal.Wait(ctx, next.cut.Last()); err != nil {
				return err
			}
			next.changes = next.frozen.tableChanges()
		}
		if next.staged, err = c.tree.StageWithin(pool.SparingOpeningRoom(ctx), next.head.gen, next.changes, next.room); err != nil {
			return err
		}
		next.head.meta, next.head.untidy = next.staged.Meta, next.staged.Shards()
	}
	if !next.stored {
		if err := c.host.CheckMarks(ctx); err != nil {
			return err
		}
		if err := next.head.write(ctx, c.host); err != nil {
			return err
		}
		if next.stored = true; next.frozen != nil {
			c.journal.Trim(next.cut)
		}
	}
	obsolete, err := c.tree.Publish(ctx, next.staged)
	if err != nil {
		return err
	}
	if next.frozen != nil {
		c.thaw()
		c.advance(opening, nil)
	}
	for _, span := range c.head.spans {
		if !next.head.replays(span.Epoch) {
			obsolete = append(obsolete, journal.FileName(span.Epoch))
		}
	}
	c.head, c.next = next.head, nil
	c.removeAll(ctx, obsolete)
	c.measureRoom(ctx)
	return nil
}

// replays reports whether the head needs an epoch's journal.
func (h head) replays(epoch stored.Epoch) bool {
	return slices.ContainsFunc(h.spans, func(s journal.Span) bool { return s.Epoch == epoch })
}

// thaw moves the frozen changes into the caches, now that the tables have them too.
func (c *Catalog) thaw() {
	c.mu.Lock()
	frozen := c.frozen
	c.tablesVersion++ // from here on, what a reader caches agrees with frozen
	c.mu.Unlock()
	for ref, ch := range frozen.records {
		if ch.removed {
			c.set.records.Delete(ref)
		} else {
			c.set.records.Put(ref, ch.value)
		}
	}
	for dir, d := range frozen.dirs {
		for name, cookie := range d.byName {
			if ch := d.byCookie[cookie]; ch.removed {
				c.set.entries.Delete(holdKey{dir, name})
			} else {
				c.set.entries.Put(holdKey{dir, name}, ch.value)
			}
		}
	}
	c.mu.Lock()
	c.frozen = nothingFrozen
	c.mu.Unlock()
}

// removeAll removes files that nothing refers to. What stays is found by tidy or fsck.
func (c *Catalog) removeAll(ctx context.Context, names []string) {
	for _, name := range names {
		if c.host.Remove(ctx, name) != nil {
			return
		}
	}
}

// tidy removes what an earlier epoch left behind: its heads, and the files of a checkpoint that it did not finish.
func (c *Catalog) tidy() {
	if c.checkpointing.Acquire(c.life, 1) != nil {
		return
	}
	defer c.checkpointing.Release(1)
	if len(c.head.spans) > maxJournals {
		c.wantCheckpoint.raise()
	}
	shards := slices.Clone(c.head.untidy)
	c.mu.Lock()
	for ref := range c.active.records {
		shards = append(shards, table.ShardOf(ref))
	}
	c.mu.Unlock()
	slices.Sort(shards)
	leftovers, _ := c.leftovers(c.life, slices.Compact(shards))
	c.removeAll(c.life, leftovers)
}

// survey learns how much room the catalog has and needs. What it cannot read, fsck reports.
func (c *Catalog) survey() {
	_ = c.betweenCheckpoints(c.life, func() error {
		defer c.noteRoom()
		return c.tree.Survey(c.life)
	})
	if c.host.Full() { // tidy looks only where the last checkpoint wrote
		c.workers.Go(func() { _ = c.Sweep(&Op{Ctx: c.life}) })
	}
}

// leftovers returns the unused files at the top of the catalog and in some shards.
func (c *Catalog) leftovers(ctx context.Context, shards []table.Shard) ([]string, error) {
	if c.next != nil {
		return nil, nil // its files are in use, though no table has them yet
	}
	names, err := c.host.Names(ctx, "")
	unused := slices.DeleteFunc(names, func(name string) bool {
		epoch, isHead := epochOf(name)
		return epoch == 0 || epoch >= c.head.gen.Epoch || !isHead && c.head.replays(epoch)
	})
	tables := []table.ID{table.Meta}
	for _, shard := range shards {
		tables = append(tables, table.Records(shard))
	}
	for i := 0; err == nil && i < len(tables); i++ {
		var more []string
		more, err = c.tree.Leftovers(ctx, tables[i])
		unused = append(unused, more...)
	}
	return unused, err
}

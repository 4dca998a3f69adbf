package table

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"nfsquared/internal/stored"
)

// Removing a key appends to its table, and only compaction gives the space back. That needs
// room for a second copy of what is live. So on a nearly full disk a checkpoint compacts only
// the tables that fit, and the tree remembers the others, to be compacted a few at a time.

// Block is the unit in which a file is taken to use space.
const Block = 4 << 10

func wholeBlocks(n int64) int64 { return (n + Block - 1) &^ (Block - 1) }

// Bulk estimates the space that a table takes, and would take if it were compacted.
type Bulk struct {
	ID         ID
	Used, Live int64
	// Overdue says that a checkpoint would have compacted the table, had there been room.
	Overdue bool
}

// Waste returns the share of the table's space that compaction would free.
func (b Bulk) Waste() float64 { return float64(b.Used-b.Live) / float64(max(b.Used, 1)) }

// Cost returns the room that compacting the table needs, with the new location in the tables above.
func (b Bulk) Cost() int64 { return b.Live + 2*Block }

// liveBytes estimates how much of a stored table is left once it has the counts of another location.
func liveBytes(id ID, stored, counted Location) int64 {
	sized := stored.Items
	if !isDirectory(id) { // only a directory's deletes repeat their values
		sized -= min(stored.Deletes, sized)
	}
	live := counted.Items - min(2*counted.Deletes, counted.Items)
	return int64(float64(stored.size()) * min(float64(live)/float64(max(sized, 1)), 1))
}

func isDirectory(id ID) bool { return id.Kind == stored.DirectoryTable }

func itemBytes(items []stored.Item) (n int64) {
	for _, item := range items {
		n += int64(len(item.Key)+len(item.Value)) + 8
	}
	return n
}

// appendCost returns the most that changes take if no table is compacted.
func appendCost(changes map[ID]Change) (n int64) {
	for _, change := range changes {
		n += wholeBlocks(itemBytes(change.Items)) + Block // and a location in the table above
	}
	return n
}

// plan decides which tables of a level are compacted, and takes their cost from room. The
// same input gives the same plan, so a checkpoint that is resumed writes the same bytes.
func plan(level []staged, gen Generation, changes map[ID]Change, room *int64) {
	slices.SortFunc(level, func(a, b staged) int { return cmp.Compare(a.id.Number, b.id.Number) })
	for i := range level {
		table, change := &level[i], changes[level[i].id]
		if table.to = table.from; len(table.items) == 0 && !table.repaired && !change.Compact {
			continue
		}
		table.to.Parts = slices.Clone(table.from.Parts)
		for _, item := range table.items {
			table.to.Items++
			if item.Deleted {
				table.to.Deletes++
			}
		}
		if !table.repaired && !change.Compact && !worthRewriting(table.to, gen, change) {
			continue
		}
		cost := liveBytes(table.id, table.from, table.to)
		if change.LiveKnown && change.Live == 0 {
			cost = 0
		}
		if table.compact = table.repaired || change.Compact || cost == 0 || cost <= *room; table.compact {
			*room -= cost
		} else {
			table.overdue = worthRewriting(table.to, table.to.last().Generation, change)
		}
	}
}

func (l Location) last() Part { return l.Parts[len(l.Parts)-1] }

// maxBulks bounds how many small tables are remembered. Large and overdue ones always are.
const maxBulks = 1 << 12

// noteBulk remembers a table if it is large or has waste.
func (t *Tree) noteBulk(id ID, at Location, overdue bool) {
	b := Bulk{ID: id, Live: wholeBlocks(liveBytes(id, at, at)), Overdue: overdue}
	for _, part := range at.Parts {
		b.Used += wholeBlocks(int64(part.Length))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.bulks, id)
	if overdue || b.Used > smallTable || b.Live < b.Used && len(t.bulks) < maxBulks {
		t.bulks[id] = b
	}
}

// Survey finds the record tables that earlier epochs left large or wasteful. A directory
// is known once a checkpoint has changed it. It must not run beside a checkpoint.
func (t *Tree) Survey(ctx context.Context) error {
	note := func(id ID) error {
		at, err := t.Locate(ctx, id)
		if len(at.Parts) > 0 {
			t.noteBulk(id, at, worthRewriting(at, at.last().Generation, Change{}))
		}
		return err
	}
	return cmp.Or(note(Meta), t.Children(ctx, Meta, note))
}

// Bulks returns the tables that are known to be large or to have waste, in no order.
func (t *Tree) Bulks() []Bulk {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.bulks))
}

// Salvaging reports whether the next checkpoint is to write a salvaged table anew.
func (t *Tree) Salvaging() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.toRewrite) > 0
}

// unfinished is what checkpoints that were not published have done to the files.
type unfinished struct {
	made map[string]bool
	// failedAppends has the tables at whose end a write of some generation may still land.
	// Another generation would write other bytes there, and so begins a new part.
	failedAppends map[ID]Generation
}

func (t *Tree) noteMade(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unfinished.made[name] = true
}

func (t *Tree) noteFailedAppend(id ID, gen Generation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unfinished.failedAppends[id] = gen
}

func (t *Tree) mayAppend(table *staged, gen Generation) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	failedIn, failed := t.unfinished.failedAppends[table.id]
	return table.from.last().Epoch == gen.Epoch && (!failed || failedIn == gen)
}

// notePublished updates what the tree remembers of the tables that a checkpoint has written.
func (t *Tree) notePublished(s *Staged) {
	for _, table := range s.tables {
		if !slices.Equal(table.from.Parts, table.to.Parts) {
			t.noteBulk(table.id, table.to, table.overdue)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	clear(t.unfinished.made)
	for _, table := range s.tables {
		if !slices.Equal(table.from.Parts, table.to.Parts) {
			delete(t.unfinished.failedAppends, table.id)
		} else if table.compact { // it is damaged, and trying again will not help
			delete(t.bulks, table.id)
		}
	}
}

// Abandon gives up a checkpoint whose Stage has failed, and returns the files that it may have made.
// Its generation must not be used again.
func (t *Tree) Abandon() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer clear(t.unfinished.made)
	return slices.Collect(maps.Keys(t.unfinished.made))
}

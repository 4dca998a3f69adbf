package table

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"math"
	"slices"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
)

// Change is what a checkpoint does to one table. Each key appears once.
type Change struct {
	Items []stored.Item
	// Live is how many keys the table holds afterwards, if LiveKnown. It steers and checks compaction.
	Live      uint64
	LiveKnown bool
	Compact   bool // whether or not that is due, and fits
}

// Staged is a checkpoint whose files are durable but not yet in force.
type Staged struct {
	Meta   Location
	tables []staged // children before parents
}

type staged struct {
	id               ID
	items            []stored.Item
	from, to         Location
	repaired         bool
	compact, overdue bool
}

// Shards returns the shards in whose directories the checkpoint makes or drops files.
func (s *Staged) Shards() (shards []Shard) {
	for _, table := range s.tables {
		if table.id.Kind == stored.RecordTable {
			shards = append(shards, Shard(table.id.Number))
		}
	}
	return shards
}

// Stage writes changes to the partition. After an error it can be called again,
// and then writes the same bytes, so a write that was given up on may still land.
func (t *Tree) Stage(ctx context.Context, gen Generation, changes map[ID]Change) (*Staged, error) {
	return t.StageWithin(ctx, gen, changes, math.MaxInt64)
}

// StageWithin is Stage, but appends to the tables whose compaction would have the checkpoint take more than room bytes.
func (t *Tree) StageWithin(ctx context.Context, gen Generation, changes map[ID]Change, room int64) (*Staged, error) {
	changes, room = maps.Clone(changes), room-appendCost(changes)
	t.mu.Lock()
	repairs := maps.Clone(t.toRewrite)
	t.mu.Unlock()
	for id := range repairs {
		changes[id] = Change{Items: changes[id].Items}
	}
	result := &Staged{Meta: *t.meta.Load()}
	for _, kind := range []stored.TableKind{stored.DirectoryTable, stored.RecordTable, stored.MetaTable} {
		var level []staged
		for id, change := range changes {
			if id.Kind == kind {
				level = append(level, staged{id: id, items: slices.SortedFunc(slices.Values(change.Items), deletesFirst), repaired: repairs[id] != nil})
			}
		}
		err := forEach(ctx, level, func(ctx context.Context, table *staged) (err error) {
			table.from, err = t.Locate(ctx, table.id)
			return err
		})
		if err != nil {
			return nil, err
		}
		plan(level, gen, changes, &room)
		err = forEach(ctx, level, func(ctx context.Context, table *staged) error {
			return t.stageTable(ctx, gen, table, changes[table.id])
		})
		if err != nil {
			return nil, err
		}
		for _, table := range level {
			if table.id == Meta {
				result.Meta = table.to
			} else if !slices.Equal(table.from.Parts, table.to.Parts) {
				above, key := parent(table.id)
				change := changes[above]
				change.Items = append(change.Items, stored.Item{Key: key, Value: table.to.Encode(), Deleted: len(table.to.Parts) == 0})
				changes[above] = change
			}
		}
		result.tables = append(result.tables, level...)
	}
	return result, nil
}

func forEach(ctx context.Context, level []staged, do func(context.Context, *staged) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelIO)
	for i := range level {
		group.Go(func() error { return do(ctx, &level[i]) })
	}
	return group.Wait()
}

// deletesFirst frees a directory's names before they are used again.
func deletesFirst(a, b stored.Item) int {
	switch {
	case a.Deleted == b.Deleted:
		return bytes.Compare(a.Key, b.Key)
	case a.Deleted:
		return -1
	}
	return 1
}

func (t *Tree) stageTable(ctx context.Context, gen Generation, table *staged, change Change) (err error) {
	if len(table.items) == 0 && !table.compact {
		return nil
	}
	name := FileName(table.id, gen)
	if table.compact {
		t.noteMade(name)
		err := t.rewrite(ctx, gen, table, mergeLimit)
		if err == nil && change.LiveKnown && table.to.Items != change.Live && table.from.size() > mergeLimit {
			err = t.rewrite(ctx, gen, table, math.MaxUint64) // the index may have lost keys
		}
		// A table that cannot be read can still be appended to.
		if !errors.Is(err, stored.ErrDamaged) || len(table.items) == 0 && table.repaired {
			return err
		}
		if table.to.Parts = slices.Clone(table.from.Parts); len(table.items) == 0 {
			return nil
		}
	}
	if last := &table.to.Parts[len(table.to.Parts)-1]; t.mayAppend(table, gen) {
		w := t.newWriter(ctx, table.id, *last)
		if *last, err = w.writeAll(table.items); err != nil {
			t.noteFailedAppend(table.id, gen)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		table.to.Parts = slices.Clone(table.from.Parts)
	}
	t.noteMade(name)
	part, err := t.newWriter(ctx, table.id, Part{Generation: gen}).writeAll(table.items)
	table.to.Parts = append(table.to.Parts, part)
	return err
}

const (
	smallTable = 256 << 10 // rewritten, rather than given another part
	maxParts   = 8
	mergeLimit = 4 << 20 // the most that compaction merges in memory
)

// worthRewriting keeps a table within about twice its live size, at a constant cost per item.
func worthRewriting(l Location, gen Generation, change Change) bool {
	switch {
	case len(l.Parts) == 0:
		return true
	case l.Parts[len(l.Parts)-1].Epoch != gen.Epoch && (l.size() <= smallTable || len(l.Parts) >= maxParts):
		return true
	case change.LiveKnown:
		return change.Live == 0 || l.Items > 2*change.Live+64
	default:
		return 3*l.Deletes > l.Items || l.Items > 2*l.Compacted+ShardSize
	}
}

// rewrite compacts a table and its changes into one new part, or none.
func (t *Tree) rewrite(ctx context.Context, gen Generation, table *staged, inMemory uint64) error {
	changed := make(map[string]bool, len(table.items))
	for _, item := range table.items {
		changed[string(item.Key)] = true
	}
	w := t.newWriter(ctx, table.id, Part{Generation: gen})
	err := t.eachLive(ctx, table, inMemory, func(item stored.Item) error {
		if changed[string(item.Key)] {
			return nil
		}
		return w.add(item)
	})
	if err != nil {
		return err
	}
	part, err := w.writeAll(slices.DeleteFunc(slices.Clone(table.items), func(item stored.Item) bool { return item.Deleted }))
	table.to = Location{Items: w.count, Compacted: w.count}
	if w.count > 0 {
		table.to.Parts = []Part{part}
	}
	return err
}

// eachLive visits a table's items before the checkpoint. It prefers the files,
// which are the truth, and takes the index when they are too large or damaged.
func (t *Tree) eachLive(ctx context.Context, table *staged, inMemory uint64, visit func(stored.Item) error) error {
	if table.from.size() <= inMemory {
		live := merged{}
		err := t.readParts(ctx, table.id, table.from.Parts, nil, func(item stored.Item) error { live.apply(item); return nil })
		if err == nil {
			return live.each(visit)
		}
		if !errors.Is(err, stored.ErrDamaged) {
			return err
		}
	}
	return t.Each(ctx, table.id, nil, visit)
}

// merged is a table in memory.
type merged map[string]string

func (m merged) apply(item stored.Item) {
	if item.Deleted {
		delete(m, string(item.Key))
	} else {
		m[string(item.Key)] = string(item.Value)
	}
}

func (m merged) each(visit func(stored.Item) error) error {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if err := visit(stored.Item{Key: []byte(key), Value: []byte(m[key])}); err != nil {
			return err
		}
	}
	return nil
}

// Publish puts a checkpoint in force, once the catalog has stored s.Meta, and
// returns the files that it made obsolete.
func (t *Tree) Publish(ctx context.Context, s *Staged) (obsolete []string, err error) {
	t.meta.Store(&s.Meta)
	for _, table := range slices.Backward(s.tables) {
		if err := t.publishTable(ctx, table); err != nil {
			return nil, err
		}
		for _, old := range table.from.Parts {
			if !table.to.has(old.Generation) {
				obsolete = append(obsolete, FileName(table.id, old.Generation))
			}
		}
	}
	t.notePublished(s)
	return obsolete, nil
}

func (l Location) has(gen Generation) bool {
	return slices.ContainsFunc(l.Parts, func(p Part) bool { return p.Generation == gen })
}

// publishTable spares the index from reading back what was just written.
func (t *Tree) publishTable(ctx context.Context, table staged) error {
	held, err := t.locks.Lock(ctx, table.id)
	if err != nil {
		return err
	}
	defer held.Unlock()
	t.loads.Forget(t.loadKey(table.id)) // a load that is about to return has the old state
	if table.repaired {
		t.mu.Lock()
		delete(t.toRewrite, table.id)
		delete(t.remains, table.id) // so the new file is read back
		t.mu.Unlock()
	}
	store := t.store(table.id)
	have, present, err := t.stamp(store, table.id)
	if err == nil && slices.Equal(have, table.from.Parts) && present == (len(have) > 0) {
		err = t.update(store, table.id, table.to, func(each func(stored.Item) error) error { return eachItem(table.items, each) })
		if err == nil {
			t.states.Put(table.id, state{empty: len(table.to.Parts) == 0, store: store})
			return nil
		}
	}
	if err != nil && !errors.Is(err, index.ErrDiscarded) {
		t.log.Error("cannot update the index", "err", err)
	}
	t.states.Delete(table.id) // the next reader catches up from the partition
	return nil
}

func eachItem(items []stored.Item, visit func(stored.Item) error) error {
	for _, item := range items {
		if err := visit(item); err != nil {
			return err
		}
	}
	return nil
}

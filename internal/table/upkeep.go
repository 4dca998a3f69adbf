package table

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"nfsquared/internal/stored"
)

// Verify reads a table's files from the partition, whatever the index holds.
func (t *Tree) Verify(ctx context.Context, id ID) error {
	return t.withTable(ctx, id, func(at Location) error {
		return t.readParts(ctx, id, at.Parts, nil, func(stored.Item) error { return nil })
	})
}

// Salvage makes a damaged table readable and has the next checkpoint write it
// anew. It loses nothing if the index has the table, and says so. Otherwise it
// keeps the frames that pass their checksums.
func (t *Tree) Salvage(ctx context.Context, id ID) (whole bool, err error) {
	err = t.withTable(ctx, id, func(at Location) error {
		have, _, err := t.stamp(id)
		if whole = slices.Equal(have, at.Parts); err == nil && !whole {
			err = t.indexRemains(ctx, id, at)
		}
		if err != nil {
			return err
		}
		t.states.Delete(id)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.toRewrite[id] = true
		return nil
	})
	return whole, err
}

func (t *Tree) indexRemains(ctx context.Context, id ID, at Location) error {
	live := merged{}
	for _, part := range at.Parts {
		file, err := stored.ReadFile(ctx, t.files, FileName(id, part.Generation), int(part.Length))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		stored.SalvageItems(file, live.apply)
	}
	if id.Kind == stored.DirectoryTable {
		live.keepNewestOfEachName()
	}
	if err := t.wipe(id); err != nil {
		return err
	}
	return t.update(id, at, live.each)
}

// keepNewestOfEachName drops the entries whose delete was in a lost frame and whose name was used again.
func (m merged) keepNewestOfEachName() {
	seen := map[string]bool{}
	for _, key := range slices.Backward(slices.Sorted(maps.Keys(m))) {
		e, err := stored.DecodeEntry([]byte(key), []byte(m[key]))
		if err != nil || seen[e.Name] {
			delete(m, key)
		}
		seen[e.Name] = true
	}
}

// Leftovers returns the files that no table uses in the directory of a record
// table or of Meta. A checkpoint that was cut short leaves them. It must not
// run beside a checkpoint.
func (t *Tree) Leftovers(ctx context.Context, id ID) ([]string, error) {
	dir := root
	if id != Meta {
		dir = shardDir(Shard(id.Number))
	}
	names, err := t.files.Names(ctx, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var leftovers []string
	for i := 0; err == nil && i < len(names); i++ {
		name := dir + "/" + names[i]
		owner, gen, ok := parseFileName(names[i], Shard(id.Number))
		if !ok || FileName(owner, gen) != name {
			continue
		}
		var at Location
		if at, err = t.Locate(ctx, owner); err == nil && !at.has(gen) {
			leftovers = append(leftovers, name)
		}
	}
	return leftovers, err
}

func parseFileName(base string, shard Shard) (id ID, gen Generation, ok bool) {
	if _, err := fmt.Sscanf(base, "dir-%d.%d.%d", &id.Number, &gen.Epoch, &gen.Checkpoint); err == nil {
		return ID{Kind: stored.DirectoryTable, Number: id.Number}, gen, true
	}
	if _, err := fmt.Sscanf(base, "records.%d.%d", &gen.Epoch, &gen.Checkpoint); err == nil {
		return Records(shard), gen, true
	}
	_, err := fmt.Sscanf(base, "meta.%d.%d", &gen.Epoch, &gen.Checkpoint)
	return Meta, gen, err == nil
}

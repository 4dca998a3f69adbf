package table

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"
	"strconv"

	"nfsquared/internal/index"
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
// keeps the frames that pass their checksums, and finds the tables below by their files.
func (t *Tree) Salvage(ctx context.Context, id ID) (whole bool, err error) {
	err = t.withTable(ctx, id, func(at Location) error {
		t.restampRemains(id, nil) // an earlier salvage is no copy
		store := t.store(id)
		have, _, err := t.stamp(store, id)
		if whole = slices.Equal(have, at.Parts); err == nil && !whole {
			err = t.indexRemains(ctx, store, id, at)
		}
		if err != nil {
			return err
		}
		t.forget(id)
		t.mu.Lock()
		defer t.mu.Unlock()
		t.toRewrite[id] = store
		return nil
	})
	return whole, err
}

func (t *Tree) indexRemains(ctx context.Context, store index.Store, id ID, at Location) error {
	live := merged{}
	for _, part := range at.Parts {
		file, err := stored.ReadFile(ctx, t.files, FileName(id, part.Generation), int(part.Length))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		r := stored.TableReader{Source: bytes.NewReader(file)}
		if named, err := r.Header(); err != nil || named == id {
			stored.SalvageItems(file, live.apply)
		}
	}
	if id.Kind == stored.DirectoryTable {
		live.keepNewestOfEachName()
	} else if err := t.findChildren(ctx, id, live); err != nil {
		return err
	}
	if err := t.wipe(store, id); err != nil {
		return err
	}
	t.mu.Lock()
	t.remains[id] = nil
	t.mu.Unlock()
	err := t.update(store, id, at, live.each)
	if err != nil {
		t.mu.Lock()
		delete(t.remains, id)
		t.mu.Unlock()
	}
	return err
}

// findChildren puts into live a location for every table below id that has files. The
// newest location may have been in a lost frame, and the files would then count as unused.
func (t *Tree) findChildren(ctx context.Context, id ID, live merged) error {
	shards := []Shard{Shard(id.Number)}
	if id == Meta {
		names, err := t.files.Names(ctx, root)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		shards = nil
		for _, name := range names {
			if n, err := strconv.ParseUint(name, 16, 64); err == nil {
				shards = append(shards, Shard(n))
			}
		}
	}
	for _, shard := range shards {
		files, err := t.filesBeside(ctx, Records(shard))
		if err != nil {
			return err
		}
		for child, gens := range files {
			above, key := parent(child)
			if above != id {
				continue
			}
			known, _ := DecodeLocation([]byte(live[string(key)])) // an unreadable one is as good as none
			at, err := t.measure(ctx, child, known, gens)
			if err != nil {
				return err
			}
			live.apply(stored.Item{Key: key, Value: at.Encode(), Deleted: len(at.Parts) == 0})
			t.forget(child)
		}
	}
	return nil
}

// measure returns the location that takes in all of a table's files but those
// that known made obsolete. An unfinished checkpoint's may be among them; they
// hold only what the journal does.
func (t *Tree) measure(ctx context.Context, id ID, known Location, gens []Generation) (Location, error) {
	at := known
	at.Parts = nil
	for _, gen := range slices.SortedFunc(slices.Values(gens), Generation.compare) {
		if len(known.Parts) > 0 && gen.compare(known.Parts[0].Generation) < 0 {
			continue
		}
		part := Part{Generation: gen}
		if _, err := io.Copy((*summer)(&part), &section{ctx, t.files, FileName(id, gen), 0, math.MaxUint64}); err != nil {
			return at, err
		}
		if part.Length > 0 {
			at.Parts = append(at.Parts, part)
		}
	}
	return at, nil
}

// summer takes the length and sum of what is written to it.
type summer Part

func (s *summer) Write(b []byte) (int, error) {
	s.Length, s.Sum = s.Length+uint64(len(b)), stored.Sum(s.Sum, b)
	return len(b), nil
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
func (t *Tree) Leftovers(ctx context.Context, id ID) (leftovers []string, err error) {
	files, err := t.filesBeside(ctx, id)
	if err != nil {
		return nil, err
	}
	for owner, gens := range files {
		at, err := t.Locate(ctx, owner)
		if err != nil {
			return leftovers, err
		}
		for _, gen := range gens {
			if !at.has(gen) {
				leftovers = append(leftovers, FileName(owner, gen))
			}
		}
	}
	return leftovers, nil
}

// filesBeside lists the table files in the directory of a record table or of Meta.
func (t *Tree) filesBeside(ctx context.Context, id ID) (map[ID][]Generation, error) {
	dir := root
	if id != Meta {
		dir = shardDir(Shard(id.Number))
	}
	names, err := t.files.Names(ctx, dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	files := map[ID][]Generation{}
	for _, name := range names {
		if owner, gen, ok := parseFileName(name, Shard(id.Number)); ok && FileName(owner, gen) == dir+"/"+name {
			files[owner] = append(files[owner], gen)
		}
	}
	return files, nil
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

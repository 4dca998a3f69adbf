package table

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
)

// state is what is known of a table whose index keys are up to date, or cannot be.
type state struct {
	empty  bool
	store  index.Store // has the keys
	damage error
	found  time.Time // when the damage was
}

// A damaged table is read again after this long, in case the file was put back.
const damageMemory = 10 * time.Second

// ready brings a table's index keys up to date.
func (t *Tree) ready(ctx context.Context, id ID) (state, error) {
	st, ok := t.states.Get(id)
	if ok && !st.store.Discarded() && (st.damage == nil || time.Since(st.found) < damageMemory) {
		return st, st.damage
	}
	loaded := t.loads.DoChan(t.loadKey(id), func() (any, error) { return t.load(id) })
	select {
	case result := <-loaded:
		return result.Val.(state), result.Err
	case <-ctx.Done():
		return state{}, ctx.Err()
	}
}

func (t *Tree) loadKey(id ID) string { return string(t.tablePrefix(id, 0)) }

// forget makes later readers load a table anew, and not share a load that is about to return.
func (t *Tree) forget(id ID) {
	t.states.Delete(id)
	t.loads.Forget(t.loadKey(id))
}

// withTable runs do with the table locked and its present location.
func (t *Tree) withTable(ctx context.Context, id ID, do func(Location) error) error {
	held, err := t.locks.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer held.Unlock()
	at, err := t.Locate(ctx, id)
	if err != nil {
		return err
	}
	return do(at)
}

func (t *Tree) load(id ID) (st state, err error) {
	t.loading.RLock()
	defer t.loading.RUnlock()
	if err := t.life.Err(); err != nil {
		return state{}, err
	}
	err = t.withTable(t.life, id, func(at Location) error {
		err := index.ErrDiscarded
		for errors.Is(err, index.ErrDiscarded) {
			st.store, err = t.store(id), nil
			if st.empty = len(at.Parts) == 0; !st.empty {
				err = t.catchUp(st.store, id, at)
			}
		}
		if errors.Is(err, stored.ErrDamaged) {
			t.log.Error("stored metadata is damaged; run `nfsq fsck --repair`", "err", err)
			st.damage, st.found = err, time.Now()
		} else if err != nil {
			return err
		}
		t.states.Put(id, st)
		return err
	})
	return st, err
}

// stamp returns the parts that are indexed, and whether the index has any keys of the table.
func (t *Tree) stamp(store index.Store, id ID) (parts []Part, present bool, err error) {
	t.mu.Lock()
	parts, present = t.remains[id]
	t.mu.Unlock()
	if present {
		return parts, true, nil
	}
	b, err := store.Get(t.indexKey(id, stampSpace, nil))
	if b == nil {
		return nil, false, err
	}
	indexed, err := DecodeLocation(b)
	if err != nil {
		return nil, true, nil //nolint:nilerr // the table is simply indexed again
	}
	return indexed.Parts, true, nil
}

func (t *Tree) catchUp(store index.Store, id ID, at Location) error {
	have, present, err := t.stamp(store, id)
	if err != nil || slices.Equal(have, at.Parts) {
		return err
	}
	if err := t.readers.Acquire(t.life, 1); err != nil {
		return err
	}
	defer t.readers.Release(1)
	fill := func(each func(stored.Item) error) error { return t.readParts(t.life, id, at.Parts, have, each) }
	if leadsTo(have, at.Parts) {
		// If the tail does not follow on what was indexed, the partition has another history.
		if err := t.update(store, id, at, fill); !errors.Is(err, stored.ErrDamaged) {
			return err
		}
	}
	have = nil
	if present {
		if err := t.wipe(store, id); err != nil {
			return err
		}
	}
	err = t.update(store, id, at, fill)
	if mirrors := t.mirrors(); mirrors != nil && errors.Is(err, stored.ErrDamaged) {
		return t.loadFromMirrors(mirrors, store, id, at, err)
	}
	return err
}

// leadsTo reports whether appending can have turned the parts have into want.
func leadsTo(have, want []Part) bool {
	last := len(have) - 1
	return last >= 0 && last < len(want) && slices.Equal(have[:last], want[:last]) &&
		have[last].Generation == want[last].Generation && have[last].Length <= want[last].Length
}

// update applies items to a table's index keys and stamps them with at.
func (t *Tree) update(store index.Store, id ID, at Location, items func(each func(stored.Item) error) error) error {
	batch, stamp := index.NewBatch(store), t.indexKey(id, stampSpace, nil)
	batch.Set(stamp, nil) // matches no location, should the rest be cut short
	err := items(func(item stored.Item) error { return t.indexItem(batch, id, item) })
	partial := t.restampRemains(id, nil)
	switch {
	case err != nil || partial:
	case len(at.Parts) == 0:
		batch.Delete(stamp)
	default:
		batch.Set(stamp, at.Encode())
	}
	if err = errors.Join(batch.Flush(), err); err == nil {
		t.restampRemains(id, at.Parts)
	}
	return err
}

// restampRemains sets a table's stamp if that is kept in memory, and reports whether it is.
func (t *Tree) restampRemains(id ID, parts []Part) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, partial := t.remains[id]
	if partial {
		t.remains[id] = parts
	}
	return partial
}

func (t *Tree) indexItem(batch *index.Batch, id ID, item stored.Item) error {
	if id.Kind == stored.DirectoryTable {
		e, err := stored.DecodeEntry(item.Key, item.Value)
		if err != nil {
			return err
		}
		if byName := t.indexKey(id, nameSpace, []byte(e.Name)); item.Deleted {
			batch.Delete(byName)
		} else {
			batch.Set(byName, slices.Concat(item.Key, item.Value[:len(item.Value)-len(e.Name)]))
		}
	}
	if key := t.indexKey(id, itemSpace, item.Key); item.Deleted {
		batch.Delete(key)
	} else {
		batch.Set(key, bytes.Clone(item.Value))
	}
	return nil
}

// wipe empties a table's index keys.
func (t *Tree) wipe(store index.Store, id ID) error {
	t.forget(id)
	t.rebuilds.Add(1)
	t.mu.Lock()
	delete(t.remains, id)
	t.mu.Unlock()
	batch := index.NewBatch(store)
	batch.Set(t.indexKey(id, stampSpace, nil), nil)
	err := store.Scan(t.tablePrefix(id, 0), t.indexKey(id, itemSpace, nil), func(key, _ []byte) bool {
		batch.Delete(bytes.Clone(key))
		return true
	})
	return errors.Join(batch.Flush(), err)
}

// readParts calls each with the items of parts, less the beginning that skip covers.
func (t *Tree) readParts(ctx context.Context, id ID, parts, skip []Part, each func(stored.Item) error) error {
	for i, part := range parts {
		var from Part
		if i < len(skip) {
			from = skip[i]
		}
		name := FileName(id, part.Generation)
		err := readPart(&section{ctx, t.files, name, from.Length, part.Length}, id, from.Sum, part.Sum, each)
		if errors.Is(err, fs.ErrNotExist) {
			err = stored.Damaged("the file is missing")
		}
		if err != nil {
			return fmt.Errorf("%s: %w", t.files.Describe(name), err)
		}
	}
	return nil
}

func readPart(file *section, id ID, sumBefore, sumAfter uint32, each func(stored.Item) error) error {
	r := stored.TableReader{Source: bufio.NewReaderSize(file, int(min(file.end-file.off, 1<<20))), Sum: sumBefore}
	if file.off == 0 {
		named, err := r.Header()
		if err != nil {
			return err
		}
		if named != id {
			return stored.Damaged("it holds another table")
		}
	}
	if err := r.Items(each); err != nil {
		return err
	}
	if r.Sum != sumAfter {
		return stored.Damaged("it is cut short, or not the file that was written")
	}
	return nil
}

// section reads a range of a file.
type section struct {
	ctx      context.Context
	files    stored.Files
	name     string
	off, end uint64
}

func (s *section) Read(p []byte) (int, error) {
	if s.off == s.end {
		return 0, io.EOF
	}
	n, err := s.files.ReadAt(s.ctx, s.name, p[:min(uint64(len(p)), s.end-s.off)], s.off)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	s.off += uint64(n)
	return n, err
}

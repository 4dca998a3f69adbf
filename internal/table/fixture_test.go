package table

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

var (
	must = storedtest.Must
	ctx  = context.Background()

	dirA, dirB, farDir = Directory(xref.New(1, 1)), Directory(xref.New(1, 2)), Directory(xref.New(1, 17*ShardSize))
	parentsFirst       = []ID{Meta, Records(0), Records(17), dirA, dirB, farDir}
)

// userPrefix starts the keys that tests put into Meta and record tables, beside the tree's own.
const userPrefix = "o"

// indexes hands out empty indexes cheaply: they are the keys of unused catalog ids in one Badger.
type indexes struct {
	*index.Index
	last xref.CatalogID
}

func newIndexes(t *testing.T) *indexes {
	idx := index.Open(t.TempDir(), 64<<20, slog.New(slog.DiscardHandler))
	must(t, idx.Trouble())
	t.Cleanup(idx.Close)
	return &indexes{Index: idx}
}

func (x *indexes) empty() xref.CatalogID { x.last++; return x.last }

// disk is what a partition holds, and what that should read as.
type disk struct {
	files *storedtest.Files
	head  Location
	model map[ID]merged
}

func (d disk) clone() disk {
	model := map[ID]merged{}
	for id, m := range d.model {
		model[id] = maps.Clone(m)
	}
	return disk{d.files.Clone(), d.head, model}
}

// rig plays the catalog's part for a tree.
type rig struct {
	*Tree
	disk    disk
	t       rapid.TB
	indexes *indexes
	gen     Generation
	cookie  stored.Cookie
}

func newRig(t rapid.TB, x *indexes) *rig {
	r := &rig{t: t, indexes: x, disk: disk{files: new(storedtest.Files), model: map[ID]merged{}}, cookie: stored.FirstCookie}
	for _, id := range parentsFirst {
		r.disk.model[id] = merged{}
	}
	r.restart(x.empty())
	return r
}

// restart begins an epoch with the index of a catalog id.
func (r *rig) restart(indexed xref.CatalogID) {
	r.Tree = Open(ctx, indexed, r.disk.files, r.indexes.Index, r.disk.head, slog.New(slog.DiscardHandler))
	r.gen = Generation{Epoch: r.gen.Epoch + 1, Checkpoint: r.gen.Checkpoint + 1}
}

func (r *rig) stage(changes map[ID]Change) *Staged {
	staged, err := r.Stage(ctx, r.gen, changes)
	must(r.t, err)
	return staged
}

// storeHead is the commit point.
func (r *rig) storeHead(staged *Staged, changes map[ID]Change) {
	r.disk.head = staged.Meta
	r.gen.Checkpoint++
	for id, change := range changes {
		for _, item := range change.Items {
			r.disk.model[id].apply(item)
		}
	}
}

func (r *rig) checkpoint(changes map[ID]Change) {
	staged := r.stage(changes)
	r.storeHead(staged, changes)
	obsolete, err := r.Publish(ctx, staged)
	must(r.t, err)
	r.remove(obsolete)
}

func (r *rig) remove(names []string) {
	for _, name := range names {
		must(r.t, r.files.Remove(ctx, name))
	}
}

func (r *rig) entry(name string) stored.Item {
	r.cookie++
	return stored.Entry{Name: name, Ref: xref.New(2, uint64(r.cookie)), Cookie: r.cookie, Kind: xref.File}.Item()
}

// manyEntries take about 280 bytes each.
func (r *rig) manyEntries(n int) (items []stored.Item) {
	for range n {
		items = append(items, r.entry(fmt.Sprintf("%0255d", r.cookie)))
	}
	return items
}

func (r *rig) deletes(id ID, n int) (items []stored.Item) {
	for _, key := range slices.Sorted(maps.Keys(r.disk.model[id]))[:n] {
		items = append(items, stored.Item{Key: []byte(key), Value: []byte(r.disk.model[id][key]), Deleted: true})
	}
	return items
}

func (r *rig) fileNames(id ID) (names []string) {
	at, err := r.Locate(ctx, id)
	must(r.t, err)
	for _, part := range at.Parts {
		names = append(names, FileName(id, part.Generation))
	}
	return names
}

func (r *rig) contents(id ID) (merged, error) {
	got, prefix, last := merged{}, []byte(userPrefix), ""
	if id.Kind == stored.DirectoryTable {
		prefix = nil
	}
	return got, r.Each(ctx, id, prefix, func(item stored.Item) error {
		if string(item.Key) <= last {
			r.t.Fatalf("%v lists %q after %q", id, item.Key, last)
		}
		last = string(item.Key)
		got.apply(item)
		return nil
	})
}

// someNames are few, so that they are removed and used again.
var someNames = []string{"a", "b", "ab", "caf\xe9", "\xff"}

// compare returns the error of reading a table. Wrong contents end the test.
func (r *rig) compare(id ID) error {
	want := r.disk.model[id]
	got, err := r.contents(id)
	if err != nil {
		return err
	}
	if !maps.Equal(got, want) {
		r.t.Fatalf("%v has %d items that are not the %d wanted", id, len(got), len(want))
	}
	if id.Kind != stored.DirectoryTable {
		return nil
	}
	byName := want.byName()
	for _, name := range someNames {
		if e, err := r.Entry(ctx, xref.Ref(id.Number), name); err != nil || e != byName[name] {
			r.t.Fatalf("%q in %v is %+v, want %+v: %v", name, id, e, byName[name], err)
		}
	}
	return nil
}

func (m merged) byName() map[string]stored.Entry {
	entries := map[string]stored.Entry{}
	for key, value := range m {
		e, _ := stored.DecodeEntry([]byte(key), []byte(value))
		entries[e.Name] = e
	}
	return entries
}

func (r *rig) compareAll() {
	for _, id := range parentsFirst {
		must(r.t, r.compare(id))
	}
}

// sweep removes the leftovers, after which exactly the tables' files must remain.
func (r *rig) sweep() {
	var want []string
	for _, id := range parentsFirst {
		if want = append(want, r.fileNames(id)...); id.Kind != stored.DirectoryTable {
			leftovers, err := r.Leftovers(ctx, id)
			must(r.t, err)
			r.remove(leftovers)
		}
	}
	if slices.Sort(want); !slices.Equal(r.disk.files.Paths(), want) {
		r.t.Fatalf("the files are %v, want %v", r.disk.files.Paths(), want)
	}
}

// repair does what fsck does, and reports whether every salvage was whole.
func (r *rig) repair() bool {
	allWhole := true
	for _, id := range parentsFirst {
		err := r.Verify(ctx, id)
		if errors.Is(err, stored.ErrDamaged) {
			var whole bool
			whole, err = r.Salvage(ctx, id)
			allWhole = allWhole && whole
		}
		must(r.t, err)
	}
	r.checkpoint(map[ID]Change{})
	r.sweep()
	return allWhole
}

func (r *rig) wantDamage(err error, file string) {
	r.t.Helper()
	if !errors.Is(err, stored.ErrDamaged) || !strings.Contains(err.Error(), "memory:"+file+":") {
		r.t.Fatalf("got %v, want damage in %s", err, file)
	}
}

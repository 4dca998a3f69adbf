package table

import (
	"bytes"
	"errors"
	"maps"
	"reflect"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

func (r *rig) drawChanges(t *rapid.T) map[ID]Change {
	changes := map[ID]Change{}
	for _, id := range rapid.SliceOfNDistinct(rapid.SampledFrom(parentsFirst), 1, 4, rapid.ID).Draw(t, "tables") {
		if id.Kind == stored.DirectoryTable {
			changes[id] = r.drawEntries(t, id)
			continue
		}
		var items []stored.Item
		for _, name := range drawNames(t) {
			item := stored.Item{Key: []byte(userPrefix + name)}
			if _, there := r.disk.model[id][string(item.Key)]; there && rapid.Bool().Draw(t, "delete") {
				item.Deleted = true
			} else {
				size := rapid.SampledFrom([]int{0, 1, 30, 100, 9000, smallTable / 2}).Draw(t, "size")
				item.Value = bytes.Repeat([]byte{byte(r.gen.Checkpoint)}, size)
			}
			items = append(items, item)
		}
		changes[id] = Change{Items: items}
	}
	return changes
}

func drawNames(t *rapid.T) []string {
	return rapid.SliceOfNDistinct(rapid.SampledFrom(someNames), 1, 3, rapid.ID).Draw(t, "names")
}

func (r *rig) drawEntries(t *rapid.T, id ID) (change Change) {
	after := maps.Clone(r.disk.model[id])
	switch rapid.SampledFrom([]string{"few", "few", "few", "few", "many", "clear"}).Draw(t, "extent") {
	case "many":
		change.Items = r.manyEntries(40)
	case "clear":
		change.Items = r.deletes(id, rapid.IntRange(len(after)/2, len(after)).Draw(t, "deletes"))
	default:
		entries := after.byName()
		for _, name := range drawNames(t) {
			e, there := entries[name]
			verb := rapid.SampledFrom([]string{"replace", "delete", "make again"}).Draw(t, "verb")
			if !there || verb == "make again" {
				change.Items = append(change.Items, r.entry(name))
			}
			if there && verb == "replace" {
				e.Ref += 16
			}
			if item := e.Item(); there {
				item.Deleted = verb != "replace"
				change.Items = append(change.Items, item)
			}
		}
	}
	for _, item := range change.Items {
		after.apply(item)
	}
	change.Live, change.LiveKnown = uint64(len(after)), rapid.Bool().Draw(t, "live known")
	return change
}

// failStage has a checkpoint's writes torn from some point on.
func (r *rig) failStage(t *rapid.T, changes map[ID]Change) {
	var writes atomic.Int32
	good, errFull := rapid.Int32Range(0, 5).Draw(t, "good writes"), errors.New("full")
	r.disk.files.OnWrite = func(_ string, _ uint64, data []byte) (int, error) {
		if writes.Add(1) <= good {
			return 0, nil
		}
		return len(data) / 2, errFull
	}
	if _, err := r.Stage(ctx, r.gen, changes); errors.Is(err, errFull) != (writes.Load() > good) {
		t.Fatalf("%d of %d writes worked, and Stage returned %v", good, writes.Load(), err)
	}
	r.disk.files.OnWrite = nil
}

// damage spoils one file of a copy of the disk, and repairs that with an index that has the table or with none.
func (r *rig) damage(t *rapid.T) {
	r.sweep()
	victim := rapid.SampledFrom(parentsFirst).Draw(t, "victim")
	at, err := r.Locate(ctx, victim)
	if must(t, err); len(at.Parts) == 0 {
		return
	}
	part := rapid.SampledFrom(at.Parts).Draw(t, "part")
	file := FileName(victim, part.Generation)
	c := &rig{t: t, indexes: r.indexes, disk: r.disk.clone(), gen: r.gen}
	c.restart(c.indexes.empty())
	indexed := rapid.Bool().Draw(t, "indexed")
	if indexed {
		c.compareAll()
	}
	switch place := rapid.IntRange(0, 8*int(part.Length)-1).Draw(t, "bit"); rapid.SampledFrom([]string{"flip", "cut", "remove"}).Draw(t, "harm") {
	case "flip":
		c.disk.files.Flip(file, place)
	case "cut":
		c.disk.files.Put(file, c.disk.files.Get(file)[:place/8])
	default:
		c.remove([]string{file})
	}
	c.wantDamage(c.Verify(ctx, victim), file)
	for _, id := range parentsFirst {
		if err := c.compare(id); !indexed && (id == victim || isBelow(id, victim) && err != nil) {
			c.wantDamage(err, file)
		} else {
			must(t, err)
		}
	}
	if whole := c.repair(); whole != indexed {
		t.Fatalf("indexed: %v, salvaged whole: %v", indexed, whole)
	}
	if !indexed { // the victim may have lost items, and no other table
		c.disk.model[victim], err = c.contents(victim)
		must(t, err)
	}
	c.compareAll()
	c.restart(c.indexes.empty())
	c.compareAll()
}

func isBelow(id, other ID) bool {
	above, _ := parent(id)
	return id != Meta && (above == other || other == Meta)
}

func TestTheTreeMatchesAMap(t *testing.T) {
	indexes := newIndexes(t)
	storedtest.Check(t, func(t *rapid.T) {
		r := newRig(t, indexes)
		known, backup, tidy := []xref.CatalogID{r.catalog}, r.disk.clone(), true
		// restart takes the last index, a stale one, or none.
		restart := func(t *rapid.T) {
			if i := rapid.IntRange(-1, len(known)-1).Draw(t, "index"); i >= 0 {
				r.restart(known[len(known)-1-i])
			} else {
				known = append(known, indexes.empty())
				r.restart(indexes.last)
			}
		}
		checkpoint := func(t *rapid.T) { r.checkpoint(r.drawChanges(t)) }
		t.Repeat(map[string]func(*rapid.T){
			"checkpoint":      checkpoint,
			"two checkpoints": func(t *rapid.T) { checkpoint(t); checkpoint(t) },
			"restart":         restart,
			"read":            func(t *rapid.T) { must(t, r.compare(rapid.SampledFrom(parentsFirst).Draw(t, "table"))) },
			"forget states":   func(*rapid.T) { r.states.Clear() },
			"fail and resume": func(t *rapid.T) {
				changes := r.drawChanges(t)
				r.failStage(t, changes)
				r.compareAll()
				r.checkpoint(changes)
			},
			"crash before the head": func(t *rapid.T) {
				r.failStage(t, r.drawChanges(t))
				tidy = false
				restart(t)
			},
			"crash before publishing": func(t *rapid.T) {
				changes := r.drawChanges(t)
				r.storeHead(r.stage(changes), changes)
				restart(t)
			},
			"restore a backup": func(t *rapid.T) {
				if r.disk, backup = backup, r.disk; rapid.Bool().Draw(t, "same history") {
					backup = r.disk.clone()
				}
				restart(t)
			},
			"damage": func(t *rapid.T) {
				// Salvage takes in an unfinished checkpoint, which the journal has but this model has not.
				if tidy {
					r.damage(t)
				}
			},
		})
		r.compareAll()
		r.sweep()
		r.restart(indexes.empty())
		r.compareAll()
	})
}

func FuzzLocation(f *testing.F) {
	f.Add(Location{Parts: []Part{{Generation{1, 2}, 3, 4}, {Generation{1<<32 - 1, 1 << 63}, 1 << 40, 1<<32 - 1}}, Items: 5, Deletes: 6, Compacted: 7}.Encode())
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, b []byte) {
		l, ok := storedtest.Decode(t, b, DecodeLocation)
		if again, err := DecodeLocation(l.Encode()); ok && (err != nil || !reflect.DeepEqual(again, l)) {
			t.Fatalf("%+v came back as %+v: %v", l, again, err)
		}
	})
}

package table

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

func (r *rig) change(id ID, items ...stored.Item) { r.checkpoint(map[ID]Change{id: {Items: items}}) }

func TestALargeTableGainsAPartEachEpochUntilItIsCompacted(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.change(dirA, r.manyEntries(1100)...)
	for i := 1; i <= maxParts; i++ {
		r.restart(r.indexes.empty())
		r.change(dirA, append(r.deletes(dirA, 1), r.manyEntries(1)...)...)
		if r.compareAll(); len(r.fileNames(dirA)) != i%maxParts+1 {
			t.Fatalf("after %d restarts the parts are %v", i, r.fileNames(dirA))
		}
	}
}

func TestChurnLeavesATableSmall(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.change(dirA, r.manyEntries(100)...)
	size := func() int { return len(r.disk.files.Get(r.fileNames(dirA)[0])) }
	live := size()
	for i := range 60 {
		r.checkpoint(map[ID]Change{dirA: {Items: append(r.deletes(dirA, 10), r.manyEntries(10)...), Live: 100, LiveKnown: i < 30}})
		if size() > 3*live {
			t.Fatalf("%d live bytes take %d", live, size())
		}
	}
	if r.change(dirA, r.deletes(dirA, 100)...); slices.ContainsFunc(r.disk.files.Paths(), func(path string) bool { return strings.Contains(path, "dir-") }) {
		t.Errorf("an empty directory has a file among %v", r.disk.files.Paths())
	}
}

func TestAnIndexReadsOnlyWhatItLacks(t *testing.T) {
	r := newRig(t, newIndexes(t))
	stale := r.catalog
	r.change(dirA, r.manyEntries(1100)...)
	r.restart(r.indexes.empty())
	r.change(dirA, r.entry("a"))
	for _, limit := range []int{1000, 0} {
		before := r.disk.files.BytesRead()
		r.restart(stale)
		if r.compareAll(); r.disk.files.BytesRead()-before > limit {
			t.Errorf("read %d bytes, want at most %d", r.disk.files.BytesRead()-before, limit)
		}
	}
}

// After a restore from a backup, the same file can have the same length and other content.
func TestAnIndexOfAnotherHistoryIsDropped(t *testing.T) {
	for extra := range 2 {
		r := newRig(t, newIndexes(t))
		r.change(dirA, r.entry("a"))
		other := newRig(t, r.indexes)
		other.change(dirA, other.entry("b"))
		other.change(dirA, other.manyEntries(extra)...)
		other.restart(r.catalog)
		other.compareAll()
	}
}

func TestAHugeDirectoryIsCompactedFromTheIndexUnlessThatLostKeys(t *testing.T) {
	indexes := newIndexes(t)
	for _, lose := range []bool{false, true} {
		r := newRig(t, indexes)
		items := r.manyEntries(16000)
		r.change(dirA, items...)
		if lose {
			batch := index.NewBatch(r.store(dirA))
			batch.Delete(r.indexKey(dirA, itemSpace, items[15000].Key))
			must(t, batch.Flush())
		}
		r.checkpoint(map[ID]Change{dirA: {Items: r.deletes(dirA, 9000), Live: 7000, LiveKnown: true}})
		if read := r.disk.files.BytesRead(); read > mergeLimit != lose {
			t.Errorf("lost keys: %v; read %d bytes", lose, read)
		}
		r.restart(indexes.empty())
		r.compareAll()
	}
}

func TestStagingAgainWritesTheSameBytes(t *testing.T) {
	r := newRig(t, newIndexes(t))
	changes := map[ID]Change{}
	for seq := range uint64(20) {
		changes[Directory(xref.New(1, seq+1))] = Change{Items: r.manyEntries(2)}
	}
	first := r.stage(changes).Meta
	for _, change := range changes {
		slices.Reverse(change.Items)
	}
	if again := r.stage(changes).Meta; !slices.Equal(again.Parts, first.Parts) {
		t.Errorf("staged %v, and then %v", first, again)
	}
}

func TestStageRefusesWhatCouldNotBeReadBack(t *testing.T) {
	r := newRig(t, newIndexes(t))
	for _, item := range []stored.Item{{}, {Key: make([]byte, maxKey+1)}, {Key: []byte("o"), Value: make([]byte, stored.MaxValue+1)}} {
		if _, err := r.Stage(ctx, r.gen, map[ID]Change{Meta: {Items: []stored.Item{item}}}); err == nil {
			t.Errorf("took a key of %d bytes with a value of %d", len(item.Key), len(item.Value))
		}
	}
}

func TestReadersNeverSeeLessThanWasPublished(t *testing.T) {
	r := newRig(t, newIndexes(t))
	const rounds = 200
	var published atomic.Int64
	var readers errgroup.Group
	for range 3 {
		readers.Go(func() error {
			for n := int64(0); n < rounds; r.states.Clear() {
				n = published.Load()
				value, err := r.Get(ctx, Records(0), []byte("o"))
				if err != nil || int64(len(value)) < n {
					return fmt.Errorf("read round %d after round %d: %w", len(value), n, err)
				}
			}
			return nil
		})
	}
	for n := range rounds {
		r.change(Records(0), stored.Item{Key: []byte("o"), Value: make([]byte, n+1)})
		published.Add(1)
	}
	must(t, readers.Wait())
}

// damagedDirectory returns an unindexed dirA whose file has lost the frame that removed "a" and made "b".
func damagedDirectory(t *testing.T) (r *rig, file string, good []byte) {
	r = newRig(t, newIndexes(t))
	r.change(dirA, append(r.manyEntries(5), r.entry("a"))...)
	gone := r.disk.model[dirA].byName()["a"].Item()
	gone.Deleted = true
	r.change(dirA, gone, r.entry("b"))
	file = r.fileNames(dirA)[0]
	end := len(r.disk.files.Get(file))
	r.change(dirA, r.entry("a"))
	good = r.disk.files.Get(file)
	r.disk.files.Flip(file, 8*end-1)
	r.restart(r.indexes.empty())
	return r, file, good
}

func TestSalvageKeepsWholeFramesAndTheNewestOfEachName(t *testing.T) {
	r, _, _ := damagedDirectory(t)
	r.repair()
	delete(r.disk.model[dirA], string(r.disk.model[dirA].byName()["b"].Cookie.Key()))
	r.compareAll()
}

func TestAnUnfinishedSalvageDoesNotPassForTheTable(t *testing.T) {
	r, file, good := damagedDirectory(t)
	for range 2 {
		if whole, err := r.Salvage(ctx, dirA); whole || err != nil {
			t.Fatalf("whole: %v, %v", whole, err)
		}
	}
	r.restart(r.catalog)
	r.wantDamage(r.compare(dirA), file)

	_, err := r.Salvage(ctx, dirA)
	must(t, err)
	r.disk.files.Put(file, good)
	r.checkpoint(map[ID]Change{})
	r.compareAll()
}

func TestADamagedTableTakesChanges(t *testing.T) {
	r, file, good := damagedDirectory(t)
	r.change(dirA, r.entry("ab"))
	r.wantDamage(r.compare(dirA), file)
	r.disk.files.Put(file, good)
	r.restart(r.catalog)
	r.compareAll()
}

func TestAnotherTablesFileIsNeitherReadNorSalvaged(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.change(dirA, r.entry("a"))
	file := r.fileNames(dirA)[0]
	r.disk.files.Put(file, storedtest.TableFile(dirB, []stored.Item{r.entry("b")}))
	r.restart(r.indexes.empty())
	r.wantDamage(r.compare(dirA), file)
	r.repair()
	clear(r.disk.model[dirA])
	r.compareAll()
}

func TestLosingTheMetaTableLosesNoOtherTable(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.change(dirA, r.entry("a"))
	r.change(farDir, r.entry("b"))
	records := r.fileNames(Records(0))[0]
	r.disk.files.Put(records, append(r.disk.files.Get(records), bytes.Repeat([]byte("torn"), 5)...))
	r.remove(r.fileNames(Meta))
	r.restart(r.indexes.empty())
	r.repair()
	r.restart(r.indexes.empty())
	r.compareAll()
}

func TestLeftoversSparesStrangersFiles(t *testing.T) {
	r := newRig(t, newIndexes(t))
	for _, name := range []string{"0/dir-16.1.1", "0/dir-16.1.1~", "0/dir-016.1.1", "0/meta.1.1", "0/dir-99984.1.1", "0/notes"} {
		r.disk.files.Put("tables/"+name, nil)
	}
	if got, err := r.Leftovers(ctx, Records(0)); err != nil || !slices.Equal(got, []string{"tables/0/dir-16.1.1"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

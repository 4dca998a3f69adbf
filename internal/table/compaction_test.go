package table

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestCompactionThatDoesNotFitIsPutOff(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.checkpoint(map[ID]Change{dirA: {Items: r.manyEntries(1000)}})
	before := r.fileNames(dirA)

	changes := map[ID]Change{dirA: {Items: r.deletes(dirA, 600), Live: 400, LiveKnown: true}}
	staged, err := r.StageWithin(ctx, r.gen, changes, 200<<10)
	must(t, err)
	r.storeHead(staged, changes)
	_, err = r.Publish(ctx, staged)
	must(t, err)
	if !slices.Equal(r.fileNames(dirA), before) {
		t.Fatal("the directory was copied without room for that")
	}
	bulks := r.Bulks()
	if len(bulks) != 1 || bulks[0].ID != dirA || !bulks[0].Overdue {
		t.Fatalf("the tree remembers %+v", bulks)
	}

	r.checkpoint(map[ID]Change{dirA: {Compact: true}})
	size := int64(len(r.disk.files.Get(r.fileNames(dirA)[0])))
	if estimate := bulks[0].Live; size > estimate || size < estimate-2*Block {
		t.Errorf("the directory takes %d bytes, where %d were expected", size, estimate)
	}
	if bulks := r.Bulks(); len(bulks) > 0 {
		t.Errorf("the tree still remembers %+v", bulks)
	}
	r.restart(r.indexes.empty())
	must(t, r.compare(dirA))
}

func TestLateWriteOfAnAbandonedCheckpointDoesNoHarm(t *testing.T) {
	r := newRig(t, newIndexes(t))
	r.checkpoint(map[ID]Change{dirA: {Items: r.manyEntries(3)}})
	files := r.disk.files
	before := files.Paths()

	var land func()
	files.OnWrite = func(name string, off uint64, data []byte) (int, error) {
		if name != r.fileNames(dirA)[0] {
			return len(data), nil
		}
		late := slices.Clone(data)
		land = func() { must(t, files.Write(ctx, name, off, late)) }
		return 0, errors.New("no answer")
	}
	if _, err := r.Stage(ctx, r.gen, map[ID]Change{dirA: {Items: r.manyEntries(2)}, dirB: {Items: r.manyEntries(1)}}); err == nil {
		t.Fatal("the checkpoint did not fail")
	}
	files.OnWrite = nil
	if r.remove(r.Abandon()); !slices.Equal(files.Paths(), before) {
		t.Errorf("the abandoned checkpoint left %s", strings.Join(files.Paths(), ", "))
	}

	r.gen.Checkpoint++
	r.checkpoint(map[ID]Change{dirA: {Items: r.manyEntries(1)}})
	land()
	r.restart(r.indexes.empty())
	must(t, r.compare(dirA))
}

package table

import (
	"context"
	"testing"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
)

// discard makes the index on disk fail, with a key that Badger refuses.
func (r *rig) discard() {
	batch := index.NewBatch(r.index.For(nil))
	if batch.Set(nil, nil); batch.Flush() == nil {
		r.t.Fatalf("the index did not fail")
	}
}

// striking runs a function before the first read.
type striking struct {
	stored.Files
	strike func()
}

func (s *striking) ReadAt(ctx context.Context, name string, into []byte, offset uint64) (int, error) {
	if strike := s.strike; strike != nil {
		s.strike = nil
		strike()
	}
	return s.Files.ReadAt(ctx, name, into, offset)
}

func TestTablesOutliveTheIndex(t *testing.T) {
	for name, history := range map[string]func(*rig){
		"at rest": (*rig).discard,
		"between staging and publishing": func(r *rig) {
			changes := map[ID]Change{dirA: {Items: append(r.deletes(dirA, 3), r.entry("b"))}}
			staged := r.stage(changes)
			r.storeHead(staged, changes)
			r.discard()
			_, err := r.Publish(ctx, staged)
			must(r.t, err)
		},
		"while a tail is added to what it had": func(r *rig) {
			stale := r.catalog
			r.restart(r.indexes.empty())
			r.change(dirA, r.entry("b"))
			r.restart(stale)
			_, err := r.Locate(ctx, dirA)
			must(r.t, err)
			r.files = &striking{r.files, r.discard}
		},
		"with a salvage in it": func(r *rig) {
			_, err := r.Salvage(ctx, dirA)
			must(r.t, err)
			r.discard()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, newIndexes(t))
			r.change(dirA, append(r.manyEntries(2000), r.entry("a"))...)
			history(r)
			r.compareAll()
			if r.index.Trouble() == nil {
				t.Error("the index is still on disk")
			}
			r.change(dirA, r.entry("ab"))
			r.compareAll()
		})
	}
}

package catalog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/journal"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// storedForm is an encoder and its decoder. The checks find a type's fields by reflection, so they cover new ones.
type storedForm[T any] struct {
	encode func(T) []byte
	decode func([]byte) (T, error)
}

func fieldsOf(encode func(*stored.Fields)) []byte {
	var f stored.Fields
	encode(&f)
	return f
}

var (
	recordForm = storedForm[*Record]{func(r *Record) []byte { return fieldsOf(r.encode) }, decodeRecord}
	stepForm   = storedForm[Step]{func(s Step) []byte { return fieldsOf(s.encode) }, decodeStep}

	mutationsForm = storedForm[[]mutation]{
		func(all []mutation) (b []byte) {
			for _, m := range all {
				b = append(b, fieldsOf(m.encode)...)
			}
			return b
		},
		func(b []byte) (all []mutation, err error) {
			err = decodeMutations(b, func(m *mutation) { all = append(all, *m) })
			return all, err
		},
	}
	headForm = storedForm[head]{
		func(h head) []byte {
			files := new(storedtest.Files)
			_ = h.write(context.Background(), files) // a failure shows as an empty head
			b, _ := stored.ReadTwins(context.Background(), files, headName(h.gen.Epoch))
			return b
		},
		decodeHead,
	}
)

// eachLeaf visits the numbers, flags, strings and byte strings within v.
func eachLeaf(path string, v reflect.Value, visit func(path string, leaf reflect.Value)) {
	switch {
	case v.Kind() == reflect.Pointer:
		if !v.IsNil() {
			eachLeaf(path, v.Elem(), visit)
		}
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			eachLeaf(path+"."+v.Type().Field(i).Name, v.Field(i), visit)
		}
	case v.Kind() == reflect.Array, v.Kind() == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8:
		for i := range v.Len() {
			eachLeaf(fmt.Sprintf("%s[%d]", path, i), v.Index(i), visit)
		}
	default:
		visit(path, v)
	}
}

// leavesOf describes a value, with no difference between nil and empty.
func leavesOf[T any](value T) map[string]string {
	leaves := map[string]string{}
	eachLeaf("", reflect.ValueOf(value), func(path string, leaf reflect.Value) {
		if !leaf.IsZero() || leaf.Kind() == reflect.Slice {
			leaves[path] = fmt.Sprint(leaf)
		}
	})
	return leaves
}

func (form storedForm[T]) roundTrip(value T) error {
	again, err := form.decode(form.encode(value))
	if want, got := leavesOf(value), leavesOf(again); err == nil && !maps.Equal(got, want) {
		return fmt.Errorf("%v came back as %v", want, got)
	}
	return err
}

// fuzz checks that whatever is decoded can be stored again. tidy drops what the encoder cannot say.
func (form storedForm[T]) fuzz(f *testing.F, tidy func(T) T, seeds ...T) {
	for _, seed := range seeds {
		storedtest.Must(f, form.roundTrip(seed))
		f.Add(form.encode(seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if value, ok := storedtest.Decode(t, b, form.decode); ok {
			if tidy != nil {
				value = tidy(value)
			}
			storedtest.Must(t, form.roundTrip(value))
		}
	})
}

// variedRecords returns a file's record once for each of its fields, with that field changed.
func variedRecords(t testing.TB) map[string]*Record {
	plain := func() *Record {
		stripe := layout.Stripe{Unit: 1 << 20, Width: 2}
		return &Record{
			Ref: Root, Kind: xref.File, Shape: &layout.Shape{Stripe: stripe, On: []pool.ID{1}},
			Layout: layout.Layout{{Partition: 1, Stripe: stripe, Ranges: layout.Ranges{{From: 1, To: 9}}}},
		}
	}
	varied := map[string]*Record{}
	for {
		r, changed := plain(), ""
		eachLeaf("", reflect.ValueOf(r), func(path string, leaf reflect.Value) {
			if changed == "" && varied[path] == nil && leaf.CanSet() {
				changed = path
				varyLeaf(t, path, leaf)
			}
		})
		if changed == "" {
			return varied
		}
		varied[changed] = r
	}
}

func varyLeaf(t testing.TB, path string, leaf reflect.Value) {
	switch {
	case strings.HasSuffix(path, ".Unit"):
		leaf.SetUint(2 * leaf.Uint())
	case leaf.CanUint():
		leaf.SetUint(leaf.Uint() + 1)
	case leaf.Kind() == reflect.Int64:
		leaf.SetInt(-1)
	case leaf.CanInt():
		leaf.SetInt(leaf.Int() + 1)
	case leaf.Kind() == reflect.Bool:
		leaf.SetBool(true)
	case leaf.Kind() == reflect.String:
		leaf.SetString("caf\xe9")
	case leaf.Kind() == reflect.Slice:
		leaf.SetBytes([]byte{0, 1})
	default:
		t.Fatalf("teach varyLeaf to change %s, a %v", path, leaf.Type())
	}
}

func TestEveryFieldOfARecordIsStored(t *testing.T) {
	varied := variedRecords(t)
	if varied[".Inline"] == nil || varied[".Layout[0].Path"] == nil {
		t.Fatalf("only %v were varied", slices.Sorted(maps.Keys(varied)))
	}
	for path, r := range varied {
		// One field alone may make a record invalid, but never unknown.
		err := recordForm.roundTrip(r)
		if err != nil && (!errors.Is(err, stored.ErrDamaged) || strings.Contains(err.Error(), "field")) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func FuzzRecord(f *testing.F) {
	varied := variedRecords(f)
	for _, path := range slices.Sorted(maps.Keys(varied)) {
		f.Add(recordForm.encode(varied[path]))
	}
	recordForm.fuzz(f, nil, seedDirectory)
}

var (
	seedRef       = xref.New(2, 7)
	seedDirectory = &Record{Ref: seedRef, Kind: xref.Directory, Mode: 0o1777, Nlink: 2, Mtime: 1 << 60, Parent: Root, Name: "d", NextCookie: 3}
	seedSteps     = []Step{
		{Action: SetEntry, Dir: Root, Name: "d", Ref: seedRef, Kind: xref.Directory, Old: xref.New(3, 1)},
		{Action: Create, Ref: seedRef, Record: seedDirectory},
		{Action: Move, Ref: seedRef, Dir: Root, Name: "e"},
	}
	seedMutations = []mutation{
		{kind: mutateRecord, verb: replace, ref: seedRef, record: seedDirectory},
		{kind: mutateRecord, verb: remove, ref: seedRef},
		{kind: mutateEntry, ref: Root, entry: stored.Entry{Name: "d", Ref: seedRef, Cookie: 9, Kind: xref.Directory}},
		{kind: mutateMeta, key: "key", value: []byte("value")},
		{kind: mutateUsage, partition: 3, usage: Usage{Pieces: -1, Bytes: 2, Garbage: -3, Inline: 4}},
		{kind: mutateRequest, request: 1 << 63, ref: seedRef},
		{kind: mutateIntent, txn: txnID{Coordinator: 1, Epoch: 2, Number: 3}, steps: seedSteps},
		{kind: mutateDecision, txn: txnID{Coordinator: 1, Epoch: 2, Number: 3}, parties: []xref.CatalogID{2, 3}},
	}
)

func FuzzStep(f *testing.F) { stepForm.fuzz(f, nil, seedSteps...) }

func FuzzMutations(f *testing.F) {
	mutationsForm.fuzz(f, func(all []mutation) []mutation {
		for i := range all {
			all[i].parties = slices.DeleteFunc(all[i].parties, func(party xref.CatalogID) bool { return party == 0 })
		}
		return all
	}, append(slices.Collect(slices.Chunk(seedMutations, 1)), seedMutations)...)
}

func FuzzHead(f *testing.F) {
	gen := table.Generation{Epoch: 3, Checkpoint: 4}
	headForm.fuzz(f, func(h head) head {
		h.untidy = slices.DeleteFunc(h.untidy, func(shard table.Shard) bool { return shard+1 == 0 })
		return h
	}, head{catalog: 1, gen: table.Generation{Epoch: 1}}, head{
		catalog: 2, gen: gen, lastSeq: 5, objects: 6, untidy: []table.Shard{0, 7}, state: mutationsForm.encode(seedMutations[4:6]),
		meta:  table.Location{Parts: []table.Part{{Generation: gen, Length: 8, Sum: 9}}, Items: 10},
		spans: []journal.Span{{Epoch: 2, Salt: 11, Offset: 512, First: 12, End: 13}, {Epoch: 3, First: 1}},
	})
}

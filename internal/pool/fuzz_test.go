package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
	"nfsquared/xref"
)

func FuzzLabel(f *testing.F) {
	seed, err := json.Marshal(label{Format: stored.Format1, Member: 2, Key: "two", Forming: true, Config: &Config{
		Pool: "pool", Version: 3, Secret: make([]byte, 32), Catalogs: map[xref.CatalogID]Place{1: {Home: 1, On: []ID{1, 2}}, 2: {Home: 2, On: []ID{2}, Joining: 1}},
		Members: []Member{
			{ID: 1, Key: "one", Name: "p1", URL: "nfs://127.0.0.1/a", Labels: map[string]string{"disk": "ssd"}},
			{ID: 2, Key: "two", Name: "p2", URL: "nfs://127.0.0.1/b", Capacity: 1 << 40, Role: Draining},
		},
		Settings: map[string]json.RawMessage{"name": []byte(`[{"a":1}]`)},
	}})
	storedtest.Must(f, err)
	_, err = decodeLabel(seed)
	storedtest.Must(f, err)
	f.Add(seed)
	f.Add([]byte(`{"format":1000,"unheard of":true}`))
	f.Add([]byte(`{"format":1,"config":null}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var l *label
		var err error
		storedtest.Frugally(t, payload, func() { l, err = decodeLabel(payload) })
		if errors.Is(err, stored.ErrDamaged) || err != nil && strings.Contains(err.Error(), "install a newer nfsq") {
			return
		}
		storedtest.Must(t, err)
		files := new(storedtest.Files)
		storedtest.Must(t, writeLabel(t.Context(), files, l.Config, l.Member, l.Forming))
		again, err := readLabel(t.Context(), files)
		storedtest.Must(t, err)
		want, errWant := json.Marshal(l)
		got, errGot := json.Marshal(again)
		if storedtest.Must(t, errors.Join(errWant, errGot)); !bytes.Equal(got, want) {
			t.Fatalf("%s came back as %s", want, got)
		}
	})
}

func FuzzOwner(f *testing.F) {
	f.Add([]byte(`{"gateway":"g","host":"h","beat":7}`))
	f.Add([]byte(`{"gateway":"g","released":true}`))
	f.Add([]byte(`{"released":true,"beat":"not a number"}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		read := func(file []byte) (o owner) {
			older := string(stored.AppendFrame(nil, []byte(`{"released":true}`)))
			storedtest.Frugally(t, file, func() { o = owners{content: map[uint64]string{1: older, 2: string(file)}}.current() })
			return o
		}
		file := stored.AppendFrame(nil, payload)
		got := read(file)
		text, err := json.Marshal(got)
		storedtest.Must(t, err)
		if again := read(stored.AppendFrame(nil, text)); again != got {
			t.Fatalf("%+v came back as %+v", got, again)
		}
		// What cannot be read must count as a live stranger, or two gateways would serve one pool.
		file[0] ^= 1
		if damaged := read(file); damaged != (owner{}) || got != (owner{}) && json.Unmarshal(payload, new(owner)) != nil {
			t.Fatalf("read as %+v, and once damaged as %+v", got, damaged)
		}
	})
}

package index

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func TestMemoryStandsInUntilTheDiskWorks(t *testing.T) {
	t.Parallel()
	obstacle := filepath.Join(t.TempDir(), "data")
	must(t, os.WriteFile(obstacle, nil, 0o600))
	x := open(t, filepath.Join(obstacle, "index"))
	if fill(t, x); held(t, x) != keys || x.Trouble() == nil {
		t.Fatalf("it has %d keys, and its trouble is %v", held(t, x), x.Trouble())
	}
	checkScan(t, x)
	inMemory := x.For(nil)
	must(t, os.Remove(obstacle))
	eventually(t, "the return to the disk", func() bool { return x.Trouble() == nil })
	if _, err := inMemory.Get(key(0)); !errors.Is(err, ErrDiscarded) || held(t, x) != 0 {
		t.Errorf("the old store answers %v, and the new one has %d keys", err, held(t, x))
	}
}

func TestTablesThatAreNotInUseMakeRoom(t *testing.T) {
	m, now := newMemoryStores(1<<20), time.Now()
	m.now = func() time.Time { return now }
	load := func(name string) Store {
		batch := NewBatch(m.store(name))
		batch.Set([]byte(name), make([]byte, 300<<10))
		must(t, batch.Flush())
		return batch.store
	}
	loading := NewBatch(m.store("loading"))
	stores := []Store{load("a"), load("b"), load("c"), load("d"), load("e")}
	for i, s := range stores {
		if s.Discarded() {
			t.Fatalf("table %d was discarded while it was in use", i)
		}
	}
	now = now.Add(inUseFor)
	_, err := stores[0].Get([]byte("a"))
	must(t, err)
	for i, want := range []bool{false, true, true, false, false} {
		if stores[i].Discarded() != want {
			t.Errorf("table %d is discarded: %v", i, !want)
		}
	}
	if must(t, loading.Flush()); m.size > m.limit {
		t.Errorf("%d bytes are kept", m.size)
	}
}

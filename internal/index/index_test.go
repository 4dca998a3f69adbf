package index

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
)

var must = storedtest.Must

func open(t *testing.T, dir string) *Index {
	x := Open(dir, 0, slog.New(slog.DiscardHandler))
	t.Cleanup(x.Close)
	return x
}

const keys = 2000

func key(i int) []byte { return fmt.Appendf(nil, "key-%04d", i) }

func fill(t *testing.T, x *Index) {
	batch := NewBatch(x.For(nil))
	for i := range keys {
		batch.Set(key(i), fmt.Appendf(nil, "value-%04d", i))
	}
	must(t, batch.Flush())
}

func held(t *testing.T, x *Index) (n int) {
	for i := range keys {
		value, err := x.For(nil).Get(key(i))
		if must(t, err); value != nil {
			n++
		}
	}
	return n
}

func edit(t *testing.T, dir, pattern string, change func([]byte) []byte) {
	paths, _ := filepath.Glob(filepath.Join(dir, pattern))
	if len(paths) != 1 {
		t.Fatalf("%s matches %v", pattern, paths)
	}
	content, err := os.ReadFile(paths[0])
	must(t, err)
	must(t, os.WriteFile(paths[0], change(content), 0o600))
}

func TestAClosedIndexIsKeptWholeOrNotAtAll(t *testing.T) {
	halve := func(b []byte) []byte { return b[:len(b)/2] }
	for name, tc := range map[string]struct {
		file   string
		change func([]byte) []byte
		want   int
	}{
		"untouched":      {markerName, slices.Clone[[]byte], keys},
		"torn marker":    {markerName, halve, 0},
		"empty marker":   {markerName, func([]byte) []byte { return nil }, 0},
		"short table":    {"*.sst", halve, 0},
		"short manifest": {"MANIFEST", func(b []byte) []byte { return b[:len(b)-1] }, 0},
		"flipped bit":    {"*.sst", func(b []byte) []byte { b[len(b)/4] ^= 1; return b }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			x := open(t, dir)
			fill(t, x)
			x.Close()
			edit(t, dir, tc.file, tc.change)
			if got := held(t, open(t, dir)); got != tc.want {
				t.Errorf("it has %d of %d keys, want %d", got, keys, tc.want)
			}
		})
	}
}

func TestAnUnclosedIndexIsTrustedUntilTheMachineRestarts(t *testing.T) {
	dir, sameBoot, nextBoot := t.TempDir(), t.TempDir(), t.TempDir()
	open(t, dir).Close() // this close must not vouch for the next run
	fill(t, open(t, dir))
	must(t, os.CopyFS(sameBoot, os.DirFS(dir))) // what a killed process leaves
	must(t, os.CopyFS(nextBoot, os.DirFS(dir)))
	edit(t, nextBoot, markerName, func(id []byte) []byte { return append(id, 'x') })
	want := 0
	if runtime.GOOS == "linux" { // elsewhere there is no boot id
		want = keys
	}
	if same, next := held(t, open(t, sameBoot)), held(t, open(t, nextBoot)); same != want || next != 0 {
		t.Errorf("it has %d keys in the same boot, and %d in the next", same, next)
	}
}

func TestAFailureWithdrawsTrust(t *testing.T) {
	dir := t.TempDir()
	x := open(t, dir)
	fill(t, x)
	batch := NewBatch(x.For(nil))
	if batch.Set(nil, nil); batch.Flush() == nil {
		t.Fatal("an empty key was taken")
	}
	x.Close()
	if got := held(t, open(t, dir)); got != 0 {
		t.Errorf("it has %d keys", got)
	}
}

func TestScanAndGetSeeTheLastChangeOfABatch(t *testing.T) { checkScan(t, open(t, t.TempDir())) }

func checkScan(t *testing.T, x *Index) {
	batch := NewBatch(x.For(nil))
	for _, key := range []string{"a9", "b1", "b2", "b3", "b4", "b5", "c0"} {
		batch.Delete([]byte(key))
		batch.Set([]byte(key), make([]byte, stored.MaxValue)) // so that it takes several transactions
	}
	batch.Delete([]byte("b3"))
	batch.Set([]byte("b4"), nil)
	must(t, batch.Flush())
	var got []string
	must(t, x.For(nil).Scan([]byte("b"), []byte("b2"), func(key, value []byte) bool {
		got = append(got, fmt.Sprintf("%s:%d", key, len(value)))
		return true
	}))
	if !slices.Equal(got, []string{"b2:262144", "b4:0", "b5:262144"}) {
		t.Errorf("scanned %v", got)
	}
	if value, err := x.For(nil).Get([]byte("b4")); value == nil || err != nil {
		t.Errorf("an empty value is taken for none: %v", err)
	}
}

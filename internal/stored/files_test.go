package stored_test

import (
	"bytes"
	"errors"
	"io/fs"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
)

var errCrash = errors.New("crash")

// Whatever was read once may have been acted on, so no later crash may go back behind it.
func TestTwinsNeverGoBack(t *testing.T) {
	ctx := t.Context()
	storedtest.Check(t, func(t *rapid.T) {
		files := new(storedtest.Files)
		var before []byte
		for version := range byte(12) {
			after := bytes.Repeat([]byte{version}, rapid.IntRange(1, 40).Draw(t, "size"))
			writes := rapid.IntRange(0, 2).Draw(t, "writes before the crash")
			files.OnWrite = func(_ string, _ uint64, data []byte) (int, error) {
				if writes--; writes >= 0 {
					return 0, nil
				}
				return rapid.IntRange(0, len(data)).Draw(t, "landed"), errCrash
			}
			acknowledged := stored.WriteTwins(ctx, files, "x", after) == nil
			if acknowledged {
				storedtest.Must(t, stored.CheckTwins(ctx, files, "x"))
				spoilOneTwin(t, files)
			}
			got, err := stored.ReadTwins(ctx, files, "x")
			if before != nil || !errors.Is(err, fs.ErrNotExist) {
				storedtest.Must(t, err)
			}
			if !bytes.Equal(got, after) && (acknowledged || !bytes.Equal(got, before)) {
				t.Fatalf("read %v, between %v and %v (acknowledged: %v)", got, before, after, acknowledged)
			}
			before = got
		}
	})
}

func spoilOneTwin(t *rapid.T, files *storedtest.Files) {
	twin := stored.TwinNames("x")[rapid.IntRange(0, 1).Draw(t, "twin")]
	switch rapid.SampledFrom([]string{"none", "flip", "remove"}).Draw(t, "harm") {
	case "flip":
		files.Flip(twin, rapid.IntRange(0, 8*stored.FrameHeader+7).Draw(t, "bit"))
	case "remove":
		storedtest.Must(t, files.Remove(t.Context(), twin))
	default:
		return
	}
	if err := stored.CheckTwins(t.Context(), files, "x"); !errors.Is(err, stored.ErrDamaged) || !strings.Contains(err.Error(), twin) {
		t.Fatalf("checking with a bad %s: %v", twin, err)
	}
}

func TestTwoBadTwinsAreDamage(t *testing.T) {
	files := new(storedtest.Files)
	storedtest.Must(t, stored.WriteTwins(t.Context(), files, "x", []byte("content")))
	files.Flip("x.a", 70)
	files.Flip("x.b", 71)
	if _, err := stored.ReadTwins(t.Context(), files, "x"); !errors.Is(err, stored.ErrDamaged) || !strings.Contains(err.Error(), "memory:x.a") {
		t.Errorf("got %v", err)
	}
}

func TestTwinsRefuseWhatCouldNotBeReadBack(t *testing.T) {
	for _, size := range []int{0, 16 << 20} {
		files := new(storedtest.Files)
		if err := stored.WriteTwins(t.Context(), files, "x", make([]byte, size)); err == nil || len(files.Paths()) > 0 {
			t.Errorf("%d bytes: got %v, and wrote %v", size, err, files.Paths())
		}
	}
}

func TestReadFileStopsAtTheEndOrTheLimit(t *testing.T) {
	files, content := new(storedtest.Files), bytes.Repeat([]byte("0123456"), 30000)
	for _, size := range []int{0, 32<<10 - 1, 32 << 10, 160 << 10, len(content)} {
		files.Put("x", content[:size])
		for _, limit := range []int{1, 32 << 10, 100 << 10, 1 << 20} {
			if got, err := stored.ReadFile(t.Context(), files, "x", limit); err != nil || !bytes.Equal(got, content[:min(size, limit)]) {
				t.Errorf("%d of %d bytes: got %d, %v", limit, size, len(got), err)
			}
		}
	}
}

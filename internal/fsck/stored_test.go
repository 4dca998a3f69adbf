package fsck_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/fsck"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/xref"
)

var soak = flag.Bool("soak", false, "run many more rounds")

func rounds(few, many int) int {
	switch {
	case *soak:
		return many
	case testing.Short():
		return few / 2
	}
	return few
}

// written returns the offsets of a file's bytes that are not zero, and so no padding.
func written(f sample.File) (offsets []int) {
	for i, b := range f.Read() {
		if b != 0 {
			offsets = append(offsets, i)
		}
	}
	return offsets
}

var harms = map[string]func(sample.File){
	"flipped": func(f sample.File) { at := written(f); f.Flip(at[len(at)/2]) },
	"lost":    sample.File.Remove,
}

// harmsOf returns the harms for the nth kind of file. A short run takes them in turns.
func harmsOf(n int) map[string]func(sample.File) {
	if how := []string{"lost", "flipped"}[n%2]; testing.Short() {
		return map[string]func(sample.File){how: harms[how]}
	}
	return harms
}

// A running gateway has a copy of everything, in its index or its memory.
func TestStoredFilesAreMendedFromTheGateway(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	for n, pattern := range []string{"label.a", "label.b", "head.*.a", "head.*.b", "meta.*", "records.*", fmt.Sprintf("dir-%d.*", p.At("media2").Ref), "journal.*"} {
		for how, harm := range harmsOf(n) {
			p.Settle()
			p.Tree() // fills the index
			p.Obstruct(sample.IsUpkeep)
			f := p.Glob(2, pattern)
			if pattern == "journal.*" { // only what no checkpoint has yet counts
				p.Write("media2/"+how, 0, 100)
				if how == "flipped" {
					harm = func(f sample.File) { f.Flip(bytes.Index(f.Read(), sample.Bytes("media2/"+how, 100))) }
				}
			}
			want := p.Tree()
			harm(f)
			mustName(p, check(p, false), fsck.Checksum, f.String())
			p.Obstruct(nil)
			mustRepair(p).MustEqual(t, want)
		}
	}
}

func TestStoredFilesAreSalvagedWithNoIndex(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	whole, media := p.Tree(), fmt.Sprintf("dir-%d.*", p.At("media2").Ref)
	p.Stop()
	image := p.Image()

	for n, c := range []struct {
		patterns []string
		exact    bool     // no attribute is lost
		gone     []string // what was in no other file
	}{
		{[]string{"label.a"}, true, nil},
		{[]string{"head.*.a"}, true, nil},
		{[]string{"head.*.a", "head.*.b"}, true, nil},
		{[]string{"meta.*"}, true, nil},
		{[]string{"records.*"}, false, []string{"media2/nowhere"}},
		{[]string{media}, false, []string{"media2/song1"}}, // a file remembers only its last name
	} {
		for how, harm := range harmsOf(n) {
			t.Run(fmt.Sprint(c.patterns, how), func(t *testing.T) {
				p := sample.On(t, p.Servers)
				p.Restore(image)
				var f sample.File
				for _, pattern := range c.patterns {
					f = p.Glob(2, pattern)
					harm(f)
				}
				before := p.Fingerprints()
				report, err := fsck.CheckOffline(t.Context(), p.Source(), fsck.Options{}, nil)
				p.Must(err)
				if len(c.patterns) > 1 {
					f.Path = path.Dir(f.Path)
				}
				if mustName(p, report, fsck.Checksum, f.String()); p.Fingerprints() != before {
					t.Error("the check wrote to a partition")
				}

				if report, err = fsck.CheckOffline(t.Context(), p.Source(), fsck.Options{Repair: true}, nil); err != nil || report.Left > 0 {
					t.Fatalf("repair: %+v, %v", report, err)
				}
				p.Open()
				if c.exact {
					p.Tree().MustEqual(t, whole)
					return
				}
				got := p.Tree()
				for at, want := range whole.Bare() {
					if o := got.Bare()[at]; o != want && !slices.Contains(c.gone, at) {
						t.Errorf("%q is %+v, want %+v; its content is at %q", at, o, want, got.Find(want.Content))
					}
				}
			})
		}
	}
}

func TestDamagedJournalLosesOneBatch(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("d2")
	p.Settle()
	p.Obstruct(sample.IsUpkeep)
	for _, at := range []string{"d2/before", "d2/hit", "d2/after"} {
		p.Write(at, 0, 100)
	}
	want := p.Tree().Bare()
	p.Kill()
	f := p.Glob(2, "journal.*")
	f.Flip(bytes.Index(f.Read(), sample.Bytes("d2/hit", 100)))
	want["d2/hit"] = file(nil)

	p.Open()
	mustName(p, check(p, false), fsck.Checksum, f.String())
	mustRepair(p).Bare().MustEqual(t, want)
}

// The batch that ends an intent is lost, and a later one has its effect.
func TestDamagedJournalDoesNotUnlinkTwice(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("home2", "other3")
	p.Write("home2/file", 0, 20_000)
	p.Link("home2/file", "other3/name")
	p.Settle()
	p.Obstruct(sample.IsUpkeep)
	p.Remove("other3/name")
	p.At("home2/file") // waits until that batch is written
	f := p.Glob(2, "journal.*")
	offsets := written(f)
	p.Set("home2/file", namespace.Attrs{Set: namespace.Mode, Mode: 0o640})
	want := p.Tree().Bare()
	p.Kill()
	f.Flip(offsets[len(offsets)-1])

	p.Open()
	mustName(p, check(p, true), fsck.Checksum, f.String())
	p.Settle()
	mustRepair(p).Bare().MustEqual(t, want)
}

// The frame that freed a name is lost, and the journal has used the name again.
func TestSalvagedDirectoryHasEachNameOnce(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("d2", "d2/stays", "d2/name")
	p.Settle()
	p.Rename("d2/name", "moved")
	p.Settle()
	p.Obstruct(sample.IsUpkeep)
	p.Write("d2/name", 0, 10)
	want, f := p.Tree().Bare(), p.Glob(2, fmt.Sprintf("dir-%d.*", p.At("d2").Ref))
	p.Kill()
	f.Flip(len(f.Read()) - 1)

	p.Options.IndexDir = ""
	p.Open()
	mustRepair(p).Bare().MustEqual(t, want)
}

// The tables have a small file in its record. The lost journal knew that it has grown since.
func TestLostJournalDoesNotUndoLaterWrites(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("d2")
	p.Write("d2/cut", 0, 20_000)
	p.Settle()
	p.Obstruct(func(c *faultproxy.Call) bool { return strings.HasPrefix(c.Path, layout.DataDir) })
	p.Write("d2/small", 0, 100)
	p.Set("d2/cut", sizeOf(10))
	p.Checkpoint()
	p.Obstruct(func(c *faultproxy.Call) bool { return sample.IsUpkeep(c) && strings.Contains(c.Path, "tables") })
	p.Write("d2/small", 0, 30_000)
	p.Write("d2/cut", 0, 30_000)
	want := p.Tree()
	p.Kill()
	f := p.Glob(2, "journal.*")
	f.Remove()

	p.Open()
	mustName(p, check(p, false), fsck.Checksum, f.String())
	check(p, true)
	p.Settle()
	got := mustRepair(p)
	for _, at := range []string{"d2/small", "d2/cut"} {
		if got.Find(want[at].Content) == nil {
			t.Errorf("the bytes of %s are gone: %+v", at, got)
		}
	}
}

func TestDamagedDirectoryFailsAlone(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	dir, want := p.At("media2/clips2").Ref, p.Tree().Bare()
	p.Stop()
	f := p.Glob(2, fmt.Sprintf("dir-%d.*", dir))
	harms["flipped"](f)
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	p.Must(err)
	defer log.Close()
	p.Options.IndexDir, p.Options.Pool.Log = "", slog.New(slog.NewTextHandler(io.MultiWriter(log, t.Output()), nil))
	p.Open()

	if l, err := p.FS.List(p.Root(), dir, 0, 100); !errors.Is(err, stored.ErrDamaged) {
		t.Errorf("listing: %+v, %v", l, err)
	}
	if r, _, err := p.FS.Lookup(p.Root(), dir, "clip3"); !errors.Is(err, stored.ErrDamaged) {
		t.Errorf("lookup: %+v, %v", r, err)
	}
	p.At("media2/song1")
	p.Write("media2/more", 0, 10)
	want["media2/more"] = file(sample.Bytes("media2/more", 10))
	if logged, _ := os.ReadFile(log.Name()); !bytes.Contains(logged, []byte(f.String())) {
		t.Errorf("the log does not name %s: %s", f, logged)
	}
	mustName(p, check(p, false), fsck.Checksum, "/pool/media2/clips2: "+f.String())
	mustRepair(p).Bare().MustEqual(t, want)
}

// Whatever happens to one file of a crashed pool, repair leaves it clean, with every file whose bytes lay elsewhere.
func TestAnyOneFileCanBeDamaged(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	p.Sprout()
	whole, lies := p.Tree(), map[string]string{}
	for at, o := range whole {
		if r := p.At(at); o.Kind == xref.File && len(r.Inline) > 0 {
			lies[at] = fmt.Sprintf("catalogs/%d/journal.", r.Ref.Home())
		} else if o.Kind == xref.File && r.Size > 0 && !r.Resizing {
			lies[at] = p.BackendFile(at).String()
		}
	}
	p.Kill()
	image := p.Image()

	for seed := range uint64(rounds(16, 1500)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p, rng := sample.On(t, p.Servers), rand.New(rand.NewPCG(seed, 1))
			p.Restore(image)
			kind := []string{"/label.", "/head.", "/journal.", "/meta.", "/records.", "/dir-", "/data/", "/records."}[seed%8]
			files := slices.DeleteFunc(slices.Concat(p.Files(1), p.Files(2), p.Files(3)), func(f sample.File) bool { return !strings.Contains(f.Path, kind) })
			f := files[rng.IntN(len(files))]
			offsets := written(f)
			at, how := offsets[rng.IntN(len(offsets))], rng.IntN(4)
			switch b := f.Read(); how {
			case 0:
				f.Remove()
			case 1:
				f.Write(b[:at])
			case 2:
				f.Flip(at)
			case 3:
				clear(b[at&^511 : min(at|511+1, len(b))])
				f.Write(b)
			}
			t.Logf("%s: harm %d at %d", f, how, at)

			p.Open()
			check(p, true)
			p.Settle() // the upkeep must do no harm either
			got := mustRepair(p)
			for at, where := range lies {
				if got.Find(whole[at].Content) == nil && !strings.Contains(f.String(), where) {
					t.Errorf("the bytes of %q are gone; it is %+v", at, got[at])
				}
			}
		})
	}
}

package fsck_test

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/testkit/sample"
	"nfsquared/xref"
)

// fault is something wrong in a pool whose stored files all pass their checksums.
type fault struct {
	name  string
	kind  fsck.Kind
	words string
	// inject also turns want into the tree that the repair must leave.
	inject func(p sample.Pool, want sample.Tree)
}

var directory = sample.Object{Kind: xref.Directory}

func file(content []byte) sample.Object {
	return sample.Object{Kind: xref.File, Content: sample.Digest(content)}
}

// sheltered moves a subtree of want to where a repair puts it.
func sheltered(want sample.Tree, at string, ref xref.Ref, name string) {
	for below, o := range want.Bare() {
		if rest, ok := strings.CutPrefix(below+"/", at+"/"); ok {
			delete(want, below)
			want[path.Join(fmt.Sprintf("lost+found/%d-%s", ref, name), rest)] = o
		}
	}
	want["lost+found"] = directory
}

func detach(p sample.Pool, want sample.Tree, at string) *catalog.Record {
	r := p.At(at)
	setEntry(p, r.Parent, r.Name, nil)
	sheltered(want, at, r.Ref, r.Name)
	return r
}

var faults = []fault{
	{"too few links", fsck.LinkCount, "counts 1 names and has 3", func(p sample.Pool, _ sample.Tree) {
		edit(p, "media2/song1", func(r *catalog.Record) { r.Nlink = 1 })
	}},
	{"too many links", fsck.LinkCount, "/pool/readme", func(p sample.Pool, _ sample.Tree) {
		edit(p, "readme", func(r *catalog.Record) { r.Nlink = 4 })
	}},
	{"a directory's counts", fsck.LinkCount, "/pool/media2:", func(p sample.Pool, _ sample.Tree) {
		edit(p, "media2", func(r *catalog.Record) { r.Nlink, r.Entries = 9, 0 })
	}},
	{"a directory's next cookie", fsck.LinkCount, "/pool/work3:", func(p sample.Pool, _ sample.Tree) {
		edit(p, "work3", func(r *catalog.Record) { r.NextCookie = 3 })
	}},
	{"wrong parent", fsck.Parent, "/pool/home1/docs2:", func(p sample.Pool, _ sample.Tree) {
		wrong := p.At("work3").Ref
		edit(p, "home1/docs2", func(r *catalog.Record) { r.Parent = wrong })
	}},
	{"its own parent", fsck.Parent, "/pool/media2:", func(p sample.Pool, _ sample.Tree) {
		edit(p, "media2", func(r *catalog.Record) { r.Parent = r.Ref })
	}},
	{"the root's parent", fsck.Parent, "/pool:", func(p sample.Pool, _ sample.Tree) {
		wrong := p.At("work3").Ref
		edit(p, ".", func(r *catalog.Record) { r.Parent = wrong })
	}},
	{"second name of a directory", fsck.Parent, "/pool/work3/again", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, p.At("work3").Ref, "again", p.At("media2"))
	}},
	{"a directory in itself", fsck.Parent, "/pool/work3/self", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, p.At("work3").Ref, "self", p.At("work3"))
	}},
	{"a name for the root", fsck.Parent, "/pool/work3/top", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, p.At("work3").Ref, "top", p.At("."))
	}},
	{"entry of the wrong kind", fsck.Reference, "/pool/odd", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, catalog.Root, "odd", &catalog.Record{Ref: p.At("readme").Ref, Kind: xref.Directory})
	}},
	{"entry of nothing", fsck.Reference, "/pool/work3/ghost", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, p.At("work3").Ref, "ghost", &catalog.Record{Ref: xref.New(2, 9999), Kind: xref.File})
	}},
	{"entry into no catalog", fsck.Reference, "/pool/ghost", func(p sample.Pool, _ sample.Tree) {
		setEntry(p, catalog.Root, "ghost", &catalog.Record{Ref: xref.New(77, 1), Kind: xref.Directory})
	}},
	{"lost record of a file", fsck.Reference, "/pool/work3/song", func(p sample.Pool, _ sample.Tree) {
		loseRecords(p, "media2/song1")
	}},
	{"lost records of a subtree", fsck.Reference, "/take1", func(p sample.Pool, _ sample.Tree) {
		loseRecords(p, "media2", "media2/clips2", "media2/clips2/raw2", "media2/clips2/raw2/take1")
	}},
	{"lost record of the root", fsck.Reference, "/pool:", func(p sample.Pool, _ sample.Tree) {
		loseRecords(p, ".", "readme")
	}},
	{"unreachable file", fsck.Unreachable, "/pool/work3/plan2", func(p sample.Pool, want sample.Tree) {
		detach(p, want, "work3/plan2")
	}},
	{"unreachable subtree", fsck.Unreachable, "/pool/home1/docs2", func(p sample.Pool, want sample.Tree) {
		detach(p, want, "home1/docs2")
	}},
	{"directory loop", fsck.Unreachable, "lies within itself", func(p sample.Pool, want sample.Tree) {
		inner := p.At("media2/clips2/raw2").Ref
		outer := detach(p, want, "media2/clips2")
		setEntry(p, inner, outer.Name, outer)
		put(p, outer.Ref, func(r *catalog.Record) *catalog.Record { r.Parent = inner; return r })
	}},
	{"lost+found is a user's", fsck.Unreachable, "/pool/readme", func(p sample.Pool, want sample.Tree) {
		p.Make("lost+found", namespace.Spec{Kind: xref.Directory, Attrs: namespace.Attrs{Set: namespace.UID, UID: 1001}})
		at := fmt.Sprintf("/%d-readme", detach(p, want, "readme").Ref)
		want["lost+found.1"], want["lost+found.1"+at] = directory, want["lost+found"+at]
		delete(want, "lost+found"+at)
	}},
	{"wrong sums", fsck.Accounting, "catalog 2", func(p sample.Pool, _ sample.Tree) {
		c, err := p.Catalogs.Get(2)
		p.Must(err)
		p.Must(c.Update(&p.Root().Op, func(tx *catalog.Txn) error {
			r, err := tx.Record(xref.New(2, 1))
			if err == nil {
				tx.Put(nil, r) // counts the object again
				tx.Collected(3, []catalog.Garbage{{Key: "g none"}})
			}
			return err
		}))
	}},
	{"missing backend file", fsck.Missing, "/pool/work3/plan2", func(p sample.Pool, want sample.Tree) {
		p.BackendFile("work3/plan2").Remove()
		want["work3/plan2"] = file(nil)
	}},
	{"backend file put back", fsck.Missing, "it has 0 bytes", func(p sample.Pool, _ sample.Tree) {
		f := p.BackendFile("work3/plan2")
		backup := f.Read()
		f.Remove()
		check(p, true)
		f.Write(backup)
	}},
	{"short backend file", fsck.Missing, "/pool/work3/plan2", func(p sample.Pool, want sample.Tree) {
		f := p.BackendFile("work3/plan2")
		f.Write(f.Read()[:77])
		want["work3/plan2"] = file(f.Read())
	}},
	{"long backend file", fsck.Missing, "/pool/readme", func(p sample.Pool, _ sample.Tree) {
		edit(p, "readme", func(r *catalog.Record) { r.Size = 1 })
	}},
	{"backend file of a record that has none", fsck.Missing, "never written", func(p sample.Pool, _ sample.Tree) {
		edit(p, "readme", func(r *catalog.Record) { r.Size, r.Layout[0].Made = 0, false })
	}},
	{"orphan", fsck.Orphan, "p2:nfsq/data/", func(p sample.Pool, want sample.Tree) {
		r := p.At("work3/plan2")
		loseRecords(p, "work3/plan2")
		setEntry(p, r.Parent, r.Name, nil)
		sheltered(want, "work3/plan2", r.Ref, "orphan")
	}},
}

func TestFindsAndRepairsFaults(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	whole := p.Tree().Bare()
	p.Stop()
	image := p.Image()
	for _, f := range faults {
		t.Run(f.name, func(t *testing.T) {
			p := sample.On(t, p.Servers)
			p.Restore(image)
			p.Open()
			want := whole.Bare()
			f.inject(p, want)

			report := check(p, false)
			mustName(p, report, f.kind, f.words)
			if again := check(p, false); report.Left != report.Found || again.Found != report.Found {
				t.Errorf("a check changed something: %+v, then %+v", report, again)
			}
			if report = check(p, true); report.Left > 0 || report.Found == 0 {
				t.Errorf("repair: %+v", report)
			}
			p.Tree().Bare().MustEqual(t, want)
		})
	}
}

// An orphan stays where it lies, so no other file may come to use its name there.
func TestShelteredOrphansAreNotOverwritten(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Write("f1", 0, 20_000)
	p.Settle()
	ref := p.At("f1").Ref
	nextSerial, nextObject := layout.Piece{Serial: 1}.File(ref), layout.Piece{}.File(xref.New(1, ref.Seq()+3))
	for _, at := range []string{nextSerial, nextObject, path.Dir(nextSerial) + "/a stranger's"} {
		p.File(1, at).Write([]byte(at))
	}
	if report := check(p, true); report.Found != 2 || report.Left != 0 {
		t.Fatalf("repair: %+v", report)
	}
	p.Set("f1", namespace.Attrs{Set: namespace.Size})
	for _, at := range []string{"f1", "g1", "h1", "i1"} {
		p.Write(at, 0, 20_000)
	}
	p.Settle()
	for _, at := range []string{nextSerial, nextObject} {
		if found := p.Tree().Find(sample.Digest([]byte(at))); len(found) != 1 {
			t.Errorf("the bytes of %s are at %q", at, found)
		}
	}
}

func TestRepairSweepsUnusedTables(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	want := p.Tree()
	unused := p.File(2, path.Dir(p.Glob(2, "records.*").Path)+"/records.1.9")
	unused.Write([]byte("left by a checkpoint that was cut short"))
	for _, repair := range []bool{false, true} {
		if report := check(p, repair); report.Found > 0 || slices.Contains(p.Files(2), unused) == repair {
			t.Errorf("with repair %t: %+v, %v", repair, report, p.Files(2))
		}
	}
	mustRepair(p).MustEqual(t, want)
}

package volume_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/fsck"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// This file has the work on a whole pool, which must know of every volume.

func (r rig) repair() fsck.Report {
	r.T.Helper()
	report, err := fsck.Check(ctx, r.Engine, fsck.Options{Repair: true}, nil)
	r.Must(err)
	equal(r.T, fmt.Sprint("left of ", report.Problems), report.Left, 0)
	return report
}

func TestThePoolsPolicyIsTheDefault(t *testing.T) {
	r := newRig(t)
	everythingOn := func(dir xref.Ref, partition string) placer.Rule {
		return placer.Rule{Dir: dir, Name: "on.star", Source: fmt.Appendf(nil, "def place(file, partitions):\n    return %q\n", partition)}
	}
	r.planted("plain")
	r.create(volume.Spec{Name: "own", Policy: everythingOn(0, "p2")})
	r.Write("../own/f1", 0, 30_000)
	r.Settle()
	m, rule := mover.Mover{Engine: r.Engine}, everythingOn(catalog.Root, "p3")
	sim, err := m.Simulate(ctx, rule, nil)
	r.Must(err)
	equal(t, "files that would move", sim.MovedFiles, 2)

	r.Must(r.Placer.Set(ctx, rule))
	r.Write("../plain/new1", 0, 100)
	equal(t, "a new file", r.At("../plain/new1").Layout[0].Partition, 3)
	r.Must(errorOf(m.Rebalance(ctx, mover.RebalanceJob{Top: catalog.Root, Policy: true}, nil)))
	equal(t, "an old file", r.At("../plain/again").Layout[0].Partition, 3)
	r.Must(errorOf(m.Move(ctx, mover.MoveJob{Top: catalog.Root, To: 1}, nil))) // which is of /pool alone
	equal(t, "a file under the volume's policy", r.At("../own/f1").Layout[0].Partition, 2)
}

func TestThePoolsCopiesReachEveryVolume(t *testing.T) {
	r := newRig(t)
	home := r.planted("home")
	r.Write("f", 0, 30_000)
	r.Settle()
	m := mover.Mover{Engine: r.Engine}
	job, err := m.PlanLayout(ctx, mover.LayoutRequest{Path: "/pool", Copies: new(2), On: &[]string{"p1", "p2"}, Recursive: true})
	r.Must(err)
	r.Must(errorOf(m.Convert(ctx, job, nil)))
	for _, at := range []string{"f", "../home/again", "../home/small2"} {
		equal(t, "copies of "+at, r.At(at).Layout.Copies(), 2)
	}
	equal(t, "what the volume hands on", r.At("../home").Shape, nil)
	for top, want := range map[xref.Ref]uint64{catalog.Root: 3, home.Root: 2} {
		scrubbed, err := m.Scrub(ctx, mover.ScrubJob{Top: top}, nil)
		r.Must(err)
		equal(t, "files scrubbed", scrubbed.Compared, want)
	}
}

// put replaces a record behind the name space's back. Either side may be nil.
func (r rig) put(change func(tx *catalog.Txn) (old, record *catalog.Record)) {
	c, err := r.Catalogs.Get(pool.RootCatalog)
	r.Must(err)
	r.Must(c.Update(&r.Root().Op, func(tx *catalog.Txn) error { tx.Put(change(tx)); return nil }))
}

// stray makes a directory that is its own parent and is not listed, with a FIFO in it if one is named.
func (r rig) stray(name, fifo string) (dir xref.Ref) {
	r.put(func(tx *catalog.Txn) (_, root *catalog.Record) {
		dir = tx.NewRef()
		return nil, volume.NewRoot(dir, name)
	})
	if fifo != "" {
		r.Must(errorOf(r.FS.Create(r.Root(), dir, fifo, namespace.Spec{Kind: xref.FIFO})))
	}
	return dir
}

func (r rig) unfinishedAdoption() xref.Ref {
	tree := r.stray("(being adopted)", "adopted")
	r.Must(r.Engine.Pool.Update(ctx, func(c *pool.Config) error {
		return c.SetSetting(engine.AdoptionSetting, []map[string]xref.Ref{{"tree": tree}})
	}))
	return tree
}

func TestFsckKnowsVolumes(t *testing.T) {
	r := newRig(t)
	home, adoption := r.planted("home"), r.unfinishedAdoption()
	r.stray("empty", "")
	r.Check()
	before := r.objects()
	equal(t, "found", r.repair().Found, 0)
	equal(t, "objects", r.objects(), before-1)

	unlisted := r.stray("unlisted", "data")
	equal(t, "found", r.repair().Found, 1)
	r.At(fmt.Sprintf("lost+found/%d-unlisted/data", unlisted))
	tree, err := r.Catalogs.Record(&r.Root().Op, adoption)
	r.Must(err)
	equal(t, "the adoption's parent", tree.Parent, adoption)

	lost := r.At("../home/a2/b3")
	r.Must(errorOf(r.Catalogs.Execute(&r.Root().Op, 0, catalog.Step{Action: catalog.SetEntry, Dir: lost.Parent, Name: "b3", Old: lost.Ref})))
	r.repair()
	r.At(fmt.Sprintf("../home/lost+found/%d-b3/big1", lost.Ref))

	root := r.At("../home")
	r.put(func(*catalog.Txn) (old, _ *catalog.Record) { return root, nil })
	refused(t, r.remove("home", false), "fsck")
	equal(t, "the path of the problem", r.repair().Problems[0].Path, "/home")
	equal(t, "the root", r.At("../home/small2").Parent, home.Root)
}

func TestRescueWritesEachVolumeUnderItsName(t *testing.T) {
	r := newRig(t)
	r.Write("home", 0, 10) // it must not clash with the volume
	r.planted("home")
	r.create(volume.Spec{Name: "bare"})
	doomed := r.create(volume.Spec{Name: "doomed"})
	r.Write("../doomed/f", 0, 10)
	r.Must(errorOf(r.Volumes.Remove(ctx, "doomed", true)))
	r.unfinishedAdoption()
	r.stray("empty", "")
	unlisted := r.stray("unlisted", "")
	r.Must(errorOf(r.FS.Create(r.Root(), unlisted, "data", namespace.Spec{Kind: xref.File})))
	r.Stop()

	out := t.TempDir()
	report, err := rescue.Run(ctx, r.Source(), rescue.Options{Out: out})
	r.Must(err)
	if report.Lost != 1 || report.Losses[0].Path != "/unlisted" {
		t.Errorf("losses: %+v", report.Losses)
	}
	var paths []string
	r.Must(fs.WalkDir(os.DirFS(out), ".", func(at string, _ fs.DirEntry, err error) error { paths = append(paths, at); return err }))
	want := ". bare home home/a2 home/a2/b3 home/a2/b3/big1 home/again home/small2 lost+found " +
		"lost+found/D lost+found/D/doomed lost+found/D/doomed/f lost+found/U lost+found/U/unlisted lost+found/U/unlisted/data pool pool/home"
	want = strings.NewReplacer("D", doomed.Root.String(), "U", unlisted.String()).Replace(want)
	equal(t, "the output", fmt.Sprint(slices.Sorted(slices.Values(paths))), fmt.Sprint(slices.Sorted(strings.FieldsSeq(want))))
	saved, err := os.ReadFile(filepath.Join(out, "home/again"))
	r.Must(err)
	equal(t, "the bytes are right", bytes.Equal(saved, sample.Bytes("../home/a2/b3/big1", 30_000)), true)
}

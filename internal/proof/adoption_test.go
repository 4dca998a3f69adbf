package proof

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/xref"
)

// oldTree is what plant puts in a directory, as the pool must show it.
var oldTree = map[string]object{
	".":           {attributes{Kind: xref.Directory, Mode: 0o2775, UID: 10, GID: 20, Nlink: 3}, ""},
	"a":           {attributes{Kind: xref.File, Mode: 0o640, UID: 11, GID: 21, Nlink: 2, Size: large}, string(noise(large))},
	"link":        {attributes{Kind: xref.Symlink, Mode: 0o777, UID: 12, GID: 22, Nlink: 1, Size: 15, Target: "../outside/keep"}, ""},
	"sub":         {attributes{Kind: xref.Directory, Mode: 0o750, UID: 13, GID: 23, Nlink: 2}, ""},
	"sub/again":   {attributes{Kind: xref.File, Mode: 0o640, UID: 11, GID: 21, Nlink: 2, Size: large}, string(noise(large))},
	"sub/caf\xe9": {attributes{Kind: xref.File, Mode: 0o4755, UID: 14, GID: 24, Nlink: 1, Size: small}, string(noise(small))},
}

const oldAtime, oldMtime = catalog.Time(5*time.Hour + 1), catalog.Time(4*time.Hour + 2)

// plant puts oldTree on the last server's disk, and a file beside it.
func (c *client) plant() *crashfs.FS {
	const top = "old"
	disk := c.Servers[len(c.Servers)-1].Disk
	c.must(disk.MkdirAll(top+"/sub", 0o755))
	c.must(disk.MkdirAll("outside", 0o755))
	for at, n := range map[string]int{top + "/a": large, top + "/sub/caf\xe9": small, "outside/keep": small} {
		c.must(util.WriteFile(disk, at, noise(n), 0o644))
	}
	c.must(errors.Join(disk.Link(top+"/a", top+"/sub/again"), disk.Symlink(oldTree["link"].Target, top+"/link")))
	for name, o := range oldTree {
		mode := fs.FileMode(o.Mode&0o777) | map[uint32]fs.FileMode{0o2000: fs.ModeSetgid, 0o4000: fs.ModeSetuid}[o.Mode&0o7000]
		at := path.Join(top, name)
		c.must(errors.Join(disk.Lchown(at, int(o.UID), int(o.GID)), disk.Chmod(at, mode), disk.Chtimes(at, time.Unix(0, int64(oldAtime)), time.Unix(0, int64(oldMtime)))))
	}
	return disk
}

func (c *client) wantOldTree(top string) {
	c.t.Helper()
	got, want := tree{}, tree{}
	for at, o := range c.tree() {
		if at == top || strings.HasPrefix(at, top+"/") {
			if o.Ref, o.Cookie = 0, 0; o.Kind == xref.Directory {
				o.Size = 0
			}
			got[at] = o
		}
	}
	for name, o := range oldTree {
		o.Atime, o.Mtime = oldAtime, oldMtime
		want[path.Join(top, name)] = o
	}
	if diff := want.diff(got); diff != "" || c.stat(top+"/a").Ref != c.stat(top+"/sub/again").Ref {
		c.t.Fatalf("the adopted tree is wrong, or its hard link is split:%s", diff)
	}
}

// foreign describes all on a disk that is not under the pool's own directory.
func (c *client) foreign(disk *crashfs.FS, top string) map[string]string {
	all := map[string]string{}
	c.must(util.Walk(disk, top, func(at string, info fs.FileInfo, err error) error {
		if at == pool.Dir {
			return fs.SkipDir
		}
		if err == nil && at != "." {
			content, _ := util.ReadFile(disk, at) // a directory has none
			all[at] = fmt.Sprint(info.Mode(), info.ModTime(), string(content))
		}
		return err
	}))
	return all
}

// mayUseAll has a server grant every right, whoever runs the test.
func mayUseAll() faultproxy.Hook {
	return faultproxy.Always(faultproxy.Action{Edit: func(m faultproxy.Message) { m.(*nfs3.AccessRes).Access = 0x3f }}, nfs3.ProcAccess)
}

func withOldTree(t *testing.T) (*client, *crashfs.FS) {
	t.Parallel()
	c := populated(t, 2)
	c.setHooks(mayUseAll)
	return c, c.plant()
}

func TestAdoptionKeepsAllAndCopiesNothing(t *testing.T) {
	c, disk := withOldTree(t)
	var touched atomic.Int32
	c.Servers[1].SetHook(faultproxy.Chain(mayUseAll(), func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcRead, nfs3.ProcWrite) && strings.HasPrefix(call.Path, "old") {
			touched.Add(1)
		}
		return faultproxy.Action{}
	}))
	before, onDisk, outside := c.tree(), c.foreign(disk, "."), c.foreign(disk, "outside")
	req := adoptionOf("p2:/old", "d1@1/dir@2") // an empty directory gives way
	for _, req.DryRun = range []bool{true, false} {
		c.wantTree(before, "before the adoption")
		got, err := c.tryAdopt(c.ctx, req, nil)
		if c.must(err); got.Files != 3 || got.Directories != 2 || got.Others != 1 || got.Bytes != 2*large+small || got.DryRun != req.DryRun {
			t.Errorf("it counted %+v", got)
		}
	}
	if touched.Load() != 0 || !maps.Equal(onDisk, c.foreign(disk, ".")) {
		t.Errorf("the export has changed, or its files were used (%d times)", touched.Load())
	}
	c.restartAfresh()
	if c.wantOldTree("d1@1/dir@2"); touched.Load() == 0 {
		t.Error("the pool does not read the files where they lie")
	}

	// From here on they are files like any other.
	c.rename("d1@1/dir@2", "new")
	c.write("new/a", large-10, large)
	c.truncate("new/sub/caf\xe9", 0)
	c.write("new/sub/caf\xe9", 0, large)
	c.remove("new/link")
	c.remove("new/a")
	want := c.tree()
	c.must(c.tryDrain(c.ctx, "p2", nil))
	c.wantTree(want, "after a drain")
	if _, err := disk.Lstat("old/sub/caf\xe9"); !errors.Is(err, fs.ErrNotExist) || !maps.Equal(outside, c.foreign(disk, "outside")) {
		t.Errorf("the old file is still there (%v), or one outside the tree has changed", err)
	}
}

func TestAdoptionOfAWholeExport(t *testing.T) {
	c, _ := withOldTree(t)
	_, err := c.tryAdopt(c.ctx, adoptionOf("p2:/", "all"), nil)
	c.must(err)
	if c.wantOldTree("all/old"); c.stat("all").Entries != 2 {
		t.Errorf("it has %d entries, want old and outside", c.stat("all").Entries)
	}
}

func TestAdoptionRefusals(t *testing.T) {
	c, disk := withOldTree(t)
	c.must(errors.Join(
		disk.Symlink("old", "shortcut"), disk.MkdirAll("shares", 0o755), disk.Link("outside/keep", "shares/second"),
		disk.MkdirAll("a/nested/nfsq/data", 0o755), util.WriteFile(disk, "a/nested/nfsq/label.a", nil, 0o600),
	))
	before := c.tree()
	refused := func(source, at string, want ...string) {
		t.Helper()
		for req := adoptionOf(source, at); ; req.DryRun = true {
			_, err := c.tryAdopt(c.ctx, req, nil)
			if wantOneLine(t, err, want...); req.DryRun {
				return
			}
		}
	}
	refused("p9:/old", "new", "no partition")
	refused("p2:/none", "new", "within the export")
	refused("p2:/old/a", "new", "not a directory")
	refused("p2:/shortcut", "new", "not a directory")
	refused("p2:/shortcut/sub", "new", "/shortcut/sub")
	refused("p2:/old/../../nfsq/data", "new", "pool's own")
	refused("p2:/a", "new", "another partition")
	refused("p2:/a/nested", "new", "another partition")
	refused("p2:/a/nested/nfsq/data", "new", "another partition")
	refused("p2:/shares", "new", "/shares/second", "hard link outside")
	refused("p2:/old/sub", "new", "/old/sub/again", "hard link outside")
	refused("p2:/old", ".", "new directory")
	refused("p2:/old", "d1@1", "exists already")
	refused("p2:/old", "none/new", "/pool/none")
	refused("p2:/old", oldFile+"/new", "not a directory")

	c.Servers[1].SetHook(faultproxy.Chain(mayUseAll(), func(call *faultproxy.Call) (a faultproxy.Action) {
		if call.Is(nfs3.ProcAccess) && call.Path == "old/a" {
			a.Edit = func(m faultproxy.Message) { m.(*nfs3.AccessRes).Access = nfs3.AccessRead }
		}
		return a
	}))
	c.must(disk.Remove("old/sub/again")) // so that the proxy knows the file by one name
	refused("p2:/old", "new", "nothing was adopted", "/old/a", "no_root_squash")
	c.wantTree(before, "after refusals")

	_, err := c.tryAdopt(c.ctx, adoptionOf("p2:/old/sub", "new"), nil)
	c.must(err)
	c.must(disk.MkdirAll("old/sub/inner", 0o755))
	for _, source := range []string{"p2:/old/sub", "p2:/old/sub/", "p2:/old/sub/inner", "p2:/old", "p2:/"} {
		refused(source, "again", "adopted already")
	}
}

func TestOverlappingAdoptionsAtOnce(t *testing.T) {
	c, _ := withOldTree(t)
	var planned []mover.AdoptJob
	for _, req := range []mover.AdoptRequest{adoptionOf("p2:/old", "first"), adoptionOf("p2:/old", "second"), adoptionOf("p2:/", "third")} {
		job, err := c.mover().PlanAdopt(c.ctx, req)
		c.must(err)
		planned = append(planned, job)
	}
	for i, job := range planned {
		if _, err := c.mover().Adopt(c.ctx, job, nil); i == 0 {
			c.must(err)
		} else {
			wantOneLine(t, err, "adopted already")
		}
	}
	if c.wantOldTree("first"); c.stat(".").Entries != 3 {
		t.Errorf("the root has %d entries", c.stat(".").Entries)
	}
}

func TestCancelledAdoptionStartsOver(t *testing.T) {
	c, disk := withOldTree(t)
	c.must(util.WriteFile(disk, "old/gone", noise(small), 0o644))
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	// It fails at its very end, with the whole tree built.
	_, err := c.tryAdopt(ctx, adoptionOf("p2:/old", "new"), when(past(0), func() { c.create("new") }))
	wantOneLine(t, err, "exists already")
	c.remove("new")
	c.Check()
	_, err = c.tryAdopt(ctx, adoptionOf("p2:/old", "new"), when(past(5), cancel))
	if _, missing := c.Resolve(c.ctx, "/pool/new"); err == nil || !errors.Is(missing, syscall.ENOENT) {
		t.Fatalf("the job says %v, and its tree %v", err, missing)
	}
	c.Check()
	wantOneLine(t, c.tryDrain(c.ctx, "p2", nil), "p2:/old is not finished")
	_, err = c.tryAdopt(c.ctx, adoptionOf("p2:/", "other"), nil)
	wantOneLine(t, err, "not finished")

	// The files' owners go on using them.
	c.must(util.RemoveAll(disk, "old"))
	onDisk := c.foreign(c.plant(), ".")
	_, err = c.tryAdopt(c.ctx, adoptionOf("p2:/old", "new"), nil)
	c.must(err)
	if c.Content.Reclaim(c.ctx, true); !maps.Equal(onDisk, c.foreign(disk, ".")) {
		t.Error("starting over has removed files from the export")
	}
	c.wantOldTree("new")
}

func TestAdoptionYieldsToADrainThatBeganMeanwhile(t *testing.T) {
	c, _ := withOldTree(t)
	_, err := c.tryAdopt(c.ctx, adoptionOf("p2:/old", "new"), when(noting("checking"), func() { c.setRole("p2", pool.Draining) }))
	wantOneLine(t, err, "being drained")
	c.awaitCatalogMoves()
}

func TestAdoptionResumesWithWhatItHas(t *testing.T) {
	c, disk := withOldTree(t)
	for i := range 300 {
		c.must(disk.MkdirAll(fmt.Sprint("many/", i%3), 0o755))
		c.must(util.WriteFile(disk, fmt.Sprintf("many/%d/%d", i%3, i), noise(i), 0o644))
	}
	job, err := c.mover().PlanAdopt(c.ctx, adoptionOf("p2:/many", "new"))
	c.must(err)
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	_, err = c.mover().Adopt(ctx, job, when(past(150), func() { c.flush(); cancel() }))
	if err == nil {
		t.Fatal("it was not stopped")
	}
	c.Crash()
	c.open()
	c.mkdir("mark@2")
	_, err = c.mover().Adopt(c.ctx, job, nil)
	c.must(err)
	kept := 0
	for i := range 300 {
		r := c.stat(fmt.Sprintf("new/%d/%d", i%3, i))
		if c.read(r) != string(noise(i)) {
			t.Fatalf("file %d has wrong bytes", i)
		}
		if r.Ref < c.stat("mark@2").Ref {
			kept++
		}
	}
	if kept < 100 || kept == 300 {
		t.Errorf("%d of the files were taken before the crash", kept)
	}
}

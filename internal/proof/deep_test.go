package proof

import (
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/rescue"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// dig makes a chain of directories with the longest names, and a file at its bottom.
func (c *client) dig(top xref.Ref, levels int) (file xref.Ref) {
	dir := top
	for range levels {
		made, err := c.FS.Create(c.root(), dir, strings.Repeat("d", 253)+"@1", namespace.Spec{Kind: xref.Directory})
		c.must(err)
		dir = made.Ref
	}
	made, err := c.FS.Create(c.root(), dir, "bottom@1", namespace.Spec{Kind: xref.File})
	c.must(err)
	_, _, err = c.FS.Write(c.root(), made.Ref, 0, noise(large), nfs3.FileSync)
	c.must(err)
	return made.Ref
}

// Not parallel, since it counts what the process allocates. A path for each level would come to 1.1 GB.
func TestDeepTreeCostsMemoryInProportion(t *testing.T) {
	const levels, allowed = 3000, 400 * mebibyte
	c := newClient(t, testpool.Servers(t, 2))
	c.open()
	c.allocate("top", 100*mebibyte)
	file := c.dig(c.stat("top").Ref, levels)
	c.settle()
	c.checkpoint()
	record := func() *catalog.Record {
		r, err := c.Catalogs.Record(&c.root().Op, file)
		c.must(err)
		return r
	}
	frugally := func(what string, wantOn string, do func()) {
		t.Helper()
		c.renewPatience()
		c.Placer.PathsChanged()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		do()
		runtime.ReadMemStats(&after)
		spent := after.TotalAlloc - before.TotalAlloc
		if t.Logf("%s allocated %d MiB", what, spent/mebibyte); spent > allowed {
			t.Errorf("%s allocated more than %d MiB", what, allowed/mebibyte)
		}
		if on := c.Pool.Pool.NameOf(record().Layout[0].Partition); on != wantOn {
			t.Errorf("after %s the file is on %s, want %s", what, on, wantOn)
		}
	}
	frugally("a move", "p2", func() { c.moveAllTo("p2") })
	frugally("a simulation", "p2", func() {
		sim, err := c.mover().Simulate(c.ctx, c.ruleOf(".", `return "p1"`), nil)
		if c.must(err); len(sim.Moves) != 1 || !strings.HasSuffix(string(sim.Moves[0].Path), "/bottom@1") {
			t.Errorf("%d moves are foreseen", len(sim.Moves))
		}
	})
	c.setPolicy(".", `return "p1" if file.path.startswith("/pool/top/d") and file.path.endswith("/bottom@1") else "p2"`)
	frugally("a rebalance", "p1", func() { c.rebalance(true, nil) })
	frugally("a conversion", "p1", func() { c.lay("top", mover.LayoutRequest{Copies: new(2), Recursive: true}) })
	frugally("a scrub", "p1", func() {
		done, err := c.mover().Scrub(c.ctx, mover.ScrubJob{Top: catalog.Root}, nil)
		if c.must(err); done.Compared != 1 {
			t.Errorf("%d files were compared", done.Compared)
		}
	})
	frugally("fsck", "p1", c.Check)
	if shown := c.PathOf(c.ctx, record()); len(shown) > 8<<10 || !strings.HasSuffix(shown, "/bottom@1") {
		t.Errorf("its path is shown with %d bytes", len(shown))
	}
	frugally("a rescue", "p1", func() {
		c.Stop()
		if _, report := c.rescued(rescue.Options{}); report.Files != 1 {
			t.Errorf("%d files were saved", report.Files)
		}
		c.open()
	})
}

func TestDeepVolumeIsRemoved(t *testing.T) {
	t.Parallel()
	const levels = 500
	c := newClient(t, testpool.Servers(t, 1))
	c.open()
	v, err := c.Volumes.Create(c.ctx, volume.Spec{Name: "deep"})
	c.must(err)
	c.dig(v.Root, levels)
	_, err = c.Volumes.Remove(c.ctx, "deep", true)
	c.must(err)
	if deleted, err := c.Volumes.Finish(c.ctx, v.ID, nil); err != nil || deleted.Names != levels+1 {
		t.Errorf("%d names were removed: %v", deleted.Names, err)
	}
}

func TestAdoptionRefusesATreeThatIsTooDeep(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 1))
	c.open()
	c.must(c.Servers[0].Disk.MkdirAll("old"+strings.Repeat("/"+strings.Repeat("d", 255), 100), 0o755))
	if _, err := c.tryAdopt(c.ctx, adoptionOf("p1:/old", "old"), nil); err == nil || !strings.Contains(err.Error(), "too deep") {
		t.Errorf("the adoption ends with: %.200v", err)
	}
}

func TestPanicInAWorkerFailsOnlyItsFile(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	var panicked atomic.Bool
	err := c.tryMove(c.ctx, "d1@1/file@1", "p2", func(p jobs.Progress) {
		if p.Done > 0 && !panicked.Swap(true) {
			panic("a bug")
		}
	})
	c.settle()
	if c.wantBytesOn("d1@1/file@1", "p1"); err == nil || !strings.Contains(err.Error(), "a bug") {
		t.Errorf("the move ends with: %v", err)
	}
}

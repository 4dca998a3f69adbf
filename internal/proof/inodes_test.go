package proof

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/health"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// editing returns a hook that changes the results of one type.
func editing[M faultproxy.Message](edit func(M)) faultproxy.Hook {
	return faultproxy.Always(faultproxy.Action{Edit: func(m faultproxy.Message) {
		if result, ok := m.(M); ok {
			edit(result)
		}
	}})
}

func reportingFiles(total, free uint64) faultproxy.Hook {
	return editing(func(res *nfs3.FsstatRes) { res.TotalFiles, res.FreeFiles, res.AvailFiles = total, free, free })
}

// awaitSpaceWarning waits for a warning of a kind that has some words.
func (c *client) awaitSpaceWarning(kind health.Kind, words string) {
	c.t.Helper()
	monitor := health.Start(c.Engine, health.Options{})
	defer monitor.Stop()
	testpool.Eventually(c.t, "health warns of "+string(kind), func() bool {
		return slices.ContainsFunc(monitor.Warnings(), func(w health.Warning) bool { return w.Kind == kind && strings.Contains(w.String(), words) })
	})
}

// inodeFigures are what servers say of their inodes.
var inodeFigures = map[string]faultproxy.Hook{
	"true figures": nil,
	"no figures":   reportingFiles(0, 0),
	"never any":    reportingFiles(1000, 0),
	"a file quota": faultproxy.Chain(reportingFiles(1<<30, 1<<29), editing(func(res *nfs3.CreateRes) {
		if res.Status == nfs3.ErrNoSpc {
			res.Status = nfs3.ErrDQuot
		}
	})),
}

// shortOfInodes returns a populated pool of three, in which one partition has only so many inodes left.
func shortOfInodes(t *testing.T, short pool.ID, left int, figures faultproxy.Hook) *client {
	c := newClient(t, testpool.Servers(t, 3))
	c.Servers[short-1].SetHook(figures)
	c.open()
	c.populate()
	c.awaitReserves()
	c.settle()
	c.checkpoint()
	disk := c.Servers[short-1].Disk
	disk.SetMaxFiles(disk.Files() + left)
	c.Pool.Pool.Measure(c.ctx)
	return c
}

func TestPartitionRunsOutOfInodes(t *testing.T) {
	t.Parallel()
	for name, figures := range inodeFigures {
		for short, copies := range map[pool.ID]int{1: 1, 2: 2} { // p1 has the root
			t.Run(fmt.Sprintf("%s on p%d", name, short), func(t *testing.T) {
				t.Parallel()
				c := shortOfInodes(t, short, 40, figures)
				dir, part := fmt.Sprintf("d%d@%[1]d", short), fmt.Sprint("p", short)
				c.lay(dir, mover.LayoutRequest{Copies: &copies})
				var files []string
				for i := range 100 {
					files = append(files, fmt.Sprintf("%s/%d@%d", dir, i, short))
					c.put(files[i], []int{large, small}[i%2]+i)
				}
				c.settle()
				if c.filesOn(part) <= 3 && copies == 1 {
					t.Error("the inodes that were left are not used")
				}
				c.awaitUnfit(short)
				c.awaitSpaceWarning("inodes", part)
				if c.mkdir(dir + "/new@" + part[1:]); c.stat(dir+"/new@"+part[1:]).Ref.Home() == xref.CatalogID(short) {
					t.Error("a new directory went there")
				}
				if err := c.tryMove(c.ctx, "d3@3/file@3", part, nil); err == nil || !strings.Contains(err.Error(), "inodes") {
					t.Errorf("a move there: %v", err)
				}

				for i := range 3 { // every start needs an owner file, a journal and two heads
					want := c.tree()
					c.blackout()
					c.open()
					c.wantTree(want, "after a power cut")
					c.put(fmt.Sprintf("%s/after %d@%d", dir, i, short), large)
					c.checkpoint()
				}
				c.remove(files[0])
				want := c.tree().withoutSettings()
				c.must(c.tryDrain(c.ctx, part, nil))
				if diff := want.diff(c.tree().withoutSettings()); diff != "" {
					t.Errorf("the drain changed:%s", diff)
				}
			})
		}
	}
}

func TestMirrorsLeaveAPartitionWithoutInodes(t *testing.T) {
	t.Parallel()
	for name, figures := range inodeFigures {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := shortOfInodes(t, 2, 1000, figures)
			c.copiesIn(".", 2)
			c.settle()
			c.Servers[1].Disk.SetMaxFiles(1) // so that what the mirrors give back is no relief
			c.Pool.Pool.Measure(c.ctx)
			part, err := c.Pool.Pool.Partition(2)
			c.must(err)
			part.ProbeInodes(c.ctx)
			testpool.Eventually(t, "p2 has no mirror", func() bool { return len(c.Pool.Pool.Config().CatalogsOn(2)) == 0 })
			if config := c.Pool.Pool.Config(); len(config.CatalogsOn(1)) != 3 || len(config.CatalogsOn(3)) != 3 {
				t.Errorf("a catalog lacks a mirror: %v", config.Catalogs)
			}
			for i := range 40 {
				c.mkdir(fmt.Sprintf("d2@2/%d@2", i))
				c.put(fmt.Sprintf("d2@2/%d@2/file", i), small)
			}
			c.checkpoint()

			monitor := health.Start(c.Engine, health.Options{})
			defer monitor.Stop()
			for _, w := range monitor.Warnings() {
				if w.Kind == "refuses-space" {
					t.Errorf("a lack of inodes is taken for one of bytes: %v", w)
				}
			}
		})
	}
}

func TestMirrorsStayWhenNoOtherPartitionHasInodes(t *testing.T) {
	t.Parallel()
	c := shortOfInodes(t, 2, 1000, nil)
	c.copiesIn(".", 2)
	c.Servers[1].SetHook(reportingFiles(1<<20, 4000)) // all are kept for metadata
	c.Pool.Pool.Measure(c.ctx)
	testpool.Eventually(t, "p2 has no mirror", func() bool { return len(c.Pool.Pool.Config().CatalogsOn(2)) == 0 })
	c.setRole("p3", pool.Draining)
	testpool.Eventually(t, "p2 stands in for p3", func() bool {
		config := c.Pool.Pool.Config()
		return len(config.CatalogsOn(3)) == 0 && len(config.CatalogsOn(2)) == len(config.Catalogs)
	})
}

func TestPartitionGetsFilesAgainOnceInodesAreBack(t *testing.T) {
	t.Parallel()
	for name, figures := range inodeFigures {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := shortOfInodes(t, 2, 0, figures)
			c.put("first@2", large)
			c.awaitUnfit(2)
			c.Servers[1].Disk.SetMaxFiles(0)
			testpool.Eventually(t, "p2 is on offer", func() bool { return c.Placer.Candidates().ID("p2") != 0 })
			c.put("second@2", large)
			c.wantBytesOn("second@2", "p2")
		})
	}
}

// Each directory with entries is a file on its home, and a checkpoint writes its new one before it removes the old.
func TestDirectoriesUseUpInodes(t *testing.T) {
	t.Parallel()
	c := shortOfInodes(t, 2, 100, nil)
	var dirs []string
	for i := range 200 {
		dirs = append(dirs, fmt.Sprintf("%d@2", i))
		c.mkdir(dirs[i])
		for _, name := range []string{"/a", "/b"} {
			c.make(dirs[i]+name, namespace.Spec{Kind: xref.Symlink, Target: "x"})
		}
	}
	c.checkpoint()
	c.restartAfresh()
	for _, dir := range dirs {
		c.remove(dir + "/a")
	}
	c.checkpoint()
}

func TestDrainAvoidsAPartitionWithoutInodes(t *testing.T) {
	t.Parallel()
	for name, figures := range inodeFigures {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := shortOfInodes(t, 2, 0, figures)
			c.setPolicy(".", `return "p2"`)
			c.must(c.tryDrain(c.ctx, "p3", nil))
		})
	}
}

func TestPartitionWithNoInodeAndNoReserveIsReadAndDrained(t *testing.T) {
	t.Parallel()
	c := shortOfInodes(t, 2, 0, nil)
	want, disk := c.tree().withoutSettings(), c.Servers[1].Disk
	c.Stop()
	c.must(util.RemoveAll(disk, "nfsq/reserve"))
	disk.SetMaxFiles(1)
	c.open()
	if diff := want.diff(c.tree().withoutSettings()); diff != "" {
		t.Errorf("the restart changed:%s", diff)
	}
	c.must(c.tryDrain(c.ctx, "p2", nil))
	c.remove("d2@2/file@2")
}

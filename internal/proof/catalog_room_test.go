package proof

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// withLargeCatalog returns a pool in which catalog 2 has over 4 MiB.
func withLargeCatalog(t *testing.T) *client {
	c := newClient(t, testpool.Servers(t, 2))
	c.Options.Pool.Beat = 500 * time.Millisecond
	c.open()
	c.mkdir("d@2")
	for i := range 1000 {
		c.make(fmt.Sprint("d@2/", i), namespace.Spec{Kind: xref.Symlink, Target: strings.Repeat("t", namespace.MaxTarget)})
	}
	c.checkpoint()
	c.awaitReserves()
	return c
}

// leaveRoom shrinks a disk to what it holds, what it keeps for metadata, and a mebibyte.
func (c *client) leaveRoom(id pool.ID) {
	disk := c.Servers[id-1].Disk
	disk.SetCapacity(disk.Used() + 3*mebibyte)
	c.Pool.Pool.Measure(c.ctx)
}

func (c *client) awaitNoCopyOfSecond(on pool.ID) {
	c.t.Helper()
	testpool.Eventually(c.t, "the unfinished copy is gone", func() bool { return sizeOfTree(c.Servers[on-1].Disk, pool.CatalogDir(2)) == 0 })
}

func (c *client) wantNoRoomForCatalog(err error) {
	c.t.Helper()
	if err == nil || !strings.Contains(err.Error(), "catalog 2") || !strings.Contains(err.Error(), "room") {
		c.t.Fatalf("the job ends with: %v", err)
	}
	c.awaitNoCopyOfSecond(1)
	c.put("there is still room@1", large)
	if on := c.bytesOn("there is still room@1"); !strings.HasPrefix(on, "p1") {
		c.t.Errorf("a file for p1 went to %s", on)
	}
}

// patiently returns a context for a job that would never end if the test failed.
func (c *client) patiently() context.Context {
	ctx, cancel := context.WithTimeout(c.ctx, 30*time.Second)
	c.t.Cleanup(cancel)
	return ctx
}

func TestDrainOfACatalogThatFitsNowhere(t *testing.T) {
	t.Parallel()
	for name, drain := range map[string]func(*client) error{
		"from the start": func(c *client) error {
			c.leaveRoom(1)
			defer func() {
				if role := c.member("p2").Member().Role; role != pool.Active {
					c.t.Errorf("p2 is left %s", role)
				}
			}()
			return c.tryDrain(c.patiently(), "p2", nil)
		},
		"once it has begun": func(c *client) error {
			c.leaveRoom(1)
			c.setRole("p2", pool.Draining)
			defer c.awaitSpaceWarning("catalog-room", "nfsq add")
			_, err := c.mover().Drain(c.patiently(), mover.DrainJob{Partition: 2}, nil)
			return err
		},
		"under a quota": func(c *client) error {
			c.leaveRoom(1)
			c.Servers[0].SetHook(editing(func(res *nfs3.FsstatRes) { res.TotalBytes, res.AvailBytes = 1<<40, 1<<39 }))
			c.Pool.Pool.Measure(c.ctx)
			return c.tryDrain(c.patiently(), "p2", nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := withLargeCatalog(t)
			c.wantNoRoomForCatalog(drain(c))
			c.Servers[0].Disk.SetCapacity(1 << 30)
			c.must(c.tryDrain(c.ctx, "p2", nil))
		})
	}
}

func TestMirrorThatFitsNowhere(t *testing.T) {
	t.Parallel()
	c := withLargeCatalog(t)
	c.leaveRoom(1)
	job, err := c.mover().PlanLayout(c.ctx, mover.LayoutRequest{Path: "/pool", Copies: new(2)})
	c.must(err)
	_, err = c.mover().Convert(c.patiently(), job, nil)
	c.wantNoRoomForCatalog(err)
	c.Servers[0].Disk.SetCapacity(1 << 30)
	c.awaitMirrors(2)
}

func TestCatalogGoesHomeOnlyIfItFits(t *testing.T) {
	t.Parallel()
	c := withLargeCatalog(t)
	c.setRole("p2", pool.Draining)
	c.awaitCatalogMoves()
	c.awaitNoCopyOfSecond(2)
	c.leaveRoom(2)
	var measured, written atomic.Int32
	c.Servers[1].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcFsstat) {
			measured.Add(1)
		} else if call.Is(nfs3.ProcWrite) && strings.HasPrefix(call.Path, pool.CatalogDir(2)) {
			written.Add(1)
		}
		return faultproxy.Action{}
	})
	c.setRole("p2", pool.Active)
	testpool.Eventually(t, "some beats have passed", func() bool { return measured.Load() > 4 })
	if written.Load() > 0 {
		t.Fatal("a copy was begun that cannot fit")
	}
	c.Servers[1].Disk.SetCapacity(1 << 30)
	testpool.Eventually(t, "the catalog is home", func() bool { return len(c.Pool.Pool.Config().CatalogsOn(1)) == 1 })
}

func TestCrashLeavesNoUnfinishedMirror(t *testing.T) {
	t.Parallel()
	c := withLargeCatalog(t)
	var writes atomic.Int32
	c.Servers[0].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		return faultproxy.Action{DropRequest: call.Is(nfs3.ProcWrite) && strings.HasPrefix(call.Path, pool.CatalogDir(2)) && writes.Add(1) > 2}
	})
	c.setRole("p2", pool.Draining)
	testpool.Eventually(t, "a part is copied", func() bool { return sizeOfTree(c.Servers[0].Disk, pool.CatalogDir(2)) > 0 })
	c.setRole("p2", pool.Active)
	c.Crash()
	c.Servers[0].SetHook(nil)
	c.open()
	c.awaitNoCopyOfSecond(1)

	// Nor does a power cut that brings back what was removed.
	c.Stop()
	c.must(c.Servers[0].Disk.MkdirAll(pool.CatalogDir(2), 0o700))
	f, err := c.Servers[0].Disk.Create(pool.CatalogDir(2) + "/journal.1")
	c.must(err)
	_, err = f.Write(noise(large))
	c.must(err)
	c.open()
	c.awaitNoCopyOfSecond(1)
}

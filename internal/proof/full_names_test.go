package proof

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/health"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// nameFill is a way to fill a disk with names alone.
type nameFill struct {
	dirs    int
	spec    namespace.Spec
	nameLen int
	links   bool // all are names of one file, so removing them frees no record
	copies  int
	restart func(*client) // once the disk is full, and several times while the names are removed
}

const (
	namesDisk = 16 << 20
	bigFile   = 1 << 20
)

func symlinks(targetLen int) namespace.Spec {
	return namespace.Spec{Kind: xref.Symlink, Target: strings.Repeat("t", targetLen)}
}

// fill makes names until the pool refuses, and returns them in a seeded random order.
func (f nameFill) fill(c *client) (names []namespace.Name) {
	dirs := make([]xref.Ref, f.dirs)
	for i := range dirs {
		dirs[i] = c.stat(fmt.Sprintf("d%d@1", i)).Ref
	}
	linked := c.stat("linked").Ref
	var mu sync.Mutex
	var all sync.WaitGroup
	const writers = 32
	for w := range writers {
		all.Go(func() {
			for i := w; ; i += writers {
				name := namespace.Name{Dir: dirs[i/writers%len(dirs)], Name: fmt.Sprintf("%0*d", f.nameLen, i)}
				var err error
				if f.links {
					_, _, err = c.FS.Link(c.root(), linked, name.Dir, name.Name)
				} else {
					_, err = c.FS.Create(c.root(), name.Dir, name.Name, f.spec)
				}
				if !c.fits(err) {
					return
				}
				mu.Lock()
				names = append(names, name)
				mu.Unlock()
			}
		})
	}
	all.Wait()
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	return names
}

func (c *client) removeNames(names []namespace.Name) {
	c.t.Helper()
	var all errgroup.Group
	all.SetLimit(32)
	for _, name := range names {
		all.Go(func() error { _, err := c.FS.Remove(c.root(), name.Dir, name.Name, false); return err })
	}
	c.must(all.Wait())
}

func (f nameFill) open(t *testing.T) *client {
	servers := max(f.copies, 1)
	if f.links {
		servers++
	}
	c := newClient(t, testpool.Servers(t, servers))
	for _, s := range c.Servers {
		s.Disk.SetCapacity(namesDisk)
	}
	if c.open(); f.copies > 1 {
		c.copiesIn(".", f.copies)
	}
	for i := range f.dirs {
		c.mkdir(fmt.Sprintf("d%d@1", i))
	}
	c.mkdir("other@2")
	c.create("linked")
	c.put("big", bigFile)
	c.settle()
	c.measureWithReserves()
	return c
}

func crashAndOpen(c *client) { c.Crash(); c.open() }
func stopAndOpen(c *client)  { c.Stop(); c.open() }

func TestPartitionFilledByNamesGetsItsSpaceBack(t *testing.T) {
	file := namespace.Spec{Kind: xref.File}
	for name, f := range map[string]nameFill{
		"symlinks":                           {dirs: 1, spec: symlinks(1000)},
		"the longest symlinks":               {dirs: 4, spec: symlinks(namespace.MaxTarget), restart: stopAndOpen},
		"empty files in one directory":       {dirs: 1, spec: file, nameLen: 255, restart: crashAndOpen},
		"empty files in many directories":    {dirs: 200, spec: file, nameLen: 255, restart: stopAndOpen},
		"hard links":                         {dirs: 1, links: true, nameLen: 255},
		"symlinks in a pool with two copies": {dirs: 4, spec: symlinks(1000), copies: 2, restart: crashAndOpen},
	} {
		if testing.Short() && name != "symlinks" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := f.open(t)
			names := f.fill(c)
			used := func() int64 { return c.Servers[0].Disk.Used() }
			if t.Logf("%d names, %d KiB in use", len(names), used()>>10); used() < namesDisk*2/3 {
				t.Fatal("names are refused though the disk is far from full")
			}
			monitor := health.Start(c.Engine, health.Options{})
			testpool.Eventually(t, "health says that names are refused", func() bool {
				_, err := c.FS.Create(c.root(), names[0].Dir, fmt.Sprint("probe", rand.Uint64()), symlinks(namespace.MaxTarget))
				return !c.fits(err) && slices.ContainsFunc(monitor.Warnings(), func(w health.Warning) bool { return w.Kind == "partition-full" })
			})
			if monitor.Stop(); f.links { // one table has filled the catalog, and its partition is still offered
				testpool.Eventually(t, "p1 is offered", func() bool { return c.Placer.Candidates().ID("p1") != 0 })
				c.mkdir("other@2/new@1")
			}
			const rounds = 4
			for i := range rounds {
				if f.restart != nil {
					f.restart(c)
				}
				c.removeNames(names[len(names)*i/rounds : len(names)*(i+1)/rounds])
			}
			if f.restart != nil {
				f.restart(c)
			}
			// Without the big file's help. The reserve and the journal stay.
			testpool.Eventually(t, "the space is back", func() bool { return c.Placer.Candidates().ID("p1") != 0 && used() < namesDisk/2 })
			c.remove("big")
			c.put("new", 4*bigFile)
		})
	}
}

// Someone else takes all that comes free, reserve and all, so no checkpoint fits and the journal fills.
func TestBigFileCanBeRemovedThoughNamesCannot(t *testing.T) {
	t.Parallel()
	f := nameFill{dirs: 1, spec: symlinks(100), nameLen: 255}
	c := f.open(t)
	c.put("cut", bigFile)
	c.settle()
	names := f.fill(c)
	stopAndOpen(c)
	c.awaitCatalogs()
	disk := c.Servers[0].Disk
	disk.SetCapacity(0)
	refused := false
	for i := 0; i < len(names) && !refused; i++ {
		_, err := c.FS.Remove(c.root(), names[i].Dir, names[i].Name, false)
		if refused = !c.fits(err); refused {
			names = names[i:]
		}
	}
	if !refused {
		t.Fatal("the journal never filled")
	}
	before := disk.Used()
	c.remove("big")
	c.truncate("cut", 0)
	testpool.Eventually(t, "their space is free", func() bool { return disk.Used() <= before-2*bigFile })
	disk.SetCapacity(before)
	testpool.Eventually(t, "a checkpoint fits", func() bool { return c.catalogOf(1).Stats().Trouble == nil })
	c.removeNames(names)
}

// crampTables leaves too little waste for a checkpoint to compact, on a disk so full that it counts.
func crampTables(c *client) {
	name := func(i int) string { return fmt.Sprintf("d1@1/dir@1/%0200d", i) }
	for i := range 60 {
		c.create(name(i))
	}
	c.checkpoint()
	for i := range 15 {
		c.remove(name(4 * i))
	}
	disk := c.Servers[0].Disk
	disk.SetCapacity(disk.Used() + 1600<<10)
}

func TestCheckpointThatLacksRoomLosesNoChange(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	c.create("d1@1/stored")
	c.checkpoint()
	c.create("d1@1/fleeting")
	c.create("d1@1/renamed")
	c.remove("d1@1/stored")

	reached, _ := stall(c.Servers[0], nfs3.ProcWrite, "/records.")
	failed := inBackground(func() error { return c.catalogOf(1).Checkpoint(c.ctx) })
	testpool.Eventually(t, "the checkpoint is half written", reached.Load)
	c.remove("d1@1/fleeting")
	c.create("d1@1/stored")
	c.rename("d1@1/renamed", "d1@1/file@1")
	c.rmdir("d1@1/dir@1")
	want := c.tree()
	c.Servers[0].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcWrite) && strings.Contains(call.Path, "/meta.") {
			return faultproxy.Action{Status: nfs3.ErrNoSpc}
		}
		return faultproxy.Action{}
	})
	if err := failed(); !pool.IsFull(err) {
		t.Fatalf("the checkpoint ended with %v", err)
	}
	c.wantTree(want, "after the checkpoint failed")
	c.Servers[0].SetHook(nil)
	c.checkpoint()
	c.restartAfresh()
	c.wantTree(want, "from the tables")
}

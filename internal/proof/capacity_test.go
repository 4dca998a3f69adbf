package proof

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

const (
	setCapacity = 10 * mebibyte
	heavy       = 3 * mebibyte // three fit
)

// sizeOfTree adds up the files below a directory of a disk.
func sizeOfTree(disk *crashfs.FS, dir string) (sum int64) {
	infos, _ := disk.ReadDir(dir) // a missing one is empty
	for _, info := range infos {
		if sum += info.Size(); info.IsDir() {
			sum += sizeOfTree(disk, dir+"/"+info.Name())
		}
	}
	return sum
}

// withLimitedSecond returns a pool with eight heavy files on p1, and a capacity on p2.
func withLimitedSecond(t *testing.T, partitions int) *client {
	c := newClient(t, testpool.Servers(t, partitions))
	c.open()
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(setCapacity))})
	c.mkdir("d@1")
	for i := range 8 {
		c.put(fmt.Sprintf("d@1/%d@1", i), heavy)
	}
	c.settle()
	return c
}

func (c *client) wantSecondFilled() {
	c.t.Helper()
	c.settle()
	if used := c.member("p2").Used(); used > setCapacity || used < 3*heavy {
		c.t.Errorf("p2 holds %d bytes, with a capacity of %d", used, setCapacity)
	}
}

func TestJobsKeepToASetCapacity(t *testing.T) {
	t.Parallel()
	wantNoRoom := func(c *client, err error) {
		if err == nil || !strings.Contains(err.Error(), "5 of the files") || !strings.Contains(err.Error(), "room") {
			c.t.Errorf("the job ends with: %v", err)
		}
	}
	for name, job := range map[string]func(*client){
		"move":      func(c *client) { wantNoRoom(c, c.tryMove(c.ctx, ".", "p2", nil)) },
		"rebalance": func(c *client) { c.setPolicy(".", `return "p2"`); c.rebalance(true, nil) },
		"drain":     func(c *client) { c.setPolicy(".", `return "p2"`); c.must(c.tryDrain(c.ctx, "p1", nil)) },
		"add a copy": func(c *client) {
			wantNoRoom(c, c.tryLay("d@1", mover.LayoutRequest{Add: []string{"p2"}, Recursive: true}))
		},
		"two copies": func(c *client) {
			c.setRole("p3", pool.Closed)
			wantNoRoom(c, c.tryLay("d@1", mover.LayoutRequest{Copies: new(2), Recursive: true}))
		},
		"repair": func(c *client) {
			c.lay("d@1", mover.LayoutRequest{Add: []string{"p3"}, Recursive: true})
			c.setRole("p3", pool.Draining)
			for i := range 8 {
				c.must(c.Content.GiveUp(&c.root().Op, c.stat(fmt.Sprintf("d@1/%d@1", i)).Ref, func(p layout.Piece) bool { return p.Partition == 3 }))
			}
			c.mover().Repair(c.ctx)
			c.awaitCatalogMoves()
			c.Damaged = true // the others go on lacking a copy
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := withLimitedSecond(t, 3)
			job(c)
			c.wantSecondFilled()
		})
	}
}

func TestClientsDoNotTakeTheRoomOfACopy(t *testing.T) {
	t.Parallel()
	c := withLimitedSecond(t, 2)
	c.put("big@1", 9*mebibyte)
	c.must(c.tryMove(c.ctx, "big@1", "p2", when(past(mebibyte), func() {
		c.create("rival@2")
		_, err := c.fill("rival@2", 4*mebibyte)
		c.must(err)
	})))
	c.wantSecondFilled()
}

func TestFileThatGrowsDuringItsMoveKeepsToTheCapacity(t *testing.T) {
	t.Parallel()
	c := withLimitedSecond(t, 2)
	err := c.tryMove(c.ctx, "d@1/0@1", "p2", when(past(mebibyte), func() { c.write("d@1/0@1", heavy, setCapacity) }))
	c.settle()
	if c.wantBytesOn("d@1/0@1", "p1"); err == nil || !strings.Contains(err.Error(), "room") {
		t.Errorf("the move ends with: %v", err)
	}
}

func TestSimulationKeepsToASetCapacity(t *testing.T) {
	t.Parallel()
	c := withLimitedSecond(t, 2)
	for _, policy := range []string{`return "p2"`, `return layout("p1", copies=2)`} {
		sim, err := c.mover().Simulate(c.ctx, c.ruleOf(".", policy), nil)
		if c.must(err); sim.MovedFiles != 3 || sim.Partitions[1].After != 3*heavy {
			t.Errorf("%s: %d files move (%s), and p2 is %+v", policy, sim.MovedFiles, sim.Failure, sim.Partitions[1])
		}
	}
}

func TestAdoptionKeepsToASetCapacity(t *testing.T) {
	t.Parallel()
	c := withLimitedSecond(t, 2)
	disk := c.Servers[1].Disk
	c.must(disk.MkdirAll("old", 0o755))
	c.must(util.WriteFile(disk, "old/big", noise(setCapacity+mebibyte), 0o644))
	c.must(disk.Link("old/big", "old/again"))
	if _, err := c.tryAdopt(c.ctx, adoptionOf("p2:/old", "old"), nil); err == nil || !strings.Contains(err.Error(), "--capacity") {
		t.Fatalf("the adoption ends with: %v", err)
	}
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(setCapacity + mebibyte))})
	_, err := c.tryAdopt(c.ctx, adoptionOf("p2:/old", "old"), nil)
	c.must(err)
}

// lateBlocks has a server say that every file takes one sector, as ZFS does until it next syncs.
func lateBlocks() faultproxy.Hook {
	return faultproxy.Chain(
		editing(func(res *nfs3.WriteRes) { res.Wcc.After.Value.Used = 512 }),
		editing(func(res *nfs3.CommitRes) { res.Wcc.After.Value.Used = 512 }),
		editing(func(res *nfs3.LookupRes) { res.Attr.Value.Used = 512 }),
		editing(func(res *nfs3.GetattrRes) { res.Attr.Used = 512 }),
	)
}

func TestBlocksThatAreReportedLateAreCharged(t *testing.T) {
	t.Parallel()
	const at, total = "f@2", 2 * setCapacity
	for name, write := range map[string]func(*client){
		"in order": func(c *client) { _, err := c.fill(at, total); c.must(err) },
		"with pauses": func(c *client) {
			for off := uint64(0); off < total; off += slice {
				c.write(at, off, slice)
				c.settle()
			}
		},
		"into a hole": func(c *client) {
			c.write(at, 0, large)
			c.truncate(at, 3*heavy)
			for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(3 * heavy / slice) {
				c.write(at, uint64(i)*slice, slice)
			}
		},
		"small files": func(c *client) {
			for i := range total / slice {
				c.put(fmt.Sprint(i, "@2"), slice)
			}
		},
		"by moves": func(c *client) {
			for i := range 8 {
				if err := c.tryMove(c.ctx, fmt.Sprintf("d@1/%d@1", i), "p2", nil); (err == nil) != (i < 3) {
					c.t.Errorf("move %d: %v", i, err)
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := withLimitedSecond(t, 2)
			c.setHooks(lateBlocks)
			c.create(at)
			write(c)
			c.wantSecondFilled()
			if there := sizeOfTree(c.Servers[1].Disk, layout.DataDir); there > setCapacity {
				t.Errorf("the files on p2 have %d bytes", there)
			}
		})
	}
}

func TestLateBlocksAreChargedOnceAndComeOutOfTheirAllocation(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 1))
	c.setHooks(lateBlocks)
	c.open()
	c.setTraits("p1", pool.Traits{Capacity: new(uint64(setCapacity))})
	c.allocate("a", 8*mebibyte)
	c.create("a/f")
	want := func(used uint64) {
		t.Helper()
		c.settle()
		if got, reserved := c.member("p1").Used(), c.Pool.Pool.Reserved(); got != used || reserved != 8*mebibyte-used {
			t.Errorf("%d bytes are used and %d reserved, want %d and the rest", got, reserved, used)
		}
	}
	for range 2 {
		c.write("a/f", 0, 4*mebibyte)
		c.write("a/f", mebibyte, mebibyte)
		want(4 * mebibyte)
	}
	c.truncate("a/f", mebibyte)
	want(mebibyte)
	c.write("a/f", 5*mebibyte, mebibyte) // and a hole is none
	want(2 * mebibyte)
}

func TestTeamKeepsToASetCapacity(t *testing.T) {
	tm := newTeam(t, testpool.Servers(t, 3))
	c := tm.leader()
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(setCapacity))})
	for n := range 3 { // each has an owner of its own
		c.mkdir(fmt.Sprint("d@", n+1))
		for i := range 3 {
			tm.put(fmt.Sprintf("d@%d/%d@1", n+1, i), heavy)
		}
	}
	if err := c.tryMove(c.ctx, ".", "p2", nil); err == nil || !strings.Contains(err.Error(), "6 of the files") {
		t.Errorf("the move ends with: %v", err)
	}
	if c.Catalogs.Refresh(c.ctx); c.member("p2").Used() != 3*heavy {
		t.Errorf("p2 holds %d bytes, with a capacity of %d", c.member("p2").Used(), setCapacity)
	}
}

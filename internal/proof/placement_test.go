package proof

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/placement"
	"nfsquared/xref"
)

func TestUnfitPartitionsAreOfferedToNoPolicy(t *testing.T) {
	t.Parallel()
	for why, spoil := range map[string]func(*client){
		"closed":   func(c *client) { c.setRole("p2", pool.Closed) },
		"draining": func(c *client) { c.setRole("p2", pool.Draining) },
		"down":     func(c *client) { c.Servers[1].Refuse(true) },
		"95% full": func(c *client) { c.setTraits("p2", pool.Traits{Capacity: new(c.member("p2").Used() * 100 / 96)}) },
	} {
		t.Run(why, func(t *testing.T) {
			t.Parallel()
			c := populated(t, 2)
			c.settle()
			c.setTraits("p2", pool.Traits{Capacity: new(c.member("p2").Used() * 100 / 94)})
			c.setPolicy(".", "return partitions[-1]")
			c.create("before")
			c.wantBytesOn("before", "p2")

			defer c.Servers[1].Refuse(false)
			spoil(c)
			testpool.Eventually(t, "p2 is "+why, func() bool { return placer.Unfit(c.member("p2")) == why })
			c.put("after", large)
			c.wantBytesOn("after", "p1")
			c.write("before", 0, large) // it had no bytes there yet
			c.wantBytesOn("before", "p1")
			c.awaitUnfit(2)
			c.awaitCatalogMoves()
			if c.mkdir("dir"); c.stat("dir").Ref.Home() != 1 {
				t.Error("it was given a directory")
			}
		})
	}
}

func TestPolicyFollowsItsSubtree(t *testing.T) {
	t.Parallel()
	c := populated(t, 3)
	made := 0
	wantNewFileOn := func(dir, want string) {
		t.Helper()
		made++
		c.create(fmt.Sprint(dir, "/", made))
		c.wantBytesOn(fmt.Sprint(dir, "/", made), want)
	}
	c.setPolicy(".", `return "p3" if file.path.startswith("/pool/third/") else "p1"`)
	c.setPolicy("d1@1", `return "p2"`)
	wantNewFileOn("d1@1/dir@3", "p2")
	wantNewFileOn("d2@2/dir@3", "p1")

	c.rename("d1@1", "renamed")
	c.rename("d2@2", "third")
	wantNewFileOn("renamed/dir@3", "p2")
	wantNewFileOn("third/dir@3", "p3")
	c.rename("renamed/dir@3", "left")
	c.rename("third/dir@3", "renamed/came")
	wantNewFileOn("left", "p1")
	wantNewFileOn("renamed/came", "p2")

	wantOneLine(t, c.Placer.Set(c.ctx, c.ruleOf("renamed", "return nonsense")), "test.star:2", "nonsense")
	c.restartAfresh()
	wantNewFileOn("renamed/came", "p2")
	c.must(c.Placer.Set(c.ctx, placer.Rule{Dir: c.stat("renamed").Ref}))
	wantNewFileOn("renamed/came", "p1")
}

func TestPolicySeesTheFileAndItsClient(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 2))
	var seen placement.File
	c.Options.Site = "home"
	c.Options.Policy = placement.Func(func(f placement.File, _ []placement.Partition) (placement.Choice, error) {
		seen = f
		panic("an embedder's bug")
	})
	c.open()
	req := c.root()
	req.UID, req.GID, req.Client, req.Site = 5, 6, netip.MustParseAddr("192.0.2.7"), "away"
	create := func(name string) {
		_, err := c.FS.Create(req, catalog.Root, name, namespace.Spec{Kind: xref.File})
		c.must(err)
	}
	create("a")
	want := placement.File{Name: "a", Path: "/pool/a", Kind: xref.File, UID: 5, GID: 6, Client: req.Client, Site: "away", Parent: "p1"}
	if failures, last := c.Placer.Policies()[0].Failures(); seen != want || failures != 1 {
		t.Errorf("the policy saw %+v, and failed %d times: %v", seen, failures, last)
	}

	c.setTraits("p1", pool.Traits{Labels: map[string]string{"site": "home"}})
	c.setTraits("p2", pool.Traits{Labels: map[string]string{"site": "away"}})
	c.setPolicy(".", "nearest")
	for i := range 10 {
		create(fmt.Sprint("client", i))
		c.wantBytesOn(fmt.Sprint("client", i), "p2")
		c.create(fmt.Sprint("gateway", i))
		c.wantBytesOn(fmt.Sprint("gateway", i), "p1")
	}
}

func TestDefaultPolicySpreadsByFreeSpace(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 2))
	c.Options.Policy = nil
	c.open()
	c.setTraits("p1", pool.Traits{Capacity: new(uint64(10 * mebibyte))})
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(40 * mebibyte))})
	for i := range 500 {
		c.create(fmt.Sprint(i))
	}
	if n := c.filesOn("p1"); n < 40 || n > 165 { // seven standard deviations
		t.Errorf("a fifth of the space got %d of 500 files", n)
	}
}

func TestIdleFilesGoToTheSlowTierAndBack(t *testing.T) {
	t.Parallel()
	c := populated(t, 2) // whose files were last used long ago
	c.setPolicy(".", `return "p2" if file.idle > 30 * DAY else "p1"`)
	c.read(c.stat("d2@2/file@2"))
	c.put("young", large)
	c.Stop()
	c.open()

	c.rebalance(true, nil)
	for at, want := range map[string]string{"d2@2/file@2": "p1", "young": "p1", "d1@1/file@1": "p2", "d2@2/file@1": "p2", oldFile: "p2"} {
		c.wantBytesOn(at, want)
	}
	if again := c.rebalance(true, nil); again.Files != 0 {
		t.Errorf("moving counted as use: %+v", again)
	}
	if f := c.Placer.Describe(c.stat("d2@2/file@2"), catalog.Root, "", ""); f.Age < 365*24*time.Hour || f.Idle > time.Hour {
		t.Errorf("an old file that was just read has age %v and idle time %v", f.Age, f.Idle)
	}
}

func TestSimulationForetellsARebalance(t *testing.T) {
	t.Parallel()
	c := populated(t, 3)
	c.link(oldFile, "d2@2/second")
	c.setPolicy("d3@3", "weighted-free") // which leaves its files where they are
	c.settle()
	const toThird = `return "p3"`
	version, used := c.Pool.Pool.Config().Version, c.member("p3").Used()
	sim, err := c.mover().Simulate(c.ctx, c.ruleOf(".", toThird), nil)
	if c.must(err); sim.Files != 6 || sim.MovedFiles != 4 || len(sim.Moves) != 4 || sim.Moves[0].To != "p3" {
		t.Errorf("got %+v", sim)
	}
	if c.Pool.Pool.Config().Version != version || c.member("p3").Used() != used || c.filesOn("p3") != 3 {
		t.Fatal("the simulation changed the pool")
	}

	c.setPolicy(".", toThird)
	if done := c.rebalance(true, nil); done.Files != sim.MovedFiles || done.Bytes != sim.MovedBytes {
		t.Errorf("the rebalance did %+v", done)
	}
	for _, fill := range sim.Partitions {
		if got := c.member(fill.Name).Used(); got != fill.After {
			t.Errorf("foretold %+v, got %d", fill, got)
		}
	}

	sim, err = c.mover().Simulate(c.ctx, c.ruleOf(".", "return 1 // 0"), nil)
	if c.must(err); sim.Failed != 6 || !strings.Contains(sim.Failure, "test.star:2") || !reflect.DeepEqual(sim.Moves, []mover.Step{}) {
		t.Errorf("a script that fails gives %+v", sim)
	}
}

func TestSimulationStopsFillingAPartition(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.loadFirst(20)
	c.setTraits("p2", pool.Traits{Capacity: new(4 * c.member("p2").Used())})
	sim, err := c.mover().Simulate(c.ctx, c.ruleOf(".", "return partitions[-1]"), nil)
	if c.must(err); sim.MovedFiles != 6 || sim.Partitions[1].After > sim.Partitions[1].Room {
		t.Errorf("with room for 6 more files: %d move, to %+v", sim.MovedFiles, sim.Partitions[1])
	}
}

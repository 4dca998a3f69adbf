package proof

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// mirroredPool returns an open pool with the tree of populate, raised to two copies.
func mirroredPool(t *testing.T, partitions int) *client {
	c := newClient(t, testpool.Servers(t, partitions))
	c.Options.Pool.Beat = 10 * time.Second // on a busy machine no partition must seem down yet
	c.open()
	c.populate()
	c.keepCopies(2)
	c.settle()
	c.Stop()
	c.Options.Pool.Beat = slowerIfShort(quickBeat)
	c.open()
	c.awaitCatalogs() // a stop before that leaves a head half written, as a crash does
	c.awaitCopies()
	return c
}

// slowerIfShort allows for the race detector, which goes with -short.
func slowerIfShort(beat time.Duration) time.Duration {
	if testing.Short() {
		return 4 * beat
	}
	return beat
}

func togetherOrOne(t *testing.T, tests map[string]func(*testing.T)) {
	if first := slices.Min(slices.Collect(maps.Keys(tests))); testing.Short() {
		t.Run(first, tests[first])
		return
	}
	together(t, tests)
}

// keepCopies is `nfsq layout /pool --copies n -r`.
func (c *client) keepCopies(n int) {
	c.t.Helper()
	job, err := c.mover().PlanLayout(c.ctx, mover.LayoutRequest{Path: "/pool", Copies: &n, Recursive: true})
	c.must(err)
	_, err = c.mover().Convert(c.ctx, job, nil)
	c.must(err)
	c.awaitMirrors(n)
}

func (c *client) mirrorsOf(id xref.CatalogID) []pool.ID { return c.Pool.Pool.Config().Catalogs[id].On }

// awaitMirrors waits until every catalog has n mirrors, its home first if that is a member with room.
func (c *client) awaitMirrors(n int) {
	c.t.Helper()
	testpool.Eventually(c.t, fmt.Sprintf("every catalog has %d mirrors", n), func() bool {
		for _, place := range c.Pool.Pool.Config().Catalogs {
			home, err := c.Pool.Pool.Partition(place.Home)
			if len(place.On) != n || place.Joining != 0 || err == nil && home.Up() && !home.Full() && place.On[0] != place.Home {
				return false
			}
		}
		return true
	})
}

// awaitCopies waits until catalogs and files have their two copies.
func (c *client) awaitCopies() {
	c.t.Helper()
	c.AwaitUp()
	c.awaitMirrors(2)
	testpool.Eventually(c.t, "no file is short of copies", func() bool {
		c.Content.SettleAll(c.ctx)
		c.mover().Repair(c.ctx)
		for _, cat := range c.Catalogs.All() {
			for _, usage := range cat.Stats().Usage {
				if usage.Wanting > 0 {
					return false
				}
			}
		}
		return c.unsettled() == 0
	})
}

// writeOff is `nfsq drain NAME --lost`, but for the mending of the tree.
func (c *client) writeOff(id pool.ID) (mover.Summary, error) {
	part, err := c.Pool.Pool.Partition(id)
	c.must(err)
	testpool.Eventually(c.t, part.Name()+" is down", func() bool { return !part.Up() })
	job, err := c.mover().PlanDrain(c.ctx, mover.DrainRequest{Name: part.Name(), Lost: true})
	if err != nil {
		return mover.Summary{}, err
	}
	return c.mover().Drain(c.ctx, job, nil)
}

func (c *client) mustWriteOff(id pool.ID) {
	c.t.Helper()
	_, err := c.writeOff(id)
	c.must(err)
}

// reopenSeeing kills the gateway, and starts one with an empty index to which only some servers answer.
func (c *client) reopenSeeing(ids ...pool.ID) {
	c.t.Helper()
	if c.Engine != nil {
		c.Crash()
	}
	for i, s := range c.Servers {
		s.Refuse(!slices.Contains(ids, pool.ID(i+1)))
	}
	c.must(os.RemoveAll(c.Options.IndexDir))
	c.Open()
	for _, part := range c.Pool.Pool.Partitions() { // the pool does not wait for one that is slow
		if slices.Contains(ids, part.ID) {
			testpool.Eventually(c.t, part.Name()+" is up", part.Up)
		}
	}
}

func (c *client) allBut(gone pool.ID) (ids []pool.ID) {
	for i := range c.Servers {
		if id := pool.ID(i + 1); id != gone {
			ids = append(ids, id)
		}
	}
	return ids
}

// touchEveryCatalog makes changes within and across the first n catalogs.
func (c *client) touchEveryCatalog(n int, tag string) {
	c.t.Helper()
	for i := 1; i <= n; i++ {
		dir := fmt.Sprintf("d%d@%[1]d", i)
		c.put(dir+"/small-"+tag, small)
		c.write(dir+"/file@1", 0, large+len(tag)+i)
		c.rename(dir+"/small-"+tag, fmt.Sprintf("d%d@%[1]d/guest-%s", i%n+1, tag))
	}
}

// wantKept requires every object of a tree, as it was unless its name is among changed.
func (c *client) wantKept(want tree, changed string) tree {
	c.t.Helper()
	got := c.tree()
	for at, o := range want {
		if got[at].Ref != o.Ref || got[at].bytes != o.bytes && !strings.HasSuffix(at, changed) {
			c.t.Fatalf("%s was %v, and is %v", at, o, got[at])
		}
	}
	return got
}

func TestAnyOneServerCanFail(t *testing.T) {
	t.Parallel()
	failures := map[string]func(*client, pool.ID) (mend func()){
		"frozen": func(c *client, id pool.ID) func() { return outages["frozen"](c.t, c.Servers[id-1]) },
		"killed": func(c *client, id pool.ID) func() { return outages["dead"](c.t, c.Servers[id-1]) },
		"power cut": func(c *client, id pool.ID) func() {
			c.Servers[id-1].Refuse(true)
			return func() { c.Servers[id-1].PowerCut(crashfs.Tear, uint64(id)) }
		},
		"wiped": func(c *client, id pool.ID) func() {
			c.Servers[id-1].Replace(crashfs.New())
			return func() {
				c.mustWriteOff(id)
				_, err := c.Pool.Pool.Add(c.ctx, c.Servers[id-1].URL(), pool.Traits{})
				c.must(err)
			}
		},
	}
	for _, n := range []int{2, 3, 5} {
		tests := map[string]func(*testing.T){}
		for name, fail := range failures {
			tests[fmt.Sprintf("of %d %s", n, name)] = func(t *testing.T) {
				c := mirroredPool(t, n)
				want := c.tree()
				for id := range pool.ID(n) {
					mend := fail(c, id+1)
					c.touchEveryCatalog(n, strings.Repeat("x", int(id)+1))
					want = c.wantKept(want, "file@1")
					mend()
					c.awaitCopies()
				}
				c.reopenSeeing(c.allBut(0)...)
				c.wantTree(want, "with a new gateway")
			}
		}
		if togetherOrOne(t, tests); testing.Short() {
			break
		}
	}
}

func TestColdGatewayWithoutOneServer(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, n := range []int{2, 3, 5} {
		for _, gone := range []pool.ID{1, 2} {
			tests[fmt.Sprintf("p%d of %d", gone, n)] = func(t *testing.T) {
				c := mirroredPool(t, n)
				c.touchEveryCatalog(n, "last")
				want := c.tree()
				c.reopenSeeing(c.allBut(gone)...)
				if n == 2 {
					c.wantDoubt(want)
				} else {
					c.wantTree(want, "before the write-off")
				}
				c.mustWriteOff(gone)
				c.wantTree(want, "after the write-off")
				if n > 2 { // the copies are restored, so another can go
					c.reopenSeeing(slices.DeleteFunc(c.allBut(gone), func(id pool.ID) bool { return id == 3 })...)
					c.mustWriteOff(3)
					c.wantTree(want, "after a second write-off")
				}
				c.touchEveryCatalog(n, "later")
			}
		}
	}
	togetherOrOne(t, tests)
}

// wantDoubt requires that the pool answers nothing about a tree, and says why.
func (c *client) wantDoubt(about tree) {
	c.t.Helper()
	if err := c.Pool.Pool.Doubt(); err == nil || !strings.Contains(err.Error(), "--lost") {
		c.t.Fatalf("the pool's doubt is: %v", err)
	}
	for _, dir := range []xref.Ref{catalog.Root, about["d2@2"].Ref} {
		if _, _, err := c.FS.Lookup(c.briefly(), dir, "no such name"); !errors.Is(err, pool.ErrCannotTell) || !isWait(err) {
			c.t.Fatalf("a lookup gets: %v", err)
		}
	}
	if _, err := c.FS.Create(c.briefly(), catalog.Root, "new", namespace.Spec{Kind: xref.File}); !isWait(err) {
		c.t.Fatalf("a create gets: %v", err)
	}
}

// leaveP1Behind makes changes that p1 misses, and returns the tree.
func (c *client) leaveP1Behind() tree {
	c.flush()
	c.Servers[0].Refuse(true)
	c.put("missed", small)
	c.put("d2@2/missed", small)
	c.settle()
	return c.tree()
}

func TestStaleSideAloneIsRefused(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, n := range []int{2, 3, 5} {
		tests[fmt.Sprint("of ", n)] = func(t *testing.T) {
			c := mirroredPool(t, n)
			current := c.leaveP1Behind()
			c.reopenSeeing(1)
			c.wantDoubt(current)
			if n > 2 { // one write-off says nothing of the others
				_, err := c.writeOff(2)
				wantOneLine(t, err, "p2 is not written off yet", "p3")
				c.wantDoubt(current)
			}
			c.refuse(false)
			c.wantTree(current, "once the others are back")
			c.awaitCopies()
		}
	}
	togetherOrOne(t, tests)
}

func TestWrittenOffServersStayOut(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, n := range []int{2, 3} {
		tests[fmt.Sprint("of ", n)] = func(t *testing.T) {
			c := mirroredPool(t, n)
			c.leaveP1Behind()
			for range 3 { // each start takes their config further ahead
				c.reopenSeeing(c.allBut(1)...)
			}
			c.reopenSeeing(1)
			_, _ = c.writeOff(2) // files that were only there are lost
			if n == 3 {
				_, _ = c.writeOff(3)
			}
			if len(c.Pool.Pool.Partitions()) != 1 || !c.Pool.Pool.MayHaveGoneBack() {
				t.Fatalf("the members are %+v", c.Pool.Pool.Config().Members)
			}
			c.Damaged = n == 3
			c.put("since", large)

			untouched := c.Servers[1].Disk.Fingerprint()
			c.reopenSeeing(c.allBut(0)...)
			if c.read(c.stat("since")) != string(noise(large)) || len(c.Pool.Pool.Partitions()) != 1 {
				t.Errorf("the members are %+v", c.Pool.Pool.Config().Members)
			}
			_, err := c.Pool.Pool.Add(c.ctx, c.Servers[1].URL(), pool.Traits{})
			wantOneLine(t, err, "written off")
			if c.Servers[1].Disk.Fingerprint() != untouched {
				t.Error("the server that was written off was written to")
			}
		}
	}
	togetherOrOne(t, tests)
}

func TestWriteOffListsFilesWithNoOtherCopy(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	job, err := c.mover().PlanLayout(c.ctx, mover.LayoutRequest{Path: poolPath(oldFile), Copies: new(1)})
	c.must(err)
	_, err = c.mover().Convert(c.ctx, job, nil)
	c.must(err)
	c.Servers[1].Refuse(true)
	summary, err := c.writeOff(2)
	if err == nil || len(summary.Failures) != 1 || summary.Failures[0].Path != poolPath(oldFile) {
		t.Errorf("the write-off says %+v, %v", summary, err)
	}
	c.remove(oldFile)
	for at, o := range c.tree() {
		if o.Kind == xref.File && (len(c.stat(at).Layout) != 2 || c.stat(at).Layout.On(2) || c.stat(at).Wanting()) {
			t.Errorf("%s lies at %+v", at, c.stat(at).Layout)
		}
	}
}

func TestBothMirrorsOfACatalogCanBeWrittenOff(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 5)
	c.Damaged = true
	dead := c.mirrorsOf(3)
	c.reopenSeeing(slices.DeleteFunc(c.allBut(0), func(id pool.ID) bool { return slices.Contains(dead, id) })...)
	for _, id := range dead {
		c.must(c.Pool.Pool.WriteOff(c.ctx, id))
	}
	if !c.Pool.Pool.Config().WrittenOff(3) {
		t.Errorf("the catalog lies on %v", c.mirrorsOf(3))
	}
	c.put("later", large)
}

// onWritesTo applies an action to the writes of the files whose path contains a text.
func onWritesTo(text string, a faultproxy.Action) faultproxy.Hook {
	return func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcWrite) && strings.Contains(call.Path, text) {
			return a
		}
		return faultproxy.Action{}
	}
}

var ioError = faultproxy.Action{Status: nfs3.ErrIO}

// Two gateways each leave a config on one label. A third acts on the older, so the newer must never win.
func TestHalfWrittenConfigsDoNotReviveAMirror(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	dropped, kept := c.mirrorsOf(3)[0], c.mirrorsOf(3)[1]
	for _, part := range c.Pool.Pool.Partitions() {
		c.setRole(part.Name(), pool.Closed) // so that no later change covers it up
	}
	labelsOnlyOn := func(id pool.ID) {
		for i, s := range c.Servers {
			if s.SetHook(nil); id != 0 && pool.ID(i+1) != id {
				s.SetHook(onWritesTo("label", ioError))
			}
		}
	}
	other := 6 - dropped - kept
	keeper := c.mirrorsOf(pool.RootCatalog)[0]
	labelsOnlyOn(keeper)
	if c.Pool.Pool.Host(3).Distrust(c.ctx, dropped, errors.New("a test says so")) == nil {
		t.Fatal("one label of three was enough")
	}
	c.Crash()
	labelsOnlyOn(dropped)
	c.reopenSeeing(c.allBut(keeper)...)
	for range 3 {
		if c.Pool.Pool.Update(c.ctx, func(*pool.Config) error { return nil }) == nil {
			t.Fatal("one label of three was enough")
		}
	}
	c.Crash()
	labelsOnlyOn(0)
	c.reopenSeeing(kept, other)
	c.make("d3@3/acknowledged", namespace.Spec{Kind: xref.Symlink, Target: "here"})
	c.reopenSeeing(1, 2, 3)
	if slices.Contains(c.mirrorsOf(3), dropped) {
		t.Errorf("the mirror on p%d passes for current", dropped)
	}
	c.stat("d3@3/acknowledged")
}

// Of two servers, one takes a label that says that it is the only keeper, and dies before it answers.
func TestUnansweredLabelIsNotBypassed(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 2)
	died := make(chan struct{}, 1)
	c.Servers[0].SetHook(onWritesTo("label.a", faultproxy.Action{After: func() { c.Servers[0].Refuse(true); died <- struct{}{} }}))
	c.Servers[1].Refuse(true)
	<-died
	c.Servers[0].SetHook(nil)
	c.Servers[1].Refuse(false)
	first, second := c.member("p1"), c.member("p2")
	testpool.Eventually(t, "only p2 answers", func() bool { return first.Gone() && second.Up() })
	if err := c.Pool.Pool.Host(pool.RootCatalog).Distrust(c.ctx, 1, pool.ErrDown); !errors.Is(err, pool.ErrCannotTell) {
		t.Errorf("going on with p2 alone: %v", err)
	}
	c.Servers[0].Refuse(false)
	c.put("later", large)
	c.awaitCopies()
}

// A server whose heartbeat goes on may still take no metadata.
func TestMirrorOnAFailingDiskIsReplaced(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for name, fault := range map[string]faultproxy.Action{"errors": ioError, "no answer": {DropReply: true}} {
		tests[name] = func(t *testing.T) {
			c := mirroredPool(t, 3)
			c.Servers[0].SetHook(faultproxy.Chain(onWritesTo("catalogs/1/", fault), onWritesTo("label", fault)))
			c.create("meanwhile")
			if slices.Contains(c.mirrorsOf(pool.RootCatalog), 1) {
				t.Error("the failing mirror passes for current")
			}
			testpool.Eventually(t, "the root has two other mirrors", func() bool { return len(c.mirrorsOf(pool.RootCatalog)) == 2 })
			c.Servers[0].SetHook(nil)
			c.reopenSeeing(1, 2, 3)
			c.stat("meanwhile")
			c.awaitCopies()
		}
	}
	togetherOrOne(t, tests)
}

func TestMirrorLeavesAFullServer(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	c.awaitReserves()
	disk := c.Servers[0].Disk
	disk.SetCapacity(smallDisk)
	c.crowdOut(1)
	testpool.Eventually(t, "the root has left p1", func() bool {
		on := c.mirrorsOf(pool.RootCatalog)
		return len(on) == 2 && !slices.Contains(on, 1)
	})
	c.put("d1@1/new", large)
	c.checkpoint()
	c.must(disk.Remove(crowd))
	testpool.Eventually(t, "the root is home again", func() bool { return c.mirrorsOf(pool.RootCatalog)[0] == 1 })
	c.awaitCopies()
}

func TestLoweringCopiesEndsTheNeedForAQuorum(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	want := c.tree()
	c.keepCopies(1)
	testpool.Eventually(t, "the config needs no quorum, and the mirrors are removed", func() bool {
		for i, s := range c.Servers {
			for id := range len(c.Servers) {
				if files, _ := s.Disk.ReadDir(pool.CatalogDir(xref.CatalogID(id + 1))); (len(files) > 0) != (id == i) {
					return false
				}
			}
		}
		return !c.Pool.Pool.Config().Quorum
	})
	c.reopenSeeing(1)
	c.stat("d1@1/file@1")
	c.refuse(false)
	c.wantTree(want, "with one copy")
}

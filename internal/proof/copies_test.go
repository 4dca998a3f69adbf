package proof

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// onData applies an action to some calls on backend files.
func onData(a faultproxy.Action, procedures ...uint32) faultproxy.Hook {
	return func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(procedures...) && strings.HasPrefix(call.Path, layout.DataDir) {
			return a
		}
		return faultproxy.Action{}
	}
}

// readsOf counts the READs of backend files at a server from now on.
func (c *client) readsOf(id pool.ID) *atomic.Int32 {
	n := new(atomic.Int32)
	c.Servers[id-1].SetHook(onData(faultproxy.Action{Before: func() { n.Add(1) }}, nfs3.ProcRead))
	return n
}

func (c *client) wantState(at string, id pool.ID, want layout.State) {
	c.t.Helper()
	if got := c.pieceOn(at, id).State; got != want {
		c.t.Fatalf("the copy on p%d is %v, want %v", id, got, want)
	}
}

func TestStableMeansOnEveryCopy(t *testing.T) {
	inEveryForm(t, func(t *testing.T, f form) {
		c := withForm(t, 3, f)
		c.Servers[2].SetHook(faultproxy.WeakCommits())
		c.write(laid, small, wide+1)
		want := overlaid(noise(wide), small, wide+1)
		c.wantDurable(laid, want)
		c.writeAndCommit(laid, 5, wide+2)
		c.wantDurable(laid, overlaid(want, 5, wide+2))

		// A small file may not hide in a catalog that has fewer copies.
		if c.put("d@1/small", small); f.copies > 1 {
			c.wantDurable("d@1/small", noise(small))
		}
	})
}

func TestOverlappingWritesReachCopiesInOneOrder(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	ref := c.stat(laid).Ref
	var writers sync.WaitGroup
	for i := range 8 {
		writers.Go(func() {
			for j := range 20 {
				if _, _, err := c.FS.Write(c.root(), ref, uint64(j*small), noise(2*small+i), nfs3.Unstable); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	c.settle()
	c.wantDurable(laid, []byte(c.read(c.stat(laid))))
}

func TestReadsPreferTheNearCopyAndThenTheIdleOne(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	ref := c.stat(laid).Ref
	read := func(site string) {
		req := c.root()
		req.Site = site
		data, err := c.FS.Read(req, ref, 0, small)
		if data.Owner.Release(); err != nil {
			t.Error(err)
		}
	}
	sites := map[pool.ID]string{2: "north", 3: "south"}
	for id, site := range sites {
		c.setTraits(fmt.Sprint("p", id), pool.Traits{Labels: map[string]string{"site": site}})
	}
	for id, site := range sites {
		near, far := c.readsOf(id), c.readsOf(5-id)
		if read(site); near.Load() != 1 || far.Load() != 0 {
			t.Errorf("a reader in the %s made %d calls there, and %d elsewhere", site, near.Load(), far.Load())
		}
	}
	for busy, site := range sites {
		release, idle := make(chan struct{}), c.readsOf(5-busy)
		c.Servers[busy-1].SetHook(onData(faultproxy.Action{Before: func() { <-release }}, nfs3.ProcRead))
		var stuck sync.WaitGroup
		for range 16 {
			stuck.Go(func() { read(site) })
		}
		testpool.Eventually(t, "one is the busier", func() bool {
			return c.member(fmt.Sprint("p", busy)).Load() > c.member(fmt.Sprint("p", 5-busy)).Load()+4
		})
		stuck.Go(func() { read("") })
		testpool.Eventually(t, "the idle copy is read", func() bool { return idle.Load() == 1 })
		close(release)
		stuck.Wait()
	}
}

func TestCopiesAvoidASharedZone(t *testing.T) {
	c := newClient(t, testpool.Servers(t, 4))
	c.open()
	for i, zone := range []string{"a", "a", "a", "b"} {
		c.setTraits(fmt.Sprint("p", i+1), pool.Traits{Labels: map[string]string{"zone": zone}})
	}
	c.wantSecondCopiesOn("p4")
}

func TestCopiesAvoidASharedHost(t *testing.T) {
	c := newClient(t, testpool.Servers(t, 4))
	// Loopback addresses are all one host, and this other way to the same server is not.
	c.Options.Pool.URLs[3] = strings.Replace(c.Options.Pool.URLs[3], "127.0.0.1", "0.0.0.0", 1)
	if c.open(); c.member("p4").Host() == c.member("p1").Host() {
		t.Fatal("the servers are all on one host")
	}
	c.wantSecondCopiesOn("p4")
}

func (c *client) wantSecondCopiesOn(name string) {
	c.mkdir("d")
	c.lay("d", mover.LayoutRequest{Copies: new(2)})
	for i := range 12 {
		at := fmt.Sprintf("d/%d@%d", i, 1+i%3)
		c.create(at)
		c.wantBytesOn(at, fmt.Sprintf("p%d,%s", 1+i%3, name))
	}
}

// These wait until a server is given up.
func TestCopiesOutliveAServer(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){
		"stale copy": testStaleCopy, "last copy": testLastCopyIsDown, "stripe": testColumnIsDown, "written off": testWrittenOffInMidWrite,
		"unsure copy": testUnsureCopyStandsIn,
	}
	for name, outage := range outages {
		tests["read, "+name] = func(t *testing.T) {
			c := withForm(t, 3, copiesForm)
			restore := outage(t, c.Servers[c.stat(laid).Layout[0].Partition-1])
			c.wantContent(laid, noise(wide))
			if restore(); c.stat(laid).Wanting() {
				t.Errorf("a copy that missed nothing is to be repaired: %+v", c.stat(laid).Layout)
			}
		}
	}
	together(t, tests)
}

func testStaleCopy(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	ref := c.stat(laid).Ref
	c.Servers[1].Refuse(true)
	c.write(laid, 0, wide+1)

	// Everything loses power at the acknowledgement, and only the stale copy returns.
	c.blackout()
	c.Servers[2].Refuse(true)
	reads := c.readsOf(2)
	c.Options.IndexDir = t.TempDir()
	c.Open()
	for _, r := range []func() error{
		func() error { _, err := c.FS.Read(c.root(), ref, 0, small); return err },
		func() error { _, _, err := c.FS.Write(c.root(), ref, 0, noise(1), nfs3.FileSync); return err },
	} {
		if err := r(); !isWait(err) {
			t.Fatalf("with only a stale copy, a client is told: %v", err)
		}
	}
	if wanting := c.Catalogs.All()[0].Stats().Usage[2].Wanting; wanting != 1 || reads.Load() > 0 {
		t.Fatalf("%d copies are counted as short, and the stale one was read %d times", wanting, reads.Load())
	}
	c.Servers[2].Refuse(false)
	c.AwaitUp()
	c.wantContent(laid, noise(wide+1))
	c.wantSound(laid, 2)
	c.wantState(laid, 2, layout.Current)
}

func testUnsureCopyStandsIn(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	r := c.stat(laid)
	thinned := r.CloneLayout()
	thinned.Layout = r.Layout.Thinned()
	c.must(c.Catalogs.All()[0].Update(&c.root().Op, func(tx *catalog.Txn) error { tx.Put(r, thinned); return nil }))
	current, unsure := r.Layout[0].Partition, r.Layout[1].Partition
	for _, id := range []pool.ID{current, unsure} {
		c.Servers[id-1].Refuse(true)
		c.awaitUnfit(id)
	}
	if _, err := c.FS.Read(c.root(), r.Ref, 0, small); !isWait(err) {
		t.Errorf("with both copies down, a read gives: %v", err)
	}
	c.wantState(laid, unsure, layout.Unsure)

	c.Servers[unsure-1].Refuse(false)
	testpool.Eventually(t, "the unsure copy answers", c.member(fmt.Sprint("p", unsure)).Up)
	c.wantContent(laid, noise(wide))
	c.wantState(laid, unsure, layout.Current)
	c.Servers[current-1].Refuse(false)
	c.wantSound(laid, 2)
}

func testLastCopyIsDown(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	first := c.stat(laid).Layout[0].Partition
	c.Servers[first-1].Refuse(true)
	c.awaitUnfit(first)
	other := fmt.Sprint("p", 5-first)
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{other}}, content.ErrLastCopy.Error())
	c.lay(laid, mover.LayoutRequest{Copies: new(1)})
	c.wantBytesOn(laid, other)
	c.Servers[first-1].Refuse(false)
}

func testColumnIsDown(t *testing.T) {
	c := withForm(t, 3, stripeForm)
	r := c.stat(laid)
	down := c.Servers[r.Layout[1].Partition-1]
	down.Refuse(true)
	_, readErr := c.FS.Read(c.root(), r.Ref, 0, wide)
	_, _, writeErr := c.FS.Write(c.root(), r.Ref, unit, noise(wide)[unit:], nfs3.FileSync)
	if !isWait(readErr) || !isWait(writeErr) {
		t.Errorf("with a column down, a read gives %v, and a write %v", readErr, writeErr)
	}
	c.write(laid, 0, small)
	down.Refuse(false)
	c.AwaitUp()
	c.wantContent(laid, overlaid(noise(wide), 0, small))
}

// A record does not yet say that the backend file of a new file was made.
func testWrittenOffInMidWrite(t *testing.T) {
	c := withForm(t, 3, plainForm)
	c.Damaged = true
	c.Servers[1].SetHook(onData(faultproxy.Action{Status: nfs3.ErrIO}, nfs3.ProcCommit))
	c.put("d@1/new", wide)
	ref := c.stat("d@1/new").Ref
	c.Servers[1].Refuse(true)
	c.awaitUnfit(2)
	// What becomes of its catalog does not matter here.
	c.must(c.Pool.Pool.Update(c.ctx, func(config *pool.Config) error {
		config.Member(2).Role = pool.Retired
		delete(config.Catalogs, config.CatalogOn(2))
		return nil
	}))
	for _, when := range []string{"before", "after"} {
		if data, err := c.FS.Read(c.root(), ref, 0, small); !errors.Is(err, syscall.EIO) {
			t.Errorf("%s settling, lost bytes read as %.9q: %v", when, data.Bytes, err)
		}
		_, err := c.Content.Settle(&c.root().Op, ref)
		c.must(err)
	}
}

func TestBrokenCopyIsGivenUp(t *testing.T) {
	for name, damage := range map[string]func(*client, layout.Piece){
		"missing": func(c *client, p layout.Piece) { c.tamper(p, vanish) },
		"short":   func(c *client, p layout.Piece) { c.tamper(p, cutTo(small)) },
		"failing": func(c *client, p layout.Piece) {
			c.Servers[p.Partition-1].SetHook(onData(faultproxy.Action{Status: nfs3.ErrIO}, nfs3.ProcRead))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := withForm(t, 3, copiesForm)
			c.setTraits("p2", pool.Traits{Labels: map[string]string{"site": "here"}})
			damage(c, c.pieceOn(laid, 2))
			data, err := c.Content.Read(&c.root().Op, c.stat(laid), 0, wide, "here")
			if c.must(err); string(data.Bytes) != string(noise(wide)) {
				t.Error("the read has the wrong bytes")
			}
			data.Owner.Release()
			c.wantState(laid, 2, layout.Stale)
			c.Servers[1].SetHook(nil)
			c.wantSound(laid, 2)
		})
	}
}

func TestCopyThatGoesStaleBeforeItIsSettledIsNoDamage(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	c.Servers[1].SetHook(onData(faultproxy.Action{Status: nfs3.ErrIO}, nfs3.ProcCommit))
	c.create("d@1/new")
	c.writeAndCommit("d@1/new", 0, wide)
	c.settle()
	c.wantState("d@1/new", 2, layout.Stale)
	c.Check()
}

// entangled has two copies spill at different places, and lists first the two pieces that overlap.
func entangled(c *client) {
	c.split(laid, 0, 2*seam, 1)
	c.split(laid, 1, seam, 4)
	_, err := c.Content.Reshape(c.ctx, c.stat(laid).Ref, func(r *catalog.Record) (layout.Layout, error) {
		return layout.Layout{r.Layout[0], r.Layout[3], r.Layout[1], r.Layout[2]}, nil
	}, nil)
	c.must(err)
}

func TestCopiesAreMadeEqualAfterHalfAWrite(t *testing.T) {
	for name, arrange := range map[string]func(*client){"whole": func(*client) {}, "spilt": entangled} {
		for missed := range 4 {
			t.Run(fmt.Sprintf("%s, p%d misses it", name, missed+1), func(t *testing.T) {
				c := withForm(t, 4, copiesForm)
				arrange(c)
				c.write(laid, 0, 1)
				r := c.stat(laid)
				c.Crash()
				for _, p := range r.Layout.Only(func(p layout.Piece) bool { return int(p.Partition) != missed+1 }) {
					f, err := c.diskOf(p).OpenFile(p.File(r.Ref), os.O_RDWR, 0)
					c.must(err)
					for run := range p.Runs(layout.Range{From: 1, To: wide + small}) {
						_, err = f.(io.WriterAt).WriteAt(noise(wide + small)[run.From:run.To], int64(run.From))
						c.must(err)
					}
					c.must(f.Close())
				}
				c.open()
				seen := []byte(c.read(c.stat(laid)))
				c.wantSound(laid, 2)
				c.wantContent(laid, seen)
			})
		}
	}
}

func TestCopiesAreMadeEqualAfterOneLostUnstableWrites(t *testing.T) {
	for loser := range 2 {
		c := withForm(t, 3, copiesForm)
		ref := c.stat(laid).Ref
		c.Servers[1+loser].Disk.FreezeSyncs() // or the write could be settled first
		_, written, err := c.FS.Write(c.root(), ref, small, noise(wide+1), nfs3.Unstable)
		c.must(err)
		c.Servers[1+loser].PowerCut(crashfs.LoseAll, 0)
		_, committed, err := c.FS.Commit(c.root(), ref)
		if c.must(err); committed == written {
			t.Error("the client is not told to write again")
		}
		c.wantSound(laid, 2) // though it does not
	}
}

func (c *client) wantRefused(at string, req mover.LayoutRequest, reason string) {
	c.t.Helper()
	before := c.stat(at)
	if err := c.tryLay(at, req); err == nil || !strings.Contains(err.Error(), reason) {
		c.t.Errorf("want a refusal with %q, got: %v", reason, err)
	}
	if after := c.stat(at); !after.Layout.Equal(before.Layout) || after.Shape != before.Shape {
		c.t.Errorf("a refusal (%s) left %+v", reason, after)
	}
}

func TestAddAndDropCopies(t *testing.T) {
	c := withForm(t, 3, plainForm)
	lastCopy, middle := content.ErrLastCopy.Error(), &layout.Range{From: small, To: seam}
	step := func(req mover.LayoutRequest, on string, copies int) {
		t.Helper()
		c.lay(laid, req)
		c.wantBytesOn(laid, on)
		c.write(laid, 0, wide+len(on))
		c.wantSound(laid, copies)
	}
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p2"}}, lastCopy)
	step(mover.LayoutRequest{Add: []string{"p3"}, Range: middle}, "p2,p3", 1)
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p2"}}, lastCopy)
	step(mover.LayoutRequest{Copies: new(3), Range: middle}, "p2,p3,p1", 1)
	step(mover.LayoutRequest{Drop: []string{"p1"}}, "p2,p3", 1)
	step(mover.LayoutRequest{Drop: []string{"p2"}, Range: middle}, "p2,p3", 1)
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p3"}}, lastCopy)
	step(mover.LayoutRequest{Add: []string{"p3"}}, "p2,p3", 1)
	step(mover.LayoutRequest{Add: []string{"p1"}}, "p2,p3,p1", 2) // p2 keeps what it has
	step(mover.LayoutRequest{Drop: []string{"p2"}}, "p3,p1", 2)

	c.must(c.Content.GiveUp(&c.root().Op, c.stat(laid).Ref, c.pieceOn(laid, 1).Same))
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p3"}}, lastCopy)
	c.wantSound(laid, 2)
	for _, damage := range []func([]byte) []byte{cutTo(small), vanish} { // which the record does not know of
		c.tamper(c.pieceOn(laid, 1), damage)
		c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p3"}}, lastCopy)
	}
	step(mover.LayoutRequest{Drop: []string{"p1"}}, "p3", 1)
}

func TestBadLayoutsChangeNothing(t *testing.T) {
	c := withForm(t, 3, copiesForm)
	c.setTraits("p1", pool.Traits{Capacity: new(uint64(1))})
	stripe := func(size uint64, width int) *mover.Stripe { return &mover.Stripe{Size: size, Width: width} }
	for _, at := range []string{".", "d@1", laid} {
		for reason, req := range map[string]mover.LayoutRequest{
			"4 copies need":      {Copies: new(4)},
			"from 1 to 8":        {Copies: new(0)},
			"2 copies need":      {Copies: new(2), On: &[]string{"p2"}},
			"a stripe's size is": {Stripe: stripe(0, 2)},
			"cannot be 0":        {Stripe: stripe(0, 0)},
			"from 1 to 64":       {Stripe: stripe(unit, 0)},
			"of width 4":         {Stripe: stripe(unit, 4)},
			"nowhere":            {On: &[]string{"p2", "nowhere"}},
			"named twice":        {On: &[]string{"p2", "p2"}},
			"ends after":         {Copies: new(2), Range: &layout.Range{From: 5, To: 5}},
			"both get":           {Add: []string{"p1"}, Drop: []string{"p1"}},
			"nothing is to be":   {},
		} {
			c.wantRefused(at, req, reason)
		}
	}
	c.wantRefused("d@1", mover.LayoutRequest{Add: []string{"p1"}}, "hands on no")
	c.wantRefused(laid, mover.LayoutRequest{Drop: []string{"p1"}}, "no such copy")
	c.wantRefused(laid, mover.LayoutRequest{Add: []string{"p1"}}, "p1 has no room")
	if copies := c.Pool.Pool.Config().Copies; copies > 1 {
		t.Errorf("the pool has %d copies now", copies)
	}
}

func TestWhoChoosesTheLayout(t *testing.T) {
	c := newClient(t, snugServers(t, 3))
	c.open()
	c.setPolicy(".", `return layout(partitions[0], copies=2, stripe=131072, width=3) if file.name.endswith(".big") else partitions[0]`)
	c.mkdir("set")
	c.mkdir("set/old")
	c.put("set/old/file", wide)
	c.lay("set", mover.LayoutRequest{Copies: new(3)})
	c.mkdir("set/new")
	check := func(at string, copies, width int) {
		t.Helper()
		if l := c.stat(at).Layout; l.Stripe().Width != width {
			t.Errorf("%s has %+v", at, l)
		}
		c.wantContent(at, noise(wide))
		c.wantSound(at, copies)
	}
	for at, want := range map[string][2]int{"a": {1, 0}, "a.big": {2, 3}, "set/a.big": {3, 3}, "set/new/a": {3, 0}, "set/old/a": {1, 0}} {
		c.put(at, wide)
		check(at, want[0], want[1])
	}
	c.lay("set", mover.LayoutRequest{Copies: new(2), Stripe: &mover.Stripe{Size: unit, Width: 2}, Recursive: true})
	c.put("set/old/b", wide)
	for _, at := range []string{"set/old/file", "set/a.big", "set/old/b"} {
		check(at, 2, 2)
	}
}

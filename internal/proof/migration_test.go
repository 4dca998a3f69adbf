package proof

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// roomy is populated, on disks with room for files of several chunks and their copies.
func roomy(t *testing.T, partitions int) *client {
	c := newClient(t, testpool.Servers(t, partitions))
	c.open()
	c.populate()
	return c
}

// migrations each try to take every file off p1, in a pool of two.
var migrations = map[string]func(*client, jobs.Report){
	"move":      func(c *client, report jobs.Report) { c.must(c.tryMove(c.ctx, ".", "p2", report)) },
	"drain":     func(c *client, report jobs.Report) { c.must(c.tryDrain(c.ctx, "p1", report)) },
	"rebalance": func(c *client, report jobs.Report) { c.setPolicy(".", `return "p2"`); c.rebalance(true, report) },
}

// withoutSettings is the tree alone.
func (t tree) withoutSettings() tree { delete(t, "(settings)"); return t }

func TestMigrationKeepsIdentityTimesAndHoles(t *testing.T) {
	t.Parallel()
	for name, migrate := range migrations {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := roomy(t, 2)
			c.put("sparse@1", large)
			c.write("sparse@1", 3*mebibyte, large)
			c.truncate("sparse@1", 5*mebibyte)
			c.link("sparse@1", "d2@2/second")
			c.create("empty@1")
			c.settle()
			c.put("inline@1", small)
			want, times := c.tree().withoutSettings(), map[string][3]catalog.Time{}
			timesOf := func(at string) [3]catalog.Time { r := c.stat(at); return [3]catalog.Time{r.Atime, r.Mtime, r.Ctime} }
			for at := range want {
				times[at] = timesOf(at)
			}
			used := c.stat("sparse@1").Used

			migrate(c, nil)
			c.blackout()
			c.open()
			if diff := want.diff(c.tree().withoutSettings()); diff != "" || c.filesOn("p1") != 0 {
				t.Errorf("%d files are left, and the changes are:%s", c.filesOn("p1"), diff)
			}
			for at := range want {
				if timesOf(at) != times[at] {
					t.Errorf("the times of %s went from %v to %v", at, times[at], timesOf(at))
				}
			}
			if now := c.stat("sparse@1").Used; now > used || used > mebibyte {
				t.Errorf("the sparse file took %d bytes, and takes %d", used, now)
			}
		})
	}
}

func TestChangesInTheMiddleOfACopy(t *testing.T) {
	t.Parallel()
	const at, size = "d2@2/dir@2/big@1", 3 * mebibyte
	changes := map[string]func(*client){
		"overwrite behind and ahead": inOrder(writing(at, 0, large), writing(at, size-large, large)),
		"append":                     writing(at, size+small, large),
		"truncate and grow":          inOrder(truncating(at, small), truncating(at, size)),
		"empty and write":            inOrder(truncating(at, 0), writing(at, 10, large)),
		"rename":                     renaming(at, "d1@1/renamed"),
		"remove":                     removing(at),
		"remove its directory":       inOrder(removing(at), func(c *client) { c.rmdir("d2@2/dir@2") }),
		"target loses power":         func(c *client) { c.Servers[1].PowerCut(crashfs.LoseAll, 0) },
		"source loses power":         func(c *client) { c.Servers[0].PowerCut(crashfs.LoseAll, 0) },
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := roomy(t, 2)
			c.moveAllTo("p2")
			c.put(at, size)
			var want tree
			err := c.tryMove(c.ctx, ".", "p2", when(past(2*mebibyte), func() { change(c); want = c.tree() }))
			c.must(err)
			c.blackout()
			c.open()
			if c.wantTree(want, "after the move"); c.filesOn("p1") != 0 {
				t.Error("the file did not move")
			}
		})
	}
}

// scribble changes a file at random until stop is closed, and checks it after every change.
func (c *client) scribble(ref xref.Ref, seed uint64, stop <-chan struct{}) (want []byte, err error) {
	random, want := rand.New(rand.NewPCG(seed, 0)), noise(mebibyte+large)
	names := [2]namespace.Name{{Dir: catalog.Root, Name: fmt.Sprint(seed, "@1")}, {Dir: c.stat("d2@2").Ref, Name: fmt.Sprint(seed)}}
	resize := func(n int) { want = append(want, make([]byte, max(n-len(want), 0))...)[:n] }
	for {
		off, n := random.IntN(mebibyte+large), 1+random.IntN(large)
		switch choice := random.IntN(40); choice {
		case 0:
			resize(off)
			_, err = c.FS.SetAttr(c.root(), ref, namespace.Attrs{Set: namespace.Size, Size: uint64(off)})
		case 1, 2:
			_, _, err = c.FS.Rename(c.root(), names[0], names[1])
			names[0], names[1] = names[1], names[0]
		default:
			resize(max(len(want), off+n))
			copy(want[off:], noise(n))
			_, _, err = c.FS.Write(c.root(), ref, uint64(off), noise(n), []nfs3.Stability{nfs3.Unstable, nfs3.FileSync}[choice%2])
		}
		if err != nil {
			return nil, err
		}
		from := random.IntN(len(want) + 1)
		got, err := c.FS.Read(c.root(), ref, uint64(from), large)
		if err != nil {
			return nil, err
		}
		same := bytes.Equal(got.Bytes, want[from:min(from+large, len(want))])
		if got.Owner.Release(); !same {
			return nil, fmt.Errorf("wrong bytes at %d", from)
		}
		select {
		case <-stop:
			_, _, err = c.FS.Commit(c.root(), ref)
			return want, err
		case <-time.After(4 * time.Millisecond):
		}
	}
}

func TestNoWriteIsLostToAMigration(t *testing.T) {
	t.Parallel()
	for name, migrate := range migrations {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := roomy(t, 2)
			var writers sync.WaitGroup
			stop, refs, want := make(chan struct{}), make([]xref.Ref, 3), make([][]byte, 3)
			for i := range refs {
				c.put(fmt.Sprint(i, "@1"), mebibyte+large)
				refs[i] = c.stat(fmt.Sprint(i, "@1")).Ref
				writers.Go(func() {
					var err error
					if want[i], err = c.scribble(refs[i], uint64(i), stop); err != nil {
						t.Error(err)
					}
				})
			}
			survive(func() {
				for range 3 {
					c.moveAllTo("p2")
					c.moveAllTo("p1")
				}
				migrate(c, nil)
			})
			close(stop)
			writers.Wait()
			c.blackout()
			c.open()
			for i, ref := range refs {
				r, err := c.Content.Settle(&c.root().Op, ref)
				if c.must(err); c.read(r) != string(want[i]) {
					t.Errorf("file %d has other bytes than were written", i)
				}
			}
		})
	}
}

func TestRateHoldsAMoveBackAndCancelUndoesIt(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	c.put("big@1", 3*mebibyte)
	c.settle()
	want, used := c.tree(), c.member("p2").Used()
	// At this rate the first mebibyte goes at once, and the second in half an hour.
	job, err := c.mover().PlanMove(c.ctx, mover.MoveRequest{Path: poolPath("big@1"), To: "p2", Rate: 500})
	c.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var last jobs.Progress
	begun := when(past(0), func() { time.AfterFunc(200*time.Millisecond, cancel) })
	_, err = c.mover().Move(ctx, job, func(p jobs.Progress) { last = p; begun(p) })
	if !errors.Is(err, context.Canceled) || last.Done != mebibyte || last.Total != 3*mebibyte {
		t.Fatalf("it ended at %+v: %v", last, err)
	}
	testpool.Eventually(t, "the half copy is dropped", func() bool { return c.bytesOn("big@1") == "p1" })
	if c.wantTree(want, "after the cancel"); c.member("p2").Used() != used {
		t.Errorf("p2 had %d bytes, and has %d", used, c.member("p2").Used())
	}
}

func TestMoveRefusals(t *testing.T) {
	t.Parallel()
	c := roomy(t, 3)
	c.make("link", namespace.Spec{Kind: xref.Symlink, Target: "x"})
	c.put("big@1", mebibyte)
	c.settle()
	c.setRole("p3", pool.Closed)
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(mebibyte / 2))})
	for _, bad := range [][3]string{
		{"big@1", "p9", "p1, p2, p3"}, {"big@1", "p3", "--open"}, {"none", "p2", "/pool/none"}, {"link", "p2", "symlink"},
		{".", "p2", "/pool/big@1: p2 has no room"},
	} {
		err := c.tryMove(c.ctx, bad[0], bad[1], nil)
		wantOneLine(t, err, bad[2])
	}
	c.wantBytesOn("big@1", "p1")
	c.wantBytesOn("d1@1/file@1", "p2") // one file's failure does not stop the others
}

func TestRebalanceEvensOutFill(t *testing.T) {
	t.Parallel()
	c := roomy(t, 3)
	c.loadFirst(60)
	c.setPolicy(".", "weighted-free")
	c.setPolicy("d1@1", `return "p1"`)
	for name, capacity := range map[string]uint64{"p1": 8, "p2": 8, "p3": 16} {
		c.setTraits(name, pool.Traits{Capacity: new(capacity * mebibyte)})
	}
	want := c.tree()
	c.rebalance(false, nil)
	c.wantTree(want, "after the rebalance")
	for name, share := range map[string]int{"p1": 17, "p2": 17, "p3": 35} {
		if n := c.filesOn(name); n < share-2 || n > share+2 {
			t.Errorf("%s has %d files, want about %d", name, n, share)
		}
	}
	c.wantBytesOn("d1@1/file@1", "p1")
	if again := c.rebalance(false, nil); again.Files != 0 {
		t.Errorf("an even pool is rebalanced again: %+v", again)
	}
}

func TestRebalanceSparesAPartitionThatClosesMeanwhile(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	c.loadFirst(60)
	c.setPolicy(".", "weighted-free")
	if done := c.rebalance(false, when(past(0), func() { c.setRole("p2", pool.Closed) })); done.Files == 0 || done.Files > 8 {
		t.Errorf("more moved than the workers had begun, or none: %+v", done)
	}
}

func TestWritesGoOnWhileThePoolHasRoom(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(mebibyte))})
	c.create("growing@2")
	_, err := c.fill("growing@2", 3*mebibyte)
	if c.must(err); !bytes.Equal([]byte(c.read(c.stat("growing@2"))), bytes.Repeat(noise(128<<10), 24)) {
		t.Error("the file that outgrew its partition has wrong bytes")
	}
}

func TestDrainedPartitionCanBeSwitchedOff(t *testing.T) {
	t.Parallel()
	c := roomy(t, 3)
	c.setPolicy("d1@1", `return partitions[-1]`)
	want := c.tree()
	c.must(c.tryDrain(c.ctx, "p1", nil))
	c.wantBytesOn("d1@1/file@1", "p3") // as its policy says
	for _, pattern := range []string{"nfsq/data/*", "nfsq/catalogs/*", "nfsq/reserve/*"} {
		if left, _ := util.Glob(c.Servers[0].Disk, pattern); len(left) > 0 {
			t.Errorf("it still has %v", left)
		}
	}
	switchOff(c.Servers[0])
	c.wantTree(want, "without p1")
	c.put("d1@1/new", large)
	c.Options.Pool.URLs = testpool.URLs(c.Servers[2:])
	c.restartAfresh()
}

func TestDrainIsNotDoneWhileAFileIsLeft(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	c.settle()
	r := c.stat(oldFile)
	c.must(c.Servers[1].Disk.Remove(r.Layout[0].File(r.Ref)))
	c.Servers[1].Replace(c.Servers[1].Disk)
	c.Stop()
	c.open()
	wantOneLine(t, c.tryDrain(c.ctx, "p2", nil), "1 of the files", oldFile)
	if role := c.member("p2").Member().Role; role != pool.Draining {
		t.Fatalf("p2 is %q", role)
	}
	c.remove(oldFile)
	c.must(c.tryDrain(c.ctx, "p2", nil))
}

func TestDrainWaitsForACatalogThatIsDown(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 3))
	c.Options.Pool.Beat = quickBeat
	c.open()
	c.populate()
	c.Stop()
	c.Servers[2].Refuse(true)
	c.Open()
	ctx, cancel := context.WithTimeout(c.ctx, time.Second)
	defer cancel()
	if err := c.tryDrain(ctx, "p2", nil); err == nil || ctx.Err() == nil {
		t.Fatalf("p3's catalog has a file on p2, but the drain says: %v", err)
	}
	c.Servers[2].Refuse(false)
	c.AwaitUp()
	if c.must(c.tryDrain(c.ctx, "p2", nil)); c.filesOn("p2") != 0 {
		t.Error("files are left")
	}
}

func TestDrainIsCalledOffAtTheLastMoment(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	err := c.tryDrain(c.ctx, "p2", when(noting("removing"), func() {
		c.setRole("p2", pool.Active)
		c.put("late@2", large)
	}))
	wantOneLine(t, err, "not being drained")
	c.wantBytesOn("late@2", "p2")
	testpool.Eventually(t, "its catalog is back", func() bool { return slices.Equal(c.Pool.Pool.Config().Catalogs[2].On, []pool.ID{2}) })
	c.restartAfresh()
}

func TestDrainRefusals(t *testing.T) {
	t.Parallel()
	c := roomy(t, 2)
	c.settle()
	c.setTraits("p2", pool.Traits{Capacity: new(c.member("p2").Used() + large)})
	wantOneLine(t, c.tryDrain(c.ctx, "p1", nil), "have room for", "add a partition")
	c.setRole("p2", pool.Closed)
	wantOneLine(t, c.tryDrain(c.ctx, "p1", nil), "no other partition")
	defer outages["dead"](t, c.Servers[1])()
	testpool.Eventually(t, "p2 is down", func() bool { return !c.member("p2").Up() })
	wantOneLine(t, c.tryDrain(c.ctx, "p2", nil), "is down", "--lost")
	if role := c.member("p1").Member().Role; role != pool.Active {
		t.Errorf("p1 is %s", role)
	}
}

package proof

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"

	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

func TestHolesAndTruncatesReadAsZeros(t *testing.T) {
	inEveryForm(t, func(t *testing.T, f form) {
		c, want := withForm(t, 3, f), noise(wide)
		resize := func(size int) {
			c.truncate(laid, uint64(size))
			want = append(want, make([]byte, size)...)[:size]
		}
		for i, size := range []int{2*unit + 1, 2 * unit, seam - 1, unit - 1, 1, 0} {
			resize(size)
			switch i % 3 { // what comes between the two
			case 1:
				c.settle()
			case 2:
				c.blackout()
				c.open()
			}
			resize(wide)
			c.wantContent(laid, want)
			c.write(laid, 5*unit-1, 2) // past the end, in two columns
			c.wantContent(laid, overlaid(want, 5*unit-1, 2))
			c.wantSound(laid, f.copies)
			c.write(laid, 0, 5*unit+1)
			want = noise(5*unit + 1)
		}
	})
}

const (
	room  = 6 * mebibyte // for files, on each partition of a tight pool
	slice = 256 << 10
)

// limits are the ways in which a partition has only so much room.
var limits = map[string]func(*client, pool.ID){
	"full disk": func(c *client, id pool.ID) {
		c.Servers[id-1].Disk.SetCapacity(c.Servers[id-1].Disk.Used() + room + 2*mebibyte) // which is kept for metadata
	},
	"set capacity": func(c *client, id pool.ID) {
		c.setTraits(fmt.Sprint("p", id), pool.Traits{Capacity: new(uint64(room))})
	},
}

const grown = "d@1/grown"

// tightPool returns a pool of little room, with the empty file grown.
func tightPool(t *testing.T, partitions int, limit func(*client, pool.ID), req mover.LayoutRequest) *client {
	c := newClient(t, testpool.Servers(t, partitions))
	c.open()
	c.awaitReserves()
	c.mkdir("d@1")
	c.lay("d@1", req)
	for id := range pool.ID(partitions) {
		limit(c, id+1)
	}
	c.Pool.Pool.Measure(c.ctx)
	c.create(grown)
	return c
}

// scatter has some writers share out the slices of want, in an order.
func (c *client) scatter(at string, want []byte, order []int, writers int) {
	ref, queue := c.stat(at).Ref, make(chan int, len(order))
	for _, i := range order {
		queue <- i * slice
	}
	close(queue)
	var all sync.WaitGroup
	for range writers {
		all.Go(func() {
			for off := range queue {
				if _, _, err := c.FS.Write(c.root(), ref, uint64(off), want[off:off+slice], nfs3.Unstable); err != nil {
					c.t.Errorf("at %d: %v: %+v", off, err, c.stat(at).Layout)
					return
				}
			}
		})
	}
	all.Wait()
}

func ascending(n, step int) (order []int) {
	for i := 0; i < n; i += step {
		order = append(order, i)
	}
	return order
}

func TestFileOutgrowsEveryServer(t *testing.T) {
	const slices = 10 * mebibyte / slice
	one, shuffled := mover.LayoutRequest{Copies: new(1)}, rand.New(rand.NewPCG(1, 2)).Perm(slices)
	for name, test := range map[string]struct {
		req                 mover.LayoutRequest
		partitions, writers int
		order               []int
	}{
		"appends":      {one, 3, 1, ascending(slices, 1)},
		"out of order": {one, 4, 1, shuffled},
		"sparse":       {one, 3, 1, ascending(2*slices, 2)},
		"many writers": {one, 3, 8, ascending(slices, 1)},
		"copies":       {mover.LayoutRequest{Copies: new(2)}, 4, 4, ascending(slices, 1)},
		"stripe":       {mover.LayoutRequest{Copies: new(1), Stripe: &mover.Stripe{Size: unit, Width: 2}}, 4, 4, ascending(slices*3/2, 1)},
	} {
		for how, limit := range limits {
			t.Run(name+", "+how, func(t *testing.T) {
				c := tightPool(t, test.partitions, limit, test.req)
				var want []byte
				for _, i := range test.order {
					want = append(want, make([]byte, max((i+1)*slice-len(want), 0))...)
					copy(want[i*slice:], noise(slice + i)[:slice])
				}
				c.scatter(grown, want, test.order, test.writers)
				c.wantSound(grown, *test.req.Copies)
				c.wantContent(grown, want)
				for _, part := range c.Pool.Pool.Partitions() {
					if used := part.Used(); used > room+mebibyte*uint64(test.writers)/2 {
						t.Errorf("%s holds %d bytes", part.Name(), used)
					}
				}
			})
		}
	}
}

func TestNoSpaceOnlyWhenThePoolIsFull(t *testing.T) {
	for how, limit := range limits {
		t.Run(how, func(t *testing.T) {
			c := tightPool(t, 3, limit, mover.LayoutRequest{Copies: new(1)})
			for range 2 { // removing the file gives all the room back
				size, err := c.fill(grown, 4*room)
				if c.fits(err) || size < 3*(room-slice) {
					t.Fatalf("three partitions of %d bytes took %d: %+v", room, size, c.stat(grown).Layout)
				}
				c.wantContent(grown, []byte(strings.Repeat(string(noise(128<<10)), int(size>>17))))
				c.remove(grown)
				c.Content.Reclaim(c.ctx, false)
				c.create(grown)
			}
		})
	}
}

// A quota, or somebody else's files, may leave no room on a server that says it has some.
func TestSpillPastServersThatOnlyClaimToHaveRoom(t *testing.T) {
	c := withForm(t, 4, plainForm)
	quota := onData(faultproxy.Action{Status: nfs3.ErrDQuot}, nfs3.ProcWrite)
	c.lay("d@1", mover.LayoutRequest{On: &[]string{"p1", "p2", "p3"}})
	for _, s := range c.Servers[:3] {
		s.SetHook(quota)
	}
	want := noise(8 * slice)
	c.scatter(laid, want, ascending(8, 1), 8)
	c.wantContent(laid, want)

	c.Servers[3].SetHook(quota)
	if _, _, err := c.FS.Write(c.root(), c.stat(laid).Ref, uint64(len(want)), want[:slice], nfs3.FileSync); err != syscall.ENOSPC { //nolint:errorlint // see fits
		t.Errorf("with no room anywhere, a write gives: %v", err)
	}
	c.wantContent(laid, want)
}

func TestSpillOutlastsTheWriteThatBeganIt(t *testing.T) {
	c := withForm(t, 3, plainForm)
	c.lay("d@1", mover.LayoutRequest{On: &[]string{"p3"}})
	c.setTraits("p2", pool.Traits{Capacity: new(uint64(1))})
	release := make(chan struct{})
	c.Servers[2].SetHook(onData(faultproxy.Action{Before: func() { <-release }}, nfs3.ProcWrite))
	testpool.Eventually(t, "the spill is under way", func() bool {
		if _, _, err := c.FS.Write(c.briefly(), c.stat(laid).Ref, wide, noise(1), nfs3.FileSync); !isWait(err) {
			t.Errorf("the write gives: %v", err)
		}
		return c.stat(laid).Filling()
	})
	close(release)
	testpool.Eventually(t, "the spill is done", func() bool { return c.bytesOn(laid) == "p3" })
	c.wantContent(laid, noise(wide))
}

func TestDrainUnderEveryLayout(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){"larger than any server": testDrainOfAFileThatFitsNowhere}
	for _, f := range forms {
		tests[f.name] = func(t *testing.T) {
			c := withForm(t, 3, f)
			c.must(c.tryDrain(c.ctx, "p3", nil))
			c.Servers[2].Refuse(true)
			c.wantContent(laid, noise(wide))
			c.wantSound(laid, f.copies)
		}
	}
	together(t, tests)
}

func testDrainOfAFileThatFitsNowhere(t *testing.T) {
	c := tightPool(t, 4, limits["set capacity"], mover.LayoutRequest{On: &[]string{"p4"}})
	c.setTraits("p4", pool.Traits{Capacity: new(uint64(10 * mebibyte))})
	want := noise(11 * mebibyte)
	c.scatter(grown, want, ascending(len(want)/slice, 1), 1)
	c.must(c.tryDrain(c.ctx, "p4", nil))
	c.Servers[3].Refuse(true)
	c.wantContent(grown, want)
	if l := c.stat(grown).Layout; l.Has(func(p layout.Piece) bool { return c.member(fmt.Sprint("p", p.Partition)).Used() > room }) {
		t.Errorf("a partition holds too much: %+v", l)
	}
}

package proof

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// scarcity is a pool with little room.
type scarcity struct {
	disks      []int64  // MiB. Each has 6 of them taken by its reserve and by room for metadata.
	capacities []uint64 // MiB, as set by the operator
	shared     bool     // the first disk has two partitions
	poolCopies int
	dirCopies  int // within the allocation
}

func (s scarcity) open(t *testing.T) *client {
	c := newClient(t, testpool.Servers(t, max(len(s.disks), len(s.capacities))))
	for i, size := range s.disks {
		c.Servers[i].Disk.SetCapacity(size << 20)
	}
	if urls := &c.Options.Pool.URLs; s.shared {
		c.must(errors.Join(c.Servers[0].Disk.MkdirAll("a", 0o755), c.Servers[0].Disk.MkdirAll("b", 0o755)))
		*urls = append([]string{strings.Replace(c.Servers[0].URL(), "/?", "/a?", 1), strings.Replace(c.Servers[0].URL(), "/?", "/b?", 1)},
			testpool.URLs(c.Servers[1:])...)
	}
	c.open()
	for i, limit := range s.capacities {
		c.setTraits(fmt.Sprint("p", i+1), pool.Traits{Capacity: new(limit << 20)})
	}
	if s.poolCopies > 0 {
		c.copiesIn(".", s.poolCopies)
	}
	c.measureWithReserves()
	return c
}

func (c *client) measureWithReserves() {
	for _, part := range c.Pool.Pool.Partitions() {
		testpool.Eventually(c.t, "the reserve is whole", func() bool {
			attr, err := part.Client().Stat(c.ctx, "nfsq/reserve/3")
			return err == nil && attr.Size == 1<<20
		})
	}
	c.Pool.Pool.Measure(c.ctx)
}

func (c *client) copiesIn(at string, n int) {
	c.t.Helper()
	job, err := c.mover().PlanLayout(c.ctx, mover.LayoutRequest{Path: poolPath(at), Copies: &n})
	if err == nil {
		_, err = c.mover().Convert(c.ctx, job, nil)
	}
	c.must(err)
}

// besiege has writers outside every allocation take all that they can, and go on trying until stop.
// It returns once each has been refused.
func (c *client) besiege() (stop func()) { return c.besiegeIn(".") }

func (c *client) besiegeIn(at string) (stop func()) {
	ctx, cancel := context.WithCancel(c.ctx)
	dir := c.stat(at)
	var writers, refused sync.WaitGroup
	for i, size := range []int{1 << 20, 1 << 20, 256 << 10, 16 << 10} {
		refused.Add(1)
		writers.Go(func() {
			note := sync.OnceFunc(refused.Done)
			defer note()
			var file namespace.Created
			for data, n, off := noise(size), 0, uint64(0); ctx.Err() == nil; {
				var err error
				if file.Ref == 0 {
					n++
					file, err = c.FS.Create(c.root(), dir.Ref, fmt.Sprint("greedy", i, "-", dir.Entries, "-", n), namespace.Spec{Kind: xref.File})
				}
				if err == nil {
					_, _, err = c.FS.Write(c.root(), file.Ref, off, data, nfs3.Unstable)
				}
				switch {
				case err == error(syscall.ENOSPC): //nolint:errorlint // only a bare Errno reaches a client as such
					note()
					time.Sleep(5 * time.Millisecond)
				case err != nil:
					c.t.Errorf("a writer outside: %v", err)
					return
				case size <= 16<<10: // small files wait in their records, where no measurement sees them
					file.Ref = 0
				default:
					off += uint64(size)
				}
			}
		})
	}
	refused.Wait()
	stop = func() { cancel(); writers.Wait() }
	c.t.Cleanup(stop)
	return stop
}

// fillOutside takes the rest, which writers who come all at once may have left.
func (c *client) fillOutside() {
	c.t.Helper()
	c.settle()
	_, err := c.FS.Create(c.root(), catalog.Root, "last", namespace.Spec{Kind: xref.File})
	if err == nil {
		_, err = c.fill("last", 1<<30)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		c.t.Fatalf("filling the pool: %v", err)
	}
	// Several copies need room on several partitions, so that some can be left on one.
	if left := c.Pool.Pool.Unreserved(0); left > 2<<20 && c.Pool.Pool.Config().Copies < 2 {
		c.t.Errorf("writers are refused with %d bytes promised to nobody", left)
	}
}

func (c *client) wantFilled(at string, size uint64, copies int) {
	c.t.Helper()
	c.create(at)
	if got, err := c.fill(at, size); err != nil {
		c.t.Fatalf("%s took %d of %d bytes: %v; it is on %s", at, got, size, err, c.bytesOn(at))
	}
	if r := c.stat(at); r.Layout.Depth(layout.Piece{}, layout.Piece.IsCurrent) != copies {
		c.t.Errorf("%s lacks a copy: %+v", at, r.Layout)
	}
}

func TestGuaranteeHoldsInAFullPool(t *testing.T) {
	const size = 48 << 20
	for name, s := range map[string]scarcity{
		"capacities":                 {capacities: []uint64{8, 24, 32}},
		"full disks":                 {disks: []int64{16, 28, 40}},
		"a shared disk":              {disks: []int64{56, 28}, shared: true},
		"a shared disk, capacities":  {disks: []int64{56, 28}, capacities: []uint64{12, 12}, shared: true},
		"two copies":                 {disks: []int64{28, 28, 28}, poolCopies: 2},
		"two copies on uneven disks": {disks: []int64{20, 24, 60}, poolCopies: 2},
		"two copies of its own":      {disks: []int64{28, 28, 28}, dirCopies: 2},
		"two copies, capacities":     {capacities: []uint64{20, 20, 20}, poolCopies: 2},
	} {
		if testing.Short() && name != "two copies" { // which goes with the race detector
			continue
		}
		t.Run(name, func(t *testing.T) {
			size := uint64(size)
			if s.shared && s.capacities != nil {
				size = 36 << 20
			}
			c, copies := s.open(t), max(s.poolCopies, s.dirCopies, 1)
			if c.allocate("job", size); s.dirCopies > 0 {
				c.copiesIn("job", s.dirCopies)
			}
			c.besiege()()
			c.fillOutside()
			stop := c.besiege()
			if err := c.tryAllocate("late", size/2); !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("another allocation in a full pool: %v", err)
			}
			whole := size / uint64(copies)
			c.wantFilled("job/first@1", whole, copies)
			if _, _, err := c.FS.Write(c.root(), c.stat("job/first@1").Ref, whole, []byte("x"), nfs3.FileSync); !errors.Is(err, syscall.EDQUOT) {
				t.Errorf("one byte more: %v", err)
			}
			// What it frees is its own again at once, and nobody else's.
			c.truncate("job/first@1", whole/2)
			c.wantFilled("job/second@2", whole/2, copies)
			c.remove("job/first@1")
			c.remove("job/second@2")
			c.wantFilled("job/third@3", whole, copies)
			stop()
		})
	}
}

func TestGuaranteeHoldsAgainstWritersAtEveryGateway(t *testing.T) {
	const size = 48 << 20
	servers := testpool.Servers(t, 3)
	for _, s := range servers {
		s.Disk.SetCapacity(36 << 20)
	}
	tm := newTeam(t, servers)
	c := tm.leader()
	c.measureWithReserves()
	c.allocate("job@1", size)
	tm.awaitAll()
	var sieges sync.WaitGroup
	for i := range servers {
		dir := fmt.Sprint("d@", i+1)
		c.mkdir(dir)
		sieges.Go(func() { tm.at(i).besiegeIn(dir)() })
	}
	sieges.Wait()
	// Nobody forgets the promise while its catalog is between owners.
	tm.gateway(1).Take(1)
	for i := range servers {
		if reserved := tm.gateway(i).Engine.Pool.Reserved(); reserved < size-1<<20 {
			t.Errorf("gateway %d holds %d bytes back", i, reserved)
		}
	}
	tm.leader().wantFilled("job@1/file", size, 1)
}

// Someone has taken the room that was promised, and all that is left is what the partitions keep for metadata.
func TestGuaranteedWriteSpillsIntoTheRoomForMetadata(t *testing.T) {
	c := scarcity{disks: []int64{40, 200}}.open(t)
	c.allocate("job", 2<<20)
	c.put("job/file@1", large)
	for i, left := range []uint64{0, 3500 << 10} {
		space, err := c.Pool.Pool.Partitions()[i].Client().Space(c.ctx)
		c.must(err)
		c.Servers[i].Disk.SetCapacity(int64(space.Total - space.Free + left))
	}
	c.Pool.Pool.Measure(c.ctx)
	c.write("job/file@1", 0, 1<<20)
	c.wantContent("job/file@1", noise(1<<20))
	c.Servers[0].Disk.SetCapacity(40 << 20)
}

func TestNobodyEatsAnothersGuarantee(t *testing.T) {
	c := scarcity{disks: []int64{24, 24, 24}}.open(t)
	c.allocate("thief", 16<<20)
	c.allocate("victim", 24<<20)
	c.allocate("thief/inner", 8<<20)
	c.wantFilled("thief/loot@1", 8<<20, 1)
	c.fillOutside()
	for _, at := range []string{"thief/loot@1", "thief/inner"} {
		if _, _, err := c.FS.Rename(c.root(), c.name(at), c.name("out")); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("moving %s out of its allocation: %v", at, err)
		}
	}
	if err := c.tryMove(c.ctx, "thief/loot@1", "p2", nil); err == nil || !strings.Contains(err.Error(), "space") {
		t.Errorf("a move that needs room for the file twice: %v", err)
	}
	c.wantFilled("victim/all", 24<<20, 1)

	c.rmdir("thief/inner")
	c.allocate("thief", 8<<20)
	c.remove("victim/all")
	c.rmdir("victim")
	c.rename("thief/loot@1", "out") // with the space that was given back
}

func TestMetadataOutsideStopsShortOfAGuarantee(t *testing.T) {
	c := scarcity{disks: []int64{16}}.open(t)
	c.allocate("job", 8<<20)
	spec := namespace.Spec{Kind: xref.Symlink, Target: strings.Repeat("t", namespace.MaxTarget)}
	for i := 0; ; i++ {
		if _, err := c.FS.Create(c.root(), catalog.Root, fmt.Sprint(i), spec); !c.fits(err) {
			break
		}
		if i%32 == 0 { // a real disk is far larger than what is written between two beats
			c.checkpoint()
			c.Content.FreeUp(c.ctx)
		}
	}
	c.wantFilled("job/all", 8<<20, 1)
}

func TestConcurrentPromisesAddUpExactly(t *testing.T) {
	c := scarcity{capacities: []uint64{10, 10, 10}}.open(t)
	errs := make([]error, 20)
	var all sync.WaitGroup
	for i := range errs {
		all.Go(func() { errs[i] = c.tryAllocate(fmt.Sprint("job", i), 3<<20) })
	}
	all.Wait()
	granted := 0
	for _, err := range errs {
		if c.fits(err) {
			granted++
		}
	}
	if granted != 10 {
		t.Errorf("%d allocations of a tenth of the pool were granted", granted)
	}
	c.restartAfresh()
	if err := c.tryAllocate("more", 1); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("one more, after a restart: %v", err)
	}
}

func TestDrainKeepsGuarantees(t *testing.T) {
	c := scarcity{capacities: []uint64{10, 10, 10}}.open(t)
	c.allocate("job", 18<<20)
	c.wantFilled("job/half@3", 4<<20, 1)
	c.wantFilled("other@3", 3<<20, 1)
	if err := c.tryDrain(c.ctx, "p3", nil); err == nil || !strings.Contains(err.Error(), "guaranteed") {
		t.Fatalf("a drain that leaves 20 MiB for 21: %v", err)
	}
	c.allocate("job", 16<<20)
	c.must(c.tryDrain(c.ctx, "p3", nil))
	c.wantFilled("job/rest", 12<<20, 1)
}

func TestNothingIsAdoptedIntoAnAllocation(t *testing.T) {
	c := scarcity{capacities: []uint64{10}}.open(t)
	c.allocate("job", 1<<20)
	c.must(c.Servers[0].Disk.MkdirAll("old", 0o755))
	for _, at := range []string{"job/old", "job"} {
		if _, err := c.tryAdopt(c.ctx, adoptionOf("p1:/old", at), nil); err == nil || !strings.Contains(err.Error(), "allocation") {
			t.Errorf("adopting as %s: %v", at, err)
		}
	}
}

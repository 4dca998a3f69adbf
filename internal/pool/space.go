package pool

import (
	"context"
	"math"
	"net/netip"
	"sync/atomic"

	"nfsquared/internal/backend"
)

// space tracks how full a partition is between two measurements.
type space struct {
	measured  atomic.Pointer[measurement]
	admitted  atomic.Int64 // bytes let in, ever
	ours      atomic.Int64 // bytes of the pool's files, which count against a set capacity
	arriving  atomic.Int64
	awaiting  atomic.Int64
	tending   atomic.Bool
	booked    atomic.Int64                 // for copies of files that are under way; it counts against a set capacity
	unwritten atomic.Int64                 // the part of booked that is not on the disk yet
	nextSweep atomic.Int64                 // for unused copies of catalogs, on the pool's clock
	heldBack  atomic.Uint64                // for allocations
	siblings  atomic.Pointer[[]*Partition] // on the same disk, this one included
}

// measurement carries what had been admitted when it began, so that measurements may overlap.
type measurement struct {
	backend.Space
	admitted int64
	made     int64 // files, likewise
}

// Space is a partition's size, or a pool's.
type Space struct {
	Capacity, Free   uint64
	Files, FreeFiles uint64
}

// nominal stands in for the size of a server that makes its figures up, until the operator sets one.
const nominal = 100 << 30

func (p *Partition) measure(ctx context.Context) error {
	admitted, made := p.space.admitted.Load(), p.reserve.inodes.made.Load()
	s, err := p.client.Probe().Space(ctx)
	if err != nil {
		return err
	}
	p.space.measured.Store(&measurement{s, admitted, made})
	return nil
}

// unmeasured returns the bytes that were let onto the partition's disk since it was measured.
func (p *Partition) unmeasured() (n int64) {
	for _, sibling := range p.onSameDisk() {
		if m := sibling.space.measured.Load(); m != nil {
			n += max(sibling.space.admitted.Load()-m.admitted, 0)
		}
	}
	return n
}

// room returns how much more file data the disk takes. The last of it is kept for metadata.
func (p *Partition) room() int64 {
	unmeasured := p.unwritten() + p.unmeasured() // first, so that a measurement in between errs on the safe side
	s := p.space.measured.Load()
	switch {
	case s == nil || p.ReadOnly():
		return 0
	case s.Unknown:
		return math.MaxInt64
	}
	return int64(min(s.Free, math.MaxInt64)) - int64(floor(s.Total)) - unmeasured
}

func (p *Partition) onSameDisk() []*Partition {
	if siblings := p.space.siblings.Load(); siblings != nil {
		return *siblings
	}
	return []*Partition{p}
}

// Measure asks the partitions that answer how full they are now.
func (p *Pool) Measure(ctx context.Context) { measureAll(ctx, p.Partitions()) }

func measureAll(ctx context.Context, parts []*Partition) {
	for _, part := range parts {
		if part.Up() {
			ctx, cancel := part.UnlessGone(ctx)
			_ = part.measure(ctx) // the old figures stay
			cancel()
		}
	}
}

func floor(total uint64) uint64 { return min(max(total/50, 2<<20), 256<<20) }

// Full reports that the disk has next to no room, or inodes, even for metadata. What a file of the reserve gave back is no room.
func (p *Partition) Full() bool {
	s := p.space.measured.Load()
	return s != nil && !s.Unknown && s.Free < max(floor(s.Total)/4, reserveSize*5/4) || p.InodesScarce()
}

// noteFull keeps new files from eating the reserve before the next measurement.
func (p *Partition) noteFull() {
	if s := p.space.measured.Load(); s != nil {
		full := *s
		full.Free = 0
		p.space.measured.Store(&full)
	}
}

// Space returns the partition's size and what files can still take of it.
func (p *Partition) Space() Space {
	s := p.space.measured.Load()
	if s == nil {
		return Space{}
	}
	result := Space{s.Total, uint64(max(p.room(), 0)), s.Files, s.FreeFiles}
	limit := p.pool.Config().Member(p.ID).Capacity
	ours := uint64(max(p.space.booked.Load()+p.space.ours.Load(), 0))
	if s.Unknown {
		result = Space{Capacity: ours + nominal, Free: nominal}
	}
	if limit != 0 {
		if s.Unknown {
			result.Capacity, result.Free = limit, limit
		}
		result.Capacity, result.Free = min(result.Capacity, limit), min(result.Free, limit-min(ours, limit))
	}
	if p.ReadOnly() {
		result.Free = 0
	}
	return result
}

// Admit reports whether n more bytes of file data fit, within an allocation or outside all, and counts them if so.
func (p *Partition) Admit(ctx context.Context, n uint64, guaranteed bool) bool {
	if !guaranteed && p.mustMeasure() {
		measureAll(ctx, p.onSameDisk())
	}
	for measured := false; ; measured = true {
		p.space.admitted.Add(int64(n))
		limited := p.Member().Capacity != 0 // that counts only what was written
		if free := p.FreeFor(guaranteed); free > 0 && (!limited || free >= n) {
			return true
		}
		if p.space.admitted.Add(-int64(n)); measured {
			return ctx.Err() != nil // no answer is not "full"; the write will find out
		}
		measureAll(ctx, p.onSameDisk())
		p.pool.HoldBack()
	}
}

// Charge notes that the pool's files here grew by delta bytes.
func (p *Partition) Charge(delta int64) { p.space.ours.Add(delta) }

// Used returns the bytes of the pool's files here, as far as their catalogs are open.
func (p *Partition) Used() uint64 { return uint64(max(p.space.ours.Load(), 0)) }

// Host returns the server's host. All names of the loopback interface are one host.
func (p *Partition) Host() string {
	host := p.client.Address().Host
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsLoopback() {
		return "localhost"
	}
	return host
}

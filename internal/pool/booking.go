package pool

import (
	"cmp"
	"context"
	"slices"
	"sync"
)

// Booking is room on a partition that is set aside for one copy of a file. The copy is charged to the
// partition only once it is complete; without bookings, all that are under way would be offered the same room.
type Booking struct {
	part       *Partition
	guaranteed bool

	mu        sync.Mutex // guards the fields below
	size      uint64
	unwritten uint64
}

// Book sets n bytes aside, within an allocation or outside all. It reports false if they do not fit.
func (p *Partition) Book(ctx context.Context, n uint64, guaranteed bool) (*Booking, bool) {
	b := &Booking{part: p, guaranteed: guaranteed}
	return b, n == 0 || b.grow(ctx, n)
}

// checkTwice measures the disk before it lets a check fail, or if other gateways may have written much.
func (b *Booking) checkTwice(ctx context.Context, fits func() bool) bool {
	p := b.part
	if (b.guaranteed || !p.mustMeasure()) && fits() {
		return true
	}
	measureAll(ctx, p.onSameDisk())
	p.pool.HoldBack()
	return fits()
}

func (b *Booking) grow(ctx context.Context, n uint64) bool {
	p := b.part
	return b.checkTwice(ctx, func() bool {
		p.pool.reserved.booking.Lock()
		defer p.pool.reserved.booking.Unlock()
		if p.Up() && p.FreeFor(b.guaranteed) < n { // one that is down is not full
			if b.guaranteed || !p.canYield(n) {
				return false
			}
			defer p.pool.HoldBack()
		}
		b.size, b.unwritten = b.size+n, b.unwritten+n
		p.space.booked.Add(int64(n))
		p.space.unwritten.Add(int64(n))
		return true
	})
}

// canYield reports whether the partition has n bytes free, and allocations would find all that they were
// promised without those. A copy cannot be spread evenly over the partitions, as what is held back is.
func (p *Partition) canYield(n uint64) bool {
	slots, promised := p.pool.slots(0), p.pool.Reserved()
	for i, s := range slots {
		if slices.Contains(s.sharers, p) {
			slots[i].free -= min(s.free, n/uint64(len(s.sharers)))
		}
	}
	slices.SortFunc(slots, func(a, b slot) int { return cmp.Compare(a.free, b.free) })
	for _, part := range p.pool.Partitions() {
		promised += uint64(max(part.space.arriving.Load(), 0))
	}
	return p.Space().Free >= n && p.pool.usable(slots) >= promised
}

// Admit reports whether n more bytes of the copy fit, and counts them if so. They may be more than was booked.
func (b *Booking) Admit(ctx context.Context, n uint64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.part
	if n > b.unwritten && !b.grow(ctx, n-b.unwritten) {
		return false
	}
	// Something else may have filled the disk since.
	if !b.checkTwice(ctx, func() bool { return !p.Up() || p.diskRoomFor(b.guaranteed) >= int64(n)-p.unwritten() }) {
		return false
	}
	b.unwritten -= n
	p.space.admitted.Add(int64(n))
	p.space.unwritten.Add(-int64(n))
	return true
}

// Admitted returns the bytes that Admit has counted.
func (b *Booking) Admitted() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size - b.unwritten
}

// Covers reports whether a set capacity has room for the finished copy, which writes may have made larger.
func (b *Booking) Covers(ctx context.Context, n uint64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return n <= b.size || b.part.Member().Capacity == 0 || b.grow(ctx, n-b.size)
}

// Release ends the booking, once the copy is charged or given up.
func (b *Booking) Release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.part.space.booked.Add(-int64(b.size))
	b.part.space.unwritten.Add(-int64(b.unwritten))
	b.size, b.unwritten = 0, 0
}

// unwritten returns the bytes that are booked on the partition's disk and are not there yet.
func (p *Partition) unwritten() (n int64) {
	for _, sibling := range p.onSameDisk() {
		n += sibling.space.unwritten.Load()
	}
	return n
}

package pool

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// Space that allocations have been promised, and have not used yet, is held
// back from all other files. It is spread evenly over the disks, so that files
// with several copies find it too.

// promises is what allocations can still claim.
type promises struct {
	bytes atomic.Int64

	sharing   sync.Mutex   // one HoldBack at a time
	sharedOut atomic.Int64 // bytes, at the last
	tight     atomic.Bool
	uncovered atomic.Bool

	booking sync.Mutex // makes checking for room and booking it one step
	disks   diskFindings
}

// Reserve notes that delta more bytes are promised.
func (p *Pool) Reserve(delta int64) { p.reserved.bytes.Add(delta) }

// Reserved returns the bytes that are promised, as far as their catalogs are open.
func (p *Pool) Reserved() uint64 { return uint64(max(p.reserved.bytes.Load(), 0)) }

// Arriving notes that delta more bytes were admitted and are being written. A measurement may miss them.
func (p *Partition) Arriving(delta int64) { p.space.arriving.Add(delta) }

// Awaiting notes that delta more bytes are charged to the partition, and wait in a catalog to be written.
func (p *Partition) Awaiting(delta int64) { p.space.awaiting.Add(delta) }

// Tight reports whether more than half of the free space is promised.
func (p *Pool) Tight() bool {
	p.catchUp()
	return p.reserved.tight.Load()
}

// catchUp shares out at once what a removal within an allocation has promised again.
func (p *Pool) catchUp() {
	if p.reserved.bytes.Load() > p.reserved.sharedOut.Load() {
		p.HoldBack()
	}
}

// Uncovered reports whether the partitions clearly lack some of what is promised.
func (p *Pool) Uncovered() bool { return p.reserved.uncovered.Load() }

// Crowded reports whether n more bytes of a catalog would come out of promised space.
func (h *Host) Crowded(n uint64) bool {
	return h.pool.Reserved() > 0 && slices.ContainsFunc(h.place().On, func(id ID) bool {
		part, err := h.pool.Partition(id)
		return err == nil && part.space.heldBack.Load() > 0 && part.room()-int64(part.space.heldBack.Load()) < int64(n)
	})
}

// disk is partitions that draw on the same space.
type disk struct {
	members []*Partition
	Space
}

// disks groups the partitions that have been measured. Those that share a disk count no more than the disk.
func (p *Pool) disks(counts func(*Partition) bool) []disk {
	var all []disk
	index, aliases := map[diskKey]int{}, p.diskAliases()
	for _, part := range p.Partitions() {
		measured := part.space.measured.Load()
		if measured == nil || !counts(part) {
			continue
		}
		k, s := cmp.Or(aliases[part.diskKey(measured)], part.diskKey(measured)), part.Space()
		i, shared := index[k]
		if !shared || measured.Unknown {
			index[k], all = len(all), append(all, disk{[]*Partition{part}, s})
			continue
		}
		d := &all[i]
		d.members = append(d.members, part)
		d.Capacity, d.Free = min(d.Capacity+s.Capacity, measured.Total), min(d.Free+s.Free, uint64(max(part.room(), 0)))
	}
	return all
}

// Space adds up the members.
func (p *Pool) Space() (sum Space) {
	for _, d := range p.disks(func(*Partition) bool { return true }) {
		sum = Space{sum.Capacity + d.Capacity, sum.Free + d.Free, sum.Files + d.Files, sum.FreeFiles + d.FreeFiles}
	}
	return sum
}

func takesData(part *Partition) bool { return part.Member().Role == Active && !part.Gone() }

// slot is one partition's part of the free space.
type slot struct {
	sharers []*Partition // those that can take it, the first of which has it
	free    uint64
}

// slots returns where promises can be kept, the least room first.
func (p *Pool) slots(without ID) (slots []slot) {
	for _, d := range p.disks(func(part *Partition) bool { return takesData(part) && part.ID != without }) {
		var apart uint64
		for _, part := range d.members {
			apart += part.Space().Free
		}
		for i, part := range d.members {
			if apart > d.Free {
				slots = append(slots, slot{d.members, d.Free / uint64(len(d.members))})
			} else { // each has a capacity of its own
				slots = append(slots, slot{d.members[i : i+1], part.Space().Free})
			}
		}
	}
	slices.SortFunc(slots, func(a, b slot) int { return cmp.Compare(a.free, b.free) })
	return slots
}

// usable returns how much of some slots files with the pool's copies can fill. No partition takes two copies of a byte.
func (p *Pool) usable(slots []slot) uint64 {
	copies := min(max(p.Config().Copies, 1), len(slots))
	if copies == 0 {
		return 0
	}
	var sum uint64
	usable := uint64(math.MaxInt64)
	for i, s := range slots {
		// The roomier ones take a copy each, and the others the rest.
		if sum += s.free; len(slots)-1-i < copies {
			rest := uint64(copies - (len(slots) - 1 - i))
			usable = min(usable, sum/rest*uint64(copies)+sum%rest)
		}
	}
	return usable
}

// Unreserved returns the free space that is promised to nobody, once the partitions that are being
// drained are empty, and one more unless without is 0. It is negative when promises are not covered.
func (p *Pool) Unreserved(without ID) int64 {
	free := -int64(p.Reserved())
	for _, part := range p.Partitions() {
		if part.ID == without || part.Member().Role == Draining {
			free -= int64(part.Used())
		}
	}
	return free + int64(p.usable(p.slots(without)))
}

// HoldBack shares the promised space out among the partitions.
func (p *Pool) HoldBack() {
	p.reserved.sharing.Lock()
	defer p.reserved.sharing.Unlock()
	for _, d := range p.disks(func(*Partition) bool { return true }) {
		for _, part := range d.members {
			part.space.siblings.Store(&d.members)
		}
	}
	promised, slots, shares := p.Reserved(), p.slots(0), map[*Partition]uint64{}
	rest := promised
	for i, s := range slots {
		others := uint64(len(slots) - i)
		share := (rest + others - 1) / others
		for _, part := range s.sharers {
			shares[part] += share
		}
		rest -= min(rest, share, s.free)
	}
	for _, part := range p.Partitions() {
		if rest > 0 { // what is lacking may come back on any of them
			shares[part] = promised
		}
		part.space.heldBack.Store(shares[part])
	}
	// Metadata has a little room of its own, so it is not stopped the moment that data is.
	const metadataRoom = 256 << 10
	usable := p.usable(slots)
	p.reserved.tight.Store(promised > usable/2)
	p.reserved.uncovered.Store(promised > usable+metadataRoom)
	p.reserved.sharedOut.Store(int64(promised))
}

// FreeFor returns the space that a file can take, within an allocation or outside all.
func (p *Partition) FreeFor(guaranteed bool) uint64 {
	free := p.Space().Free
	if guaranteed || p.pool.Reserved() == 0 {
		return free
	}
	room := p.diskRoomFor(false)
	return uint64(max(min(int64(free)-p.space.arriving.Load()-int64(p.space.heldBack.Load()), room), 0))
}

// diskRoomFor is FreeFor without regard to a set capacity. It is negative if the disk is overdrawn.
func (p *Partition) diskRoomFor(guaranteed bool) int64 {
	if guaranteed || p.pool.Reserved() == 0 {
		return p.room()
	}
	p.pool.catchUp()
	room := p.room()
	for _, sibling := range p.onSameDisk() {
		room -= max(sibling.space.awaiting.Load(), 0) + sibling.space.arriving.Load()
	}
	if team := p.pool.opts.Team; team != nil {
		room -= int64(team.Size()-1) * p.allowance()
	}
	return room - int64(p.space.heldBack.Load())
}

// allowance is how much each gateway of a team may write to a disk before the others can know of it.
func (p *Partition) allowance() int64 {
	if s := p.space.measured.Load(); s != nil && !s.Unknown {
		return int64(floor(s.Total))
	}
	return 0
}

// mustMeasure reports whether half the allowance is spent. The other half is for writes in flight.
func (p *Partition) mustMeasure() bool {
	return p.pool.opts.Team != nil && p.pool.Reserved() > 0 && p.allowance() > 0 && p.unmeasured() > p.allowance()/2
}

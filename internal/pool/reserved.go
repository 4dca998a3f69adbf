package pool

import (
	"cmp"
	"slices"
)

// Space that allocations have been promised, and have not used yet, is held
// back from all other files. It is spread evenly over the disks, so that files
// with several copies find it too.

// Reserve notes that delta more bytes are promised.
func (p *Pool) Reserve(delta int64) { p.reserved.Add(delta) }

// Reserved returns the bytes that are promised, as far as their catalogs are open.
func (p *Pool) Reserved() uint64 { return uint64(max(p.reserved.Load(), 0)) }

// disk is partitions that draw on the same space.
type disk struct {
	members []*Partition
	Space
}

// disks groups the partitions that have been measured. Those that share a disk count no more than the disk.
func (p *Pool) disks(counts func(*Partition) bool) []disk {
	type key struct {
		host        string
		fsid, total uint64
	}
	var all []disk
	index := map[key]int{}
	for _, part := range p.Partitions() {
		measured := part.space.measured.Load()
		if measured == nil || !counts(part) {
			continue
		}
		k, s := key{part.Host(), measured.FSID, measured.Total}, part.Space()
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

// Unreserved returns the free space that is promised to nobody, if a partition were left out.
// It is negative when promises are not covered.
func (p *Pool) Unreserved(without ID) int64 {
	free := -int64(p.Reserved())
	for _, d := range p.disks(func(part *Partition) bool { return takesData(part) && part.ID != without }) {
		free += int64(d.Free)
	}
	return free
}

// HoldBack shares the promised space out among the partitions.
func (p *Pool) HoldBack() {
	type holder struct {
		members []*Partition
		free    uint64
	}
	var holders []holder
	for _, d := range p.disks(func(*Partition) bool { return true }) {
		for _, part := range d.members {
			part.space.siblings.Store(&d.members)
		}
		members := slices.DeleteFunc(slices.Clone(d.members), func(part *Partition) bool { return !takesData(part) })
		var apart uint64
		for _, part := range members {
			apart += part.Space().Free
		}
		if apart > d.Free {
			holders = append(holders, holder{members, d.Free})
			continue
		}
		for i, part := range members { // each has a capacity of its own
			holders = append(holders, holder{members[i : i+1], part.Space().Free})
		}
	}
	slices.SortFunc(holders, func(a, b holder) int { return cmp.Compare(a.free, b.free) })
	rest := p.Reserved()
	for i, h := range holders {
		others := uint64(len(holders) - i)
		share := (rest + others - 1) / others
		for _, part := range h.members {
			part.space.heldBack.Store(share)
		}
		rest -= min(rest, share, h.free)
	}
}

// FreeFor returns the space that a file can take, within an allocation or outside all.
func (p *Partition) FreeFor(guaranteed bool) uint64 {
	free := p.Space().Free
	if guaranteed {
		return free
	}
	return free - min(free, p.space.heldBack.Load())
}

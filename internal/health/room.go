package health

import (
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/config"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

func init() {
	register("all-closed", Critical, allClosed)
	register("pool-full", Critical, poolFull)
	register("partition-full", Critical, partitionFull)
	register("nearly-full", Degraded, nearlyFull)
	register("refuses-space", Degraded, refusesSpace)
	register("uncovered", Degraded, uncovered)
}

// open returns the partitions that may be given new data.
func (l *look) open() []*pool.Partition {
	return slices.DeleteFunc(slices.Clone(l.Pool.Partitions()), func(part *pool.Partition) bool { return part.Member().Role != pool.Active })
}

func allClosed(l *look) {
	if all := l.Pool.Partitions(); len(l.open()) == 0 && len(all) > 0 {
		first := all[max(slices.IndexFunc(all, func(part *pool.Partition) bool { return part.Member().Role == pool.Closed }), 0)]
		l.warn("", "every partition is closed or being drained, so clients cannot make new files",
			fmt.Sprintf("`nfsq set %s --open` opens one, and `nfsq add URL` adds one", first.Name()))
	}
}

// largestWrite is the most that a client writes in one call.
const largestWrite = 1 << 20

func poolFull(l *look) {
	open := l.open()
	hasRoom := func(part *pool.Partition) bool {
		space := part.Space()
		return !part.Up() || space.Free > min(largestWrite, space.Capacity/4) // of one that is down, nothing is known
	}
	if len(open) > 0 && !slices.ContainsFunc(open, hasRoom) {
		l.warn("", "the pool is full: no open partition has room and can be written, so clients' writes fail", "remove files, or add a partition with `nfsq add URL`")
	}
}

// refusesNames reports whether a partition is too full for the catalogs on it to grow.
func (l *look) refusesNames(part *pool.Partition) bool {
	return slices.ContainsFunc(l.Pool.Config().CatalogsOn(part.ID), func(id xref.CatalogID) bool {
		c, err := l.Catalogs.Get(id)
		return part.Full() || err == nil && c.Full() && l.isFullest(id, part)
	})
}

// isFullest reports whether no other mirror of a catalog has less room.
func (l *look) isFullest(id xref.CatalogID, part *pool.Partition) bool {
	return !slices.ContainsFunc(l.Pool.Config().Catalogs[id].On, func(on pool.ID) bool {
		other, err := l.Pool.Partition(on)
		return err == nil && (other.Full() || other.Space().Free < part.Space().Free)
	})
}

func partitionFull(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name := part.Name(); part.Writable() && l.refusesNames(part) {
			l.warn(name, name+" is full, so nothing new can be made in the directories that it holds",
				fmt.Sprintf("remove files, or free space on its server; `nfsq rebalance` or `nfsq drain %s` moves files off", name))
		}
	}
}

func nearlyFull(l *look) {
	for _, part := range l.Pool.Partitions() {
		if name, space := part.Name(), part.Space(); part.Writable() && placer.NearlyFull(space.Free, space.Capacity) && !l.refusesNames(part) {
			l.warn(name, name+" is 95% full, and takes no new files while another has room",
				"`nfsq rebalance` spreads the files, and `nfsq add URL` adds room")
		}
	}
}

// refusesSpace finds a server that reports room and does not give it, as under a quota of its own.
func refusesSpace(l *look) {
	const recently = 10 * time.Second // short, since a server that was really full may have been relieved since
	for _, part := range l.Pool.Partitions() {
		refusal, name, space := part.Client().LastNoSpace(), part.Name(), part.Space()
		if refusal != nil && l.now.Sub(refusal.At) < recently && part.Writable() && !part.Full() && !placer.NearlyFull(space.Free, space.Capacity) {
			l.warnOfEvent(refusal.At, name, fmt.Sprintf("%s reports %v free, but has refused a write: %v", name, config.Size(space.Free), refusal.Err),
				fmt.Sprintf("raise the quota on its server, or tell the pool the true limit with `nfsq set %s --capacity SIZE`", name))
		}
	}
}

func uncovered(l *look) {
	// A gateway that has just started has not measured its partitions yet.
	reserved := l.Pool.Reserved()
	if reserved == 0 || !l.leads() || slices.ContainsFunc(l.Pool.Partitions(), (*pool.Partition).Connecting) {
		return
	}
	if lack := -l.Pool.Unreserved(0); lack > 0 {
		l.warn("", fmt.Sprintf("the partitions lack %v of the %v that allocations are guaranteed", config.Size(min(uint64(lack), reserved)), config.Size(reserved)),
			"bring back a partition or free space on one, add one with `nfsq add URL`, or shrink an allocation with `nfsq mkalloc PATH SIZE`")
	}
}

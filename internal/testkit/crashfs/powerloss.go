package crashfs

import (
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"slices"
)

// Loss says what becomes of unsynced changes when the power fails.
type Loss int

const (
	// LoseAll forgets them: new files vanish and removed ones come back.
	LoseAll Loss = iota
	// Tear keeps a random subset of sectors, sizes, attributes and name changes.
	Tear
	// KeepAll keeps them.
	KeepAll
)

func (l Loss) String() string { return [...]string{"LoseAll", "Tear", "KeepAll"}[l] }

// Clone returns an independent copy with the same unsynced changes, FSID,
// inode identities and settings. The two share their pages.
func (f *FS) Clone() *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	copies := cloner{}
	c := &FS{
		fsid: f.fsid, numbers: f.numbers, settings: f.settings,
		root: copies.inode(f.root), used: f.used, clock: f.clock,
	}
	for _, p := range f.pending {
		c.pending = append(c.pending, nameChange{
			node: copies.inode(p.node), replaced: copies.inode(p.replaced),
			from: copies.slot(p.from), to: copies.slot(p.to),
		})
	}
	return c
}

var fingerprintSeed = maphash.MakeSeed()

// Fingerprint is equal for two copies of a disk only if they show the same names
// and bytes. It is cheap: the same bytes, written twice, count as different.
func (f *FS) Fingerprint() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.root.fingerprint()
}

func (n *inode) fingerprint() uint64 {
	type part struct {
		name   string
		number uint64
		page   *page
	}
	sum := maphash.Comparable(fingerprintSeed, part{name: n.target, number: uint64(n.size)})
	for index, p := range n.pages {
		sum += maphash.Comparable(fingerprintSeed, part{number: uint64(index), page: p})
	}
	for name, child := range n.entries {
		sum += maphash.Comparable(fingerprintSeed, part{name: name, number: child.fingerprint()})
	}
	return sum
}

// cloner maps inodes to their copies.
type cloner map[*inode]*inode

func (c cloner) slot(s slot) slot { return slot{c.inode(s.dir), s.name} }

func (c cloner) inode(n *inode) *inode {
	if n == nil || c[n] != nil {
		return c[n]
	}
	twin := *n
	c[n] = &twin
	twin.at = c.slot(n.at)
	twin.pages, twin.undo = maps.Clone(n.pages), maps.Clone(n.undo)
	twin.entries, twin.durableEntries = c.entries(n.entries), c.entries(n.durableEntries)
	return &twin
}

func (c cloner) entries(entries map[string]*inode) map[string]*inode {
	twins := maps.Clone(entries)
	for name, n := range entries {
		twins[name] = c.inode(n)
	}
	return twins
}

// PowerLoss returns the disk as it would be found after losing power now, and
// leaves the receiver alone. The result is all durable, and has the receiver's
// settings except that its syncs are not frozen. It depends only on the
// receiver's history, mode and seed.
func (f *FS) PowerLoss(mode Loss, seed uint64) *FS {
	random := rand.New(rand.NewPCG(seed, 0))
	survives := func() bool { return mode == KeepAll || mode == Tear && random.IntN(2) == 0 }

	c := f.Clone()
	c.frozen, c.used = false, 0
	c.commit(newDemand(), survives)
	c.pending = nil

	seen := map[*inode]bool{}
	var restore func(n *inode, at slot)
	restore = func(n *inode, at slot) {
		if seen[n] {
			n.nlink++
			return
		}
		seen[n] = true
		n.nlink, n.subdirs, n.at = 1, 0, at
		if n.mode.IsDir() && at.dir != nil {
			at.dir.subdirs++
		}
		n.losePower(survives)
		c.used += n.allocated()
		n.entries = maps.Clone(n.durableEntries)
		for _, name := range slices.Sorted(maps.Keys(n.entries)) {
			restore(n.entries[name], slot{n, name})
		}
	}
	restore(c.root, slot{})
	return c
}

// losePower settles each of n's unsynced attributes, size and sectors.
func (n *inode) losePower(survives func() bool) {
	if !survives() {
		n.attributes = n.durableAttributes
	}
	size := n.durableSize
	if survives() {
		size = n.size
	}
	for _, index := range slices.Sorted(maps.Keys(n.undo)) {
		old, latest := n.undo[index], n.pages[index]
		mixed, allocated := orHole(old), old != nil
		allKept := true
		for at := 0; at < pageSize; at += sectorSize {
			// A truncate that was lost has cut nothing off.
			uncut := size > n.size && index*pageSize+int64(at) > n.size-sectorSize
			if uncut || !survives() {
				allKept = false
				continue
			}
			clear(mixed[at : at+sectorSize])
			if latest != nil {
				copy(mixed[at:at+sectorSize], latest[at:])
				allocated = true
			}
		}
		switch {
		case allKept, latest != nil && mixed == *latest:
		case old != nil && mixed == *old:
			n.pages[index] = old // for Fingerprint
		case allocated:
			n.pages[index] = &mixed
		default:
			delete(n.pages, index)
		}
	}
	if len(n.undo) > 0 || size != n.size {
		n.resize(size)
	}
	clear(n.undo)
	n.durableAttributes, n.durableSize = n.attributes, size
}

package crashfs

import (
	"slices"
	"syscall"
)

// nameChange is a create or link (no from), a remove (no to), or a rename.
type nameChange struct {
	node     *inode
	from, to slot
	replaced *inode // what had the name to
}

func (c nameChange) movesDirectory() bool {
	return c.from.dir != nil && c.to.dir != nil && c.from.dir != c.to.dir && c.node.mode.IsDir()
}

// demand selects name changes that must become durable.
type demand struct {
	names    map[*inode]bool // changes to the names of these
	contents map[*inode]bool // changes inside these directories
	slots    map[slot]bool   // changes to these names
	moves    bool            // every move of a directory, or some could form a loop
}

func newDemand() *demand {
	return &demand{names: map[*inode]bool{}, contents: map[*inode]bool{}, slots: map[slot]bool{}}
}

func (d *demand) covers(c nameChange) bool {
	return d.names[c.node] || d.names[c.replaced] ||
		d.contents[c.from.dir] || d.contents[c.to.dir] ||
		d.slots[c.from] || d.slots[c.to] ||
		d.moves && c.movesDirectory()
}

// addPrerequisites demands the earlier changes without which c would leave a
// tree that no journaling file system could.
func (d *demand) addPrerequisites(c nameChange) {
	d.names[c.node] = true
	for _, s := range []slot{c.from, c.to} {
		if s.dir != nil {
			d.slots[s], d.names[s.dir] = true, true
		}
	}
	if c.to.dir == nil {
		d.contents[c.node] = true
	}
	if c.replaced != nil {
		d.names[c.replaced], d.contents[c.replaced] = true, true
	}
	d.moves = d.moves || c.movesDirectory()
}

// commit makes durable the changes that d covers or that lucky picks, with
// their prerequisites.
func (f *FS) commit(d *demand, lucky func() bool) {
	chosen := make([]bool, len(f.pending))
	for i, c := range slices.Backward(f.pending) {
		if chosen[i] = lucky() || d.covers(c); chosen[i] {
			d.addPrerequisites(c)
		}
	}
	left := f.pending[:0]
	for i, c := range f.pending {
		if !chosen[i] {
			left = append(left, c)
			continue
		}
		if c.from.dir != nil {
			delete(c.from.dir.durableEntries, c.from.name)
		}
		if c.to.dir != nil {
			c.to.dir.durableEntries[c.to.name] = c.node
		}
	}
	clear(f.pending[len(left):])
	f.pending = left
}

func never() bool { return false }

// SyncNames makes every create, remove and rename durable, as a file system's own log does in time.
func (f *FS) SyncNames() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.commit(newDemand(), func() bool { return true })
}

func (f *FS) sync(n *inode, withAttributes bool) error {
	if f.frozen {
		return syscall.EIO
	}
	if f.ignoreSync != nil && f.ignoreSync(n.path()) {
		return nil
	}
	if withAttributes {
		n.durableAttributes = n.attributes
	}
	n.durableSize = n.size
	clear(n.undo)

	d := newDemand()
	d.contents[n] = true
	for ; n != nil; n = n.at.dir {
		d.names[n] = true
	}
	f.commit(d, never)
	return nil
}

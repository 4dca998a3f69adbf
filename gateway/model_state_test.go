package gateway

import (
	"slices"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

// model is a POSIX file system in memory. It knows nothing of partitions.
type model struct {
	nodes []*node // all that there ever were, the root first
}

func newModel(root nfs3.Handle, attr nfs3.Attr) *model {
	n := &node{Attr: attr, handle: root, entries: map[string]*node{}}
	n.parent = n
	return &model{nodes: []*node{n}}
}

// times is a set of an object's timestamps.
type times int

const (
	atime times = 1 << iota
	mtime
	ctime
)

type node struct {
	nfs3.Attr
	handle nfs3.Handle

	moved   times // since they were last seen
	unsaved times // a crash may change them
	unknown times // and then did

	parent   *node
	entries  map[string]*node
	limit    uint64 // of an allocation
	target   string
	verifier nfs3.Optional[nfs3.Verifier] // of an exclusive create

	extents     []extent // oldest first
	uncommitted []unstableWrite
}

type extent struct {
	offset uint64
	data   []byte
}

type unstableWrite struct {
	extent
	verifier nfs3.Verifier
}

func (n *node) gone() bool  { return n.Nlink == 0 }
func (n *node) isDir() bool { return n.Type == nfs3.TypeDir }

// stamp moves times that recovery from a crash may choose anew: those of a write, or of a change across catalogs.
func (n *node) stamp(which times) { n.moved, n.unsaved = n.moved|which, n.unsaved|which }

func (n *node) bytes(offset uint64, count int) []byte {
	b := make([]byte, min(uint64(count), n.Size-min(offset, n.Size)))
	for _, e := range n.extents {
		if from, to := max(e.offset, offset), min(e.offset+uint64(len(e.data)), offset+uint64(len(b))); from < to {
			copy(b[from-offset:], e.data[from-e.offset:to-e.offset])
		}
	}
	return b
}

func (n *node) resize(size uint64) {
	for i, e := range n.extents {
		n.extents[i].data = e.data[:min(uint64(len(e.data)), size-min(e.offset, size))]
	}
	n.Size = size
}

func (n *node) addName(name string, child *node) {
	if n.entries[name] = child; child.isDir() {
		child.parent = n
		n.Nlink++
	}
	n.stamp(mtime | ctime)
}

func (n *node) dropName(name string) {
	if n.entries[name].isDir() {
		n.Nlink--
	}
	delete(n.entries, name)
	n.stamp(mtime | ctime)
}

func (n *node) unlink(name string) {
	child := n.entries[name]
	n.dropName(name)
	if child.Nlink--; child.isDir() {
		child.Nlink = 0
	}
	child.stamp(ctime)
}

func (n *node) isWithin(dir *node) bool { return n == dir || n.parent != n && n.parent.isWithin(dir) }

const (
	setuidBit, setgidBit, stickyBit = 0o4000, 0o2000, 0o1000
	mayRead, mayWrite, maySearch    = 4, 2, 1
)

type user nfsclient.User

func (u user) isRoot() bool      { return u.UID == 0 }
func (u user) owns(n *node) bool { return u.isRoot() || u.UID == n.UID }

func (u user) hasGroup(gid uint32) bool {
	return u.isRoot() || u.GID == gid || slices.Contains(u.Groups, gid)
}

func (u user) may(n *node, bits uint32) bool {
	switch {
	case u.isRoot():
		return bits&maySearch == 0 || n.isDir() || n.Mode&0o111 != 0
	case u.UID == n.UID:
		return n.Mode>>6&bits == bits
	case u.hasGroup(n.GID):
		return n.Mode>>3&bits == bits
	}
	return n.Mode&bits == bits
}

func (n *node) dropPrivileges(u user) {
	if n.Mode &^= setuidBit; n.Mode&0o010 != 0 || !u.hasGroup(n.GID) {
		n.Mode &^= setgidBit
	}
}

// refusal is all the reasons to refuse a call. POSIX lets a server give any of them.
type refusal []nfs3.Status

func (r refusal) or(applies bool, status nfs3.Status) refusal {
	if applies {
		return append(r, status)
	}
	return r
}

func (n *node) exists() refusal { return refusal{}.or(n.gone(), nfs3.ErrStale) }

// searchable comes before all other reasons, which would give away what is in the directory.
func (n *node) searchable(u user) refusal {
	if n.gone() {
		return n.exists()
	}
	return refusal{}.or(!n.isDir(), nfs3.ErrNotDir).or(n.isDir() && !u.may(n, maySearch), nfs3.ErrAccess)
}

// usable is for the bytes of a file. The owner needs no permission, nor anyone who has one of those given.
func (n *node) usable(u user, anyOf ...uint32) refusal {
	if n.gone() {
		return n.exists()
	}
	permitted := u.owns(n) || slices.ContainsFunc(anyOf, func(bits uint32) bool { return u.may(n, bits) })
	return refusal{}.or(n.isDir(), nfs3.ErrIsDir).or(!n.isDir() && n.Type != nfs3.TypeReg, nfs3.ErrInval).or(!permitted, nfs3.ErrAccess)
}

func (n *node) addable(u user, name string) refusal {
	if r := n.searchable(u); len(r) > 0 {
		return r
	}
	return refusal{}.or(n.entries[name] != nil, nfs3.ErrExist).or(!u.may(n, mayWrite), nfs3.ErrAccess)
}

func (n *node) droppable(u user, name string) refusal {
	if r := n.searchable(u); len(r) > 0 {
		return r
	}
	child := n.entries[name]
	return refusal{}.or(child == nil, nfs3.ErrNoEnt).or(!u.may(n, mayWrite), nfs3.ErrAccess).
		or(child != nil && n.Mode&stickyBit != 0 && !u.owns(n) && !u.owns(child), nfs3.ErrPerm)
}

// removable is for RMDIR or a directory's rename if asDir is set, and else for REMOVE or another rename.
func (n *node) removable(u user, name string, asDir bool) refusal {
	r, child := n.droppable(u, name), n.entries[name]
	if child == nil || len(n.searchable(u)) > 0 {
		return r
	}
	return r.or(asDir && !child.isDir(), nfs3.ErrNotDir).or(!asDir && child.isDir(), nfs3.ErrIsDir).or(len(child.entries) > 0, nfs3.ErrNotEmpty)
}

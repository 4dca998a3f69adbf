package gateway

import (
	"fmt"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

// This file has the model of allocations. It keeps no sums: use is counted anew from the tree.

var allocationSetups = []setup{{
	name: "allocations", partitions: 3, policy: "round-robin", near: true,
	prepare: func(h *history) {
		for _, name := range modelNames[:2] {
			h.allocateAs(user{}, h.nodes[0], name, h.allocationSize())
		}
	},
	operations: []operation{{"mkalloc", 10, (*history).allocate}, {"df", 10, func(h *history) { h.compareUse(h.pick(0)) }}},
}}

// within returns the allocation that a directory's entries are in, or that anything else is in.
func (m *model) within(n *node) *node {
	switch {
	case n.limit > 0:
		return n
	case n.parent == n:
		return nil
	case n.isDir():
		return m.within(n.parent)
	}
	for _, dir := range m.nodes {
		for _, child := range dir.entries {
			if child == n {
				return m.within(dir)
			}
		}
	}
	return nil
}

func inBlocks(size uint64) uint64 { return (size + oneBlock - 1) / oneBlock * oneBlock }

func (n *node) charge() uint64 {
	if n.Type == nfs3.TypeReg {
		return inBlocks(n.Size)
	}
	return n.limit
}

func (n *node) use() (sum uint64) {
	counted := map[*node]bool{}
	var count func(*node)
	count = func(dir *node) {
		for _, child := range dir.entries {
			if child.limit == 0 {
				count(child)
			}
			if !counted[child] {
				counted[child], sum = true, sum+child.charge()
			}
		}
	}
	count(n)
	return sum
}

// lacks reports whether an allocation, which may be nil, has no room for a charge in place of another.
func (n *node) lacks(charge, freed uint64) bool { return n != nil && n.use()+charge > n.limit+freed }

// growable adds the reason to refuse a file a size.
func (m *model) growable(r refusal, n *node, size uint64) refusal {
	return r.or(n.Type == nfs3.TypeReg && !n.gone() && m.within(n).lacks(inBlocks(size), n.charge()), nfs3.ErrDQuot)
}

// movable adds the reasons to refuse a rename between two directories. The victim may be nil.
func (m *model) movable(r refusal, n, from, to, victim *node) refusal {
	if m.within(from) == m.within(to) {
		return r
	}
	var freed uint64
	if victim != nil && (victim.isDir() || victim.Nlink == 1) {
		freed = victim.charge()
	}
	return r.or(n.isDir() && n.limit == 0 || !n.isDir() && n.Nlink > 1, nfs3.ErrXDev).or(m.within(to).lacks(n.charge(), freed), nfs3.ErrDQuot)
}

// allocationSize is near what a few files take, or so large that they book ahead.
func (h *history) allocationSize() uint64 {
	return oneOf[uint64](h, "size", 1, 40_000, 200_000, 1<<20, 3<<19, 16<<20, 32<<20)
}

func (h *history) allocate() {
	dir, name := h.pick(nfs3.TypeDir), h.anyName()
	if h.oneIn(2, "resize") {
		dir, name = h.pickName(func(n *node) bool { return n.limit > 0 })
	}
	size := h.allocationSize()
	if n := dir.entries[name]; n != nil && n.limit > 0 && h.oneIn(2, "to its use") {
		size = max(n.use()+oneOf[uint64](h, "spare", 0, 0, oneBlock), 1)
	}
	u, _ := h.pickUser(dir)
	h.allocateAs(u, dir, name, size)
}

func (h *history) allocateAs(u user, dir *node, name string, size uint64) {
	n, limit, reasons := dir.entries[name], inBlocks(size), dir.searchable(u)
	switch {
	case len(reasons) > 0:
	case n == nil:
		reasons = dir.addable(u, name).or(h.within(dir).lacks(limit, 0), nfs3.ErrDQuot)
	case !n.isDir():
		reasons = refusal{nfs3.ErrExist}
	default:
		reasons = dir.droppable(u, name).or(h.within(dir).lacks(limit, n.limit), nfs3.ErrDQuot).
			or(n.limit == 0 && len(n.entries) > 0 || n.limit > 0 && n.use() > limit, nfs3.ErrNotEmpty)
	}
	before := h.Getattr(dir.handle).Attr
	if !h.expect("mkalloc", mkalloc(h.As(nfsclient.User(u)), dir.handle, name, size), reasons) {
		return
	}
	if n == nil {
		found := h.Lookup(dir.handle, name)
		n = &node{Attr: nfs3.Attr{Type: nfs3.TypeDir, Mode: 0o777}}
		h.add(dir, name, u, n, nfs3.CreateRes{
			Handle: nfs3.Some(found.Handle), Attr: found.Attr, DirWcc: nfs3.Wcc{Before: nfs3.Some(before.WccAttr()), After: found.DirAttr},
		})
	}
	n.limit = limit
}

func (h *history) compareUse(n *node) {
	res := h.Fsstat(n.handle)
	if !h.expect("FSSTAT", res.Status, n.exists()) {
		return
	}
	if a := h.within(n); a != nil {
		equal(h.t, fmt.Sprintf("the size and free space of allocation %d", a.FileID), [2]uint64{res.TotalBytes, res.AvailBytes}, [2]uint64{a.limit, a.limit - a.use()})
	}
}

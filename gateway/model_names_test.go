package gateway

import (
	"maps"
	"slices"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

// This file has the model test's operations on names.

func (h *history) fileMode() uint32 {
	return oneOf[uint32](h, "mode", 0o666, 0o644, 0o660, 0o444, 0o600, 0o711, 0o066, 0o6777, 0o6666, 0o2775)
}

func (h *history) dirMode() uint32 {
	return oneOf[uint32](h, "mode", 0o777, 0o777, 0o777, 0o1777, 0o2777, 0o3775, 0o755, 0o770, 0o733, 0o766, 0o555)
}

// add puts into the model what a call has made, and compares it with the reply.
func (h *history) add(dir *node, name string, u user, n *node, res nfs3.CreateRes) {
	n.Nlink, n.UID, n.GID, n.FSID = 1, u.UID, u.GID, dir.FSID
	n.handle, n.FileID, n.moved = res.Handle.Value, res.Attr.Value.FileID, atime|mtime|ctime
	if dir.Mode&setgidBit != 0 {
		n.GID = dir.GID
	}
	if n.isDir() {
		n.Nlink, n.Mode, n.entries = 2, n.Mode|dir.Mode&setgidBit, map[string]*node{}
	} else if n.Mode&0o010 != 0 && !u.hasGroup(n.GID) {
		n.Mode &^= setgidBit
	}
	if slices.ContainsFunc(h.nodes, func(old *node) bool { return old.FileID == n.FileID || slices.Equal(old.handle, n.handle) }) {
		h.t.Fatalf("object %d or its handle was given out before", n.FileID)
	}
	h.nodes = append(h.nodes, n)
	h.changed(dir, res.DirWcc, func() { dir.addName(name, n) })
	h.observe(n, res.Attr)
}

func (h *history) create() {
	dir, name := h.pick(nfs3.TypeDir), h.anyName()
	u, c := h.pickUser(dir)
	n, old := &node{Attr: nfs3.Attr{Type: nfs3.TypeReg, Mode: h.fileMode()}}, dir.entries[name]
	canReuse := len(dir.searchable(u)) == 0 && old != nil && old.Type == nfs3.TypeReg
	var (
		res       nfs3.CreateRes
		truncates bool
	)
	switch how := oneOf(h, "how", nfs3.Unchecked, nfs3.Guarded, nfs3.Exclusive); how {
	case nfs3.Exclusive:
		n.Mode, n.verifier = 0o600, nfs3.Some(nfs3.Verifier{byte(h.below("verifier", 2))})
		canReuse = canReuse && old.verifier == n.verifier && old.Size == 0
		res = c.CreateExclusive(dir.handle, name, n.verifier.Value)
	default:
		attr := mode(n.Mode)
		canReuse, truncates = canReuse && how == nfs3.Unchecked, h.oneIn(2, "truncate")
		attr.Size.Set = truncates
		res = c.Create(dir.handle, name, how, attr)
	}
	if !canReuse {
		if h.expect("CREATE", res.Status, dir.addable(u, name)) {
			h.add(dir, name, u, n, res)
		}
		return
	}
	if h.expect("CREATE again", res.Status, refusal{}.or(truncates && len(old.usable(u, mayWrite)) > 0, nfs3.ErrAccess)) {
		if truncates {
			old.set(u, size(0))
		}
		equal(h.t, "handle", string(res.Handle.Value), string(old.handle))
		h.changed(dir, res.DirWcc, func() {})
		h.observe(old, res.Attr)
	}
}

// make is for the calls that never take what is there.
func (h *history) make(call string, n *node, send func(c *nfsclient.Client, dir nfs3.Handle, name string) nfs3.CreateRes) {
	dir, name := h.pick(nfs3.TypeDir), h.anyName()
	u, c := h.pickUser(dir)
	res := send(c, dir.handle, name)
	if h.expect(call, res.Status, dir.addable(u, name).or(n.Type == nfs3.TypeChr && !u.isRoot(), nfs3.ErrPerm)) {
		h.add(dir, name, u, n, res)
	}
}

func (h *history) mkdir() {
	n := &node{Attr: nfs3.Attr{Type: nfs3.TypeDir, Mode: h.dirMode()}}
	h.make("MKDIR", n, func(c *nfsclient.Client, dir nfs3.Handle, name string) nfs3.CreateRes {
		return c.Mkdir(dir, name, mode(n.Mode))
	})
}

func (h *history) symlink() {
	target := "../" + h.anyName()
	n := &node{Attr: nfs3.Attr{Type: nfs3.TypeLnk, Mode: 0o777, Size: uint64(len(target))}, target: target}
	h.make("SYMLINK", n, func(c *nfsclient.Client, dir nfs3.Handle, name string) nfs3.CreateRes {
		return c.Symlink(dir, name, target)
	})
}

func (h *history) mknod() {
	n := &node{Attr: nfs3.Attr{Type: oneOf(h, "type", nfs3.TypeFifo, nfs3.TypeSock, nfs3.TypeChr), Mode: h.fileMode()}}
	if n.Type == nfs3.TypeChr {
		n.Rdev = nfs3.Device{Major: 1, Minor: 3}
	}
	h.make("MKNOD", n, func(c *nfsclient.Client, dir nfs3.Handle, name string) nfs3.CreateRes {
		return c.Mknod(dir, name, n.Type, mode(n.Mode), n.Rdev)
	})
}

func (h *history) link() {
	n, dir, name := h.pick(oneOf(h, "type", nfs3.TypeReg, 0)), h.pick(nfs3.TypeDir), h.anyName()
	u, c := h.pickUser(dir)
	res := c.Link(n.handle, dir.handle, name)
	if h.expect("LINK", res.Status, dir.addable(u, name).or(n.gone(), nfs3.ErrStale).or(n.isDir(), nfs3.ErrIsDir).
		or(h.within(n) != h.within(dir), nfs3.ErrXDev)) {
		h.changed(dir, res.DirWcc, func() { dir.addName(name, n) })
		n.Nlink++
		n.stamp(ctime)
		h.observe(n, res.Attr)
	}
}

func (h *history) remove() { h.unlink("REMOVE", false, (*nfsclient.Client).Remove) }
func (h *history) rmdir()  { h.unlink("RMDIR", true, (*nfsclient.Client).Rmdir) }

func (h *history) unlink(call string, asDir bool, send func(*nfsclient.Client, nfs3.Handle, string) nfs3.WccRes) {
	full := h.oneIn(4, "full")
	dir, name := h.pickName(func(n *node) bool { return n.isDir() == asDir && (full || len(n.entries) == 0) })
	u, c := h.pickUser(dir)
	if res := send(c, dir.handle, name); h.expect(call, res.Status, dir.removable(u, name, asDir)) {
		h.changed(dir, res.Wcc, func() { dir.unlink(name) })
	}
}

func (h *history) rename() {
	from, oldName := h.pickName(func(*node) bool { return true })
	to, newName := h.pick(nfs3.TypeDir), h.anyName()
	u, c := h.pickUser(from)
	res := c.Rename(from.handle, oldName, to.handle, newName)
	n, victim := from.entries[oldName], to.entries[newName]

	reasons := append(from.searchable(u), to.searchable(u)...)
	switch {
	case len(reasons) > 0:
	case n == nil:
		reasons = refusal{nfs3.ErrNoEnt}
	case n != victim:
		reasons = from.droppable(u, oldName).or(!u.may(to, mayWrite), nfs3.ErrAccess).or(to.isWithin(n), nfs3.ErrInval).
			or(n.isDir() && from != to && !u.may(n, mayWrite), nfs3.ErrAccess)
		if reasons = h.movable(reasons, n, from, to, victim); victim != nil {
			reasons = append(reasons, to.removable(u, newName, n.isDir())...)
		}
	}
	if !h.expect("RENAME", res.Status, reasons) || n == victim {
		return
	}
	arrive := func() {
		if victim != nil {
			to.unlink(newName)
		}
		to.addName(newName, n)
	}
	if n.stamp(ctime); from == to {
		equal(h.t, "the two wccs of one directory", res.FromWcc, res.ToWcc)
		h.changed(from, res.FromWcc, func() { from.dropName(oldName); arrive() })
		return
	}
	h.changed(from, res.FromWcc, func() { from.dropName(oldName) })
	h.changed(to, res.ToWcc, arrive)
}

// withDots returns all that a directory lists.
func (n *node) withDots() map[string]*node {
	all := map[string]*node{".": n, "..": n.parent}
	maps.Copy(all, n.entries)
	return all
}

func (h *history) lookup() {
	dir := h.pick(nfs3.TypeDir)
	name := oneOf(h, "name", append(modelNames, ".", "..")...)
	u, c := h.pickUser(dir)
	res, n, reasons := c.Lookup(dir.handle, name), dir.withDots()[name], dir.searchable(u)
	if h.expect("LOOKUP", res.Status, reasons.or(len(reasons) == 0 && n == nil, nfs3.ErrNoEnt)) {
		equal(h.t, "handle", string(res.Handle), string(n.handle))
		h.observe(n, res.Attr)
		h.observe(dir, res.DirAttr)
	}
}

func (h *history) list() {
	dir := h.pick(nfs3.TypeDir)
	u, c := h.pickUser(dir)
	h.listAs(dir, u, c, oneOf[uint32](h, "page", 300, 700, 8192))
}

func (h *history) listAs(dir *node, u user, c *nfsclient.Client, page uint32) {
	entries, status := c.List(dir.handle, page)
	if !h.expect("READDIRPLUS", status, dir.exists().or(!dir.isDir(), nfs3.ErrNotDir).or(!u.may(dir, mayRead), nfs3.ErrAccess)) {
		return
	}
	missing := dir.withDots()
	for _, e := range entries {
		n := missing[e.Name]
		if n == nil || n.FileID != e.FileID || e.Handle.Set && !slices.Equal(e.Handle.Value, n.handle) {
			h.t.Fatalf("directory %d lists %+v, where the model has %+v", dir.FileID, e, n)
		}
		if delete(missing, e.Name); e.Attr.Set { // a listing does not wait long for them
			h.observe(n, e.Attr)
		}
	}
	if len(missing) > 0 {
		h.t.Fatalf("directory %d does not list %q", dir.FileID, slices.Sorted(maps.Keys(missing)))
	}
}

package gateway

import (
	"bytes"
	"slices"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

// This file has the model test's operations on attributes and bytes.

// All reads and writes fall in a few regions, so that they meet. The later ones lie across 1 MiB and 4 GiB.
var regions = []uint64{0, 1<<20 - regionSize/4, 1<<32 - regionSize/4}

const regionSize = 256 << 10

func (h *history) offset() uint64 {
	region := oneOf(h, "region", 0, 0, 0, 0, 0, 0, 1, 2)
	if h.near {
		region = min(region, 1)
	}
	return regions[region] + uint64(h.length())
}

// length favours small ones, which take another path, and whole blocks.
func (h *history) length() int {
	if h.oneIn(4, "whole blocks") {
		return 4096 * h.below("blocks", 6)
	}
	return h.below("bytes", oneOf(h, "scale", 16, 2000, 20_000, regionSize/2))
}

func (h *history) access() {
	n := h.pick(0)
	u, c := h.pickUser(n)
	res := c.Access(n.handle, allRights)
	if !h.expect("ACCESS", res.Status, n.exists()) {
		return
	}
	const change = nfs3.AccessModify | nfs3.AccessExtend
	needs := map[uint32]uint32{nfs3.AccessRead: mayRead, change: mayWrite, nfs3.AccessExecute: maySearch}
	if n.isDir() {
		needs = map[uint32]uint32{nfs3.AccessRead: mayRead, change | nfs3.AccessDelete: mayWrite | maySearch, nfs3.AccessLookup: maySearch}
	}
	var want uint32
	for rights, bits := range needs {
		if u.may(n, bits) {
			want |= rights
		}
	}
	equal(h.t, "ACCESS", res.Access, want)
	h.observe(n, res.Attr)
}

func (h *history) setattr() {
	n := h.pick(0)
	var attr nfs3.SetAttr
	switch oneOf(h, "call", "chmod", "chmod", "chown", "chgrp", "touch", "utimes") {
	case "chmod":
		if attr = mode(h.fileMode()); n.isDir() {
			attr = mode(h.dirMode())
		}
	case "chown":
		attr = owner(oneOf(h, "owner", modelUsers...).UID)
	case "chgrp":
		attr = group(oneOf(h, "group", staff, alice.GID, carol.GID))
	case "touch":
		attr = touch
	case "utimes":
		when := nfs3.Time{Sec: oneOf[uint32](h, "second", 0, 1e9, 1<<32-1), Nsec: uint32(h.below("nanosecond", 1000))}
		attr = oneOf(h, "which", nfs3.SetAttr{Atime: at(when)}, nfs3.SetAttr{Mtime: at(when)})
	}
	h.setAs(n, attr)
}

func (h *history) truncate() {
	n := h.pick(nfs3.TypeReg)
	was := n.Size
	h.setAs(n, size(oneOf(h, "size", h.offset(), h.offset(), n.Size/2, 0)))
	if h.oneIn(2, "back again") { // the old bytes must not return
		h.setAs(n, size(was))
		h.readWhole(n)
	}
}

func (h *history) setAs(n *node, attr nfs3.SetAttr) {
	u, c := h.pickUser(n)
	needsOwner := attr.Mode.Set || attr.UID.Set || attr.GID.Set || attr.Atime.How == nfs3.SetToClientTime || attr.Mtime.How == nfs3.SetToClientTime
	reasons := n.exists().or(needsOwner && !u.owns(n), nfs3.ErrPerm).
		or(attr.UID.Set && attr.UID.Value != n.UID && !u.isRoot(), nfs3.ErrPerm).
		or(attr.GID.Set && attr.GID.Value != n.GID && !u.hasGroup(attr.GID.Value), nfs3.ErrPerm).
		or(attr == touch && !u.owns(n) && !u.may(n, mayWrite), nfs3.ErrAccess)
	if attr.Size.Set {
		reasons = h.growable(n.usable(u, mayWrite), n, attr.Size.Value)
	}
	var res nfs3.WccRes
	switch oneOf(h, "guard", "none", "none", "none", "right", "wrong") {
	case "wrong":
		res, reasons = c.SetattrIf(n.handle, attr, nfs3.Time{Sec: 1}), append(reasons, nfs3.ErrNotSync)
	case "right":
		res = c.SetattrIf(n.handle, attr, c.Getattr(n.handle).Attr.Ctime)
	default:
		res = c.Setattr(n.handle, attr)
	}
	if h.expect("SETATTR", res.Status, reasons) {
		h.changed(n, res.Wcc, func() { n.set(u, attr) })
	}
}

// set makes a change of attributes that is allowed.
func (n *node) set(u user, attr nfs3.SetAttr) {
	if attr.Mode.Set && n.Type == nfs3.TypeLnk {
		return
	}
	n.moved, n.verifier = n.moved|ctime, nfs3.Optional[nfs3.Verifier]{}
	if attr.Size.Set && !u.isRoot() || (attr.UID.Set || attr.GID.Set) && !n.isDir() {
		n.dropPrivileges(u)
	}
	switch {
	case attr.Size.Set:
		n.resize(attr.Size.Value)
		n.moved |= mtime
	case attr.UID.Set:
		n.UID = attr.UID.Value
	case attr.GID.Set:
		n.GID = attr.GID.Value
	case attr.Mode.Set:
		if n.Mode = attr.Mode.Value; !u.hasGroup(n.GID) {
			n.Mode &^= setgidBit
		}
	case attr == touch:
		n.moved |= atime | mtime
	case attr.Atime.How == nfs3.SetToClientTime:
		n.Atime, n.moved = attr.Atime.Time, n.moved&^atime
	default:
		n.Mtime, n.moved, n.unsaved, n.unknown = attr.Mtime.Time, n.moved&^mtime, n.unsaved&^mtime, n.unknown&^mtime
	}
}

func (h *history) write() {
	n := h.pick(nfs3.TypeReg)
	u, c := h.pickUser(n)
	e := extent{h.offset(), noise(byte(h.below("data", 256)), max(h.length(), 1))}
	how := oneOf(h, "stability", nfs3.Unstable, nfs3.Unstable, nfs3.DataSync, nfs3.FileSync)
	res := c.Write(n.handle, e.offset, e.data, how)
	if !h.expect("WRITE", res.Status, h.growable(n.usable(u, mayWrite), n, e.offset+uint64(len(e.data)))) {
		if before := n.Mode; res.Status == nfs3.ErrDQuot && !u.isRoot() { // as on Linux, they go before the write is tried
			if n.dropPrivileges(u); n.Mode != before {
				n.moved |= ctime
			}
		}
		return
	}
	if int(res.Count) != len(e.data) || res.Committed < how {
		h.t.Fatalf("a WRITE of %d bytes with stability %d gave %+v", len(e.data), how, res)
	}
	if before := n.Mode; !u.isRoot() {
		if n.dropPrivileges(u); n.Mode != before {
			n.moved |= ctime // that is a change of its own, before the write
		}
	}
	h.changed(n, res.Wcc, func() {
		n.extents, n.Size = append(n.extents, e), max(n.Size, e.offset+uint64(len(e.data)))
		n.stamp(mtime | ctime)
	})
	if res.Committed == nfs3.Unstable {
		n.uncommitted = append(n.uncommitted, unstableWrite{e, res.Verifier})
	}
}

func (h *history) commit() {
	if n := h.pick(nfs3.TypeReg); len(n.usable(user{})) == 0 {
		h.flush(n)
	} else {
		h.expect("COMMIT", h.Commit(n.handle).Status, n.usable(user{}))
	}
}

// flush commits a file as a client does: it writes again what it wrote under another verifier.
func (h *history) flush(n *node) {
	res := h.Commit(n.handle)
	h.expect("COMMIT", res.Status, nil)
	for _, w := range slices.DeleteFunc(n.uncommitted, func(w unstableWrite) bool { return w.verifier == res.Verifier }) {
		if data := n.bytes(w.offset, len(w.data)); len(data) > 0 {
			h.expect("WRITE again", h.Write(n.handle, w.offset, data, nfs3.FileSync).Status, nil)
			n.stamp(mtime | ctime)
		}
	}
	n.uncommitted = nil
}

func (h *history) read() {
	n := h.pick(nfs3.TypeReg)
	u, c := h.pickUser(n)
	h.readAs(n, u, c, oneOf(h, "offset", 0, h.offset()), oneOf(h, "count", regionSize, h.length()))
}

func (h *history) readWhole(n *node) {
	for _, start := range regions {
		h.readAs(n, user{}, h.Client, start, regionSize)
	}
}

func (h *history) readAs(n *node, u user, c *nfsclient.Client, offset uint64, count int) {
	res := c.Read(n.handle, offset, uint32(count))
	if !h.expect("READ", res.Status, n.usable(u, mayRead, maySearch)) {
		return
	}
	h.observe(n, res.Attr)
	want := n.bytes(offset, count)
	if !bytes.Equal(res.Data, want) || res.EOF != (offset+uint64(count) >= n.Size) {
		same := 0
		for same < min(len(want), len(res.Data)) && want[same] == res.Data[same] {
			same++
		}
		h.t.Fatalf("READ of object %d at %d: %d bytes and eof %t; want %d bytes; the first %d agree", n.FileID, offset, len(res.Data), res.EOF, len(want), same)
	}
}

package gateway

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/stored"
)

// This file has the procedures that list a directory. A cookie stays valid for
// the life of its directory, so the cookie verifier is always zero and never checked.

// maxPage bounds the entries of one reply.
const maxPage = 2048

// list starts a reply with the entries that fit in count bytes, and reports whether it can go on.
func (q *request) list(h nfs3.Handle, cookie uint64, count uint32, sizeOf func(name string) int) (l catalog.Listing, ok bool) {
	room := int(min(count, maxTransfer)) - nfs3.DirOverhead
	ref, err := q.open(h)
	if err == nil {
		l, err = q.server.fs.List(&q.Request, ref, stored.Cookie(cookie), min(max(room/sizeOf("x"), 1), maxPage))
	}
	status := q.status(err)
	if err != nil {
		l = catalog.Listing{}
	}
	for i, e := range l.Entries {
		if room -= sizeOf(e.Name); room < 0 {
			l.Entries, l.EOF = l.Entries[:i], false
			break
		}
	}
	if err == nil && room < 0 && len(l.Entries) == 0 {
		status = nfs3.ErrTooSmall
	}
	nfs3.EncodeDirHead(q.reply(), status, q.attr(l.Dir), nfs3.Verifier{})
	return l, status == nfs3.OK
}

func (q *request) readdir() {
	var args nfs3.ReaddirArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	if l, ok := q.list(args.Dir, args.Cookie, args.Count, nfs3.EntrySize); ok {
		for _, e := range l.Entries {
			entry := nfs3.Entry{FileID: uint64(e.Ref), Name: e.Name, Cookie: uint64(e.Cookie)}
			entry.Encode(q.reply())
		}
		nfs3.EncodeDirEnd(q.reply(), l.EOF)
	}
}

func (q *request) readdirplus() {
	var args nfs3.ReaddirplusArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	l, ok := q.list(args.Dir, args.Cookie, args.MaxCount, func(name string) int { return nfs3.EntryPlusSize(name, handle.Size) })
	if !ok {
		return
	}
	room := int(args.DirCount)
	for i, e := range l.Entries {
		if room -= nfs3.EntrySize(e.Name); room < 0 && i > 0 && args.DirCount > 0 {
			l.Entries, l.EOF = l.Entries[:i], false
			break
		}
	}
	for i, r := range q.server.fs.Peek(&q.Request, l) {
		e := l.Entries[i]
		entry := nfs3.EntryPlus{FileID: uint64(e.Ref), Name: e.Name, Cookie: uint64(e.Cookie), Attr: q.attr(r)}
		if r != nil {
			entry.Handle = nfs3.Some(q.handle(e.Ref))
		}
		entry.Encode(q.reply())
	}
	nfs3.EncodeDirEnd(q.reply(), l.EOF)
}

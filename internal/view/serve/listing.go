package serve

import (
	"cmp"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/xdr"
)

// A whole directory is listed page by page, with its source's cookies. A composed one, or one whose
// source forgets cookies, is read whole. Its cookies are sums of its names, and so always mean the same.
const (
	dotCookie, dotsCookie = 1, 2
	firstSumCookie        = 1 << 62

	// keptFor is how long a client may go on paging through one reading of a directory.
	keptFor = time.Minute
)

func cookieOf(name string) uint64 { return firstSumCookie | xxhash.Sum64String(name)>>2 }

// listing is a directory that was read whole.
type listing struct {
	entries []listed // by cookie
	asOf    time.Time
	read    time.Time
	bytes   int
}

type listed struct {
	cookie uint64
	place  *view.Place
}

type listingKey struct {
	export  handle.Export
	edition string
	dir     uint64
	viewer  viewer
}

// page gathers the entries of one reply.
type page struct {
	plus           bool
	room, nameRoom int
	entries        []nfs3.EntryPlus
}

// add reports false if the entry does not fit.
func (p *page) add(e nfs3.EntryPlus) bool {
	size := nfs3.EntrySize(e.Name)
	if p.nameRoom -= size; p.plus {
		size = e.Size()
	}
	if p.room -= size; p.room < 0 || p.nameRoom < 0 && len(p.entries) > 0 {
		return false
	}
	p.entries = append(p.entries, e)
	return true
}

func (o *op) readdir(d *xdr.Decoder) error {
	var args nfs3.ReaddirArgs
	dir, err := o.decoded(d, &args, &args.Dir)
	if err != nil {
		return err
	}
	return o.list(dir, args.Cookie, args.Verifier, &page{room: int(min(args.Count, maxTransfer)), nameRoom: maxTransfer})
}

func (o *op) readdirplus(d *xdr.Decoder) error {
	var args nfs3.ReaddirplusArgs
	dir, err := o.decoded(d, &args, &args.Dir)
	if err != nil {
		return err
	}
	return o.list(dir, args.Cookie, args.Verifier, &page{
		plus: true, room: int(min(args.MaxCount, maxTransfer)), nameRoom: int(min(cmp.Or(args.DirCount, maxTransfer), maxTransfer)),
	})
}

func (o *op) list(dir *spot, cookie uint64, verifier nfs3.Verifier, p *page) error {
	if !dir.IsDir() {
		return nfs3.ErrNotDir
	}
	if err := cmp.Or(dir.Err, o.require(dir, o.caller.May(&dir.Attr, view.Read), nfs3.ErrAccess)); err != nil {
		return err
	}
	fill := o.fillFromSource
	if p.room -= nfs3.DirOverhead; dir.source == nil || dir.source.Volatile() {
		fill = o.fillFromListing
	}
	res, err := fill(dir, cookie, verifier, p)
	switch {
	case err != nil:
		return outdatedIf(dir, err)
	case len(p.entries) == 0 && p.room < 0:
		return nfs3.ErrTooSmall
	}
	nfs3.EncodeDirHead(&o.Call.Reply, nfs3.OK, res.DirAttr, res.Verifier)
	for _, e := range p.entries {
		if p.plus {
			e.Encode(&o.Call.Reply)
		} else {
			(&nfs3.Entry{FileID: e.FileID, Name: e.Name, Cookie: e.Cookie}).Encode(&o.Call.Reply)
		}
	}
	nfs3.EncodeDirEnd(&o.Call.Reply, res.EOF)
	return nil
}

// describe adds attributes and a handle, unless the client would have to wait for them or may not have them.
func (o *op) describe(e *nfs3.EntryPlus, dir *spot, p *view.Place) {
	if p.Err != nil && !p.IsDir() || !o.caller.May(&dir.Attr, view.Execute) || p.Shifting() {
		return
	}
	if s, err := o.spotIn(dir, p); err == nil {
		e.Attr, e.Handle = o.attrOf(p), nfs3.Some(s.handle)
	}
}

func (o *op) fillFromSource(dir *spot, cookie uint64, verifier nfs3.Verifier, p *page) (nfs3.ReaddirplusRes, error) {
	if cookie != 0 && verifier == o.ownVerifier() { // it was composed when the client began
		return nfs3.ReaddirplusRes{}, nfs3.ErrBadCookie
	}
	size := uint32(max(p.room, 0))
	if !p.plus {
		size *= 4
	}
	res, err := dir.source.Page(o.ctx, dir.Ref, cookie, verifier, size)
	if err != nil {
		return res, err
	}
	for _, from := range res.Entries {
		e, object := nfs3.EntryPlus{Name: from.Name, Cookie: from.Cookie}, view.Object{Ref: string(from.Handle.Value), Attr: from.Attr.Value}
		if !from.Attr.Set {
			object.Attr.FSID, object.Attr.FileID = dir.Attr.FSID, from.FileID
		}
		place := dir.Below(from.Name, object)
		if e.FileID = place.ID; from.Name == "." || from.Name == ".." && dir.ID == view.RootID {
			e.FileID = dir.ID
		}
		if p.plus && from.Attr.Set && from.Handle.Set && !remote.IsDots(from.Name) {
			o.describe(&e, dir, place)
		}
		if !p.add(e) {
			res.EOF = false
			break
		}
	}
	res.DirAttr = o.told(dir, res.DirAttr)
	return res, nil
}

// ownVerifier differs from that of a view which is this one's source.
func (v *View) ownVerifier() nfs3.Verifier { return nfs3.Verifier([]byte(v.hop)) }

func (o *op) fillFromListing(dir *spot, cookie uint64, verifier nfs3.Verifier, p *page) (res nfs3.ReaddirplusRes, _ error) {
	res.Verifier = o.ownVerifier()
	if cookie > dotsCookie && cookie < firstSumCookie || cookie != 0 && verifier != res.Verifier && verifier != (nfs3.Verifier{}) {
		return res, nfs3.ErrBadCookie // it was whole when the client began
	}
	l, err := o.listing(dir, cookie)
	if err != nil {
		return res, err
	}
	if dir.source == nil {
		res.DirAttr = o.attrOf(dir.Place)
	}
	if cookie < dotCookie && !p.add(nfs3.EntryPlus{FileID: dir.ID, Name: ".", Cookie: dotCookie}) ||
		cookie < dotsCookie && !p.add(nfs3.EntryPlus{FileID: o.parentID(dir), Name: "..", Cookie: dotsCookie}) {
		return res, nil
	}
	first, found := slices.BinarySearchFunc(l.entries, cookie, func(e listed, cookie uint64) int { return cmp.Compare(e.cookie, cookie) })
	if found {
		first++
	}
	for _, from := range l.entries[first:] {
		e, place := nfs3.EntryPlus{FileID: from.place.ID, Name: from.place.Name, Cookie: from.cookie}, from.place
		if p.plus && time.Since(l.read) < MaxAge {
			if place.Source != nil {
				place = o.newest(place, l.asOf)
			}
			o.describe(&e, dir, place)
		}
		if !p.add(e) {
			return res, nil
		}
	}
	res.EOF = true
	return res, nil
}

func (o *op) parentID(dir *spot) uint64 {
	if want, _, err := o.openTraced(dir.handle); err == nil {
		if t, ok := o.traces.Get(o.keyOf(want)); ok {
			if parent, _, err := o.openTraced(t.parent); err == nil {
				return parent.id
			}
		}
	}
	return dir.ID
}

// listing reads a directory anew for a client that begins.
func (o *op) listing(dir *spot, cookie uint64) (*listing, error) {
	key, asOf := listingKey{o.id, o.edition, dir.ID, o.viewer}, time.Now()
	if dir.source == nil {
		asOf = o.now().begun
	}
	if l, ok := o.listings.Get(key); ok && (l.asOf.Equal(asOf) || cookie != 0 && time.Since(l.read) < keptFor) {
		return l, nil
	}
	places, err := dir.List(o.ctx)
	if err != nil {
		return nil, err
	}
	l := &listing{entries: make([]listed, len(places)), asOf: asOf, read: time.Now(), bytes: 200}
	for i, p := range places {
		if dir.source == nil {
			p = o.asLastSeen(dir, p)
		}
		l.entries[i], l.bytes = listed{cookieOf(p.Name), p}, l.bytes+150+3*len(p.Name)+300*p.Breadth()
	}
	slices.SortFunc(l.entries, func(a, b listed) int { return cmp.Compare(a.cookie, b.cookie) })
	o.listings.Put(key, l)
	return l, nil
}

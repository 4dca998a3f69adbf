package share

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"time"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/xdr"
)

// go-nfs numbers a directory's entries, and so fails or skips some when it changes between two pages. Here a cookie
// is a hash of the name, and a listing goes on rightly after any change, and after a restart.

const (
	maxPage    = 64 << 10
	listingAge = 30 * time.Second
	dotsCookie = 2 // "." and ".." come first
)

type entry struct {
	cookie uint64
	name   string
}

type listing struct {
	entries []entry // by cookie
	made    time.Time
}

func (l listing) cost() (bytes int) {
	for _, e := range l.entries {
		bytes += 32 + len(e.name)
	}
	return bytes
}

func (s *Server) entriesOf(ctx context.Context, dir *view.Place, fresh bool) ([]entry, error) {
	if l, ok := s.listings.Get(dir.ID); ok && !fresh && time.Since(l.made) < listingAge {
		return l.entries, nil
	}
	if err := s.heavy.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.heavy.Release(1)
	places, err := dir.List(ctx)
	if err != nil {
		return nil, err
	}
	entries := make([]entry, len(places))
	for i, p := range places {
		entries[i] = entry{max(xxhash.Sum64String(p.Name)>>1, dotsCookie+1), p.Name}
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(a.cookie, b.cookie) })
	s.listings.Put(dir.ID, listing{entries, time.Now()})
	return entries, nil
}

// readdir answers READDIRPLUS, or with plus unset READDIR.
func (s *Server) readdir(ctx context.Context, dir *view.Place, args nfs3.ReaddirplusArgs, plus bool, reply *xdr.Encoder) error {
	entries, err := s.entriesOf(ctx, dir, args.Cookie == 0)
	if err != nil {
		return err
	}
	entries = entries[sort.Search(len(entries), func(i int) bool { return entries[i].cookie > args.Cookie }):]
	dots := []entry{{1, "."}, {dotsCookie, ".."}}[min(args.Cookie, dotsCookie):]
	entries = append(dots, entries[:min(len(entries), maxPage)]...) // more than a page holds

	var page xdr.Encoder
	room, names, eof := int(min(args.MaxCount, maxPage))-nfs3.DirOverhead, int(args.DirCount), len(entries) < maxPage
	for _, e := range entries {
		out, there := s.describeEntry(ctx, dir, e)
		if !there {
			continue
		}
		size := nfs3.EntrySize(e.name)
		if names -= size; plus {
			size = out.Size()
		}
		if size > room-page.Len() || names < 0 && page.Len() > 0 {
			eof = false
			break
		}
		if plus {
			out.Encode(&page)
		} else {
			(&nfs3.Entry{FileID: out.FileID, Name: out.Name, Cookie: out.Cookie}).Encode(&page)
		}
	}
	if page.Len() == 0 && !eof {
		return nfs3.ErrTooSmall
	}
	nfs3.EncodeDirHead(reply, nfs3.OK, nfs3.Some(served(ctx, dir)), nfs3.Verifier{})
	reply.Fixed(page.Buf)
	nfs3.EncodeDirEnd(reply, eof)
	return nil
}

// describeEntry leaves out the attributes of a generated file, since finding its size means reading it.
func (s *Server) describeEntry(ctx context.Context, dir *view.Place, e entry) (_ nfs3.EntryPlus, there bool) {
	out := nfs3.EntryPlus{FileID: e.cookie, Name: e.name, Cookie: e.cookie}
	p, err := step(ctx, dir, e.name)
	if err != nil {
		return out, !isAbsent(err)
	}
	if out.FileID = p.ID; !isGenerated(&p.Attr) {
		out.Attr, out.Handle = nfs3.Some(served(ctx, p)), nfs3.Some(s.handleOf(p))
	}
	return out, true
}

// step is LOOKUP.
func step(ctx context.Context, dir *view.Place, name string) (*view.Place, error) {
	switch {
	case !dir.IsDir():
		return nil, nfs3.ErrNotDir
	case name == ".":
		return dir, nil
	case name == "..":
		return cmp.Or(dir.Parent, dir), nil
	case len(dir.Path())+len(name) >= maxPath:
		return nil, nfs3.ErrNameTooLong
	}
	p, err := dir.Lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	return p, p.Err
}

// served returns attributes as go-nfs sends them, which has one time and one size.
func served(ctx context.Context, p *view.Place) nfs3.Attr {
	a := p.Stat(ctx)
	a.FSID, a.Used, a.Atime, a.Ctime = 0, a.Size, a.Mtime, a.Mtime
	return a
}

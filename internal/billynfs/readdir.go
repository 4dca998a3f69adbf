package billynfs

import (
	"errors"
	"io/fs"
	"iter"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

const maxDirReply = 128 << 10

func (s *Server) readdir(c *oncrpc.Call, args *nfs3.ReaddirArgs) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	dir, l, err := s.listingFor(args.Dir, args.Cookie)
	res := nfs3.ReaddirRes{DirAttr: s.attr(dir)}
	if err == nil {
		room, unchanged := int(min(args.Count, maxDirReply))-nfs3.DirOverhead, l.current(dir)
		res.EOF, err = fill(s.entriesAfter(dir, l, args.Cookie), func(e nfs3.Entry) error {
			if !unchanged && !isDots(e.Name) {
				if _, err := s.store.Lstat(dir.join(e.Name)); err != nil {
					return err
				}
			}
			if room -= nfs3.EntrySize(e.Name); room < 0 {
				return nfs3.ErrTooSmall
			}
			res.Entries = append(res.Entries, e)
			return nil
		})
	}
	res.Status = s.status(c, err)
	res.Encode(&c.Reply)
}

func (s *Server) readdirplus(c *oncrpc.Call, args *nfs3.ReaddirplusArgs) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	dir, l, err := s.listingFor(args.Dir, args.Cookie)
	res := nfs3.ReaddirplusRes{DirAttr: s.attr(dir)}
	if err == nil {
		room, nameRoom := int(min(args.MaxCount, maxDirReply))-nfs3.DirOverhead, int(min(args.DirCount, maxDirReply))
		res.EOF, err = fill(s.entriesAfter(dir, l, args.Cookie), func(e nfs3.Entry) error {
			obj, err := s.child(dir, e.Name)
			if err != nil {
				return err
			}
			plus := nfs3.EntryPlus{
				FileID: obj.node.id.Number, Name: e.Name, Cookie: e.Cookie,
				Attr: s.attr(obj), Handle: nfs3.Some(s.nodes.handle(obj.node)),
			}
			room, nameRoom = room-plus.Size(), nameRoom-nfs3.EntrySize(e.Name)
			if room < 0 || nameRoom < 0 && len(res.Entries) > 0 {
				return nfs3.ErrTooSmall
			}
			res.Entries = append(res.Entries, plus)
			return nil
		})
	}
	res.Status = s.status(c, err)
	res.Encode(&c.Reply)
}

// listingFor scans a directory when a client starts to list it. Later calls
// use that scan or a newer one.
func (s *Server) listingFor(h nfs3.Handle, cookie uint64) (object, *listing, error) {
	dir, err := s.resolve(h)
	if err != nil {
		return dir, nil, err
	}
	if !dir.info.IsDir() {
		return dir, nil, nfs3.ErrNotDir
	}
	l, err := s.scan(dir, func(*listing) bool { return cookie != 0 })
	return dir, l, err
}

func (s *Server) entriesAfter(dir object, l *listing, cookie uint64) iter.Seq[nfs3.Entry] {
	return func(yield func(nfs3.Entry) bool) {
		for _, dots := range []nfs3.Entry{
			{Cookie: cookieDot, Name: ".", FileID: dir.node.id.Number},
			{Cookie: cookieDotDot, Name: "..", FileID: s.nodes.parent(dir.node).id.Number},
		} {
			if dots.Cookie > cookie && !yield(dots) {
				return
			}
		}
		for _, e := range l.after(cookie) {
			if !yield(nfs3.Entry{Cookie: e.cookie, Name: l.name(e), FileID: e.number}) {
				return
			}
		}
	}
}

// fill offers entries to add until it runs out of room, and passes over those
// that add finds removed.
func fill(entries iter.Seq[nfs3.Entry], add func(nfs3.Entry) error) (eof bool, err error) {
	added := false
	for e := range entries {
		switch err := add(e); {
		case err == nil:
			added = true
		case errors.Is(err, nfs3.ErrTooSmall) && added:
			return false, nil
		case !errors.Is(err, fs.ErrNotExist):
			return false, err
		}
	}
	return true, nil
}

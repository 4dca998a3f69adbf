package namespace

import (
	"context"
	"strings"
	"syscall"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Stat returns an object's attributes.
func (fs *FS) Stat(req *Request, ref xref.Ref) (*Record, error) {
	r, err := fs.object(req, ref)
	if err == nil {
		r, err = fs.current(req, r)
	}
	return r, req.settled(err)
}

// Lookup returns what a name refers to. The directory comes back with a refusal too.
func (fs *FS) Lookup(req *Request, in xref.Ref, name string) (found, dir *Record, err error) {
	err = fs.attempt(req, func() (err error) {
		var e stored.Entry
		if dir, e, err = fs.look(req, in, name); err != nil {
			return err
		}
		if e.Ref == 0 {
			req.sighted = 0 // one look needs no second
			return syscall.ENOENT
		}
		if found, err = fs.target(req, e); err == nil {
			found, err = fs.current(req, found)
		}
		return err
	})
	if dir != nil && dir.Kind != xref.Directory {
		dir = nil
	}
	return found, dir, err
}

// Walk returns the object at a slash-separated path below a directory. It follows no symlink.
func (fs *FS) Walk(req *Request, from xref.Ref, path string) (*Record, error) {
	r, err := fs.Stat(req, from)
	for name := range strings.SplitSeq(path, "/") {
		if err == nil && name != "" {
			r, _, err = fs.Lookup(req, r.Ref, name)
		}
	}
	return r, err
}

// List returns a page of a directory, from after a cookie. Cookie 0 starts with "." and "..".
func (fs *FS) List(req *Request, ref xref.Ref, after stored.Cookie, limit int) (catalog.Listing, error) {
	c, err := fs.home(req, ref)
	if err != nil {
		return catalog.Listing{}, err
	}
	l, err := c.List(&req.Op, ref, after, limit)
	switch {
	case err != nil:
	case l.Dir == nil:
		err = syscall.ESTALE
	case l.Dir.Kind != xref.Directory:
		err = syscall.ENOTDIR
	case !Permits(req.Identity, l.Dir, Read):
		err = syscall.EACCES
	case after < stored.FirstCookie-1:
		dots := []stored.Entry{
			{Name: ".", Ref: ref, Cookie: 1, Kind: xref.Directory},
			{Name: "..", Ref: l.Dir.Parent, Cookie: 2, Kind: xref.Directory},
		}
		l.Entries = append(dots[after:], l.Entries...)
	}
	return l, req.settled(err)
}

// A listing waits this long in all for its entries' attributes.
const attributePatience = time.Second

// Peek returns the records of a listing's entries. It leaves out, as nil, those
// that are slow to come by, so that no other partition holds up the listing.
func (fs *FS) Peek(req *Request, l catalog.Listing) []*Record {
	records := make([]*Record, len(l.Entries))
	if !Permits(req.Identity, l.Dir, Execute) {
		return records
	}
	ctx, cancel := context.WithTimeout(req.Ctx, attributePatience)
	defer cancel()
	op := &catalog.Op{Ctx: ctx}
	// Most are in the directory's own catalog, and in memory.
	err := fs.catalogs.View(op, l.Dir.Ref, func(tx *catalog.Txn) error {
		for i, e := range l.Entries {
			if e.Ref.Home() == l.Dir.Ref.Home() && e.Kind != xref.Directory {
				if r, _ := tx.Record(e.Ref); r != nil && r.Writing == 0 {
					records[i] = r
				}
			}
		}
		return nil
	})
	if err != nil {
		clear(records)
	}
	for i, e := range l.Entries {
		if records[i] != nil {
			continue
		}
		c, err := fs.catalogs.Get(e.Ref.Home())
		if err != nil || c.ID != l.Dir.Ref.Home() && !c.Up() {
			continue
		}
		if r, err := fs.catalogs.Record(op, e.Ref); err == nil && r != nil && !fs.content.Uncertain(r) {
			records[i] = r
		}
	}
	if op.Settle() != nil {
		clear(records)
	}
	return records
}

package namespace

import (
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// This file has the ways to an object's record and bytes. They heed Request.Down.

func (fs *FS) home(req *Request, ref xref.Ref) (*catalog.Catalog, error) {
	c, err := fs.catalogs.Get(ref.Home())
	if err == nil && len(req.Down) > 0 && !c.Reachable() {
		return nil, pool.ErrDown
	}
	return c, err
}

func (fs *FS) view(req *Request, at xref.Ref, fn func(*catalog.Txn) error) error {
	c, err := fs.home(req, at)
	if err != nil {
		return err
	}
	return c.View(&req.Op, fn)
}

// record returns nil if there is no such object.
func (fs *FS) record(req *Request, ref xref.Ref) (r *Record, err error) {
	err = fs.view(req, ref, func(tx *catalog.Txn) error {
		r, err = tx.Record(ref)
		return err
	})
	return r, err
}

// reachBytes fails if all of a file's backend files are on partitions that the request does not wait for.
func (req *Request) reachBytes(r *Record) error {
	needsNoWait := func(p layout.Piece) bool {
		return !p.Made && r.Writing == 0 || !slices.Contains(req.Down, p.Partition)
	}
	if len(r.Layout) == 0 || slices.ContainsFunc(r.Layout, needsNoWait) {
		return nil
	}
	return pool.ErrDown
}

// current returns r, or what recovery from a crash makes of it.
func (fs *FS) current(req *Request, r *Record) (*Record, error) {
	if err := req.reachBytes(r); err != nil && fs.content.Uncertain(r) {
		return nil, err
	}
	return fs.content.Current(&req.Op, r)
}

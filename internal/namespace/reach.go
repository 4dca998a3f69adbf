package namespace

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Gate is asked before a request uses a catalog or a partition. It so learns
// what the request may be waiting for, and can have it fail with pool.ErrDown.
type Gate interface {
	AdmitsCatalog(xref.CatalogID) bool
	AdmitsPartition(pool.ID) bool
}

func (fs *FS) home(req *Request, ref xref.Ref) (*catalog.Catalog, error) {
	return fs.catalog(req, ref.Home())
}

func (fs *FS) catalog(req *Request, id xref.CatalogID) (*catalog.Catalog, error) {
	if req.Gate != nil && !req.Gate.AdmitsCatalog(id) {
		return nil, pool.ErrDown
	}
	return fs.catalogs.Get(id)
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

// reachBytes fails if a file has backend files, and the request is turned away from them all.
func (req *Request) reachBytes(r *Record) error {
	if req.Gate == nil {
		return nil
	}
	reachable := false
	for _, p := range r.Layout {
		if req.Gate.AdmitsPartition(p.Partition) || !p.Made && r.Writing == 0 {
			reachable = true
		}
	}
	if !reachable {
		return pool.ErrDown
	}
	return nil
}

// current returns r, or what recovery from a crash makes of it.
func (fs *FS) current(req *Request, r *Record) (*Record, error) {
	if fs.content.Uncertain(r) {
		if err := req.reachBytes(r); err != nil {
			return nil, err
		}
	}
	return fs.content.Current(&req.Op, r)
}

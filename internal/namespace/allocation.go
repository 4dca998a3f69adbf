package namespace

import (
	"cmp"
	"errors"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/placer"
	"nfsquared/xref"
)

// Allocation is a directory that is limited to a size, and guaranteed it.
type Allocation struct {
	Dir        *Record // nil outside every allocation, where the figures are the pool's
	Size, Used uint64
}

// Allocation returns the nearest allocation that an object is in, or is.
func (fs *FS) Allocation(req *Request, r *Record) (Allocation, error) {
	if in := r.Within(); in != 0 {
		if _, err := fs.record(req, in); err != nil && !errors.Is(err, catalog.ErrWrittenOff) {
			return Allocation{}, err
		}
		uses, err := fs.content.Uses(&req.Op, in)
		if err = req.settled(err); err != nil {
			return Allocation{}, err
		}
		if use, there := uses[in]; there { // unless damage took it
			return Allocation{use.Dir, use.Dir.Holding.Bytes, use.Used}, nil
		}
	}
	space := fs.pool.Space()
	free := space.Free - min(space.Free, fs.pool.Reserved())
	return Allocation{Size: space.Capacity, Used: space.Capacity - min(free, space.Capacity)}, nil
}

// AllocationsBelow returns the allocations below a directory, in no order, as far as
// the caller could list the way to them. It takes no walk: the catalogs list them.
func (fs *FS) AllocationsBelow(req *Request, top *Record) (below []Allocation, err error) {
	var found []xref.Ref
	open := map[xref.Ref]bool{top.Ref: Permits(req.Identity, top, Read|Execute)}
	for _, c := range fs.catalogs.All() {
		if _, err := fs.catalog(req, c.ID); err != nil {
			return nil, err
		}
		err := c.EachDue(&req.Op, catalog.Allocated, func(ref xref.Ref) error {
			r, err := fs.record(req, ref)
			if r == nil || ref == top.Ref || r.Parent == ref {
				return err
			}
			shown, err := fs.listable(req, r.Parent, open)
			if shown {
				found = append(found, ref)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	uses, err := fs.content.Uses(&req.Op, found...)
	for _, use := range uses {
		below = append(below, Allocation{use.Dir, use.Dir.Holding.Bytes, use.Used})
	}
	return below, req.settled(err)
}

// listable reports whether the caller can list its way down to a directory from one that is open. It adds to open.
func (fs *FS) listable(req *Request, dir xref.Ref, open map[xref.Ref]bool) (bool, error) {
	if is, known := open[dir]; known {
		return is, nil
	}
	open[dir] = false // which also ends the climb at a root, or in a loop
	r, err := fs.record(req, dir)
	if r == nil || !Permits(req.Identity, r, Read|Execute) {
		return false, err
	}
	open[dir], err = fs.listable(req, r.Parent, open)
	return open[dir], err
}

func wholeBlocks(size uint64) (uint64, error) {
	if size == 0 || size > catalog.MaxAllocation {
		return 0, syscall.EINVAL
	}
	return (size + catalog.Block - 1) &^ (catalog.Block - 1), nil
}

// Allocate makes a directory that is an allocation, or resizes the one that has
// the name. An empty directory becomes one. The size is rounded up to whole blocks.
// It fails with EDQUOT or ENOSPC if there is no room above, and with EBUSY if more than size is in use.
func (fs *FS) Allocate(req *Request, in xref.Ref, name string, size uint64, attrs Attrs) (allocation xref.Ref, err error) {
	if size, err = wholeBlocks(size); err != nil {
		return 0, err
	}
	err = fs.attempt(req, func() error {
		dir, e, err := fs.look(req, in, name)
		switch {
		case err != nil:
			return err
		case isDot(name):
			return syscall.EINVAL
		case e.Ref == 0:
			made, err := fs.createIn(req, dir, name, Spec{Kind: xref.Directory, Attrs: attrs, allocation: size})
			allocation = made.Ref
			return err
		case e.Kind != xref.Directory:
			return syscall.EEXIST
		}
		r, err := fs.target(req, e)
		if err == nil {
			err = mayUnlink(req.Identity, dir, r) // who can remove it can as well make it anew
		}
		if allocation = e.Ref; err != nil {
			return err
		}
		return fs.resize(req, r, size, catalog.Step{Action: catalog.Pin, Ref: dir.Ref, Dir: dir.Parent, Checked: dir.Rights()})
	})
	return allocation, err
}

// AllocateRoot is Allocate for the root of a volume. Only the operator can.
func (fs *FS) AllocateRoot(req *Request, root xref.Ref, size uint64) (err error) {
	if size, err = wholeBlocks(size); err != nil {
		return err
	}
	return fs.attempt(req, func() error {
		r, err := fs.object(req, root)
		if err != nil {
			return err
		}
		return fs.resize(req, r, size)
	})
}

// resize changes an allocation's size, in one change with some more steps.
func (fs *FS) resize(req *Request, r *Record, size uint64, more ...catalog.Step) error {
	if size == r.Holding.Bytes {
		return errNothingToDo
	}
	steps := append([]catalog.Step{{
		Action: catalog.Rebook, Ref: r.Ref, From: r.Holding, To: catalog.Holding{In: r.Holding.In, Bytes: size}, Checked: r.Rights(),
	}}, more...)
	if size > r.Holding.Bytes {
		_, err := fs.taking(req, r.Holding.In, change{Steps: steps, Promised: size - r.Holding.Bytes})
		return err
	}
	_, err := fs.taking(req, r.Ref, change{Steps: steps})
	if err == error(syscall.EDQUOT) { //nolint:errorlint // only a bare Errno is a refusal
		return syscall.EBUSY
	}
	return err
}

// mayAddName keeps names outside every allocation, which are charged to nobody, from filling promised space.
func (fs *FS) mayAddName(req *Request, dir *Record) error {
	if dir.Within() != 0 || !fs.pool.Uncovered() {
		return nil
	}
	if fs.content.FreeUp(req.Ctx); fs.pool.Uncovered() {
		return cmp.Or[error](req.Ctx.Err(), syscall.ENOSPC)
	}
	return nil
}

// lay gives a new file its layout. One in an allocation must not lack a copy for space that is on its way back.
func (fs *FS) lay(req *Request, r *Record, shape *layout.Shape, from placer.Origin) error {
	err := fs.placer.Lay(&req.Op, r, shape, from)
	if err != nil || r.Holding.In == 0 || !r.Wanting() || !fs.pool.Tight() {
		return err
	}
	fs.content.FreeUp(req.Ctx)
	return fs.placer.Lay(&req.Op, r, shape, from)
}

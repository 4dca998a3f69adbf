package namespace

import (
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// Allocation is a directory that is limited to a size, and guaranteed it.
type Allocation struct {
	Dir        *Record // nil outside every allocation, where the figures are the pool's
	Size, Used uint64
}

// Allocation returns the nearest allocation that an object is in, or is.
func (fs *FS) Allocation(req *Request, r *Record) (a Allocation, err error) {
	if r.Within() == 0 {
		space := fs.pool.Space()
		free := space.Free - min(space.Free, fs.pool.Reserved())
		return Allocation{Size: space.Capacity, Used: space.Capacity - min(free, space.Capacity)}, nil
	}
	if a.Dir, a.Used, err = fs.content.Use(&req.Op, r.Within()); err == nil {
		a.Size = a.Dir.Holding.Bytes
	}
	return a, req.settled(err)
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
		return fs.resize(req, r, size)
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

func (fs *FS) resize(req *Request, r *Record, size uint64) error {
	if size == r.Holding.Bytes {
		return errNothingToDo
	}
	step := catalog.Step{Action: catalog.Rebook, Ref: r.Ref, From: r.Holding, To: catalog.Holding{In: r.Holding.In, Bytes: size}}
	change := func() error { _, err := fs.catalogs.Execute(&req.Op, 0, step); return err }
	if size > r.Holding.Bytes {
		return fs.taking(req, r.Holding.In, size-r.Holding.Bytes, change)
	}
	err := fs.content.WithRoom(&req.Op, r.Ref, change)
	if fs.pool.HoldBack(); err == error(syscall.EDQUOT) { //nolint:errorlint // only a bare Errno is a refusal
		return syscall.EBUSY
	}
	return err
}

// taking runs a change that takes room in an allocation or, outside all, promises more of the pool.
func (fs *FS) taking(req *Request, in xref.Ref, promised uint64, change func() error) error {
	if in != 0 || promised == 0 {
		return fs.content.WithRoom(&req.Op, in, change)
	}
	held, err := fs.promising.Lock(req.Ctx, struct{}{})
	if err != nil {
		return err
	}
	defer held.Unlock()
	// A catalog that has not opened may have promises of its own.
	for _, c := range fs.catalogs.All() {
		if !c.Stats().Open {
			if _, err := c.Shards(&req.Op); err != nil {
				return err
			}
		}
	}
	if fs.pool.Unreserved(0) < int64(promised) {
		if fs.pool.Measure(req.Ctx); fs.pool.Unreserved(0) < int64(promised) {
			return syscall.ENOSPC
		}
	}
	defer fs.pool.HoldBack()
	return change()
}

// carry runs the steps of a rename, whose third moves an object, and takes the object's charge along.
func (fs *FS) carry(req *Request, moved, toDir *Record, steps []catalog.Step) (effects catalog.Effects, err error) {
	into, move := toDir.Within(), &steps[2]
	execute := func() error {
		effects, err = fs.catalogs.Execute(&req.Op, 0, steps...)
		return err
	}
	if move.From.In, move.To.In = moved.Holding.In, into; moved.Holding.In == into {
		err = execute()
		return effects, err
	}
	// All that is in a plain directory would have to change books, and all names of a file are on one.
	if moved.Kind == xref.Directory && !moved.IsAllocation() || moved.Kind != xref.Directory && moved.Nlink > 1 {
		return nil, syscall.EXDEV
	}
	promised := moved.Holding.Bytes
	if moved.Kind == xref.File {
		promised = moved.Used * uint64(moved.Layout.Copies())
	}
	err = fs.taking(req, into, promised, func() error {
		if move.From, move.To = moved.Holding, moved.Need(into); moved.Kind != xref.File {
			return execute()
		}
		return fs.content.Exclusively(&req.Op, moved.Ref, false, func() error {
			now, err := fs.object(req, moved.Ref)
			if err != nil || now.Holding.In != moved.Holding.In {
				return catalog.ErrConflict
			}
			move.From, move.To = now.Holding, now.Need(into)
			return execute()
		})
	})
	return effects, err
}

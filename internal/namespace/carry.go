package namespace

import (
	"errors"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// This file has how a rename takes an object's charge from one allocation to another.

// moveStep is the step of a rename that moves the object.
const moveStep = 2

// carry runs the steps of a rename, and takes the object's charge along.
func (fs *FS) carry(req *Request, moved, toDir *Record, steps []catalog.Step) (effects catalog.Effects, err error) {
	into, move := toDir.Within(), &steps[moveStep]
	if move.From.In, move.To.In = moved.Holding.In, into; moved.Holding.In == into {
		return fs.catalogs.Execute(&req.Op, 0, steps...)
	}
	// All that is in a plain directory would have to change books, and all names of a file are on one.
	if moved.Kind == xref.Directory && !moved.IsAllocation() || moved.Kind != xref.Directory && moved.Nlink > 1 {
		return nil, syscall.EXDEV
	}
	move.From, move.To = moved.Holding, moved.Need(into)
	if moved.Kind != xref.File {
		return fs.taking(req, into, change{Steps: steps, Promised: moved.Holding.Bytes})
	}
	// The space that a file leaves behind is promised to its allocation again, so outside all the pool must have that much.
	settled := moved
	if into == 0 && moved.Writing != 0 {
		if settled, err = fs.content.Settle(&req.Op, moved.Ref); err != nil {
			return nil, conflictIfGone(err)
		}
	}
	return fs.taking(req, into, change{Steps: steps, Promised: settled.Stored(), Carries: true})
}

// carryFile runs a rename while nothing writes the file that it moves.
func (fs *FS) carryFile(req *Request, ch change) (effects catalog.Effects, err error) {
	move := &ch.Steps[moveStep]
	err = fs.content.Exclusively(&req.Op, move.Ref, false, func() error {
		now, err := fs.object(req, move.Ref)
		if err != nil {
			return err
		}
		// A file that has grown meanwhile is not waited for, but must fit too.
		if grown := int64(now.Stored() - ch.Promised); move.To.In == 0 && grown > 0 && fs.pool.Unreserved(0) < grown {
			return syscall.ENOSPC
		}
		if now.Holding.In != move.From.In {
			return catalog.ErrConflict
		}
		move.From, move.To = now.Holding, now.Need(move.To.In)
		effects, err = fs.catalogs.Execute(&req.Op, 0, ch.Steps...)
		return err
	})
	return effects, conflictIfGone(err)
}

func conflictIfGone(err error) error {
	if errors.Is(err, syscall.ESTALE) {
		return catalog.ErrConflict
	}
	return err
}

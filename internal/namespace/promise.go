package namespace

import (
	"cmp"
	"context"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/keylock"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// This file has how a change gets its room: in an allocation, or as a promise of the pool.

// change is steps that may need locks, and so in a team other gateways.
type change struct {
	Made     xref.Ref       `cbor:"made"`
	Steps    []catalog.Step `cbor:"steps"`
	Promised uint64         `cbor:"promised"` // what it promises of the pool, outside all allocations
	Carries  bool           `cbor:"carries"`  // it is a rename that takes a file to other books
}

// taking runs a change that takes room in an allocation or, outside all, promises more of the pool.
func (fs *FS) taking(req *Request, in xref.Ref, ch change) (effects catalog.Effects, err error) {
	run := func() error { effects, err = fs.execute(req, ch); return err }
	switch {
	case in != 0 || ch.Promised == 0:
		err = fs.content.WithRoom(&req.Op, in, run)
	case fs.pool.Team() != nil:
		return relay(fs, req, promiseAtLeader, pool.RootCatalog, ch)
	default:
		err = fs.withPromise(req, ch.Promised, run)
	}
	return effects, err
}

func (fs *FS) execute(req *Request, ch change) (catalog.Effects, error) {
	switch {
	case !ch.Carries:
		return fs.catalogs.Execute(&req.Op, ch.Made, ch.Steps...)
	case fs.catalogs.IsFar(ch.Steps[moveStep].Ref):
		return relay(fs, req, carryAtOwner, ch.Steps[moveStep].Ref.Home(), ch)
	}
	return fs.carryFile(req, ch)
}

func (fs *FS) withPromise(req *Request, promised uint64, change func() error) error {
	// A catalog that has not opened may have promises of its own.
	for _, c := range fs.catalogs.All() {
		if !c.Stats().Open {
			if err := fs.view(req, xref.New(c.ID, 1), func(*catalog.Txn) error { return nil }); err != nil {
				return err
			}
		}
	}
	lock := fs.promising.RLock
	if fs.pool.Team() != nil { // what another promises shows here only when it is asked for
		lock = fs.promising.Lock
	}
	fitted, err := fs.promise(req, lock, promised, change)
	if !fitted && err == nil {
		fs.content.FreeUp(req.Ctx)
		if fitted, err = fs.promise(req, fs.promising.Lock, promised, change); !fitted && err == nil {
			err = cmp.Or[error](req.Ctx.Err(), syscall.ENOSPC)
		}
	}
	return err
}

// promise sets space aside, if the pool has it, from before a change until the change does so itself.
// For a moment it counts twice, so only who has the lock alone can be sure that there is no room.
func (fs *FS) promise(req *Request, lock func(context.Context, struct{}) (keylock.Held[struct{}], error),
	bytes uint64, change func() error,
) (fitted bool, err error) {
	held, err := lock(req.Ctx, struct{}{})
	if err != nil {
		return false, err
	}
	defer held.Unlock()
	if fs.pool.Team() != nil {
		if err := fs.catalogs.AwaitPromises(req.Ctx); err != nil {
			return false, err
		}
		fs.pool.Measure(req.Ctx)
	}
	if fs.pool.Unreserved(0) < int64(bytes) { // asking for too much must not stop other writers, even briefly
		return false, nil
	}
	fs.pool.Reserve(int64(bytes))
	defer fs.pool.Reserve(-int64(bytes))
	if fs.pool.Unreserved(0) < 0 {
		return false, nil
	}
	return true, change()
}

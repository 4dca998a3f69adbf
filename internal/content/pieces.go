package content

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"syscall"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
)

// This file has how one thing is done to several pieces, and what becomes of those that fail.

// backendFile is a piece's file on its partition.
type backendFile struct {
	ctx  context.Context
	part *pool.Partition
	path string
}

// errWrittenOff is a missing file, for a piece whose partition has left the pool.
var errWrittenOff = fmt.Errorf("its partition has left the pool: %w", nfs3.ErrNoEnt)

func (s *Store) writtenOff(id pool.ID) bool {
	m := s.pool.Config().Member(id)
	return m != nil && m.Role == pool.Retired
}

// onPiece runs do once a piece's partition can be used. In a layout of several
// pieces it does not wait for one that is gone, since another may stand in.
func (s *Store) onPiece(ctx context.Context, r *catalog.Record, piece layout.Piece, do func(backendFile) error) (err error) {
	ctx, done, err := s.catalogs.Handling(ctx, r.Ref.Home())
	if err != nil {
		return err
	}
	defer func() { err = done(err) }()
	part, err := s.pool.Partition(piece.Partition)
	if err != nil {
		if s.writtenOff(piece.Partition) {
			return errWrittenOff
		}
		return err
	}
	if len(r.Layout) > 1 {
		var cancel context.CancelFunc
		ctx, cancel = part.UnlessGone(ctx)
		defer cancel()
	}
	if err := part.Ready(ctx); err != nil {
		return err
	}
	return part.Vouched(part.Checked(ctx, do(backendFile{part.Fence(ctx), part, piece.File(r.Ref)})))
}

// onPieces runs do on the pieces that match, all at once, and returns an error for each piece of the layout.
func (s *Store) onPieces(ctx context.Context, r *catalog.Record, match func(layout.Piece) bool, do func(int, backendFile) error) []error {
	errs := make([]error, len(r.Layout))
	if len(r.Layout) == 1 && match(r.Layout[0]) {
		errs[0] = s.onPiece(ctx, r, r.Layout[0], func(f backendFile) error { return do(0, f) })
		return errs
	}
	run := func(i int) { errs[i] = s.onPiece(ctx, r, r.Layout[i], func(f backendFile) error { return do(i, f) }) }
	var others sync.WaitGroup
	first := -1
	for i, piece := range r.Layout {
		switch {
		case !match(piece):
		case first < 0:
			first = i
		default:
			others.Go(func() { run(i) })
		}
	}
	if first >= 0 {
		run(first)
	}
	others.Wait()
	return errs
}

func isError(err error) bool { return err != nil }

// excuse marks the pieces that failed as stale, durably, if others that did not
// hold their bytes. Otherwise it returns the failure. It returns the record as it is then.
func (s *Store) excuse(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, errs []error) (*catalog.Record, error) {
	if !slices.ContainsFunc(errs, isError) {
		return r, nil
	}
	var failed layout.Layout
	var failure error
	for i, piece := range r.Layout {
		if errs[i] == nil {
			continue
		}
		err := s.explain(errs[i], r, piece)
		if isFilling(piece) && op.Ctx.Err() == nil {
			s.stopFill(r.Ref, err)
			continue
		}
		// What one request meets is no verdict on the reshaping, which tries again.
		if s.stopFill(r.Ref, ErrDisturbed); isFilling(piece) {
			continue
		}
		// A full partition is no reason to give up a copy.
		if failed = append(failed, piece); failure == nil || errors.Is(err, syscall.ENOSPC) {
			failure = err
		}
	}
	if failure == nil {
		return r, nil
	}
	if len(r.Layout) == 1 {
		return nil, failure
	}
	var effect catalog.Effect
	err := failure
	if op.Ctx.Err() == nil && !errors.Is(failure, syscall.ENOSPC) {
		err = durably(op, c, edit(r.Ref, &effect, func(_ *catalog.Txn, now *catalog.Record) error {
			complete := false
			if now.Layout, complete = now.Layout.Demoted(func(p layout.Piece) bool { return failed.Index(p) >= 0 }, layout.Stale); !complete {
				return failure
			}
			return nil
		}))
	}
	if err != nil {
		s.noteDivergence(c, r)
		return nil, err
	}
	s.demotions.Do(func() {
		s.opts.Log.Warn("a copy of a file is stale, and will be repaired", "file", r.Name, "err", failure)
	})
	return effect.After, nil
}

// noteDivergence has the next settling make a file's copies equal, after a write that reached only some.
func (s *Store) noteDivergence(c *catalog.Catalog, r *catalog.Record) {
	ctx, cancel := context.WithTimeout(s.life, choreTimeout)
	defer cancel()
	err := c.UpdateLazily(&catalog.Op{Ctx: ctx}, edit(r.Ref, new(catalog.Effect), func(tx *catalog.Txn, r *catalog.Record) error {
		r.Under = 0
		tx.Unlogged() // a crash has the same effect
		return nil
	}))
	if err != nil && !errors.Is(err, syscall.ESTALE) {
		s.noteLossOf(r.Layout...) // and so has this
	}
}

// explain turns a backend's refusal into the error of a file of the pool.
func (s *Store) explain(err error, r *catalog.Record, piece layout.Piece) error {
	var status nfs3.Status
	switch {
	case errors.Is(err, errWrittenOff), errors.Is(err, errShort):
	case !errors.As(err, &status) || status == nfs3.ErrJukebox:
		return err
	case pool.IsFull(err):
		return syscall.ENOSPC
	case s.onReadOnly(piece) && pool.IsReadOnly(err):
		return syscall.EROFS
	case status == nfs3.ErrFBig || status == nfs3.ErrInval:
		return syscall.EFBIG
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("it is missing; run `nfsq fsck`")
	}
	return fmt.Errorf("%w: backend file %s:%s of %q: %s", syscall.EIO, s.pool.NameOf(piece.Partition), piece.File(r.Ref), r.Name, err.Error())
}

// maxUndone bounds how often a server's restarts may undo one create or truncate.
const maxUndone = 8

var errUndone = fmt.Errorf("its server keeps forgetting changes: %w", backend.ErrUnavailable)

// createAndWrite starts over if the server loses power, and the new file with it, between the two.
func (f backendFile) createAndWrite(off uint64, data []byte, how nfs3.Stability) (backend.Written, error) {
	for range maxUndone {
		if err := f.create(); err != nil {
			return backend.Written{}, err
		}
		if written, err := f.part.Client().Write(f.ctx, f.path, off, data, how); !errors.Is(err, fs.ErrNotExist) {
			return written, err
		}
	}
	return backend.Written{}, errUndone
}

// The methods below leave the file durable, and return its attributes.

func (f backendFile) attributes(attr nfs3.Optional[nfs3.Attr], err error) (nfs3.Attr, error) {
	if err != nil || attr.Set {
		return attr.Value, err
	}
	return f.part.Client().Stat(f.ctx, f.path)
}

func (f backendFile) commit() (nfs3.Attr, error) {
	if f.part.ReadOnly() { // each COMMIT that fails would count as a loss
		return nfs3.Attr{}, nfs3.ErrROFS
	}
	return f.attributes(f.part.Client().Commit(f.ctx, f.path))
}

// make makes the file, if it is missing, with its first bytes.
func (f backendFile) make(data []byte) (nfs3.Attr, error) {
	if len(data) > 0 {
		written, err := f.createAndWrite(0, data, nfs3.DataSync)
		return f.attributes(written.Attr, err)
	}
	for range maxUndone {
		if err := f.create(); err != nil {
			return nfs3.Attr{}, err
		}
		if attr, err := f.commit(); !errors.Is(err, fs.ErrNotExist) {
			return attr, err
		}
	}
	return nfs3.Attr{}, errUndone
}

// resize goes by the size after the COMMIT, since a server that loses power before it forgets the truncate.
func (f backendFile) resize(size uint64) (nfs3.Attr, error) {
	for range maxUndone {
		if err := f.part.Client().Truncate(f.ctx, f.path, size); err != nil {
			return nfs3.Attr{}, err
		}
		if attr, err := f.commit(); err != nil || attr.Size == size {
			return attr, err
		}
	}
	return nfs3.Attr{}, errUndone
}

// fit is resize, except that a server need not hold a hole at the end that it finds too long.
func (f backendFile) fit(now nfs3.Attr, size uint64) (nfs3.Attr, error) {
	if now.Size == size {
		return now, nil
	}
	attr, err := f.resize(size)
	if size > now.Size && (errors.Is(err, nfs3.ErrFBig) || errors.Is(err, nfs3.ErrInval)) {
		return now, nil
	}
	return attr, err
}

// isRefusal reports whether a server answered, and said no for good.
func isRefusal(err error) bool {
	status, answered := errors.AsType[nfs3.Status](err)
	return answered && status != nfs3.ErrJukebox
}

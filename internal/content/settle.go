package content

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/nfs3"
	"nfsquared/xref"
)

// Settle brings a file's record and its backend file in line, and returns the record.
func (s *Store) Settle(op *catalog.Op, ref xref.Ref) (*catalog.Record, error) {
	held, err := s.locks.Lock(op.Ctx, ref)
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err != nil {
		return nil, err
	}
	return s.settle(op, c, r)
}

// settle needs the file's lock, alone.
func (s *Store) settle(op *catalog.Op, c *catalog.Catalog, r *catalog.Record) (_ *catalog.Record, err error) {
	readOnly, crashed := s.pool.ReadOnly(), s.Uncertain(r)
	if !r.Unsettled() || readOnly && !crashed {
		return r, nil
	}
	// The backend must not get ahead of what the journal has.
	if err = op.Settle(); err == nil && len(r.Inline) > 0 {
		r, err = s.rehome(op, c, r, 0)
	}
	if err != nil {
		return nil, err
	}
	piece := r.Layout[0]
	part, err := s.ready(op, piece)
	if err != nil {
		return nil, err
	}
	file := backendFile{op.Ctx, part.Client(), piece.File(r.Ref)}
	var attr nfs3.Attr
	switch {
	case readOnly:
		attr, err = file.store.Stat(op.Ctx, file.path)
	case len(r.Inline) > 0:
		attr, err = file.fill(r.Inline)
	default:
		if attr, err = file.commit(); err == nil && r.Resizing && attr.Size > r.Keep {
			attr, err = file.resize(r.Keep)
		}
	}
	size, mtime := r.Size, attr.Mtime.Time()
	if crashed {
		size = max(size, attr.Size)
	}
	if err == nil && attr.Size != size && !readOnly {
		attr, err = file.fit(attr, size)
	}
	missing := errors.Is(err, fs.ErrNotExist) && len(r.Inline) == 0
	if missing && r.Writing != 0 {
		s.pool.NoteLoss()
	}
	if err != nil && !missing {
		return nil, s.explain(err, r, piece)
	}

	var effect catalog.Effect
	err = c.UpdateLazily(op, edit(r.Ref, &effect, func(tx *catalog.Txn, r *catalog.Record) error {
		r.Size, r.Writing, r.Resizing, r.Keep, r.Inline = size, 0, false, 0, nil
		if missing { // if it was made, reading it will say so
			return nil
		}
		r.Layout[0].Made = true
		setUsed(r, usedOf(attr))
		if crashed { // the server's clock is not ours, and the time must move
			r.Mtime, r.Ctime = max(min(timeOf(mtime), tx.Now()), r.Mtime+1), tx.Now()
		}
		return nil
	}))
	return effect.After, err
}

func timeOf(t time.Time) catalog.Time { return catalog.Time(t.UnixNano()) }

// backendFile is one file on a partition. Its methods leave it durable, and return its attributes.
type backendFile struct {
	ctx   context.Context
	store backend.Store
	path  string
}

func (f backendFile) attributes(attr nfs3.Optional[nfs3.Attr], err error) (nfs3.Attr, error) {
	if err != nil || attr.Set {
		return attr.Value, err
	}
	return f.store.Stat(f.ctx, f.path)
}

func (f backendFile) commit() (nfs3.Attr, error) { return f.attributes(f.store.Commit(f.ctx, f.path)) }

func (f backendFile) fill(data []byte) (nfs3.Attr, error) {
	written, err := f.createAndWrite(0, data, nfs3.DataSync)
	return f.attributes(written.Attr, err)
}

// maxUndone bounds how often a server's restarts may undo one create or truncate.
const maxUndone = 8

var errUndone = fmt.Errorf("its server keeps forgetting changes: %w", backend.ErrUnavailable)

// createAndWrite starts over if the server loses power, and the new file with it, between the two.
func (f backendFile) createAndWrite(off uint64, data []byte, how nfs3.Stability) (backend.Written, error) {
	for range maxUndone {
		if err := f.store.Create(f.ctx, f.path); err != nil {
			return backend.Written{}, err
		}
		if written, err := f.store.Write(f.ctx, f.path, off, data, how); !errors.Is(err, fs.ErrNotExist) {
			return written, err
		}
	}
	return backend.Written{}, errUndone
}

// resize goes by the size after the COMMIT, since a server that loses power before it forgets the truncate.
func (f backendFile) resize(size uint64) (nfs3.Attr, error) {
	for range maxUndone {
		if err := f.store.Truncate(f.ctx, f.path, size); err != nil {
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
	attr, err := f.resize(size)
	if size > now.Size && (errors.Is(err, nfs3.ErrFBig) || errors.Is(err, nfs3.ErrInval)) {
		return now, nil
	}
	return attr, err
}

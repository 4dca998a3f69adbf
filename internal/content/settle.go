package content

import (
	"errors"
	"io/fs"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Settle brings a file's record and its backend files in line, and returns the record.
func (s *Store) Settle(op *catalog.Op, ref xref.Ref) (*catalog.Record, error) {
	if s.catalogs.IsFar(ref) {
		if op.NoWait {
			return nil, catalog.ErrWouldWait
		}
		return farSettle.Call(op.Ctx, s.pool.Team(), ref.Home(), ref)
	}
	held, err := s.locks.Lock(op.Ctx, ref)
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err != nil {
		return nil, err
	}
	if c.Stranded() {
		return s.peek(op, r)
	}
	if r, err = s.settle(op, c, r); err != nil || !r.Misbooked() {
		return r, err
	}
	// If its allocation is out of reach, the file stays on the list.
	if above, err := s.catalogs.Get(r.Holding.In.Home()); (err != nil || above.Up()) && s.rebook(op, ref) == nil {
		r, _, err = s.file(op, ref)
		return r, err
	}
	return r, nil
}

// settle needs the file's lock, alone.
func (s *Store) settle(op *catalog.Op, c *catalog.Catalog, r *catalog.Record) (_ *catalog.Record, err error) {
	readOnly, crashed := s.pool.ReadOnly(), s.Uncertain(r)
	if r.Filling() && s.fillOf(r.Ref) == nil {
		if r, err = s.dropFilling(op, c, r); err != nil {
			return nil, err
		}
	}
	if !r.Lagging() || readOnly && !crashed {
		return r, nil
	}
	// The backend must not get ahead of what the journal has.
	if err = op.Settle(); err == nil && len(r.Inline) > 0 {
		r, err = s.rehome(op, c, r, 0)
	}
	if err != nil {
		return nil, err
	}
	found := findings{make([]nfs3.Attr, len(r.Layout)), make([]bool, len(r.Layout)), make([]bool, len(r.Layout))}
	r, err = s.visit(op, c, r, found, func(r *catalog.Record, i int, f backendFile) (nfs3.Attr, error) {
		attr, err := s.flush(r, r.Layout[i], f)
		if pool.IsReadOnly(f.part.Checked(op.Ctx, err)) && len(r.Inline) == 0 && s.stuck(r, r.Layout[i]) {
			found.unchanged[i] = true
			return f.part.Client().Stat(f.ctx, f.path)
		}
		return attr, err
	})
	if err != nil {
		return nil, err
	}
	next, size, mtime := r.Layout, r.Size, time.Time{}
	suspect := s.suspects(r)
	mayDiffer := len(suspect) > 0 && len(next) > 1
	if mayDiffer {
		s.stopFill(r.Ref, ErrDisturbed)
		next, _ = withoutTrustIn(suspect, next, r.NextSerial)
	}
	for i, attr := range found.attrs {
		if crashed && next[i].IsCurrent() && found.exists[i] {
			if size = max(size, next[i].Length(attr.Size)); attr.Mtime.Time().After(mtime) {
				mtime = attr.Mtime.Time()
			}
		}
	}
	if !readOnly {
		r, err = s.visit(op, c, r, found, func(r *catalog.Record, i int, f backendFile) (nfs3.Attr, error) {
			if found.unchanged[i] {
				return found.attrs[i], notFoundUnless(found.exists[i])
			}
			return f.fit(found.attrs[i], r.Layout[i].Length(size))
		})
		if err != nil {
			return nil, err
		}
	}

	var effect catalog.Effect
	err = c.UpdateLazily(op, edit(r.Ref, &effect, func(tx *catalog.Txn, r *catalog.Record) error {
		s.noteFindings(r, found, size)
		if mayDiffer {
			r.Layout, r.NextSerial = withoutTrustIn(suspect, r.Layout, r.NextSerial)
		}
		if r.Used = r.Layout.Used(size); crashed { // the server's clock is not ours, and the time must move
			r.Mtime, r.Ctime = max(min(catalog.Time(mtime.UnixNano()), tx.Now()), r.Mtime+1), tx.Now()
		}
		return nil
	}))
	return effect.After, err
}

// findings are what is known of each piece's backend file. Under the file's lock, pieces keep their places in its layout.
type findings struct {
	attrs  []nfs3.Attr
	exists []bool
	// unchanged is set for a piece that could be neither committed nor cut, since its partition is read-only.
	unchanged []bool
}

// noteFindings ends the lag of a record of one's own.
func (s *Store) noteFindings(r *catalog.Record, found findings, size uint64) {
	written, keep := r.Writing != 0, size
	if r.Resizing {
		keep = min(r.Keep, size)
	}
	lagging := *r
	r.Size, r.Writing, r.Under, r.Resizing, r.Keep, r.Inline = size, 0, 0, false, 0, nil
	for i, attr := range found.attrs {
		switch p := &r.Layout[i]; {
		case found.exists[i]: // if one that was made is missing, reading it will say so
			if p.Made, p.Bytes = true, s.footprints.settled(&lagging, *p, usedOf(attr), attr.Size); s.pool.ReadOnly() && !p.Fits(size, attr.Size) {
				r.Resizing, r.Keep = true, size // it could not be given its length, and is not short
			} else if found.unchanged[i] && (!p.Fits(size, attr.Size) || keep < size && attr.Size > keep) {
				r.Resizing, r.Keep = true, keep // the rest is cut, or filled up, wherever the bytes go next
			}
		case written && p.Live() && s.writtenOff(p.Partition):
			p.Made = true // its bytes are lost, and must not read as zeros
		}
	}
}

// visit runs a step of settling on every live piece. A backend file that is gone for good must not keep its file unsettled.
func (s *Store) visit(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, found findings,
	step func(*catalog.Record, int, backendFile) (nfs3.Attr, error),
) (*catalog.Record, error) {
	r, errs, err := s.onPiecesOrElsewhere(op, c, r, layout.Piece.Live, func(r *catalog.Record, i int, f backendFile) (err error) {
		found.attrs[i], err = step(r, i, f)
		return err
	})
	if err != nil {
		return nil, err
	}
	missing := func(p layout.Piece) bool {
		return errors.Is(errs[r.Layout.Index(p)], fs.ErrNotExist) && len(r.Inline) == 0
	}
	_, spared := r.Layout.Demoted(missing, layout.Stale)
	for i, p := range r.Layout {
		if found.exists[i] = errs[i] == nil && p.Live(); missing(p) && !spared {
			if errs[i] = nil; r.Writing != 0 {
				s.noteLossOf(p)
			}
		}
	}
	return s.excuse(op, c, r, errs)
}

// flush makes a backend file durable, with what the record has for it and without what a truncate has cut off.
func (s *Store) flush(r *catalog.Record, piece layout.Piece, f backendFile) (attr nfs3.Attr, err error) {
	if s.pool.ReadOnly() {
		return f.part.Client().Stat(f.ctx, f.path)
	}
	if len(r.Inline) > 0 {
		if !piece.Touches(layout.Range{To: uint64(len(r.Inline))}) {
			return f.make(nil)
		}
		return f.make(r.Inline)
	}
	if attr, err = f.commit(); errors.Is(err, fs.ErrNotExist) && !piece.Made {
		f.part.NoteLoss() // its server lost power before anything was committed
		return f.make(nil)
	}
	if err == nil && r.Resizing && attr.Size > r.Keep {
		return f.resize(r.Keep)
	}
	return attr, err
}

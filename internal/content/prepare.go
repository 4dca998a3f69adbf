package content

import (
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// prepare marks a file as being written, and makes its backend files if it has none.
func (s *Store) prepare(op *catalog.Op, ref xref.Ref, n uint64) error {
	held, err := s.locks.Lock(op.Ctx, ref)
	if err != nil {
		return err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err != nil || r.Writing == c.Epoch() {
		return err
	}
	if r, err = s.settle(op, c, r); err == nil && !r.Layout.Made() {
		r, err = s.rehome(op, c, r, n)
	}
	if err == nil && (r.Resizing || s.anyStuck(r)) {
		return syscall.EROFS
	}
	if err == nil && len(r.Layout) == 1 { // a mark would keep even the file's size from being known after a crash
		err = s.explain(s.onPiece(op.Ctx, r, r.Layout[0], func(backendFile) error { return nil }), r, r.Layout[0])
	}
	if err != nil {
		return err
	}
	s.footprints.forget(r)
	var marked catalog.Effect
	err = durably(op, c, edit(ref, &marked, func(_ *catalog.Txn, r *catalog.Record) error {
		r.Writing, r.Under = c.Epoch(), s.lossStamp()
		return nil
	}))
	if err != nil {
		return err
	}
	r, errs, err := s.onPiecesOrElsewhere(op, c, marked.After, func(p layout.Piece) bool { return p.Live() && !p.Made },
		func(_ *catalog.Record, _ int, f backendFile) error { return f.create() })
	if err == nil {
		_, err = s.excuse(op, c, r, errs)
	}
	return err
}

// takesNew reports whether a partition is fit for a new backend file of n bytes.
func (s *Store) takesNew(op *catalog.Op, r *catalog.Record, id pool.ID, n uint64) bool {
	part, err := s.pool.Partition(id)
	return err == nil && part.Writable() && part.Member().Role == pool.Active && part.HasInodes() && part.Admit(op.Ctx, n, r.Holding.In != 0)
}

// rehome gives the pieces of a file that has no backend files yet other partitions, where their own do not take n bytes.
func (s *Store) rehome(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, n uint64) (*catalog.Record, error) {
	next := r.CloneLayout()
	for i, p := range r.Layout {
		if !p.Live() || s.takesNew(op, r, p.Partition, n) {
			continue
		}
		to, err := s.opts.Placer.Replace(op, next, i, n)
		if err != nil && len(r.Layout) == 1 && r.Holding.In == 0 {
			return nil, err
		}
		if err == nil && to != p.Partition { // otherwise using it will tell what becomes of it
			next.NextSerial++
			next.Layout[i].Partition, next.Layout[i].Serial = to, next.NextSerial
		}
	}
	if next.NextSerial == r.NextSerial {
		return r, nil
	}
	var effect catalog.Effect
	err := durably(op, c, edit(r.Ref, &effect, func(_ *catalog.Txn, r *catalog.Record) error {
		r.Layout, r.NextSerial = slices.Clone(next.Layout), next.NextSerial
		return nil
	}))
	return effect.After, err
}

// renew gives a record pieces whose backend files do not exist yet. The old ones become garbage.
func renew(r *catalog.Record, pieces layout.Layout) {
	for i := range pieces {
		r.NextSerial++
		pieces[i].Serial = r.NextSerial
	}
	r.Layout, r.Writing, r.Under, r.Resizing, r.Keep = pieces, 0, 0, false, 0
	setInline(r, r.Inline)
}

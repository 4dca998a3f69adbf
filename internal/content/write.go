package content

import (
	"errors"
	"io/fs"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

const (
	// A file up to maxInline is written in its record, while less than inlineBacklog waits so.
	maxInline     = 16 << 10
	inlineBacklog = 32 << 20

	block = 4 << 10
)

// Written is the result of a write.
type Written struct {
	catalog.Effect
	Stability nfs3.Stability
}

var errUnprepared = errors.New("the file is not ready for writing")

// Write stores data at off.
func (s *Store) Write(op *catalog.Op, ref xref.Ref, off uint64, data []byte, how nfs3.Stability) (Written, error) {
	for {
		w, err := s.writeShared(op, ref, off, data, how)
		if !errors.Is(err, errUnprepared) {
			return w, err
		}
		if err := s.prepare(op, ref, uint64(len(data))); err != nil {
			return Written{}, err
		}
	}
}

func (s *Store) writeShared(op *catalog.Op, ref xref.Ref, off uint64, data []byte, how nfs3.Stability) (Written, error) {
	held, err := s.locks.RLock(op.Ctx, ref)
	if err != nil {
		return Written{}, err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	switch {
	case err != nil:
		return Written{}, err
	case r.Writing == c.Epoch():
		return s.writeBackend(op, c, r, off, data, how)
	case !r.Layout[0].Made && r.Writing == 0 && off+uint64(len(data)) <= maxInline && s.catalogs.InlineBytes() < inlineBacklog:
		return s.writeInline(op, c, r, int(off), data)
	}
	return Written{}, errUnprepared
}

func (s *Store) writeInline(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, off int, data []byte) (w Written, err error) {
	if !s.takesNew(op, r.Layout[0].Partition, wholeBlocks(uint64(len(data)))) {
		return w, errUnprepared
	}
	err = c.Update(op, edit(r.Ref, &w.Effect, func(tx *catalog.Txn, r *catalog.Record) error {
		inline := make([]byte, max(len(r.Inline), off+len(data)))
		copy(inline, r.Inline)
		copy(inline[off:], data)
		r.Inline, r.Size, r.Mtime, r.Ctime = inline, max(r.Size, uint64(len(inline))), tx.Now(), tx.Now()
		setUsed(r, wholeBlocks(uint64(len(inline))))
		return nil
	}))
	if errors.Is(err, syscall.ENOSPC) {
		err = errUnprepared // the catalog's partition is full, but the file's own may not be
	}
	w.Stability = nfs3.FileSync
	return w, err
}

func wholeBlocks(n uint64) uint64 { return (n + block - 1) &^ (block - 1) }

func setUsed(r *catalog.Record, used uint64) { r.Used, r.Layout[0].Bytes = used, used }

func (s *Store) writeBackend(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, off uint64, data []byte, how nfs3.Stability) (w Written, err error) {
	piece, end := r.Layout[0], off+uint64(len(data))
	part, err := s.ready(op, piece)
	if err != nil {
		return w, err
	}
	grows := end > r.Size || r.Used < r.Size
	if grows && !part.Admit(op.Ctx, uint64(len(data))) {
		return w, syscall.ENOSPC
	}
	path := piece.File(r.Ref)
	written, err := part.Client().Write(op.Ctx, path, off, data, how)
	if errors.Is(err, fs.ErrNotExist) && !piece.Made { // its server lost power before anything was committed
		written, err = backendFile{op.Ctx, part.Client(), path}.createAndWrite(off, data, how)
	}
	if err != nil {
		return w, s.explain(err, r, piece)
	}
	if w.Stability = how; written.Stable {
		w.Stability = max(how, nfs3.DataSync)
	}
	return w, c.UpdateLazily(op, edit(r.Ref, &w.Effect, func(tx *catalog.Txn, r *catalog.Record) error {
		r.Size, r.Mtime, r.Ctime = max(r.Size, end), tx.Now(), tx.Now()
		if written.Attr.Set {
			r.Used = max(r.Used, usedOf(written.Attr.Value))
		}
		// What the partition is charged changes only in the journal, and so in steps.
		if r.Used-min(r.Used, r.Layout[0].Bytes) >= chargeStep(part) {
			setUsed(r, r.Used)
		} else {
			tx.Unlogged()
		}
		return nil
	}))
}

// usedOf leaves out what a server allocates ahead of a growing file.
func usedOf(attr nfs3.Attr) uint64 { return min(attr.Used, wholeBlocks(attr.Size)) }

func chargeStep(part *pool.Partition) uint64 {
	if capacity := part.Member().Capacity; capacity != 0 {
		return max(min(capacity/256, 64<<20), block)
	}
	return 256 << 20
}

// takesNew reports whether a partition is fit for a new backend file of n bytes.
func (s *Store) takesNew(op *catalog.Op, id pool.ID, n uint64) bool {
	part, err := s.pool.Partition(id)
	return err == nil && part.Up() && part.Member().Role == pool.Active && part.Admit(op.Ctx, n)
}

// prepare marks a file as being written, and makes its backend file if it has none.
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
	if r, err = s.settle(op, c, r); err == nil && !r.Layout[0].Made {
		r, err = s.rehome(op, c, r, n)
	}
	if err != nil {
		return err
	}
	piece := r.Layout[0]
	part, err := s.ready(op, piece)
	if err != nil {
		return err
	}
	err = c.Update(op, edit(ref, new(catalog.Effect), func(_ *catalog.Txn, r *catalog.Record) error {
		r.Writing = c.Epoch()
		return nil
	}))
	if err != nil || piece.Made {
		return err
	}
	return s.explain(part.Client().Create(op.Ctx, piece.File(ref)), r, piece)
}

// rehome gives a file that has no backend file yet another partition, if its own does not take n bytes.
func (s *Store) rehome(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, n uint64) (*catalog.Record, error) {
	if s.takesNew(op, r.Layout[0].Partition, n) {
		return r, nil
	}
	to, err := s.opts.Place(op, r)
	if err != nil || to == r.Layout[0].Partition {
		return r, err
	}
	var effect catalog.Effect
	err = c.Update(op, edit(r.Ref, &effect, func(_ *catalog.Txn, r *catalog.Record) error {
		renew(r, to)
		return nil
	}))
	return effect.After, err
}

// renew gives a record a backend file that does not exist yet. The old one becomes garbage.
func renew(r *catalog.Record, on pool.ID) {
	r.NextSerial++
	r.Layout = []catalog.Piece{{Partition: on, Serial: r.NextSerial}}
	r.Writing, r.Resizing, r.Keep = 0, false, 0
	setUsed(r, wholeBlocks(uint64(len(r.Inline))))
}

// Commit makes all earlier writes to a file durable, unless the Verifier has changed since.
func (s *Store) Commit(op *catalog.Op, ref xref.Ref) (*catalog.Record, error) {
	held, err := s.locks.RLock(op.Ctx, ref)
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	r, _, err := s.file(op, ref)
	if err != nil || r.Writing == 0 {
		return r, err
	}
	piece := r.Layout[0]
	part, err := s.ready(op, piece)
	if err != nil {
		return nil, err
	}
	if _, err = part.Client().Commit(op.Ctx, piece.File(ref)); errors.Is(err, fs.ErrNotExist) && !piece.Made {
		s.pool.NoteLoss()
	} else if err != nil {
		return nil, s.explain(err, r, piece)
	}
	r, _, err = s.file(op, ref)
	return r, err
}

package content

import (
	"errors"
	"io/fs"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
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

var (
	errUnprepared = errors.New("the file is not ready for writing")
	errSpilling   = errors.New("a part of the file is leaving a full partition")
)

// Write stores data at off.
func (s *Store) Write(op *catalog.Op, ref xref.Ref, off uint64, data []byte, how nfs3.Stability) (Written, error) {
	req := write{Range: layout.Range{From: off, To: off + uint64(len(data))}, data: data, how: how}
	for {
		w, err := s.writeShared(op, ref, req)
		if err == nil {
			return w, nil
		}
		if full, isFull := errors.AsType[fullError](err); isFull {
			if err = s.spill(op, ref, full.piece, &req); errors.Is(err, syscall.ENOSPC) && full.guaranteed && req.insistence < insists {
				s.insist(op, &req)
				err = nil
			}
		} else if unbooked, isUnbooked := errors.AsType[unbookedError](err); isUnbooked {
			err = s.bookToWrite(op, ref, unbooked.in, req.To)
		} else if errors.Is(err, errUnprepared) {
			err = s.prepare(op, ref, uint64(len(data)))
		} else if errors.Is(err, errSpilling) {
			err = s.awaitSpill(op, ref)
		}
		if errors.Is(err, syscall.EROFS) {
			err = s.leaveReadOnly(op, ref, &req)
		}
		if err != nil {
			return Written{}, err
		}
	}
}

// write is a request to write.
type write struct {
	layout.Range
	data       []byte
	how        nfs3.Stability
	insistence insistence
	refused    []pool.ID
	unstuck    int // how often it has tried to get the file off a read-only partition
}

func (s *Store) writeShared(op *catalog.Op, ref xref.Ref, req write) (Written, error) {
	held, err := s.locks.RLock(op.Ctx, ref)
	if err != nil {
		return Written{}, err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	switch {
	case err != nil:
		return Written{}, err
	case r.Filling() && s.isSpilling(ref):
		return Written{}, errSpilling
	case r.Writing != 0 && s.anyStuck(r):
		return Written{}, syscall.EROFS
	case req.To > r.Size && !covers(r, r.Layout, req.To):
		return Written{}, unbookedError{r.Holding.In}
	case r.Writing == c.Epoch():
		return s.writeBackend(op, c, r, req)
	case !r.Layout.Made() && r.Writing == 0 && req.To <= maxInline && s.catalogs.InlineBytes() < inlineBacklog:
		return s.writeInline(op, c, r, int(req.From), req.data)
	}
	return Written{}, errUnprepared
}

func (s *Store) writeInline(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, off int, data []byte) (w Written, err error) {
	// Until it is settled, the file has only as many copies as its catalog. And it takes
	// room there too, which is not counted, so it must not be near what is promised to others.
	if r.Layout.Copies() > len(s.pool.Config().Catalogs[c.ID].On) || r.Holding.In == 0 && s.pool.Tight() ||
		r.Layout.Has(func(p layout.Piece) bool {
			return p.Live() && !s.takesNew(op, r, p.Partition, wholeBlocks(uint64(len(data))))
		}) {
		return w, errUnprepared
	}
	err = c.Update(op, edit(r.Ref, &w.Effect, func(tx *catalog.Txn, r *catalog.Record) error {
		inline := make([]byte, max(len(r.Inline), off+len(data)))
		copy(inline, r.Inline)
		copy(inline[off:], data)
		r.Size, r.Mtime, r.Ctime = max(r.Size, uint64(len(inline))), tx.Now(), tx.Now()
		setInline(r, inline)
		return nil
	}))
	if errors.Is(err, syscall.ENOSPC) {
		err = errUnprepared // the catalog's partition is full, but the file's own may not be
	}
	w.Stability = nfs3.FileSync
	return w, err
}

func wholeBlocks(n uint64) uint64 { return (n + block - 1) &^ (block - 1) }

// setInline charges the pieces for what they are going to get.
func setInline(r *catalog.Record, inline []byte) {
	r.Inline, r.Used = inline, wholeBlocks(uint64(len(inline)))
	for i, p := range r.Layout {
		if r.Layout[i].Bytes = 0; p.Live() && p.Touches(layout.Range{To: r.Used}) {
			r.Layout[i].Bytes = r.Used
		}
	}
}

// fullError says that a piece's partition has no room for a write.
type fullError struct {
	piece      layout.Piece
	guaranteed bool
}

func (fullError) Error() string { return "a partition is full" }

func (s *Store) writeBackend(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, req write) (w Written, err error) {
	where, data, how := req.Range, req.data, req.how
	if err := op.Settle(); err != nil { // the mark comes first
		return w, err
	}
	filling := false
	if len(r.Layout) > 1 {
		unlock, err := s.spans.lock(op.Ctx, r.Ref, where)
		if err != nil {
			return w, err
		}
		defer unlock()
		filling = s.fillOf(r.Ref) != nil
	}
	takes := func(p layout.Piece) bool {
		return (p.Live() || filling && p.State == layout.Filling) && p.Touches(where)
	}
	if (where.To > r.Size || r.Used < r.Size) && req.insistence < insists {
		for _, p := range r.Layout {
			if p.Live() && (len(req.refused) == 0 && s.roomier(r, p, where) != 0 || !s.admits(op, r, p, where)) {
				return w, fullError{p, r.Holding.In != 0}
			}
		}
		defer s.arriving(r, where)()
	}
	written := make([]pieceWritten, len(r.Layout))
	errs := s.onPieces(op.Ctx, r, takes, func(i int, f backendFile) (err error) {
		if written[i], err = writePiece(f, r.Layout[i], where, data, how); err == nil {
			written[i].used = max(written[i].used, s.footprints.wrote(r, r.Layout[i], where))
		}
		return err
	})
	if _, err := s.excuse(op, c, r, errs); err != nil {
		for i, p := range r.Layout {
			if p.Live() && pool.IsFull(errs[i]) {
				return w, fullError{p, r.Holding.In != 0}
			}
		}
		return w, err
	}
	w.Stability = max(how, nfs3.DataSync)
	for i, p := range r.Layout {
		if takes(p) && errs[i] == nil && !written[i].stable {
			w.Stability = how
		}
	}
	return w, c.UpdateLazily(op, edit(r.Ref, &w.Effect, func(tx *catalog.Txn, r *catalog.Record) error {
		r.Size, r.Mtime, r.Ctime = max(r.Size, where.To), tx.Now(), tx.Now()
		if !charge(r, written) {
			tx.Unlogged()
		}
		return nil
	}))
}

// admits reports whether a piece's partition has room for its share of a write. One that is down or read-only is not full.
func (s *Store) admits(op *catalog.Op, r *catalog.Record, p layout.Piece, where layout.Range) bool {
	var n uint64
	for run := range p.Runs(where) {
		n += run.To - run.From
	}
	part, err := s.pool.Partition(p.Partition)
	return n == 0 || err != nil || !part.Writable() || part.Admit(op.Ctx, n, r.Holding.In != 0)
}

type pieceWritten struct {
	stable     bool
	used, step uint64
}

func writePiece(f backendFile, piece layout.Piece, where layout.Range, data []byte, how nfs3.Stability) (w pieceWritten, err error) {
	client := f.part.Client()
	w.stable, w.step = true, chargeStep(f.part)
	for run := range piece.Runs(where) {
		share := data[run.From-where.From : run.To-where.From]
		written, err := client.Write(f.ctx, f.path, run.From, share, how)
		if errors.Is(err, fs.ErrNotExist) && !piece.Made && piece.Live() { // its server lost power before anything was committed
			written, err = f.createAndWrite(run.From, share, how)
		}
		if err != nil {
			return w, err
		}
		if w.stable = w.stable && written.Stable; written.Attr.Set {
			w.used = usedOf(written.Attr.Value)
		}
	}
	return w, nil
}

// charge notes what the pieces take now. What a partition is charged changes
// only in the journal, and so in steps; charge reports whether one was taken.
func charge(r *catalog.Record, written []pieceWritten) (stepped bool) {
	estimate := append(make(layout.Layout, 0, 1), r.Layout...) // a plain file's stays on the stack
	for i, w := range written {
		if p := &r.Layout[i]; w.used > p.Bytes {
			if estimate[i].Bytes = w.used; w.used-p.Bytes >= w.step {
				p.Bytes, stepped = w.used, true
			}
		}
	}
	r.Used = max(r.Used, estimate.Used(r.Size))
	return stepped
}

// usedOf leaves out what a server allocates ahead of a growing file.
func usedOf(attr nfs3.Attr) uint64 { return min(attr.Used, wholeBlocks(attr.Size)) }

func chargeStep(part *pool.Partition) uint64 {
	if capacity := part.Member().Capacity; capacity != 0 {
		return max(min(capacity/256, 64<<20), block)
	}
	return 256 << 20
}

// Commit makes all earlier writes to a file durable, unless the Verifier has changed since.
func (s *Store) Commit(op *catalog.Op, ref xref.Ref) (*catalog.Record, error) {
	held, err := s.locks.RLock(op.Ctx, ref)
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err != nil || r.Writing == 0 {
		return r, err
	}
	errs := s.onPieces(op.Ctx, r, layout.Piece.Live, func(i int, f backendFile) error {
		if f.part.ReadOnly() {
			return nfs3.ErrROFS
		}
		_, err := f.part.Client().Commit(f.ctx, f.path)
		if errors.Is(err, fs.ErrNotExist) && !r.Layout[i].Made {
			f.part.NoteLoss()
			return nil
		}
		return err
	})
	for i, p := range r.Layout {
		if pool.IsReadOnly(errs[i]) && s.stuck(r, p) { // the verifier has changed, so the client writes again, and that moves the file
			errs[i] = nil
		}
	}
	if _, err = s.excuse(op, c, r, errs); err == nil {
		r, _, err = s.file(op, ref)
	}
	return r, err
}

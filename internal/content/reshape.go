package content

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Moving, copying, striping, repairing and spilling a file are all one thing:
//
//  1. The new pieces enter the record as Filling, durably. From here on, writes reach them too.
//  2. The file is copied into them, a chunk at a time under the lock of that range.
//  3. With writes held up, they are committed, and then one transaction makes
//     them current and the old pieces garbage.
//
// After a crash or any mishap, settling drops the Filling pieces.

// Plan returns the layout that a settled file is to have, or nil if it is to stay as it is.
// New pieces are Filling, with the Bytes that they are expected to take. Pieces that stay may have fewer Ranges.
type Plan func(*catalog.Record) (layout.Layout, error)

// Pace is told of bytes before they are copied, and may hold that up.
type Pace func(ctx context.Context, n int) error

// ErrDisturbed says that something happened to a file while it was being reshaped. Trying again may work.
var ErrDisturbed = errors.New("the file was cut, or a server restarted, while it was being copied")

// fill is a reshaping under way.
type fill struct {
	ctx    context.Context
	stop   context.CancelCauseFunc
	target layout.Layout
	room   bookings
	losses uint64
	spills bool // writes wait for it, since they would meet the same full partition
}

func isFilling(p layout.Piece) bool { return p.State == layout.Filling }

func (s *Store) fillOf(ref xref.Ref) *fill {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fills[ref]
}

func (s *Store) setFill(ref xref.Ref, f *fill) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fills[ref] = f; f == nil {
		delete(s.fills, ref)
	}
}

// stopFill makes a file's reshaping fail, if one is under way.
func (s *Store) stopFill(ref xref.Ref, cause error) {
	if f := s.fillOf(ref); f != nil {
		f.stop(cause)
	}
}

// A reshaping that gets no answer for this long gives up.
const stepTimeout = time.Minute

// Reshape gives a file the layout of a plan while clients use it, and reports whether there was anything to do.
func (s *Store) Reshape(ctx context.Context, ref xref.Ref, plan Plan, pace Pace) (changed bool, err error) {
	if s.catalogs.IsFar(ref) {
		return s.reshapeFar(ctx, ref, plan, pace)
	}
	op := &catalog.Op{Ctx: ctx}
	r, _, err := s.file(op, ref)
	if err != nil {
		return false, err
	}
	err = s.WithRoom(op, r.Holding.In, func() error {
		turn, err := s.reshaping.Lock(ctx, ref)
		if err == nil {
			defer turn.Unlock()
			changed, err = s.reshape(ctx, ref, new(fill), plan, pace)
		}
		return err
	})
	return changed, err
}

// reshape needs the file's turn.
func (s *Store) reshape(ctx context.Context, ref xref.Ref, f *fill, plan Plan, pace Pace) (changed bool, err error) {
	f.ctx, f.stop = context.WithCancelCause(ctx)
	defer f.stop(nil)
	defer s.setFill(ref, nil)
	defer func() { f.room.release() }()

	var r *catalog.Record
	err = s.alone(f.ctx, ref, func(op *catalog.Op, c *catalog.Catalog, settled *catalog.Record) (err error) {
		if f.target, err = plan(settled); err == nil && f.target != nil {
			r, err = s.beginFill(op, c, settled, f)
		}
		return err
	})
	if err == nil && r != nil && r.Filling() {
		if err = s.copyInto(f.ctx, r, f, pace); err == nil {
			err = s.alone(f.ctx, ref, func(op *catalog.Op, c *catalog.Catalog, r *catalog.Record) error { return s.endFill(op, c, r, f) })
		}
	}
	if err != nil && f.ctx.Err() != nil {
		err = context.Cause(f.ctx)
	}
	return err == nil && f.target != nil, err
}

// alone runs do on a settled file that nothing writes.
func (s *Store) alone(ctx context.Context, ref xref.Ref, do func(*catalog.Op, *catalog.Catalog, *catalog.Record) error) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	held, err := s.locks.Lock(ctx, ref)
	if err != nil {
		return err
	}
	defer held.Unlock()
	op := &catalog.Op{Ctx: ctx}
	r, c, err := s.file(op, ref)
	if err == nil {
		r, err = s.settle(op, c, r)
	}
	if err != nil {
		return err
	}
	return do(op, c, r)
}

// beginFill also ends it, if there is nothing to copy.
func (s *Store) beginFill(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, f *fill) (*catalog.Record, error) {
	if err := s.bookRoom(op.Ctx, r, f, func(*pool.Partition) bool { return true }); err != nil {
		return nil, err
	}
	serial := r.NextSerial
	for i, p := range f.target {
		if isFilling(p) {
			serial++
			f.target[i].Serial, f.target[i].Bytes = serial, 0
		}
	}
	if err := s.vouch(op.Ctx, r, f.target); err != nil {
		return nil, err
	}
	if err := s.bookFor(op, r, f.target); err != nil {
		return nil, err
	}
	f.losses = s.pool.Losses()
	s.setFill(r.Ref, f)
	var effect catalog.Effect
	err := durably(op, c, edit(r.Ref, &effect, func(_ *catalog.Txn, r *catalog.Record) error {
		if r.NextSerial = serial; r.Layout.Made() && f.target.Has(isFilling) {
			r.Layout = append(r.Layout, f.target.Only(isFilling)...)
			return nil
		}
		return switchTo(r, f.target)
	}))
	if err != nil {
		return nil, err
	}
	r = effect.After
	return r, s.onFilling(op.Ctx, r, func(_ int, file backendFile) error { return file.create() })
}

// bookFor has a file hold enough for the layout that it is getting.
func (s *Store) bookFor(op *catalog.Op, r *catalog.Record, target layout.Layout) error {
	if r.Holding.In == 0 {
		return nil
	}
	return s.book(op, r.Ref, filled(target), r.Size, false)
}

func (s *Store) onFilling(ctx context.Context, r *catalog.Record, do func(int, backendFile) error) error {
	for i, err := range s.onPieces(ctx, r, isFilling, do) {
		if errors.Is(err, fs.ErrNotExist) { // its server lost power before anything was committed
			return ErrDisturbed
		}
		if err != nil {
			return s.explain(err, r, r.Layout[i])
		}
	}
	return nil
}

// switchTo gives a record the target's pieces, with what is known of them now.
func switchTo(r *catalog.Record, target layout.Layout) error {
	next := slices.Clone(target)
	for i, p := range next {
		if j := r.Layout.Index(p); j >= 0 {
			next[i].Made, next[i].Bytes, next[i].State = r.Layout[j].Made, r.Layout[j].Bytes, r.Layout[j].State
			if next[i].Made && p.Length(r.Size) < r.Layout[j].Length(r.Size) {
				r.Resizing, r.Keep = true, r.Size // settling cuts off the end that it has given up
			}
		}
		if isFilling(next[i]) {
			next[i].State = layout.Current
		}
	}
	next, complete := next.Demoted(func(layout.Piece) bool { return false }, layout.Stale)
	if !complete {
		return ErrLastCopy
	}
	r.Layout, r.Used = next, next.Used(r.Size)
	return nil
}

func (s *Store) endFill(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, f *fill) error {
	if f.target.Has(func(p layout.Piece) bool { return r.Layout.Index(p) < 0 }) {
		return ErrDisturbed
	}
	attrs, charges := make([]nfs3.Attr, len(r.Layout)), make([]uint64, len(r.Layout))
	err := s.onFilling(op.Ctx, r, func(i int, file backendFile) (err error) {
		if attrs[i], err = file.commit(); err == nil {
			attrs[i], err = file.fit(attrs[i], r.Layout[i].Length(r.Size))
		}
		if err == nil {
			charges[i], err = s.filledBytes(op.Ctx, f, r.Layout[i], usedOf(attrs[i]), attrs[i].Size)
		}
		return err
	})
	if r.Layout.Has(func(p layout.Piece) bool { return isFilling(p) && s.pool.LostSince(p.Partition, f.losses) }) {
		return ErrDisturbed
	}
	if err == nil {
		err = s.vouch(op.Ctx, r, f.target)
	}
	if err == nil {
		err = s.bookFor(op, r, f.target)
	}
	if err != nil {
		return err
	}
	return durably(op, c, edit(r.Ref, new(catalog.Effect), func(_ *catalog.Txn, r *catalog.Record) error {
		if f.ctx.Err() != nil {
			return context.Cause(f.ctx)
		}
		for i, p := range r.Layout {
			if isFilling(p) {
				r.Layout[i].Made, r.Layout[i].Bytes = true, charges[i]
			}
		}
		return switchTo(r, f.target)
	}))
}

func (s *Store) dropFilling(op *catalog.Op, c *catalog.Catalog, r *catalog.Record) (*catalog.Record, error) {
	var effect catalog.Effect
	err := c.UpdateLazily(op, edit(r.Ref, &effect, func(_ *catalog.Txn, r *catalog.Record) error {
		r.Layout = slices.DeleteFunc(r.Layout, isFilling)
		return nil
	}))
	return effect.After, err
}

const (
	chunk          = 1 << 20
	parallelChunks = 4
	// Committing as the copy goes keeps the last commit, which holds up writes, short.
	commitEvery = 256 * chunk
)

func (s *Store) copyInto(ctx context.Context, r *catalog.Record, f *fill, pace Pace) error {
	fresh := r.Layout.Only(isFilling)
	for from := uint64(0); from < r.Size; from += commitEvery {
		group, running := errgroup.WithContext(ctx)
		group.SetLimit(parallelChunks)
		copied := 0
		for off := from; off < min(from+commitEvery, r.Size) && running.Err() == nil; off += chunk {
			where := layout.Range{From: off, To: min(off+chunk, r.Size)}
			if !fresh.Has(func(p layout.Piece) bool { return p.Touches(where) }) {
				continue
			}
			if copied++; pace != nil {
				if err := pace(running, int(where.To-where.From)); err != nil {
					return errors.Join(group.Wait(), err)
				}
			}
			group.Go(func() error { return s.copyChunk(running, r, f, where) })
		}
		err := errors.Join(group.Wait(), ctx.Err())
		if err == nil && copied > 1 {
			err = s.onFilling(ctx, r, func(_ int, file backendFile) error { _, err := file.commit(); return err })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) copyChunk(ctx context.Context, r *catalog.Record, f *fill, where layout.Range) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	unlock, err := s.spans.lock(ctx, r.Ref, where)
	if err != nil {
		return err
	}
	defer unlock()
	op := &catalog.Op{Ctx: ctx}
	now, _, err := s.file(op, r.Ref)
	if err != nil {
		return err
	}
	data, err := s.Read(op, now, where.From, int(where.To-where.From), "")
	if err != nil {
		return err
	}
	defer data.Owner.Release()
	// NFS version 3 does not tell where holes are. In a file that has some, blocks of zeros are taken for them.
	runs := []layout.Range{{From: where.From, To: where.From + uint64(len(data.Bytes))}}
	if r.Used < r.Size {
		runs = dataRuns(where.From, data.Bytes)
	}
	return s.onFilling(ctx, r, func(i int, file backendFile) error {
		for _, run := range runs {
			if err := s.admitCopy(ctx, f, r.Layout[i], run); err != nil {
				return err
			}
			if _, err := writePiece(file, r.Layout[i], run, data.Bytes[run.From-where.From:], nfs3.Unstable); err != nil {
				return err
			}
		}
		return nil
	})
}

var zeros [block]byte

// dataRuns returns where data, which starts at off, has blocks that are not all zeros.
func dataRuns(off uint64, data []byte) (runs []layout.Range) {
	for b := range slices.Chunk(data, block) {
		next := off + uint64(len(b))
		switch last := len(runs) - 1; {
		case bytes.Equal(b, zeros[:len(b)]):
		case last >= 0 && runs[last].To == off:
			runs[last].To = next
		default:
			runs = append(runs, layout.Range{From: off, To: next})
		}
		off = next
	}
	return runs
}

package content

import (
	"errors"
	"math/bits"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

const (
	// A write this near the end of a file takes all that follows with it.
	tailReach = 4 << 20
	// Elsewhere a spill takes a range of at least minSpill, and of about 1/spillParts of the file.
	minSpill   = 4 << 20
	spillParts = 64
	maxPieces  = 1024
)

func spillUnit(size uint64) uint64 { return max(minSpill, uint64(1)<<bits.Len64(size/spillParts)) }

// spillRange returns what leaves a full piece for the sake of a write, in units of a power of two.
func spillRange(size uint64, write layout.Range, unit uint64) layout.Range {
	if write.To+min(unit, tailReach) >= size {
		return layout.Range{From: min(write.From, size) &^ (min(unit, chunk) - 1), To: layout.End}
	}
	return layout.Range{From: write.From &^ (unit - 1), To: (write.To + unit - 1) &^ (unit - 1)}
}

// spillRanges lists what could leave, from the most to the least.
func spillRanges(size uint64, write layout.Range) (all []layout.Range) {
	for unit := spillUnit(size); unit >= block; unit /= 4 {
		all = append(all, spillRange(size, write, unit))
	}
	return append(all, write)
}

// spilling is one try to move the part of a piece that a write falls in to a partition with room.
type spilling struct {
	ref     xref.Ref
	full    layout.Piece
	write   layout.Range
	refused []pool.ID // those that this write has found full, whatever they say of their space
	insists bool
	to      pool.ID // once it is chosen
}

// reshapeForWrite carries out a plan that a write waits for. The copying outlasts the
// request, or a range that takes longer than a client waits would never move.
func (s *Store) reshapeForWrite(op *catalog.Op, ref xref.Ref, plan Plan) error {
	if f := s.fillOf(ref); f != nil && !f.spills {
		f.stop(ErrDisturbed) // a write must not wait for a job
	}
	turn, err := s.reshaping.Lock(op.Ctx, ref)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	started := s.inBackground(func() {
		defer turn.Unlock()
		_, err := s.reshape(s.life, ref, &fill{spills: true}, plan, nil)
		done <- err
	})
	if !started {
		turn.Unlock()
		return s.life.Err()
	}
	select {
	case err := <-done:
		return err
	case <-op.Ctx.Done():
		return op.Ctx.Err()
	}
}

// spill returns nil if the write is worth trying again.
func (s *Store) spill(op *catalog.Op, ref xref.Ref, full layout.Piece, req *write) error {
	try := &spilling{ref: ref, full: full, write: req.Range, refused: slices.Clone(req.refused), insists: req.insistence == insists}
	err := s.reshapeForWrite(op, ref, func(r *catalog.Record) (layout.Layout, error) { return s.planSpill(try, r) })
	switch noRoom := errors.Is(err, syscall.ENOSPC); {
	case noRoom && try.to != 0:
		req.refused = append(req.refused, try.to)
	case noRoom:
		return syscall.ENOSPC
	case err == nil && try.to != 0:
		req.refused = append(req.refused, full.Partition)
	case !errors.Is(err, ErrDisturbed):
		return err
	}
	return nil
}

// awaitSpill returns once the spill that is under way has ended.
func (s *Store) awaitSpill(op *catalog.Op, ref xref.Ref) error {
	if f := s.fillOf(ref); f != nil && f.spills {
		select {
		case <-f.ctx.Done():
		case <-op.Ctx.Done():
		}
	}
	return op.Ctx.Err()
}

func (s *Store) isSpilling(ref xref.Ref) bool {
	f := s.fillOf(ref)
	return f != nil && f.spills && f.ctx.Err() == nil
}

// planSpill takes less and less along, until some partition has room for it.
func (s *Store) planSpill(try *spilling, r *catalog.Record) (layout.Layout, error) {
	i := r.Layout.Index(try.full)
	if i < 0 || !r.Layout[i].Live() || !r.Layout[i].Touches(try.write) {
		return nil, nil // another write has seen to it
	}
	old, err := r.Layout[i], error(syscall.ENOSPC)
	if len(r.Layout) >= maxPieces {
		return nil, err
	}
	s.pool.Measure(s.life)
	ranges := spillRanges(r.Size, try.write)
	for n, leaving := range ranges {
		moved := old.Anew(old.Partition)
		moved.Ranges = old.Span().Within(leaving)
		copied := min(moved.Share(r.Size), old.Bytes)
		op, pretence := &catalog.Op{Ctx: s.life}, shunning(r, moved, try.refused)
		last := len(pretence.Layout) - 1
		moved.Partition, err = s.opts.Placer.Beside(op, pretence, last, copied+try.write.To-try.write.From)
		if err != nil && try.insists && (copied == 0 || n == len(ranges)-1) {
			moved.Partition, err = s.opts.Placer.LastResort(op, pretence, last)
		}
		if err != nil {
			continue
		}
		if to := s.roomier(r, old, try.write); to != 0 && !slices.Contains(try.refused, to) {
			moved.Partition = to
		}
		// Next to where it came from, so that the layout goes on listing one copy after another.
		next := slices.Insert(slices.Clone(r.Layout), i+1, moved)
		if next[i].Ranges = old.Span().Outside(leaving); len(next[i].Ranges) == 0 {
			next = slices.Delete(next, i, i+1)
		}
		try.to = moved.Partition
		return next, nil
	}
	return nil, err
}

// shunning returns r with a new piece last. It keeps that off some partitions by pretending that they have a copy.
func shunning(r *catalog.Record, p layout.Piece, shunned []pool.ID) *catalog.Record {
	pretence := r.CloneLayout()
	for _, id := range shunned {
		pretence.Layout = append(pretence.Layout, layout.Piece{Partition: id})
	}
	pretence.Layout = append(pretence.Layout, p)
	return pretence
}

package content

import (
	"errors"
	"math/bits"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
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

// spillRange returns what leaves a full piece for the sake of a write.
func spillRange(size uint64, write layout.Range) layout.Range {
	if write.To+tailReach >= size {
		return layout.Range{From: min(write.From, size) &^ (chunk - 1), To: layout.End}
	}
	unit := max(minSpill, uint64(1)<<bits.Len64(size/spillParts))
	return layout.Range{From: write.From &^ (unit - 1), To: (write.To + unit - 1) &^ (unit - 1)}
}

// spill moves the part of a piece that a write falls in to a partition with room.
func (s *Store) spill(op *catalog.Op, ref xref.Ref, full layout.Piece, write layout.Range) error {
	if f := s.fillOf(ref); f != nil && !f.spills {
		f.stop(ErrDisturbed) // a write must not wait for a job
	}
	_, err := s.reshape(op.Ctx, ref, &fill{spills: true}, func(r *catalog.Record) (layout.Layout, error) {
		i := r.Layout.Index(full)
		if i < 0 || !r.Layout[i].Live() || !r.Layout[i].Touches(write) {
			return nil, nil // another write has seen to it
		}
		old, leaving := r.Layout[i], spillRange(r.Size, write)
		moved := old.Anew(old.Partition)
		moved.Ranges = old.Span().Within(leaving)
		next := r.CloneLayout()
		next.Layout = append(next.Layout, moved)
		need := min(leaving.To, max(r.Size, write.To)) - leaving.From
		to, err := s.opts.Placer.Beside(op, next, len(r.Layout), min(need, r.Used+write.To-write.From))
		if err != nil {
			return nil, err
		}
		if len(next.Layout) > maxPieces {
			return nil, syscall.ENOSPC
		}
		next.Layout[len(r.Layout)].Partition = to
		if next.Layout[i].Ranges = old.Span().Outside(leaving); len(next.Layout[i].Ranges) == 0 {
			next.Layout = slices.Delete(next.Layout, i, i+1)
		}
		return next.Layout, nil
	}, nil)
	if errors.Is(err, ErrDisturbed) {
		return nil // the write finds out where it stands
	}
	if errors.Is(err, syscall.ENOSPC) {
		return syscall.ENOSPC
	}
	return err
}

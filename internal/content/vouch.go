package content

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
)

// ErrLastCopy refuses a layout that would leave bytes with no good copy.
var ErrLastCopy = errors.New("that would drop the last good copy of some of its bytes")

// vouch looks at the pieces that are to stand in for those that a target drops.
// A record calls a copy current until it is used, though its server may be dead or its file gone.
func (s *Store) vouch(ctx context.Context, r *catalog.Record, target layout.Layout) error {
	dropped := r.Layout.Only(func(p layout.Piece) bool {
		return p.Made && !isFilling(p) && target.Depth(p, func(other layout.Piece) bool { return isFilling(other) || other.Same(p) }) == 0
	})
	standsIn := func(p layout.Piece) bool {
		return p.Live() && p.Made && target.Index(p) >= 0 && dropped.Has(p.Overlaps)
	}
	errs := s.onPieces(ctx, r, standsIn, func(i int, f backendFile) error {
		if err := f.part.Trouble(); err != nil {
			return err
		}
		attr, err := f.part.Client().Stat(f.ctx, f.path)
		if err == nil && !r.Layout[i].Fits(r.Size, attr.Size) {
			return errShort
		}
		return err
	})
	good := func(p layout.Piece) bool {
		i := r.Layout.Index(p)
		return isFilling(p) || i >= 0 && r.Layout[i].Live() && errs[i] == nil
	}
	for i, err := range errs {
		if p := r.Layout[i]; err != nil && dropped.Has(func(gone layout.Piece) bool { return gone.Overlaps(p) && target.Depth(gone, good) == 0 }) {
			return fmt.Errorf("%w: the one on %s cannot be used: %s", ErrLastCopy, s.pool.NameOf(p.Partition), err.Error())
		}
	}
	return nil
}

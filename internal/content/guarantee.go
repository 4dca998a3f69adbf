package content

import (
	"context"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file helps the files in allocations to the space that they were promised.

// FreeUp gives the partitions back, now, the space of files that were removed or cut, and measures them.
func (s *Store) FreeUp(ctx context.Context) {
	op := &catalog.Op{Ctx: ctx}
	_ = s.eachUnsettled(op, func(r *catalog.Record) error { // what fails here, the chores try again
		if r.Resizing && (s.catalogs.IsFar(r.Ref) || s.due(ctx, r.Ref, 0)) {
			_, _ = s.Settle(op, r.Ref)
		}
		return nil
	})
	s.Reclaim(ctx, false)
	s.pool.Measure(ctx)
	s.pool.HoldBack()
}

// A write in an allocation that finds no room takes these steps, one after the other.
type insistence int

const (
	asks    insistence = iota
	freedUp            // space that was on its way back has been collected
	insists            // it may come out of what is kept for metadata: only the server can say that there is no room
)

func (s *Store) insist(op *catalog.Op, req *write) {
	if req.insistence++; req.insistence == freedUp {
		s.FreeUp(op.Ctx)
		req.refused = nil
	}
}

// arriving has the partitions count a write from outside every allocation until it is done.
func (s *Store) arriving(r *catalog.Record, write layout.Range) (done func()) {
	if r.Holding.In != 0 || s.pool.Reserved() == 0 {
		return func() {}
	}
	shares := map[*pool.Partition]int64{}
	for _, p := range r.Layout {
		if part, err := s.pool.Partition(p.Partition); err == nil && p.Live() {
			for run := range p.Runs(write) {
				shares[part] += int64(run.To - run.From)
			}
		}
	}
	count := func(sign int64) {
		for part, n := range shares {
			part.Arriving(sign * n)
		}
	}
	count(1)
	return func() { count(-1) }
}

// roomier returns where a piece should go on, in place of its own partition, or 0.
//
// No partition takes two copies of a byte, so the last of the promised space must
// not end up on one. While it is scarce, writes keep to the partitions that have most.
func (s *Store) roomier(r *catalog.Record, p layout.Piece, write layout.Range) (to pool.ID) {
	if r.Holding.In == 0 || !s.pool.Tight() || max(r.Layout.Copies(), s.pool.Config().Copies) < 2 ||
		!p.Touches(write) || r.Filling() || len(r.Layout) > maxPieces/2 {
		return 0
	}
	own, err := s.pool.Partition(p.Partition)
	if err != nil {
		return 0
	}
	p.Ranges = p.Span().Within(spillRanges(r.Size, write)[0])
	beside := r.Layout.Only(p.Overlaps)
	// The margin keeps two partitions from handing a piece to and fro.
	most := 2*own.Space().Free + min(p.Ranges[len(p.Ranges)-1].To, max(r.Size, write.To)) - p.Ranges[0].From
	for _, part := range s.pool.Partitions() {
		if free := part.Space().Free; free > most && part.Up() && part.Member().Role == pool.Active && !beside.On(part.ID) {
			to, most = part.ID, free
		}
	}
	return to
}

// claimant returns the record under which a reshaping asks for room. One that replaces good
// pieces needs room for both until it is done, and that was promised to nobody.
func claimant(r *catalog.Record, f *fill) *catalog.Record {
	if f.spills || !r.Layout.Has(func(p layout.Piece) bool { return p.IsCurrent() && f.target.Index(p) < 0 }) {
		return r
	}
	outsider := r.Clone()
	outsider.Holding = catalog.Holding{}
	return outsider
}

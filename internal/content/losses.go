package content

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
)

// lossStamp is what a record keeps in Under while it is marked as being written: how many losses there had been by then.
func (s *Store) lossStamp() uint64 { return s.boot + s.pool.Losses() }

// suspects returns the pieces that may lack writes which the file has had since it was marked.
// That is all of them after a crash, or after a write that reached only some.
func (s *Store) suspects(r *catalog.Record) layout.Layout {
	if r.Writing == 0 {
		return nil
	}
	count := r.Under - s.boot
	if r.Under == 0 || count > s.pool.Losses() || s.Uncertain(r) {
		return r.Layout
	}
	return r.Layout.Only(func(p layout.Piece) bool { return p.Live() && s.pool.LostSince(p.Partition, count) })
}

// withoutTrustIn returns a layout whose current pieces agree, and the last serial given. The suspects become unsure if
// the others hold all their bytes. Otherwise one copy of each byte stays current.
func withoutTrustIn(suspects, l layout.Layout, serial uint32) (layout.Layout, uint32) {
	isSuspect := func(p layout.Piece) bool { return suspects.Index(p) >= 0 }
	if next, complete := l.Demoted(isSuspect, layout.Unsure); complete {
		return next, serial
	}
	return l.Thinned().Untangled(serial)
}

// noteLossOf counts a loss on the partitions of some pieces.
func (s *Store) noteLossOf(pieces ...layout.Piece) {
	for _, p := range pieces {
		if part, err := s.pool.Partition(p.Partition); err == nil {
			part.NoteLoss()
		} else {
			s.pool.NoteLoss()
		}
	}
}

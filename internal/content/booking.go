package content

import (
	"cmp"
	"errors"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/xref"
)

// This file keeps what files hold in their allocations ahead of what they need.
// A holding is raised under no lock, and lowered only under the file's, alone.

// A growing file books as much again as it needs, within these bounds, while its allocation has plenty left.
const (
	minSlack = 4 << 20
	maxSlack = 256 << 20
	plenty   = 8 // times the slack
)

// unbookedError says that a file must hold more before it grows.
type unbookedError struct{ in xref.Ref }

func (unbookedError) Error() string { return "the file holds too little in its allocation" }

func covers(r *catalog.Record, l layout.Layout, size uint64) bool {
	return r.Holding.In == 0 || catalog.NeedOf(l, size) <= r.Holding.Bytes
}

// book has a file hold enough for a size, in a layout if one is given.
func (s *Store) book(op *catalog.Op, ref xref.Ref, l layout.Layout, size uint64, growing bool) error {
	for {
		r, _, err := s.file(op, ref)
		if err != nil {
			return err
		}
		shape := l
		if shape == nil {
			shape = r.Layout
		}
		if covers(r, shape, size) {
			return nil
		}
		need := catalog.NeedOf(shape, size)
		if allocation, err := s.catalogs.Record(op, r.Holding.In); err == nil && allocation != nil && growing {
			free := allocation.Holding.Bytes - min(allocation.Holding.Bytes, allocation.InUse+need-r.Holding.Bytes)
			if slack := min(max(need, minSlack), maxSlack, free/plenty); slack >= minSlack/4 {
				need += wholeBlocks(slack)
			}
		}
		if err := s.catalogs.Rebook(op.Ctx, r, need, false); !errors.Is(err, catalog.ErrConflict) {
			return err
		}
	}
}

// Book has a file hold enough for a size. Call it within Exclusively.
func (s *Store) Book(op *catalog.Op, ref xref.Ref, size uint64) error {
	return s.book(op, ref, nil, size, false)
}

// WithRoom runs try, which takes room in an allocation. It gives up with EDQUOT
// only once no file there holds more than it needs. The caller has no file's lock.
func (s *Store) WithRoom(op *catalog.Op, in xref.Ref, try func() error) error {
	for trimmed := true; ; {
		err := try()
		if !errors.Is(err, syscall.EDQUOT) || !trimmed || in == 0 {
			return err
		}
		trimmed = false
		err = s.eachMisbooked(op, in, func(r *catalog.Record) error {
			trimmed = trimmed || r.Misbooked()
			return s.trim(op, r.Ref)
		})
		if err != nil {
			return err
		}
	}
}

// eachMisbooked visits the files of an allocation that may hold other than they need, in the catalogs that answer.
func (s *Store) eachMisbooked(op *catalog.Op, in xref.Ref, visit func(*catalog.Record) error) error {
	for _, c := range s.catalogs.All() {
		if !c.Up() && c.ID != in.Home() {
			continue
		}
		err := c.EachDue(op, catalog.Unsettled, func(ref xref.Ref) error {
			r, err := s.catalogs.Record(op, ref)
			if r != nil && r.Holding.In == in && (r.Misbooked() || s.Uncertain(r)) {
				err = visit(r)
			}
			if errors.Is(err, syscall.ESTALE) {
				return nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// trim has a file hold just what it needs.
func (s *Store) trim(op *catalog.Op, ref xref.Ref) error {
	held, err := s.locks.Lock(op.Ctx, ref)
	if err != nil {
		return err
	}
	defer held.Unlock()
	r, c, err := s.file(op, ref)
	if err == nil && s.Uncertain(r) {
		_, err = s.settle(op, c, r)
	}
	if err != nil {
		return err
	}
	return s.rebook(op, ref)
}

// rebook needs the file's lock, alone. A file that recovery found longer is charged even past the limit.
func (s *Store) rebook(op *catalog.Op, ref xref.Ref) error {
	for {
		r, _, err := s.file(op, ref)
		if err != nil || !r.Misbooked() {
			return err
		}
		if err := s.catalogs.Rebook(op.Ctx, r, r.Need(r.Holding.In).Bytes, true); !errors.Is(err, catalog.ErrConflict) {
			return err
		}
	}
}

// Use returns an allocation, and what the objects in it need. It disturbs no writer.
func (s *Store) Use(op *catalog.Op, in xref.Ref) (allocation *catalog.Record, used uint64, err error) {
	if op.NoWait {
		return nil, 0, catalog.ErrWouldWait
	}
	// The sum is exact if the allocation stood still meanwhile. One that is busy gets an estimate.
	for try := 0; ; try++ {
		before, err := s.catalogs.Record(op, in)
		if before == nil {
			return nil, 0, cmp.Or[error](err, syscall.ESTALE)
		}
		var slack int64
		err = s.eachMisbooked(op, in, func(r *catalog.Record) error {
			now, err := s.Current(op, r)
			if err == nil {
				slack += int64(r.Holding.Bytes) - int64(now.Need(in).Bytes)
			}
			return err
		})
		if err == nil {
			allocation, err = s.catalogs.Record(op, in)
		}
		if err != nil || allocation == nil {
			return nil, 0, cmp.Or[error](err, syscall.ESTALE)
		}
		if allocation.InUse == before.InUse || try == 3 {
			return allocation, uint64(max(int64(before.InUse)-slack, 0)), nil
		}
	}
}

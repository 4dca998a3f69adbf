package content

import (
	"errors"
	"slices"
	"sync"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/keylock"
	"nfsquared/internal/layout"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file keeps what files hold in their allocations ahead of what they need.
// A holding is raised under no lock, and lowered only under the file's, alone.

// A growing file books many times what it needs, within these bounds, while its allocation has plenty left.
const (
	growth   = 32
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

// shortages are the allocations in which something is about to be refused. Nothing books slack there.
type shortages struct {
	booking keylock.Set[xref.Ref] // shared by those who book slack

	mu    sync.Mutex // guards count
	count map[xref.Ref]int
}

func (s *shortages) add(in xref.Ref, delta int) (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.count == nil {
		s.count = map[xref.Ref]int{}
	}
	count = s.count[in] + delta
	if s.count[in] = count; count == 0 {
		delete(s.count, in)
	}
	return count
}

// book has a file hold enough for a size, in a layout if one is given.
func (s *Store) book(op *catalog.Op, ref xref.Ref, l layout.Layout, size uint64, ahead bool) error {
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
		if ahead {
			need += s.slack(op, r, need)
		}
		if err := s.catalogs.Rebook(op.Ctx, r, need, false); !errors.Is(err, catalog.ErrConflict) {
			return err
		}
	}
}

func (s *Store) slack(op *catalog.Op, r *catalog.Record, need uint64) uint64 {
	allocation, _ := s.catalogs.Record(op, r.Holding.In) // booking meets the same error
	if allocation == nil {
		return 0
	}
	free := allocation.Holding.Bytes - min(allocation.Holding.Bytes, allocation.InUse+need-r.Holding.Bytes)
	if slack := min(max(growth*min(need, maxSlack), minSlack), maxSlack, free/plenty); slack >= minSlack/4 {
		return wholeBlocks(slack)
	}
	return 0
}

// bookToWrite has a file hold enough for a write that ends at size, and if it can for the next ones.
func (s *Store) bookToWrite(op *catalog.Op, ref, in xref.Ref, size uint64) error {
	held, err := s.shortages.booking.RLock(op.Ctx, in)
	if err != nil {
		return err
	}
	err = s.book(op, ref, nil, size, size > maxInline && s.shortages.add(in, 0) == 0)
	if held.Unlock(); !errors.Is(err, syscall.EDQUOT) {
		return err
	}
	return s.WithRoom(op, in, func() error { return s.Book(op, ref, size) })
}

// Book has a file hold enough for a size. That lasts for as long as the caller has the file's lock.
func (s *Store) Book(op *catalog.Op, ref xref.Ref, size uint64) error {
	return s.book(op, ref, nil, size, false)
}

// WithRoom runs try, which takes room in an allocation. It gives up with EDQUOT
// only once no file there holds more than it needs. The caller has no file's lock.
func (s *Store) WithRoom(op *catalog.Op, in xref.Ref, try func() error) error {
	if err := try(); !errors.Is(err, syscall.EDQUOT) || in == 0 {
		return err
	}
	s.shortages.add(in, 1)
	defer s.shortages.add(in, -1)
	held, err := s.shortages.booking.Lock(op.Ctx, in) // those who had not heard of it have finished
	if err != nil {
		return err
	}
	held.Unlock()
	for round := 1; ; round++ {
		trimmed := false
		err = s.eachMisbooked(op, func(r *catalog.Record) error {
			if r.Holding.In != in {
				return nil
			}
			trimmed = true
			return s.trim(op, r.Ref)
		})
		if err != nil {
			return err
		}
		// Other gateways have not heard of the shortage, and may have booked slack again.
		if err = try(); !errors.Is(err, syscall.EDQUOT) || !trimmed || s.pool.Team() == nil || round == maxTrimRounds {
			return err
		}
	}
}

const maxTrimRounds = 8

// eachMisbooked visits the files in allocations that may hold other than they need, in the catalogs that answer.
func (s *Store) eachMisbooked(op *catalog.Op, visit func(*catalog.Record) error) error {
	return s.eachUnsettled(op, func(r *catalog.Record) error {
		if r.Holding.In == 0 || !r.Misbooked() && !s.Uncertain(r) {
			return nil
		}
		return visit(r)
	})
}

func (s *Store) eachUnsettled(op *catalog.Op, visit func(*catalog.Record) error) error {
	for _, c := range s.catalogs.All() {
		if !c.Reachable() {
			continue
		}
		err := c.EachDue(op, catalog.Unsettled, func(ref xref.Ref) error {
			r, err := s.catalogs.Record(op, ref)
			if r != nil {
				err = visit(r)
			}
			if errors.Is(err, syscall.ESTALE) {
				return nil
			}
			return err
		})
		if err != nil && !errors.Is(err, stored.ErrDamaged) {
			return err
		}
	}
	return nil
}

// trim has a file hold just what it needs.
func (s *Store) trim(op *catalog.Op, ref xref.Ref) error {
	if s.catalogs.IsFar(ref) {
		_, err := farTrim.Call(op.Ctx, s.pool.Team(), ref.Home(), ref)
		return err
	}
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

// owed returns what a file is to hold: what it needs, now or once its reshaping is done.
func (s *Store) owed(r *catalog.Record) uint64 {
	need := r.Need(r.Holding.In).Bytes
	if f := s.fillOf(r.Ref); f != nil {
		return max(need, min(r.Holding.Bytes, catalog.NeedOf(filled(f.target), r.Size)))
	}
	return need
}

func filled(target layout.Layout) layout.Layout {
	done := slices.Clone(target)
	for i := range done {
		done[i].State = layout.Current
	}
	return done
}

// rebook needs the file's lock, alone. A file that recovery found longer is charged even past the limit.
func (s *Store) rebook(op *catalog.Op, ref xref.Ref) error {
	for {
		r, _, err := s.file(op, ref)
		if err != nil || r.Holding.Bytes == s.owed(r) {
			return err
		}
		if err := s.catalogs.Rebook(op.Ctx, r, s.owed(r), true); !errors.Is(err, catalog.ErrConflict) {
			return err
		}
	}
}

// Use is an allocation, and what the objects in it need.
type Use struct {
	Dir  *catalog.Record // nil if it is gone
	Used uint64
}

// Uses returns the use of each of some allocations. It disturbs no writer.
func (s *Store) Uses(op *catalog.Op, allocations ...xref.Ref) (map[xref.Ref]Use, error) {
	if op.NoWait {
		return nil, catalog.ErrWouldWait
	}
	uses := map[xref.Ref]Use{}
	// A sum is exact if the allocation stood still meanwhile. One that is busy gets an estimate.
	for try := 0; try < 4 && len(allocations) > 0; try++ {
		look, slack := s.catalogs.WatchBooks(op.Ctx), map[xref.Ref]int64{}
		for _, in := range allocations {
			slack[in] = 0
		}
		err := s.eachMisbooked(op, func(r *catalog.Record) (err error) {
			if _, wanted := slack[r.Holding.In]; !wanted {
				return nil
			}
			if r, err = s.Current(op, r); err == nil {
				slack[r.Holding.In] += int64(r.Holding.Bytes) - int64(s.owed(r))
			}
			return err
		})
		for i := 0; err == nil && i < len(allocations); i++ {
			var dir *catalog.Record
			if dir, err = s.catalogs.Record(op, allocations[i]); dir != nil && dir.IsAllocation() {
				uses[dir.Ref] = Use{dir, uint64(max(int64(dir.InUse)-slack[dir.Ref], 0))}
			}
		}
		if err != nil {
			return nil, err
		}
		allocations = slices.DeleteFunc(slices.Clone(allocations), look())
	}
	return uses, nil
}

package content

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file finds new pieces their room: bytes for those that a reshaping fills, and an inode for each.

func errNoRoom(partition string) error {
	return fmt.Errorf("%s has no room for it: %w", partition, syscall.ENOSPC)
}

// bookings has the room of a target layout's Filling pieces, by their places in it.
type bookings map[int]*pool.Booking

func (b bookings) release() {
	for _, booking := range b {
		booking.Release()
	}
}

// bookRoom sets aside what a plan expects its new pieces to take, on the partitions that match.
func (s *Store) bookRoom(ctx context.Context, r *catalog.Record, f *fill, on func(*pool.Partition) bool) error {
	f.room = bookings{}
	for i, p := range f.target {
		if part, err := s.pool.Partition(p.Partition); err == nil && isFilling(p) && on(part) {
			booking, fits := part.Book(ctx, p.Bytes, claimant(r, f).Holding.In != 0)
			if !fits {
				return errNoRoom(part.Name())
			}
			f.room[i] = booking
		}
	}
	return nil
}

// bookFar is for a reshaping that another gateway carries out. That one hears too late of what the
// others put on a partition with a set capacity. All jobs run here, so here the room is set aside too.
func (s *Store) bookFar(ctx context.Context, r *catalog.Record, target layout.Layout) (release func(), err error) {
	f := &fill{target: target}
	if err := s.bookRoom(ctx, r, f, func(part *pool.Partition) bool { return part.Member().Capacity != 0 }); err != nil {
		f.room.release()
		return nil, err
	}
	return func() {
		if len(f.room) > 0 {
			s.catalogs.Refresh(ctx)
		}
		f.room.release()
	}, nil
}

// admitCopy counts a Filling piece's share of a range against its booking.
func (s *Store) admitCopy(ctx context.Context, f *fill, p layout.Piece, where layout.Range) error {
	var n uint64
	for run := range p.Runs(where) {
		n += run.To - run.From
	}
	if booking := f.room[f.target.Index(p)]; booking != nil && n > 0 && !booking.Admit(ctx, n) {
		return errNoRoom(s.pool.NameOf(p.Partition))
	}
	return nil
}

// filledBytes returns what a complete Filling piece is to be charged, given what its server reports.
func (s *Store) filledBytes(ctx context.Context, f *fill, p layout.Piece, reported, length uint64) (uint64, error) {
	booking := f.room[f.target.Index(p)]
	if booking == nil {
		return reported, nil
	}
	bytes := s.footprints.atLeast(p.Partition, reported, min(max(p.Bytes, wholeBlocks(booking.Admitted())), wholeBlocks(length)))
	if !f.spills && !booking.Covers(ctx, bytes) {
		return 0, errNoRoom(s.pool.NameOf(p.Partition))
	}
	return bytes, nil
}

// refusedError says that a partition had no room to make a backend file, which therefore does not exist.
type refusedError struct{ error }

func (e refusedError) Unwrap() error { return e.error }

func (f backendFile) create() error {
	err := f.part.CreateData(f.ctx, f.path)
	if pool.IsFull(err) {
		return refusedError{err}
	}
	return err
}

// onPiecesOrElsewhere is onPieces for steps that may make backend files, and can be done again. A piece whose file is refused
// gets another partition, if there is one. It needs the file's lock, alone, and returns the record as it is then.
func (s *Store) onPiecesOrElsewhere(op *catalog.Op, c *catalog.Catalog, r *catalog.Record, match func(layout.Piece) bool,
	do func(*catalog.Record, int, backendFile) error,
) (*catalog.Record, []error, error) {
	for tries := len(s.pool.Partitions()); ; tries-- {
		errs := s.onPieces(op.Ctx, r, match, func(i int, f backendFile) error { return do(r, i, f) })
		if tries == 0 || !slices.ContainsFunc(errs, isError) {
			return r, errs, nil
		}
		next := r.CloneLayout()
		for i, p := range r.Layout {
			if _, refused := errors.AsType[refusedError](errs[i]); !refused || p.Made {
				continue
			}
			if to, err := s.opts.Placer.Replace(op, next, i, p.Bytes); err == nil && to != p.Partition {
				next.NextSerial++
				next.Layout[i].Partition, next.Layout[i].Serial = to, next.NextSerial
			}
		}
		if next.NextSerial == r.NextSerial {
			return r, errs, nil
		}
		var effect catalog.Effect
		err := durably(op, c, edit(r.Ref, &effect, func(_ *catalog.Txn, r *catalog.Record) error {
			r.Layout, r.NextSerial = slices.Clone(next.Layout), next.NextSerial
			return nil
		}))
		if err != nil {
			return nil, nil, err
		}
		r = effect.After
	}
}

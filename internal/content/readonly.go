package content

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/xref"
)

// A piece on a read-only partition is read like any other. When the file changes, the piece becomes stale if
// other copies hold its bytes. Otherwise it is stuck: it stays as it is, and a write first moves it elsewhere.

func (s *Store) onReadOnly(p layout.Piece) bool {
	part, err := s.pool.Partition(p.Partition)
	return err == nil && part.ReadOnly()
}

// stuck reports whether a piece is on a read-only partition, and the file cannot do without such pieces.
func (s *Store) stuck(r *catalog.Record, p layout.Piece) bool {
	if !p.Live() || !s.onReadOnly(p) {
		return false
	}
	_, complete := r.Layout.Demoted(s.onReadOnly, layout.Stale)
	return !complete
}

func (s *Store) anyStuck(r *catalog.Record) bool {
	return r.Layout.Has(func(p layout.Piece) bool { return s.stuck(r, p) })
}

func notFoundUnless(exists bool) error {
	if exists {
		return nil
	}
	return fs.ErrNotExist
}

// maxUnstuck bounds how often one write moves its file, should partitions turn read-only one after another.
const maxUnstuck = 4

// leaveReadOnly moves a file's stuck pieces, and returns nil if a write is worth trying again. Like a spill, it outlasts the request.
func (s *Store) leaveReadOnly(op *catalog.Op, ref xref.Ref, req *write) error {
	c, err := s.catalogs.Own(ref.Home())
	if err != nil {
		return err
	}
	if req.unstuck++; req.unstuck > maxUnstuck || c.Stranded() {
		return syscall.EROFS
	}
	err = s.reshapeForWrite(op, ref, func(r *catalog.Record) (layout.Layout, error) { return s.planLeaving(s.life, r) })
	switch {
	case errors.Is(err, ErrDisturbed):
		req.unstuck--
		return nil
	case errors.Is(err, syscall.ENOSPC):
		return syscall.ENOSPC
	}
	return err
}

func (s *Store) planLeaving(ctx context.Context, r *catalog.Record) (layout.Layout, error) {
	if !s.anyStuck(r) {
		return nil, nil // another write has seen to it
	}
	next, moved := r.CloneLayout(), false
	var failure error
	for i, p := range r.Layout {
		if !s.stuck(r, p) {
			continue
		}
		to, err := s.opts.Placer.Beside(&catalog.Op{Ctx: ctx}, next, i, p.Bytes)
		if err != nil {
			failure = err // a second copy can do without a new place
			continue
		}
		next.Layout[i], moved = p.Anew(to), true
	}
	if !moved {
		return nil, failure
	}
	return slices.Clone(next.Layout), nil
}

// peek stands in for settling in a catalog that takes no changes. It returns the record with the size that a crash has left, and stores nothing.
func (s *Store) peek(op *catalog.Op, r *catalog.Record) (*catalog.Record, error) {
	if !s.Uncertain(r) {
		return r, nil
	}
	sizes := make([]uint64, len(r.Layout))
	errs := s.onPieces(op.Ctx, r, layout.Piece.IsCurrent, func(i int, f backendFile) error {
		attr, err := f.part.Client().Stat(f.ctx, f.path)
		sizes[i] = r.Layout[i].Length(attr.Size)
		return err
	})
	for i, err := range errs {
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // reading says if that is damage
			return nil, s.explain(err, r, r.Layout[i])
		}
	}
	seen := r.CloneLayout()
	seen.Size = max(r.Size, slices.Max(sizes))
	return seen, nil
}

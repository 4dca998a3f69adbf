package fsck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file compares records with the backend files that hold their bytes.

func (p *pass) checkPieces(r *catalog.Record) {
	for i, piece := range r.Layout {
		if !piece.Made || !piece.Live() {
			continue
		}
		where := p.Where(r.Ref, piece)
		attr, err := p.Stat(r.Ref, piece)
		_, left := p.engine.Pool.Partition(piece.Partition)
		switch {
		case left == nil && errors.Is(err, pool.ErrDown) || p.ctx.Err() != nil:
			p.missed(err)
		case err == nil && (r.Unsettled() || piece.Fits(r.Size, attr.Size)) || !p.bytesSteady(r):
		case (err == nil || left != nil || errors.Is(err, fs.ErrNotExist)) && (r.Layout.Spares(piece) || piece.NeedsRepair()):
			p.found(Missing, p.PathOf(r), "its copy "+where+" is missing or has the wrong size; a repair has it made anew from another", func() error {
				return p.engine.Content.GiveUp(&catalog.Op{Ctx: p.ctx}, r.Ref, piece.Same)
			})
		case left != nil:
			p.found(Missing, p.PathOf(r), "its backend file "+where+" is on a partition that has left the pool; remove the file", nil)
		case errors.Is(err, fs.ErrNotExist):
			p.found(Missing, p.PathOf(r), fmt.Sprintf("its backend file %s, with its %d bytes, is missing; "+
				"a repair leaves the file empty, and another takes up a backend file that is put back", where, r.Size), p.emptying(r))
		case err != nil:
			p.found(Missing, p.PathOf(r), fmt.Sprintf("its backend file %s cannot be used: %v", where, err), nil)
		default:
			p.found(Missing, p.PathOf(r), fmt.Sprintf("it has %d bytes, but its backend file %s has %d", r.Size, where, attr.Size),
				p.taking(r, i, attr.Size, attr.Used))
		}
	}
}

// taking has a record agree with a backend file. With several pieces, one does not speak for the file.
func (p *pass) taking(seen *catalog.Record, piece int, size, used uint64) func() error {
	if len(seen.Layout) > 1 {
		return nil
	}
	return p.editingBytes(seen, func(r *catalog.Record) {
		r.Size, r.Used, r.Layout[piece].Made, r.Layout[piece].Bytes = size, used, true, used
		r.Mtime = catalog.Now() // clients must drop what they have cached
	})
}

// emptying makes a file's missing backend file anew, under its name.
func (p *pass) emptying(r *catalog.Record) func() error {
	take := p.taking(r, 0, 0, 0)
	if take == nil || r.Layout[0].Path != "" && !p.isBorrowed(backendFile{r.Layout[0].Partition, r.Layout[0].Path}) {
		return nil // nothing is made outside the pool's own directory
	}
	return func() error {
		return p.onStore(r.Layout[0].Partition, func(ctx context.Context, store backend.Store) error {
			path := r.Layout[0].File(r.Ref)
			err := store.Create(ctx, path)
			if err == nil {
				_, err = store.Commit(ctx, path)
			}
			if err == nil {
				err = take()
			}
			return err
		})
	}
}

// sameBytes compares more than the ctime, which moving and settling a file's bytes leave alone.
func sameBytes(a, b *catalog.Record) bool {
	return a.Ctime == b.Ctime && a.Unsettled() == b.Unsettled() && a.Layout.Equal(b.Layout)
}

// bytesSteady is steady for a file's bytes.
func (p *pass) bytesSteady(r *catalog.Record) bool {
	if now, _ := p.record(r.Ref); now != nil && sameBytes(now, r) {
		return true
	}
	p.skip()
	return false
}

func (p *pass) checkStrays() error {
	p.tell("looking for orphaned backend files")
	for _, part := range p.engine.Pool.Partitions() {
		if p.partial() { // any record that was not read may use any file
			break
		}
		if err := p.orMissed(p.EachStray(part.ID, p.checkStray)); err != nil {
			return fmt.Errorf("%s: %w", part.Name(), err)
		}
	}
	return nil
}

func (p *pass) checkStray(s Stray) {
	owner, known := p.record(s.Of)
	if !known || owner == nil && p.dangling[s.Of] { // that was reported with its entry
		return
	}
	where, i := p.Where(s.Of, s.Piece), -1
	if owner != nil {
		i = slices.IndexFunc(owner.Layout, func(piece layout.Piece) bool { return piece.Same(s.Piece) && piece.Path == "" })
	}
	switch {
	case i < 0:
		p.found(Orphan, "", fmt.Sprintf("the backend file %s, of %d bytes, belongs to no file", where, s.Attr.Size),
			func() error { return p.shelterStray(s, owner) })
	case !owner.Layout[i].Made && !owner.Unsettled() && s.Attr.Size > 0:
		p.found(Missing, p.PathOf(owner), fmt.Sprintf("it takes itself for never written, but its backend file %s has %d bytes", where, s.Attr.Size),
			p.taking(owner, i, s.Attr.Size, s.Attr.Used))
	}
}

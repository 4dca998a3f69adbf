package fsck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
)

// This file compares records with the backend files that hold their bytes.

// look is what a piece's backend file showed.
type look struct {
	attr  nfs3.Attr
	err   error
	left  bool   // its partition has left the pool
	worth uint64 // orders the pieces by how much they can be trusted to hold
}

const (
	sound   = math.MaxUint64
	tooLong = sound - 1
)

func (p *pass) lookAt(r *catalog.Record, piece layout.Piece) (l look) {
	if !piece.Live() {
		return l
	}
	if piece.Made {
		l.attr, l.err = p.Stat(r.Ref, piece)
	}
	_, unknown := p.engine.Pool.Partition(piece.Partition)
	switch l.left = unknown != nil; {
	case l.err != nil:
	case !piece.Made || r.Unsettled() || piece.Fits(r.Size, l.attr.Size):
		l.worth = sound
	case l.attr.Size > r.Size:
		l.worth = tooLong
	default:
		l.worth = l.attr.Size + 1
	}
	return l
}

func (p *pass) checkPieces(r *catalog.Record) {
	looks := make([]look, len(r.Layout))
	for i, piece := range r.Layout {
		looks[i] = p.lookAt(r, piece)
	}
	for i, piece := range r.Layout {
		l := looks[i]
		if !piece.Live() || l.worth == sound {
			continue
		}
		better := func(other layout.Piece) bool {
			j := r.Layout.Index(other)
			return other.Live() && (looks[j].worth > l.worth || looks[j].worth == l.worth && j < i)
		}
		switch where, gone := p.Where(r.Ref, piece), errors.Is(l.err, fs.ErrNotExist); {
		case !l.left && errors.Is(l.err, pool.ErrDown) || p.ctx.Err() != nil:
			p.missed(l.err)
		case !p.bytesSteady(r):
		case (l.err == nil || l.left || gone) && r.Layout.Depth(piece, better) > 0:
			p.found(Missing, p.PathOf(r), "its copy "+where+" is missing or has the wrong size; a repair has it made anew from another", func() error {
				return p.engine.Content.GiveUp(&catalog.Op{Ctx: p.ctx}, r.Ref, piece.Same)
			})
		case l.left:
			p.found(Missing, p.PathOf(r), "its backend file "+where+" is on a partition that has left the pool; remove the file", nil)
		case l.err != nil && !gone:
			p.found(Missing, p.PathOf(r), fmt.Sprintf("its backend file %s cannot be used: %v", where, l.err), nil)
		case len(r.Layout) > 1:
			p.checkLastCopy(r, i, l)
		case gone:
			p.found(Missing, p.PathOf(r), fmt.Sprintf("its backend file %s, with its %d bytes, is missing; "+
				"a repair leaves the file empty, and another takes up a backend file that is put back", where, r.Size), p.emptying(r))
		default:
			p.found(Missing, p.PathOf(r), fmt.Sprintf("it has %d bytes, but its backend file %s has %d", r.Size, where, l.attr.Size),
				p.taking(r, i, l.attr.Size, l.attr.Used))
		}
	}
}

// checkLastCopy deals with one of several pieces that is missing or has the wrong size, and that none can stand in for.
// It does not speak for the file, so the file never shrinks.
func (p *pass) checkLastCopy(seen *catalog.Record, i int, l look) {
	piece := seen.Layout[i]
	detail := fmt.Sprintf("it has %d bytes, but its backend file %s, with the only good copy of some, ", seen.Size, p.Where(seen.Ref, piece))
	if l.err != nil {
		detail += "is missing"
	} else {
		detail += fmt.Sprintf("has %d", l.attr.Size)
	}
	// A repair would go on to replace the stale copy, which may be the best that is left.
	for _, other := range seen.Layout {
		if attr, err := p.Stat(seen.Ref, other); other.State == layout.Stale && other.Overlaps(piece) && err == nil && attr.Size > 0 && l.worth != tooLong {
			p.found(Missing, p.PathOf(seen), detail+"; "+p.Where(seen.Ref, other)+" has older bytes, which you can copy there", nil)
			return
		}
	}
	if l.worth != tooLong {
		detail += "; after a repair, what it lacks reads as zeros"
	}
	refit := p.editingBytes(seen, func(r *catalog.Record) {
		r.Size, r.Layout[i].Made, r.Mtime = max(r.Size, l.attr.Size), l.err == nil, catalog.Now()
		r.Resizing, r.Keep = true, r.Size // settling makes the backend files, and gives them their lengths
	})
	mend := func() error {
		err := refit()
		if err == nil {
			_, err = p.engine.Content.Settle(&catalog.Op{Ctx: p.ctx}, seen.Ref)
		}
		return err
	}
	if l.err != nil && piece.Path != "" {
		mend = nil // nothing is made outside the pool's own directory
	}
	p.found(Missing, p.PathOf(seen), detail, mend)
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
	if r.Layout[0].Path != "" && !p.isBorrowed(backendFile{r.Layout[0].Partition, r.Layout[0].Path}) {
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
	case owner.Layout[i].Live() && !owner.Layout[i].Made && !owner.Unsettled() && s.Attr.Size > 0:
		p.found(Missing, p.PathOf(owner), fmt.Sprintf("it takes itself for never written, but its backend file %s has %d bytes", where, s.Attr.Size),
			p.taking(owner, i, s.Attr.Size, s.Attr.Used))
	}
}

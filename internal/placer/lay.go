package placer

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// This file finds partitions for the pieces of a file. A policy picks the first; the others keep away from it.

// ShapeOf returns a file's shape: its directory's, then what the policy chose, then the pool's.
func (p *Placer) ShapeOf(dir *layout.Shape, d Decision) layout.Shape {
	return dir.Or(&layout.Shape{Copies: cmp.Or(d.Copies, p.pool.Config().Copies), Stripe: layout.Stripe{Unit: d.StripeUnit, Width: d.StripeWidth}})
}

// Lay gives a new file its layout.
func (p *Placer) Lay(op *catalog.Op, r *catalog.Record, dir *layout.Shape, from Origin) error {
	on := dir.Or(nil).On
	d, err := p.first(op, r, from, on)
	if err != nil {
		return err
	}
	shape := p.ShapeOf(dir, d)
	// The pool may have shrunk since the shape was set.
	members := len(p.pool.Partitions())
	if shape.Copies > max(members, p.pool.Config().Copies) {
		p.shortfalls.note(r.Parent, shape.Copies)
	}
	shape.Copies, shape.Stripe.Width = min(shape.Copies, members), min(shape.Stripe.Width, members)
	r.Layout = shape.Pieces()
	r.Layout[0].Partition = d.ID
	for i := 1; i < len(r.Layout); i++ {
		piece := &r.Layout[i]
		piece.Serial, r.NextSerial = uint32(i), uint32(i)
		if piece.Partition, err = p.Pick(r, r.Layout[:i], *piece, on, 0); err != nil {
			// It waits for a partition that is down or full now.
			piece.Partition = p.anyOther(r.Layout[:i], *piece)
			if r.Layout[:i].Has(piece.Overlaps) {
				piece.State = layout.Stale
			}
		}
	}
	return nil
}

// Want gives a plain file stale pieces for the copies that it lacks.
func (p *Placer) Want(r *catalog.Record, copies int) {
	for len(r.Layout) < min(copies, len(p.pool.Partitions())) {
		r.NextSerial++
		piece := layout.Piece{Serial: r.NextSerial, State: layout.Stale}
		if piece.Partition, _ = p.Pick(r, r.Layout, piece, nil, r.Used); piece.Partition == 0 {
			piece.Partition = p.anyOther(r.Layout, piece)
		}
		r.Layout = append(r.Layout, piece)
	}
}

func (p *Placer) anyOther(beside layout.Layout, piece layout.Piece) pool.ID {
	parts := p.pool.Partitions()
	unfit := func(part *pool.Partition) (score int) {
		if beside.Only(piece.Overlaps).On(part.ID) {
			score += 2
		}
		if part.Member().Role != pool.Active {
			score++
		}
		return score
	}
	return slices.MinFunc(parts, func(a, b *pool.Partition) int { return unfit(a) - unfit(b) }).ID
}

// Pick returns a partition with need bytes free for a piece, one that holds none
// of the same bytes. It prefers, in this order: those listed; those under 95%
// full; another host and zone than the other copies'; fewer pieces of the file; more free space.
// The Bytes of the Filling pieces beside it count as taken.
func (p *Placer) Pick(r *catalog.Record, beside layout.Layout, piece layout.Piece, on []pool.ID, need uint64) (pool.ID, error) {
	return p.PickBy(func(part *pool.Partition) uint64 { return part.FreeFor(r.Holding.In != 0) }, beside, piece, on, need)
}

// PickBy is Pick, with the caller's own measure of room.
func (p *Placer) PickBy(room func(*pool.Partition) uint64, beside layout.Layout, piece layout.Piece, on []pool.ID, need uint64) (pool.ID, error) {
	var copies []*pool.Partition
	for _, other := range beside {
		if part, err := p.pool.Partition(other.Partition); err == nil && other.Overlaps(piece) {
			copies = append(copies, part)
		}
	}
	var (
		best      pool.ID
		bestScore []float64
		failure   error = syscall.ENOSPC
	)
	for _, part := range p.pool.Partitions() {
		if part.Member().Role != pool.Active || slices.Contains(copies, part) {
			continue
		}
		free := room(part)
		for _, other := range beside {
			if other.State == layout.Filling && other.Partition == part.ID {
				free -= min(free, other.Bytes)
			}
		}
		if !part.Up() {
			failure = fmt.Errorf("no partition with room answers: %w", pool.ErrDown)
			continue
		} else if free <= need || !part.HasInodes() {
			continue
		}
		score := []float64{
			penalty(len(on) > 0 && !slices.Contains(on, part.ID)), penalty(Unfit(part) != ""), float64(part.SharedFate(copies)),
			float64(len(beside.Only(func(other layout.Piece) bool { return other.Partition == part.ID }))),
			-math.Log(1-rand.Float64()) / float64(free), // the least of these is drawn in proportion to free space
		}
		if best == 0 || slices.Compare(score, bestScore) < 0 {
			best, bestScore = part.ID, score
		}
	}
	if best == 0 {
		return 0, failure
	}
	return best, nil
}

func penalty(applies bool) float64 {
	if applies {
		return 1
	}
	return 0
}

// Wish returns the partitions that a file's directory wants it on, as far as that can be told without waiting.
func (p *Placer) Wish(op *catalog.Op, r *catalog.Record) []pool.ID {
	if dir, err := p.ancestor(op.Ctx, r.Parent); err == nil {
		return dir.Shape.Or(nil).On
	}
	return nil
}

// Beside implements content.Placer.
func (p *Placer) Beside(op *catalog.Op, r *catalog.Record, piece int, need uint64) (pool.ID, error) {
	return p.Pick(r, r.Layout, r.Layout[piece], p.Wish(op, r), need)
}

// LastResort implements content.Placer.
func (p *Placer) LastResort(op *catalog.Op, r *catalog.Record, piece int) (pool.ID, error) {
	return p.PickBy(func(part *pool.Partition) uint64 {
		if part.Full() {
			return 0
		}
		return math.MaxInt64
	}, r.Layout, r.Layout[piece], p.Wish(op, r), 0)
}

// Replace implements content.Placer.
func (p *Placer) Replace(op *catalog.Op, r *catalog.Record, piece int, need uint64) (pool.ID, error) {
	if len(r.Layout) > 1 {
		return p.Beside(op, r, piece, need)
	}
	d, err := p.first(op, r, Origin{}, p.Wish(op, r))
	return d.ID, err
}

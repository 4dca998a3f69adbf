package mover

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
)

// draft is a file's next layout, in the making. Its new pieces are Filling, with the Bytes that they will need.
type draft struct {
	Mover
	file   *catalog.Record
	pieces layout.Layout
	on     []pool.ID // the partitions to prefer
}

// planning turns an edit of a draft into a plan.
func (m Mover) planning(on []pool.ID, edit func(*draft) error) content.Plan {
	return func(r *catalog.Record) (layout.Layout, error) {
		d := &draft{m, r, slices.Clone(r.Layout), on}
		if err := edit(d); err != nil || d.pieces.Equal(r.Layout) {
			return nil, err
		}
		return d.pieces, nil
	}
}

// wouldChange reports whether a plan has anything to do, or to say.
func wouldChange(r *catalog.Record, plan content.Plan) bool {
	next, err := plan(r)
	return next != nil || err != nil
}

// share estimates how much of the file's data a piece holds, in whole blocks.
func (d *draft) share(p layout.Piece) uint64 {
	const block = 4 << 10
	n := min((p.Share(d.file.Size)+block-1)/block*block, d.file.Used/uint64(p.Stripe.Columns()))
	if p.Made && p.Live() && !d.file.Lagging() {
		return min(n, p.Bytes)
	}
	return n
}

// anew returns a piece that is to hold on a partition what p holds.
func (d *draft) anew(p layout.Piece, on pool.ID) layout.Piece {
	next := p.Anew(on)
	next.Bytes = d.share(p)
	return next
}

// A piece that fits nowhere is halved, down to this size.
const smallestSplit = 4 << 20

// place inserts new pieces that hold what p holds: one, or several if no partition has room for all of it.
func (d *draft) place(at int, p layout.Piece) error {
	need := d.share(p)
	to, err := d.Placer.PickBy(func(part *pool.Partition) uint64 { return d.free(part, d.file) }, d.pieces, p, d.on, need)
	if err == nil {
		d.pieces = slices.Insert(d.pieces, at, d.anew(p, to))
		return nil
	}
	if !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	if need < 2*smallestSplit {
		return fmt.Errorf("no other partition has room for it: %w", err)
	}
	held := p.Span().Within(layout.Range{To: d.file.Size})
	front := layout.Range{To: (held[0].From/2 + held[len(held)-1].To/2) &^ (1<<20 - 1)}
	for _, half := range []layout.Ranges{p.Span().Outside(front), p.Span().Within(front)} {
		part := p
		part.Ranges = half
		if err := d.place(at, part); err != nil {
			return err
		}
	}
	return nil
}

// replace gives every piece that matches another partition.
func (d *draft) replace(match func(layout.Piece) bool) error {
	for _, old := range d.pieces.Only(match) {
		i := slices.IndexFunc(d.pieces, func(p layout.Piece) bool { return p.State != layout.Filling && p.Same(old) })
		d.pieces = slices.Delete(d.pieces, i, i+1)
		if err := d.place(i, old); err != nil {
			return err
		}
	}
	return nil
}

func counts(p layout.Piece) bool { return !p.Extra }

// doubtful reports whether a piece waits for repair, or for its partition.
func (d *draft) doubtful(p layout.Piece) bool {
	part, err := d.Pool.Partition(p.Partition)
	return p.NeedsRepair() || err != nil || !part.Up()
}

// setCopies adds or drops pieces until every byte is in n. It drops bad ones first, then doubtful ones, and then the last.
func (d *draft) setCopies(n int) error {
	for d.pieces.Depth(layout.Piece{}, counts) < n {
		short := d.file.Layout.Thinned().Only(func(p layout.Piece) bool { return p.IsCurrent() && d.pieces.Depth(p, counts) < n })
		if len(short) == 0 {
			return content.ErrLastCopy
		}
		for _, p := range short {
			p.Extra = false
			if err := d.place(len(d.pieces), p); err != nil {
				return err
			}
		}
	}
	for _, goes := range []func(layout.Piece) bool{layout.Piece.NeedsRepair, d.doubtful, counts} {
		for i := len(d.pieces) - 1; i >= 0; i-- {
			if p := d.pieces[i]; counts(p) && goes(p) && d.pieces.Depth(p, counts) > n {
				d.pieces = slices.Delete(d.pieces, i, i+1)
			}
		}
	}
	return nil
}

// conform gives the file a shape. What the shape leaves open stays as it is.
func (d *draft) conform(shape layout.Shape) error {
	now := layout.Shape{Copies: d.file.Layout.Copies(), Stripe: d.file.Layout.Stripe()}
	if shape.Copies == 0 && shape.Stripe == (layout.Stripe{}) && len(shape.On) == 0 {
		return nil
	}
	shape = shape.Or(&now)
	if wanted := shape.Pieces(); wanted[0].Stripe != now.Stripe {
		d.pieces = nil
		for _, p := range wanted {
			if err := d.place(len(d.pieces), p); err != nil {
				return err
			}
		}
		return d.checkOn(shape.On)
	}
	outside := func(p layout.Piece) bool {
		return len(shape.On) > 0 && counts(p) && !slices.Contains(shape.On, p.Partition)
	}
	slices.SortStableFunc(d.pieces, func(a, b layout.Piece) int { return rank(outside(a)) - rank(outside(b)) })
	if err := d.setCopies(shape.Copies); err != nil {
		return err
	}
	if err := d.replace(func(p layout.Piece) bool { return p.State != layout.Filling && outside(p) }); err != nil {
		return err
	}
	return d.checkOn(shape.On)
}

func (d *draft) checkOn(on []pool.ID) error {
	if len(on) > 0 && d.pieces.Has(func(p layout.Piece) bool { return counts(p) && !slices.Contains(on, p.Partition) }) {
		return fmt.Errorf("it does not fit on %s", d.Pool.Config().NamesOf(on))
	}
	return nil
}

// rank sorts false before true.
func rank(b bool) int {
	if b {
		return 1
	}
	return 0
}

// gather puts one whole copy of the file on a partition, in place of the first that it has.
func (d *draft) gather(to pool.ID) error {
	copies := d.file.Layout.Copies()
	switch {
	case d.pieces.Has(func(p layout.Piece) bool { return p.Partition == to && p.Whole() && p.Live() }):
		return nil
	case copies > 1 && d.file.Layout.Stripe().Width > 0:
		return errors.New("it is striped and has copies; choose its partitions with `nfsq layout --on`")
	case copies == 1:
		d.pieces = d.pieces.Only(func(p layout.Piece) bool { return p.Extra && p.Partition != to })
		d.pieces = slices.Insert(d.pieces, 0, d.anew(layout.Piece{}, to))
		return nil
	}
	d.pieces = d.pieces.Only(func(p layout.Piece) bool { return p.Partition != to })
	slices.Reverse(d.pieces)
	d.pieces = slices.Insert(d.pieces, 0, d.anew(layout.Piece{}, to))
	return d.setCopies(copies)
}

// addCopy gives a partition a copy of a range.
func (d *draft) addCopy(to pool.ID, r layout.Range) error {
	p := layout.Piece{}
	if r != (layout.Range{To: layout.End}) {
		p.Ranges, p.Extra = layout.Ranges{r}, true
	}
	there := func(other layout.Piece) bool { return other.Partition == to }
	if d.pieces.Depth(p, func(other layout.Piece) bool { return there(other) && other.Live() }) > 0 {
		return nil
	}
	// What it has of the file already goes into the new piece, as far as it is extra too.
	for _, other := range d.pieces.Only(there) {
		if other.Overlaps(p) && p.Extra && !other.Extra {
			return fmt.Errorf("%s holds a part of that range already", d.Pool.NameOf(to))
		}
	}
	if err := d.checkRoom(to, d.file, d.share(p)); err != nil {
		return err
	}
	d.cut(to, r)
	d.pieces = append(d.pieces, d.anew(p, to))
	return nil
}

func (d *draft) cut(from pool.ID, r layout.Range) {
	for i := len(d.pieces) - 1; i >= 0; i-- {
		if p := d.pieces[i]; p.Partition == from && len(p.Span().Within(r)) > 0 {
			if d.pieces[i].Ranges = p.Span().Outside(r); len(d.pieces[i].Ranges) == 0 {
				d.pieces = slices.Delete(d.pieces, i, i+1)
			}
		}
	}
}

// dropCopy takes a range away from a partition.
func (d *draft) dropCopy(from pool.ID, r layout.Range) error {
	if d.cut(from, r); d.pieces.Depth(layout.Piece{}, func(p layout.Piece) bool { return p.IsCurrent() || p.State == layout.Filling }) == 0 {
		return content.ErrLastCopy
	}
	return nil
}

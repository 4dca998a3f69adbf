// Package layout says where a file's bytes are. It does no I/O.
//
// A layout is a flat list of pieces. A plain file has one; copies are pieces
// that overlap, a stripe is pieces of different columns, and a file that has
// spilt has pieces of different ranges. In a stored layout:
//
//   - Every byte is held by a Current piece.
//   - Current pieces agree wherever they overlap, unless the file is being written.
//   - Striped pieces share one Stripe, those that are Filling aside.
package layout

import (
	"reflect"
	"slices"

	"nfsquared/internal/pool"
)

// Layout is the pieces of one file. One that a catalog has seen is never changed.
type Layout []Piece

// Index returns where a piece is, or -1.
func (l Layout) Index(p Piece) int { return slices.IndexFunc(l, p.Same) }

// Has reports whether any piece matches.
func (l Layout) Has(match func(Piece) bool) bool { return slices.ContainsFunc(l, match) }

// Only returns the pieces that match, in a layout of the caller's own.
func (l Layout) Only(match func(Piece) bool) Layout {
	return slices.DeleteFunc(slices.Clone(l), func(p Piece) bool { return !match(p) })
}

// On reports whether any piece lies on a partition.
func (l Layout) On(id pool.ID) bool { return l.Has(func(p Piece) bool { return p.Partition == id }) }

// Made reports whether the file has any backend file.
func (l Layout) Made() bool { return l.Has(func(p Piece) bool { return p.Made }) }

// Equal reports whether two layouts are the same in everything.
func (l Layout) Equal(other Layout) bool { return reflect.DeepEqual(l, other) }

// Stripe returns the file's stripe.
func (l Layout) Stripe() Stripe {
	for _, p := range l {
		if p.Stripe.Width > 0 && p.State != Filling {
			return p.Stripe
		}
	}
	return Stripe{}
}

// Depth returns how many pieces that count hold each byte of another, at the least.
// Those that count share one stripe. A piece of another stripe is taken to hold every column.
func (l Layout) Depth(of Piece, counts func(Piece) bool) int {
	counted := l.Only(counts)
	starts := []uint64{}
	for _, p := range append(counted, of) {
		for _, r := range p.Span() {
			starts = append(starts, r.From, r.To)
		}
	}
	slices.Sort(starts)
	stripe := of.Stripe
	if i := slices.IndexFunc(counted, func(p Piece) bool { return p.Stripe.Width > 0 }); i >= 0 {
		stripe = counted[i].Stripe
	}
	holds := func(p Piece, at uint64, column int) bool {
		return (p.Stripe != stripe || p.Stripe.Width == 0 || p.Column == column) && p.Span().contains(at)
	}
	least := len(counted)
	for _, at := range slices.Compact(starts) {
		for column := range stripe.Columns() {
			if !holds(of, at, column) {
				continue
			}
			n := 0
			for _, p := range counted {
				if holds(p, at, column) {
					n++
				}
			}
			least = min(least, n)
		}
	}
	return least
}

// Copies returns how many copies the file is meant to have. Those that wait for repair count.
func (l Layout) Copies() int {
	if len(l) == 1 {
		return 1
	}
	return max(l.Depth(Piece{}, func(p Piece) bool { return p.State != Filling && !p.Extra }), 1)
}

// Complete reports whether every byte is held by a current piece.
func (l Layout) Complete() bool { return l.Depth(Piece{}, Piece.IsCurrent) > 0 }

// Spares reports whether other current pieces hold every byte of p.
func (l Layout) Spares(p Piece) bool {
	return l.Depth(p, func(other Piece) bool { return other.IsCurrent() && !other.Same(p) }) > 0
}

// Demoted returns the layout in which the bad pieces are trusted no further than
// to, and unsure ones stand in for them where they must. It reports whether that is complete.
func (l Layout) Demoted(bad func(Piece) bool, to State) (Layout, bool) {
	next := slices.Clone(l)
	for i, p := range next {
		if bad(p) && p.Live() {
			next[i].State = max(p.State, to)
		}
	}
	for i, p := range next {
		if p.State != Unsure || bad(p) || p.Extra || next.Spares(p) {
			continue
		}
		next[i].State = Current
		for j, other := range next {
			if j != i && other.IsCurrent() && other.Overlaps(p) && next.Spares(other) {
				next[j].State = Unsure // the two may disagree
			}
		}
	}
	return next, next.Complete()
}

// Thinned returns the layout in which as few pieces as possible are current, and the others unsure.
func (l Layout) Thinned() Layout {
	next := slices.Clone(l)
	for _, extra := range []bool{true, false} {
		for i, p := range slices.Backward(next) {
			if p.IsCurrent() && p.Extra == extra && next.Spares(p) {
				next[i].State = Unsure
			}
		}
	}
	return next
}

// Untangled returns a Thinned layout in which no two current pieces overlap. Where
// neither can be spared, one gives up what they share to a new, stale piece.
// It takes the last serial that was given, and returns it.
func (l Layout) Untangled(serial uint32) (Layout, uint32) {
	next := slices.Clone(l)
	for i := range l {
		for j := range l {
			keeps, yields := next[i], next[j]
			if i == j || !keeps.IsCurrent() || !yields.IsCurrent() || !keeps.Overlaps(yields) || keeps.Stripe.Width > yields.Stripe.Width {
				continue
			}
			rest := yields.Span().without(keeps.Span())
			if len(rest) == 0 {
				next[j].State = Unsure
				continue
			}
			serial++
			shared := yields.Anew(yields.Partition)
			shared.Serial, shared.State, shared.Ranges = serial, Stale, yields.Span().without(rest)
			next[j].Ranges = rest
			next = append(next, shared)
		}
	}
	return next, serial
}

// Used returns what one copy of a file of that size takes. What a piece has
// given up stays in its backend file, and does not count.
func (l Layout) Used(size uint64) (sum uint64) {
	counts := func(p Piece) bool { return p.Live() && !p.Extra }
	for _, p := range l {
		switch {
		case !counts(p):
		case len(p.Ranges) == 0:
			sum += p.Bytes
		default:
			sum += min(p.Bytes, p.Share(size))
		}
	}
	if len(l) == 1 {
		return sum
	}
	return sum / uint64(max(l.Depth(Piece{}, counts), 1))
}

// Emptied returns the layout for the same file with nothing in it: the same
// copies and stripe, without what has spilt. Its pieces have no serials yet.
func (l Layout) Emptied() (next Layout) {
	stripe, copies := l.Stripe(), l.Copies()
	for column := range stripe.Columns() {
		start := len(next)
		for _, extra := range []bool{false, true} { // an extra piece may be all that holds a column
			for _, p := range l {
				if n := len(next) - start; p.Extra == extra && (n == 0 || !extra && n < copies) && p.State != Filling &&
					(p.Stripe.Width == 0 || p.Column == column) && !next[start:].On(p.Partition) {
					next = append(next, Piece{Partition: p.Partition, Stripe: stripe, Column: column})
				}
			}
		}
	}
	for _, p := range l {
		if p.Extra && p.State != Filling && !next.On(p.Partition) {
			p = p.Anew(p.Partition)
			p.State = Current
			next = append(next, p)
		}
	}
	return next
}

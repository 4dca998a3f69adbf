package layout

import (
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// The model asks of each byte, one at a time, which pieces hold it. Ranges
// begin and end on whole rows, so every range has every column, but for those of TestRuns.

const (
	row     = 12 // a multiple of every stripe's unit times its width
	horizon = 6 * row
)

func has(p Piece, at uint64) bool {
	inRange := len(p.Ranges) == 0
	for _, r := range p.Ranges {
		inRange = inRange || r.From <= at && at < r.To
	}
	return inRange && (p.Stripe.Width == 0 || int(at/p.Stripe.Unit)%p.Stripe.Width == p.Column)
}

func holders(l Layout, at uint64, counts func(Piece) bool) (n int) {
	for _, p := range l {
		if counts(p) && has(p, at) {
			n++
		}
	}
	return n
}

func holdings(p Piece, size uint64) (n uint64) {
	for at := range size {
		if has(p, at) {
			n++
		}
	}
	return n
}

func depth(l Layout, of Piece, counts func(Piece) bool) int {
	least := len(l)
	for at := range uint64(horizon) {
		if has(of, at) {
			least = min(least, holders(l, at, counts))
		}
	}
	return least
}

func drawRanges(t *rapid.T, step uint64) (rs Ranges) {
	cuts := rapid.SliceOfNDistinct(rapid.Uint64Range(0, (horizon-row)/step), 0, 4, rapid.ID).Draw(t, "cuts")
	slices.Sort(cuts)
	for pair := range slices.Chunk(cuts, 2) {
		if rs = append(rs, Range{pair[0] * step, End}); len(pair) == 2 {
			rs[len(rs)-1].To = pair[1] * step
		}
	}
	return rs
}

var stripes = rapid.SampledFrom([]Stripe{{}, {2, 2}, {4, 3}, {1, 4}})

// drawLayout returns a stored layout: some copies, each cut at its own places, and some pieces of any kind.
func drawLayout(t *rapid.T) (l Layout) {
	stripe := stripes.Draw(t, "stripe")
	add := func(p Piece) {
		p.Partition, p.Serial = pool.ID(rapid.IntRange(1, 9).Draw(t, "partition")), uint32(len(l))
		l = append(l, p)
	}
	for _, p := range (Shape{Copies: rapid.IntRange(1, 3).Draw(t, "copies"), Stripe: stripe}).Pieces() {
		if p.Ranges = drawRanges(t, row); len(everything.without(p.Span())) > 0 {
			add(Piece{Stripe: stripe, Column: p.Column, Ranges: everything.without(p.Span())})
		}
		add(p)
	}
	for range rapid.IntRange(0, 3).Draw(t, "others") {
		add(Piece{Ranges: drawRanges(t, row), Extra: rapid.Bool().Draw(t, "extra"), State: State(rapid.IntRange(0, 3).Draw(t, "state"))})
	}
	return rapid.Permutation(l).Draw(t, "order")
}

func drawSome(t *rapid.T, l Layout) func(Piece) bool {
	chosen := rapid.SliceOfN(rapid.Bool(), len(l), len(l)).Draw(t, "some")
	return func(p Piece) bool { return chosen[p.Serial] }
}

func TestRuns(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := Piece{Ranges: drawRanges(t, 1), Stripe: stripes.Draw(t, "stripe")}
		p.Column = rapid.IntRange(0, p.Stripe.Columns()-1).Draw(t, "column")
		r := Range{From: rapid.Uint64Range(0, horizon).Draw(t, "from")}
		r.To = rapid.Uint64Range(r.From, horizon).Draw(t, "to")
		runs := Ranges(slices.Collect(p.Runs(r)))
		inside, outside := p.Span().Within(r), p.Span().Outside(r)
		if !runs.Valid() || !inside.Valid() || r.From < r.To && !outside.Valid() || p.Touches(r) != (len(runs) > 0) {
			t.Fatalf("%+v in %v: runs %v, within %v, outside %v", p, r, runs, inside, outside)
		}
		if held := holdings(p, r.To); p.Share(r.To) < held || p.Stripe.Width == 0 && p.Share(r.To) != held {
			t.Fatalf("%+v has %d of the first %d bytes, not %d", p, held, r.To, p.Share(r.To))
		}
		for at := range uint64(horizon) {
			in, spanned := r.From <= at && at < r.To, has(Piece{Ranges: p.Ranges}, at)
			if runs.contains(at) != (in && has(p, at)) || inside.contains(at) != (in && spanned) || outside.contains(at) != (!in && spanned) {
				t.Fatalf("%+v in %v, at %d: runs %v, within %v, outside %v", p, r, at, runs, inside, outside)
			}
		}
	})
}

func TestDepthAndOverlap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLayout(t)
		counts := drawSome(t, l)
		for _, p := range append(l, Piece{}) {
			if got, want := l.Depth(p, counts), depth(l, p, counts); got != want {
				t.Fatalf("the depth of %+v in %+v is %d, want %d", p, l, got, want)
			}
			for _, other := range l {
				shared := false
				for at := range uint64(horizon) {
					shared = shared || has(p, at) && has(other, at)
				}
				if p.Overlaps(other) != shared {
					t.Fatalf("%+v and %+v: overlapping is %v", p, other, shared)
				}
			}
		}
	})
}

func TestDepthOfAStripeThatIsFilling(t *testing.T) {
	l := Layout{{State: Filling, Stripe: Stripe{MinUnit, 2}}}
	if n := l.Depth(Piece{}, func(Piece) bool { return true }); n != 0 {
		t.Errorf("one column of two passes for %d copies", n)
	}
}

func TestDemoted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLayout(t)
		if rapid.Bool().Draw(t, "thinned") {
			l = l.Thinned()
		}
		bad, before := drawSome(t, l), slices.Clone(l)
		next, complete := l.Demoted(bad, Stale)
		usable := func(p Piece) bool { return !bad(p) && (p.IsCurrent() || p.State == Unsure && !p.Extra) }
		if complete != (depth(l, Piece{}, usable) > 0) || complete != (depth(next, Piece{}, Piece.IsCurrent) > 0) || !l.Equal(before) {
			t.Fatalf("%+v became %+v; complete is %v", l, next, complete)
		}
		for i, p := range l {
			if next[i].Live() != (p.Live() && !bad(p)) {
				t.Fatalf("%+v became %+v", p, next[i])
			}
		}
	})
}

// After a crash each byte must have one source, or reads could go to and fro between two versions.
func TestThinnedAndUntangled(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLayout(t)
		next, last := l.Thinned().Untangled(uint32(len(l) - 1))
		all := func(Piece) bool { return true }
		for at := range uint64(horizon) {
			if holders(next, at, Piece.IsCurrent) != 1 || holders(next, at, all) != holders(l, at, all) {
				t.Fatalf("at %d, %+v became %+v", at, l, next)
			}
			for i, p := range next {
				if p.Live() && has(p, at) && (i >= len(l) || !l[i].Live() || !has(l[i], at)) {
					t.Fatalf("%+v is trusted with byte %d, which it never had", p, at)
				}
			}
		}
		for i, p := range next {
			if next.Index(p) != i || p.Serial > last || !p.Ranges.Valid() {
				t.Fatalf("%+v became %+v, up to serial %d", l, next, last)
			}
		}
	})
}

func TestEmptied(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := drawLayout(t)
		for i := range l {
			l[i].Partition, l[i].Made, l[i].Bytes = pool.ID(i+1), true, 1
		}
		next := l.Emptied()
		copies := depth(l, Piece{}, func(p Piece) bool { return p.State != Filling && !p.Extra })
		if l.Copies() != copies || depth(next, Piece{}, func(p Piece) bool { return p.IsCurrent() && !p.Extra }) != copies ||
			next.Stripe() != l.Stripe() || next.Made() || next.Used(horizon) != 0 {
			t.Fatalf("%+v, with %d copies, became %+v", l, copies, next)
		}
	})
}

func TestOwnerOfFile(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ref := xref.New(1, rapid.Uint64Range(1, 1<<40).Draw(t, "number"))
		path := Piece{Serial: rapid.Uint32().Draw(t, "serial")}.File(ref)
		if of, ours := OwnerOf(path); of != ref || !ours {
			t.Fatalf("%s is taken for a file of %d: %v", path, of, ours)
		}
		if _, ours := OwnerOf(path + ".bak"); ours {
			t.Fatalf("%s.bak is taken for ours", path)
		}
	})
}

func encoded(encode func(*stored.Fields)) []byte {
	var f stored.Fields
	encode(&f)
	return f
}

var (
	fullPiece = Piece{3, 7, "old/file", true, 4096, Stale, Ranges{{0, 5}, {9, End}}, Stripe{MinUnit, 3}, 2, true}
	fullShape = &Shape{2, Stripe{MaxUnit, MaxWidth}, []pool.ID{4, 1}}
)

func TestCodec(t *testing.T) {
	if p, err := DecodePiece(encoded(fullPiece.Encode)); err != nil || !reflect.DeepEqual(p, fullPiece) {
		t.Errorf("the piece came back as %+v: %v", p, err)
	}
	if s, err := DecodeShape(encoded(fullShape.Encode)); err != nil || !reflect.DeepEqual(s, fullShape) {
		t.Errorf("the shape came back as %+v: %v", s, err)
	}
	for _, p := range []Piece{
		{Column: 1}, {Stripe: Stripe{0, 2}}, {Stripe: Stripe{MinUnit, 0}}, {State: Filling + 1},
		{Ranges: Ranges{{5, 5}}}, {Ranges: Ranges{{0, 5}, {5, 9}}},
	} {
		if _, err := DecodePiece(encoded(p.Encode)); err == nil {
			t.Errorf("%+v is taken for a piece", p)
		}
	}
}

// FuzzDecode requires that whatever decodes can be used, and stored again.
func FuzzDecode(f *testing.F) {
	f.Add(encoded(fullPiece.Encode))
	f.Add(encoded(fullShape.Encode))
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, err := DecodePiece(b); err == nil {
			if again, err := DecodePiece(encoded(p.Encode)); err != nil || !reflect.DeepEqual(again, p) {
				t.Fatalf("%+v came back as %+v: %v", p, again, err)
			}
			for run := range p.Runs(Range{To: 1 << 20}) {
				if !has(p, run.From) || !has(p, run.To-1) || run.To > p.Length(1<<20) {
					t.Fatalf("%+v does not hold %v", p, run)
				}
			}
		}
		if s, err := DecodeShape(b); err == nil {
			if again, err := DecodeShape(encoded(s.Encode)); err != nil || !reflect.DeepEqual(again, s) || !s.Pieces().Complete() {
				t.Fatalf("%+v came back as %+v: %v", s, again, err)
			}
		}
	})
}

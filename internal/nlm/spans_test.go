package nlm

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// The model has a cell for each of the first bytes, one for the vast middle, and one for each of the last.
const (
	edgeCells = 7
	cells     = 2*edgeCells + 1
)

type cell uint8

const (
	free cell = iota
	shared
	exclusive
)

// naive is what one owner holds of one file.
type naive [cells]cell

// extent is a run of cells, and how they are wanted.
type extent struct {
	from, to int
	kind     cell
}

func firstByte(c int) uint64 {
	if c <= edgeCells {
		return uint64(c)
	}
	return math.MaxUint64 - uint64(cells-1-c)
}

func (x extent) span() span {
	if x.to == cells-1 {
		return span{firstByte(x.from), math.MaxUint64, x.kind == exclusive, 0}
	}
	return span{firstByte(x.from), firstByte(x.to+1) - 1, x.kind == exclusive, 0}
}

func drawExtent(t *rapid.T) extent {
	from := rapid.IntRange(0, cells-1).Draw(t, "from")
	return extent{from, rapid.IntRange(from, cells-1).Draw(t, "to"), rapid.SampledFrom([]cell{shared, exclusive}).Draw(t, "kind")}
}

func (n *naive) set(x extent, kind cell) {
	for c := x.from; c <= x.to; c++ {
		n[c] = kind
	}
}

func (n *naive) conflicts(x extent) bool {
	return slices.ContainsFunc(n[x.from:x.to+1], func(c cell) bool { return c == exclusive || c == shared && x.kind == exclusive })
}

func (n *naive) covers(x extent) bool {
	return !slices.ContainsFunc(n[x.from:x.to+1], func(c cell) bool { return c != x.kind })
}

func (n *naive) spans() (ss spans) {
	for from, to := 0, 0; from < cells; from = to {
		for to < cells && n[to] == n[from] {
			to++
		}
		if n[from] != free {
			ss = append(ss, extent{from, to - 1, n[from]}.span())
		}
	}
	return ss
}

func TestSpansAgreeWithBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			model naive
			held  spans
		)
		for range 60 {
			x := drawExtent(t)
			if _, got := held.conflict(x.span()); got != model.conflicts(x) || held.covers(x.span()) != model.covers(x) {
				t.Fatalf("%v against %v: conflict %t, covered %t", x.span(), held, got, held.covers(x.span()))
			}
			e, kind := held.locking(x.span()), x.kind
			if rapid.IntRange(0, 2).Draw(t, "op") == 0 {
				e, kind = held.unlocking(x.span()), free
			}
			foretold := len(held) + e.growth()
			held = e.apply(held)
			if model.set(x, kind); !slices.Equal(held, model.spans()) || len(held) != foretold {
				t.Fatalf("got %v, want %v, foretold %d", held, model.spans(), foretold)
			}
		}
	})
}

func TestRangesOnTheWire(t *testing.T) {
	const end = math.MaxUint64
	for _, c := range []struct {
		offset, length, last uint64
		ok                   bool
	}{{0, 0, end, true}, {5, 1, 5, true}, {end, 0, end, true}, {end, 1, end, true}, {0, end, end - 1, true}, {end, 2, 0, false}} {
		if s, ok := spanOf(&Lock{Offset: c.offset, Length: c.length}, true); ok != c.ok || ok && s != (span{c.offset, c.last, true, 0}) {
			t.Errorf("%d bytes at %d: got %v, %t", c.length, c.offset, s, ok)
		}
	}
}

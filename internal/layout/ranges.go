package layout

import (
	"math"
	"slices"
)

// End is past every byte of every file.
const End = math.MaxUint64

// Range is the bytes from From up to, but not including, To.
type Range struct {
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
}

// Ranges are in order, and neither overlap nor touch. In a Piece, none means all.
type Ranges []Range

var everything = Ranges{{0, End}}

// Within returns the part of rs that lies in r.
func (rs Ranges) Within(r Range) (part Ranges) {
	for _, have := range rs {
		if both := (Range{max(have.From, r.From), min(have.To, r.To)}); both.From < both.To {
			part = append(part, both)
		}
	}
	return part
}

// Outside returns the part of rs that does not lie in r.
func (rs Ranges) Outside(r Range) Ranges {
	return append(rs.Within(Range{0, r.From}), rs.Within(Range{r.To, End})...)
}

func (rs Ranges) without(other Ranges) Ranges {
	for _, r := range other {
		rs = rs.Outside(r)
	}
	return rs
}

func (rs Ranges) contains(at uint64) bool {
	return slices.ContainsFunc(rs, func(r Range) bool { return r.From <= at && at < r.To })
}

// Valid reports whether rs is as its type demands.
func (rs Ranges) Valid() bool {
	for i, r := range rs {
		if r.From >= r.To || i > 0 && rs[i-1].To >= r.From {
			return false
		}
	}
	return true
}

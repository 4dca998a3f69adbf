package nlm

import (
	"math"
	"slices"
	"sort"
)

// span is the bytes from first to last, both included, and how they are locked.
type span struct {
	first, last uint64
	exclusive   bool
	state       State // of the holder's host, when it took these bytes; 0 in one that is only wanted
}

func (s span) takenIn(state State) span {
	s.state = state
	return s
}

// spanOf returns false if the range does not fit in 64 bits.
func spanOf(l *Lock, exclusive bool) (span, bool) {
	if l.Length == 0 {
		return span{l.Offset, math.MaxUint64, exclusive, 0}, true
	}
	last := l.Offset + l.Length - 1
	return span{l.Offset, last, exclusive, 0}, last >= l.Offset
}

// length is 0 for a span without an end, as on the wire.
func (s span) length() uint64 {
	if s.last == math.MaxUint64 {
		return 0
	}
	return s.last - s.first + 1
}

func (s span) overlaps(other span) bool { return s.first <= other.last && other.first <= s.last }

func (s span) conflicts(other span) bool {
	return s.overlaps(other) && (s.exclusive || other.exclusive)
}

// spans is what one owner holds of one file: in order, without overlap, and
// with neighbours of one kind and state merged.
type spans []span

// touching returns the bounds of those that overlap the bytes from first to last.
func (ss spans) touching(first, last uint64) (from, to int) {
	from = sort.Search(len(ss), func(i int) bool { return ss[i].last >= first })
	to = sort.Search(len(ss), func(i int) bool { return ss[i].first > last })
	return from, to
}

func (ss spans) overlapping(s span) spans {
	from, to := ss.touching(s.first, s.last)
	return ss[from:to]
}

// conflict returns the first that another owner's want conflicts with.
func (ss spans) conflict(want span) (span, bool) {
	for _, s := range ss.overlapping(want) {
		if s.conflicts(want) {
			return s, true
		}
	}
	return span{}, false
}

// covers reports whether all the bytes of want are held, in its kind.
func (ss spans) covers(want span) bool {
	found := ss.overlapping(want)
	for i, s := range found {
		if s.exclusive != want.exclusive || i > 0 && s.first != found[i-1].last+1 {
			return false
		}
	}
	return len(found) > 0 && found[0].first <= want.first && found[len(found)-1].last >= want.last
}

// edit replaces some spans with others. Its cost can be seen before it is applied.
type edit struct {
	from, to int
	with     spans
}

func (e edit) growth() int { return len(e.with) - (e.to - e.from) }

func (e edit) apply(ss spans) spans { return slices.Replace(ss, e.from, e.to, e.with...) }

// unlocking returns the edit that frees the bytes of s.
func (ss spans) unlocking(s span) (e edit) {
	if e.from, e.to = ss.touching(s.first, s.last); e.from == e.to {
		return e
	}
	if left := ss[e.from]; left.first < s.first {
		e.with = append(e.with, span{left.first, s.first - 1, left.exclusive, left.state})
	}
	if right := ss[e.to-1]; right.last > s.last {
		e.with = append(e.with, span{s.last + 1, right.last, right.exclusive, right.state})
	}
	return e
}

// locking returns the edit that gives the bytes of s its kind and state, whatever they had.
func (ss spans) locking(s span) edit {
	from, to := ss.touching(max(s.first, 1)-1, min(s.last, math.MaxUint64-1)+1)
	grown := s
	for _, near := range ss[from:to] {
		if near.exclusive == s.exclusive && near.state == s.state {
			grown.first, grown.last = min(grown.first, near.first), max(grown.last, near.last)
		}
	}
	e := ss.unlocking(grown)
	place, _ := e.with.touching(grown.first, grown.last)
	e.with = slices.Insert(e.with, place, grown)
	return e
}

package layout

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Piece is a backend file that holds some or all bytes of a file, at their own offsets.
type Piece struct {
	Partition pool.ID `cbor:"partition"`
	Serial    uint32  `cbor:"serial"` // tells apart the backend files that one object has had
	Path      string  `cbor:"path"`   // within the export, if the file was adopted where it lay
	Made      bool    `cbor:"made"`   // the backend file is durable; until then, a missing one reads as zeros
	Bytes     uint64  `cbor:"bytes"`  // what the partition is charged
	State     State   `cbor:"state"`

	// The piece holds the bytes that lie both in Ranges and in its Column of Stripe.
	Ranges Ranges `cbor:"ranges"`
	Stripe Stripe `cbor:"stripe"`
	Column int    `cbor:"column"`
	Extra  bool   `cbor:"extra"` // a copy of a range that a user asked for, beyond the file's count of copies
}

// Stripe deals a file's bytes out to Width columns, Unit at a time. The zero Stripe has one column.
type Stripe struct {
	Unit  uint64 `cbor:"unit"`
	Width int    `cbor:"width"`
}

// Columns returns how many columns there are.
func (s Stripe) Columns() int { return max(s.Width, 1) }

// State says how far a piece can be trusted. The values are stored.
type State uint8

// The states.
const (
	Current State = iota // read and written
	Unsure               // written, but not read: it may differ in writes that were never acknowledged
	Stale                // missed a write; neither read nor written
	Filling              // being made from the others; it lasts only while that goes on
)

func (s State) String() string { return [...]string{"current", "unsure", "stale", "filling"}[s] }

// IsCurrent reports whether the piece is read.
func (p Piece) IsCurrent() bool { return p.State == Current }

// Live reports whether the piece has every acknowledged write.
func (p Piece) Live() bool { return p.State <= Unsure }

// NeedsRepair reports whether the piece waits to be made anew.
func (p Piece) NeedsRepair() bool { return p.State == Unsure || p.State == Stale }

// Same reports whether two pieces of one object are the same backend file.
func (p Piece) Same(other Piece) bool {
	return p.Partition == other.Partition && p.Serial == other.Serial
}

// Span returns the piece's ranges, with "all" spelt out.
func (p Piece) Span() Ranges {
	if len(p.Ranges) == 0 {
		return everything
	}
	return p.Ranges
}

// Whole reports whether the piece holds every byte of its file.
func (p Piece) Whole() bool { return p.Stripe.Width == 0 && slices.Equal(p.Span(), everything) }

// HoldsSame reports whether two pieces hold the same bytes.
func (p Piece) HoldsSame(other Piece) bool {
	return p.Stripe == other.Stripe && p.Column == other.Column && slices.Equal(p.Span(), other.Span())
}

// Overlaps reports whether two pieces may hold a byte in common.
func (p Piece) Overlaps(other Piece) bool {
	return (p.Stripe != other.Stripe || p.Column == other.Column) &&
		slices.ContainsFunc(p.Span(), func(r Range) bool { return len(other.Span().Within(r)) > 0 })
}

// Runs yields the unbroken runs of bytes that the piece holds within r.
func (p Piece) Runs(r Range) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for _, have := range p.Span() {
			for from, to := max(have.From, r.From), min(have.To, r.To); from < to; {
				run := Range{from, to}
				if unit, width := p.Stripe.Unit, uint64(p.Stripe.Width); width > 0 {
					row := from / unit
					row += (uint64(p.Column) + width - row%width) % width
					run = Range{max(from, row*unit), min(to, (row+1)*unit)}
				}
				if run.From >= run.To {
					break
				}
				if !yield(run) {
					return
				}
				from = run.To
			}
		}
	}
}

// Touches reports whether the piece holds any byte of r.
func (p Piece) Touches(r Range) bool {
	for range p.Runs(r) {
		return true
	}
	return false
}

// Share returns how many bytes of a file of that size the piece holds, at most.
func (p Piece) Share(size uint64) (n uint64) {
	for _, r := range p.Span().Within(Range{To: size}) {
		length := r.To - r.From
		n += min(length, length/uint64(p.Stripe.Columns())+p.Stripe.Unit)
	}
	return n
}

// Length returns how long the backend file of a settled file of that size is.
func (p Piece) Length(size uint64) uint64 {
	span := p.Span()
	return min(size, span[len(span)-1].To)
}

// A server may refuse to hold a hole at the end of a file that is longer than this.
const longestSure = 1 << 41

// Fits reports whether a settled file of that size can have a backend file of this length.
func (p Piece) Fits(size, length uint64) bool {
	want := p.Length(size)
	return length == want || length < want && want > longestSure || length > want && len(p.Ranges) > 0
}

// Anew returns a piece that is to hold the same bytes on a partition.
func (p Piece) Anew(on pool.ID) Piece {
	return Piece{Partition: on, State: Filling, Ranges: p.Ranges, Stripe: p.Stripe, Column: p.Column, Extra: p.Extra}
}

const (
	// DataDir holds the backend files of a partition.
	DataDir = pool.Dir + "/data"
	// DataDepth is how many directories lie between DataDir and a backend file.
	DataDepth = 2
)

// File returns the piece's path within its partition's export.
func (p Piece) File(of xref.Ref) string {
	if p.Path != "" {
		return p.Path
	}
	// Two levels of at most 4,096 names keep every backend directory small.
	b := append(make([]byte, 0, 64), DataDir+"/"...)
	b = append(strconv.AppendUint(b, uint64(of)>>26, 16), '/')
	b = append(strconv.AppendUint(b, uint64(of)>>14&0xfff, 16), '/')
	b = append(strconv.AppendUint(b, uint64(of), 10), '.')
	return string(strconv.AppendUint(b, uint64(p.Serial), 10))
}

// OwnerOf returns the object that a file in DataDir was made for. It reports false for a stranger's file.
func OwnerOf(path string) (of xref.Ref, ok bool) {
	var p Piece
	_, err := fmt.Sscanf(path[strings.LastIndexByte(path, '/')+1:], "%d.%d", (*uint64)(&of), &p.Serial)
	return of, err == nil && of.Valid() && p.File(of) == path
}

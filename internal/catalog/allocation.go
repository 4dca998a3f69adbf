package catalog

import (
	"context"
	"math/bits"
	"slices"
	"sync/atomic"
	"syscall"

	"nfsquared/internal/layout"
	"nfsquared/xref"
)

// An allocation is a directory with a size. Its InUse is the sum of what the
// objects within it hold, and changes only in one atomic change with them. So
// it is exact after any crash, with no walk.
//
// A file holds at least what it needs before it is written. While it grows it
// holds more, so that few writes wait for the journal; settling gives that back.

// Holding is what an object holds in the nearest allocation above it.
type Holding struct {
	In    xref.Ref `cbor:"in"`    // 0 outside every allocation
	Bytes uint64   `cbor:"bytes"` // of a file, its charge; of a directory, its size as an allocation
}

// IsAllocation reports whether the object is one.
func (r *Record) IsAllocation() bool { return r.Kind == xref.Directory && r.Holding.Bytes > 0 }

// Within returns the allocation that a directory's entries are in, or that anything else is in.
func (r *Record) Within() xref.Ref {
	if r.IsAllocation() {
		return r.Ref
	}
	return r.Holding.In
}

// Block is the unit in which files are charged.
const Block = 4 << 10

// MaxAllocation is the largest size of an allocation.
const MaxAllocation = 1 << 59

// NeedOf returns what a file is charged: its size in whole blocks, holes included, once for each copy.
func NeedOf(l layout.Layout, size uint64) uint64 {
	if len(l) == 0 {
		return 0
	}
	size = min(size, MaxAllocation+1)
	blocks := func(n uint64) uint64 { return (n + Block - 1) &^ (Block - 1) }
	over, need := bits.Mul64(blocks(size), uint64(l.Copies()))
	if over > 0 || need > 2*MaxAllocation {
		return 2 * MaxAllocation
	}
	for _, p := range l {
		for i := 0; p.Extra && p.State != layout.Filling && i < len(p.Ranges); i++ {
			need = min(need+blocks(min(p.Ranges[i].To, size)-min(p.Ranges[i].From, size)), 2*MaxAllocation)
		}
	}
	return need
}

// Need returns what an object is to hold in an allocation, or outside all if that is 0.
func (r *Record) Need(in xref.Ref) Holding {
	if r.Kind == xref.File && in != 0 {
		return Holding{in, NeedOf(r.Layout, r.Size)}
	} else if r.Kind == xref.Directory {
		return Holding{in, r.Holding.Bytes}
	}
	return Holding{In: in}
}

// Misbooked reports whether a file holds more or less than it needs.
func (r *Record) Misbooked() bool { return r.Holding != r.Need(r.Holding.In) }

// Frees returns what an Unlink step of the object is to expect.
func (r *Record) Frees() Holding {
	if r.Kind != xref.Directory && r.Nlink > 1 {
		return Holding{In: r.Holding.In}
	}
	return r.Holding
}

// withCharges adds the steps that keep the allocations' sums in line with some steps.
func (s *Set) withCharges(steps []Step) []Step {
	own := len(steps)
	add := func(h Holding, sign int64, force bool) {
		if h.In == 0 || h.Bytes == 0 || s.pool.Config().WrittenOff(h.In.Home()) {
			return
		}
		i := slices.IndexFunc(steps[own:], func(charge Step) bool { return charge.Ref == h.In })
		if i < 0 {
			i, steps = len(steps)-own, append(slices.Clip(steps), Step{Action: Charge, Ref: h.In, Force: force})
		}
		steps[own+i].Delta += sign * int64(h.Bytes)
	}
	for _, step := range steps[:own] {
		if step.Action == Create {
			step.To = step.Record.Holding
		}
		if step.Action != SetEntry && step.From != step.To {
			add(step.From, -1, step.Force)
			add(step.To, 1, step.Force)
		}
	}
	return steps
}

func charged(s Step, r *Record) (*Record, error) {
	r.InUse = uint64(max(int64(r.InUse)+s.Delta, 0))
	if s.Delta > 0 && r.InUse > r.Holding.Bytes && !s.Force {
		return nil, syscall.EDQUOT
	}
	return r, nil
}

// book checks what a Link, Unlink, Move or Rebook step expects of an object's holding, and changes that.
func (tx *Txn) book(s Step, r *Record) error {
	switch {
	case s.Force && s.From == s.To:
		return nil
	case s.Action == Unlink && s.From != r.Frees(), s.From.In != r.Holding.In:
		return ErrConflict
	case s.Action == Unlink || s.From == s.To:
		return nil
	case s.From != r.Holding, s.To.Bytes < r.Need(s.To.In).Bytes && r.Kind == xref.File:
		return ErrConflict
	case s.Force:
	case s.From.In != s.To.In && r.Kind != xref.Directory && r.Nlink > 1:
		return ErrConflict
	case r.Kind == xref.Directory && s.To.Bytes < min(r.InUse, s.From.Bytes):
		return syscall.EDQUOT
	case r.Kind == xref.Directory && !r.IsAllocation() && s.To.Bytes > 0: // what is in it would be on no books
		if err := tx.awaitEntries(r.Ref, ^uint64(0)); err != nil {
			return err
		}
		if r.Entries > 0 {
			return syscall.ENOTEMPTY
		}
	}
	r.Holding = s.To
	return nil
}

// Rebook changes what a file holds. Whoever reads the file's record then waits until that is durable.
func (s *Set) Rebook(ctx context.Context, r *Record, bytes uint64, force bool) error {
	op := &Op{Ctx: ctx}
	step := Step{Action: Rebook, Ref: r.Ref, From: r.Holding, To: Holding{r.Holding.In, bytes}, Force: force}
	if r.Holding.In.Home() != r.Ref.Home() {
		_, err := s.Execute(op, 0, step)
		return err
	}
	return s.View(op, r.Ref, func(tx *Txn) error {
		_, err := tx.Take(s.withCharges([]Step{step})...)
		return err
	})
}

// Stored returns what a file's pieces are known to take.
func (r *Record) Stored() (bytes uint64) {
	for _, p := range r.Layout {
		bytes += r.kept(p)
	}
	return bytes
}

// kept leaves out what a truncate has cut off, which is thus promised again before the partition has it back.
func (r *Record) kept(p layout.Piece) uint64 {
	if r.Resizing {
		return min(p.Bytes, p.Share(r.Keep)+Block)
	}
	return p.Bytes
}

// bookings counts the steps on allocations' books. Some allocations share a count.
type bookings [1021]atomic.Uint32

func (b *bookings) note(s Step) (counted bool) {
	touched := [...]xref.Ref{s.From.In, s.To.In, 0}
	switch {
	case s.Action == Charge:
		touched[2] = s.Ref
	case s.Action == Create && s.Record.Holding.Bytes > 0:
		touched[2] = s.Record.Holding.In
	case s.Action == SetEntry || s.From == s.To:
		return false
	}
	for _, in := range touched {
		if in != 0 {
			b[in%xref.Ref(len(b))].Add(1)
		}
	}
	return true
}

// WatchBooks returns a look that tells whether an allocation's use, and all that is held in it,
// have stood still since. If so, a sum that was taken before the look is exact.
func (s *Set) WatchBooks(ctx context.Context) (look func() (still func(in xref.Ref) bool)) {
	if s.pool.Team() != nil {
		return s.watchTeamBooks(ctx)
	}
	var before [len(s.bookings)]uint32
	for i := range before {
		before[i] = s.bookings[i].Load()
	}
	still := func(in xref.Ref) bool {
		// A change that began earlier may have reached only some catalogs. When it ends it is counted.
		inDoubt := slices.ContainsFunc(s.All(), func(c *Catalog) bool { return c.Stats().InDoubt > 0 })
		i := in % xref.Ref(len(before))
		return !inDoubt && s.bookings[i].Load() == before[i]
	}
	return func() func(xref.Ref) bool { return still }
}

// reservation returns what an outermost allocation sets aside of the pool. The record may be nil.
func (r *Record) reservation() int64 {
	if r == nil || !r.IsAllocation() || r.Holding.In != 0 {
		return 0
	}
	return int64(r.Holding.Bytes)
}

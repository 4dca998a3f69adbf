package catalog

import (
	"errors"
	"math"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Step is one part of a change to the name space. It touches one catalog, and
// states what it expects to find there. Steps on different names of a directory
// commute, so many can be under way in one directory at once.
type Step struct {
	Action Action    `cbor:"action"`
	Dir    xref.Ref  `cbor:"dir"` // with Name: the entry, or the name that the object gets
	Name   string    `cbor:"name"`
	Ref    xref.Ref  `cbor:"ref"`
	Kind   xref.Kind `cbor:"kind"`   // of Ref, for SetEntry
	Old    xref.Ref  `cbor:"old"`    // what the entry must refer to beforehand, for SetEntry
	Record *Record   `cbor:"record"` // for Create

	// From is what the object must hold beforehand, and To what it holds afterwards. Where
	// both are the same, only the allocation counts. For SetEntry, To has that of the directory.
	From  Holding `cbor:"from"`
	To    Holding `cbor:"to"`
	Delta int64   `cbor:"delta"` // for Charge
	Force bool    `cbor:"force"` // no limit and no rule of allocations stops it

	// Numbered is, for Create, the epoch in which Ref was given out, or 0. A later one may give it out again. It is not stored.
	Numbered stored.Epoch `cbor:"numbered"`
	// Checked is what the caller's permission rests on: the Rights of Dir for SetEntry, and else those of Ref. It is not stored.
	Checked Rights `cbor:"checked"`
}

// Action is what a step does. The values are stored.
type Action uint8

// The actions.
const (
	SetEntry Action = iota + 1 // make a name refer to Ref, or to nothing
	Create                     // store a new Record
	Link                       // count one more name of Ref
	Unlink                     // count one less; the object goes with its last. A directory must be empty.
	Move                       // note that Ref was renamed
	Rebook                     // change what Ref holds
	Charge                     // add to the use of the allocation Ref; Execute adds these itself
	Pin                        // change nothing, and keep the directory Ref in its parent Dir meanwhile
)

// ErrConflict says that a step did not find what it expected. Look again, and try again.
var ErrConflict = errors.New("the name space changed meanwhile")

// Effect is what a change did to one record. Either side may be nil.
type Effect struct {
	Before *Record `cbor:"before"`
	After  *Record `cbor:"after"`
}

// Effects are those of one change, in order.
type Effects []Effect

// On returns the whole effect on an object, or the zero Effect.
func (effects Effects) On(ref xref.Ref) (sum Effect) {
	for _, e := range effects {
		if e.Before != nil && e.Before.Ref == ref || e.After != nil && e.After.Ref == ref {
			if sum == (Effect{}) {
				sum.Before = e.Before
			}
			sum.After = e.After
		}
	}
	return sum
}

// key returns what the step holds while it is prepared.
func (s Step) key() holdKey {
	if s.Action == SetEntry {
		return holdKey{s.Dir, s.Name}
	}
	return holdKey{ref: s.Ref}
}

func (s Step) home() xref.CatalogID { return s.key().ref.Home() }

// Take carries out steps, which must all be on the transaction's catalog.
func (tx *Txn) Take(steps ...Step) (Effects, error) {
	effects := make(Effects, len(steps))
	for i, s := range steps {
		before, err := tx.Record(s.key().ref)
		if err != nil {
			return nil, err
		}
		if tx.c.set.bookings.note(s) {
			tx.c.booked.Add(1)
		}
		if s.Action == Charge && (before == nil || !before.IsAllocation()) {
			continue // damage took the allocation; fsck finds its files other books
		}
		if (before == nil) != (s.Action == Create) || s.Numbered != 0 && s.Numbered != tx.Epoch() || s.Action == Pin && before.Parent != s.Dir {
			return nil, ErrConflict
		}
		if s.Checked.Known && !tx.pastHolds && s.Checked != before.Rights() {
			return nil, ErrConflict
		}
		if s.Action == Pin {
			continue
		}
		after := s.Record
		if s.Action != Create {
			if after, err = tx.change(s, before.Clone()); err != nil {
				return nil, err
			}
		}
		tx.Put(before, after)
		effects[i] = Effect{before, after}
	}
	return effects, nil
}

func (tx *Txn) change(s Step, r *Record) (*Record, error) {
	switch s.Action {
	case Charge:
		return charged(s, r)
	case SetEntry:
		r.Ctime = tx.Now()
		return r, tx.setEntry(s, r)
	}
	if err := tx.book(s, r); err != nil || s.Action == Rebook {
		return r, err
	}
	switch r.Ctime = tx.Now(); s.Action {
	case Link:
		r.Nlink++
	case Unlink:
		if r.Kind != xref.Directory && r.Nlink > 1 {
			r.Nlink--
			return r, nil
		}
		if err := tx.awaitEntries(r.Ref, math.MaxUint64); err != nil || r.Entries == 0 {
			return nil, err
		}
		return nil, ErrConflict
	}
	r.Parent, r.Name = s.Dir, s.Name
	return r, nil
}

func (tx *Txn) setEntry(s Step, dir *Record) error {
	old, err := tx.Entry(s.Dir, s.Name)
	if err != nil {
		return err
	}
	if old.Ref != s.Old || dir.Kind != xref.Directory || s.Old == s.Ref || s.Ref != 0 && s.To.In != dir.Within() && !s.Force {
		return ErrConflict
	}
	// A replaced name keeps its cookie, so that a listing under way shows it once.
	m := mutation{kind: mutateEntry, verb: replace, ref: s.Dir, entry: stored.Entry{Name: s.Name, Ref: s.Ref, Cookie: old.Cookie, Kind: s.Kind}}
	switch {
	case s.Old == 0:
		m.verb, m.entry.Cookie, tx.grows = insert, dir.NextCookie, true
		dir.NextCookie++
		dir.Entries++
	case s.Ref == 0:
		m.verb, m.entry = remove, old
		dir.Entries--
	}
	if old.Kind == xref.Directory {
		dir.Nlink--
	}
	if s.Ref != 0 && s.Kind == xref.Directory {
		dir.Nlink++
	}
	dir.Mtime = tx.Now()
	tx.mutations = append(tx.mutations, m)
	return nil
}

func (s Step) encode(f *stored.Fields) {
	f.Uint(1, uint64(s.Action))
	f.Uint(2, uint64(s.Dir))
	f.String(3, s.Name)
	f.Uint(4, uint64(s.Ref))
	f.Uint(5, uint64(s.Kind))
	f.Uint(6, uint64(s.Old))
	f.Uint(8, uint64(s.From.In))
	f.Uint(9, s.From.Bytes)
	f.Uint(10, uint64(s.To.In))
	f.Uint(11, s.To.Bytes)
	f.Int(12, s.Delta)
	f.Bool(13, s.Force)
	if s.Record != nil {
		start := f.Begin(7)
		s.Record.encode(f)
		f.End(start)
	}
}

func decodeStep(b []byte) (step Step, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			step.Action = Action(s.UpTo(uint64(Pin)))
		case 2:
			step.Dir = xref.Ref(s.Uint())
		case 3:
			step.Name = s.Text()
		case 4:
			step.Ref = xref.Ref(s.Uint())
		case 5:
			step.Kind = xref.Kind(s.UpTo(uint64(xref.FIFO)))
		case 6:
			step.Old = xref.Ref(s.Uint())
		case 7:
			step.Record, err = decodeRecord(s.Bytes())
			s.Check(err)
		case 8:
			step.From.In = xref.Ref(s.Uint())
		case 9:
			step.From.Bytes = s.Uint()
		case 10:
			step.To.In = xref.Ref(s.Uint())
		case 11:
			step.To.Bytes = s.Uint()
		case 12:
			step.Delta = s.Int()
		case 13:
			step.Force = s.Bool()
		default:
			s.Unknown()
		}
	}
	if step.Action == 0 || !step.key().ref.Valid() || (step.Action == Create) != (step.Record != nil) {
		s.Check(stored.Damaged("invalid step"))
	}
	return step, s.Err()
}

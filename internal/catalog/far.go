package catalog

import (
	"bytes"
	"context"
	"errors"
	"math"

	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// A catalog that another gateway owns is a Catalog here too, whose methods call
// that gateway. A transaction on it runs here, on what it has asked for, and
// commits there if none of that has changed.

func init() {
	peer.Carry("conflict", ErrConflict)
	peer.Carry("unknown-outcome", ErrUnknownOutcome)
	peer.Carry("busy", ErrBusy)
	peer.Carry("read-outdated", errOutdated)
	peer.Carry("held", errHeld)
}

// Far reports whether another gateway owns the catalog.
func (c *Catalog) Far() bool { return c.far }

// IsFar reports whether another gateway owns an object's catalog.
func (s *Set) IsFar(ref xref.Ref) bool {
	if s.pool.Team() == nil {
		return false
	}
	c, err := s.Get(ref.Home())
	return err == nil && c.far
}

// atOwner is one thing that a catalog does, wherever it is.
type atOwner[Args, Result any] struct {
	peer.Method[Args, Result]
	do func(*Catalog, *Op, Args) (Result, error)
}

// served lists how a gateway answers the others.
var served []func(*Set)

func define[Args, Result any](m peer.Method[Args, Result], do func(*Catalog, *Op, Args) (Result, error)) atOwner[Args, Result] {
	served = append(served, func(s *Set) {
		m.Serve(s.pool.Team(), func(ctx context.Context, id xref.CatalogID, args Args) (result Result, err error) {
			c, err := s.Own(id)
			if err != nil {
				return result, err
			}
			op := &Op{Ctx: ctx}
			result, err = do(c, op, args)
			if unsettled := op.Settle(); unsettled != nil {
				err = unsettled
			}
			if !m.Once && c.life.Err() != nil && err != nil {
				err = peer.ErrNotHere
			}
			return result, err
		})
	})
	return atOwner[Args, Result]{m, do}
}

func (m atOwner[Args, Result]) call(c *Catalog, op *Op, args Args) (result Result, err error) {
	if op.NoWait {
		return result, ErrWouldWait
	}
	// The call waits for an owner, which a catalog that is written off will never have.
	ctx, cancel := context.WithCancel(op.Ctx)
	defer cancel()
	defer context.AfterFunc(c.life, func() {
		if c.writtenOff() {
			cancel()
		}
	})()
	switch result, err = m.Call(ctx, c.set.pool.Team(), c.ID, args); {
	case err != nil && c.writtenOff():
		err = ErrWrittenOff
	case errors.Is(err, peer.ErrUnanswered):
		err = ErrUnknownOutcome
	}
	return result, err
}

// sight is what a transaction on a far catalog has learnt.
type sight struct {
	Records map[xref.Ref]*Record `cbor:"records"`
	Entries []seenEntry          `cbor:"entries"`
	Epoch   stored.Epoch         `cbor:"epoch"` // in which refs were given out

	refs   []xref.Ref
	used   int
	resent *resent
	short  bool // the transaction lacked something, and must run again
}

type seenEntry struct {
	Dir   xref.Ref     `cbor:"dir"`
	Name  string       `cbor:"name"`
	Entry stored.Entry `cbor:"entry"`
}

type resent struct {
	Made xref.Ref `cbor:"made"`
	Done bool     `cbor:"done"`
}

type question struct {
	Ref  xref.Ref `cbor:"ref"`
	Name string   `cbor:"name"`
}

type reading struct {
	Record *Record      `cbor:"record"`
	Entry  stored.Entry `cbor:"entry"`
	Epoch  stored.Epoch `cbor:"epoch"`
}

type numbered struct {
	Ref   xref.Ref     `cbor:"ref"`
	Epoch stored.Epoch `cbor:"epoch"`
}

type farChange struct {
	Seen      *sight `cbor:"seen"`
	Mutations []byte `cbor:"mutations"`
	Grows     bool   `cbor:"grows"`
	Unlogged  bool   `cbor:"unlogged"`
}

var errOutdated = errors.New("what the transaction read has changed")

var (
	farRead   atOwner[question, reading]
	farNewRef atOwner[peer.None, numbered]
	farResent atOwner[RequestID, resent]
	farCommit atOwner[farChange, peer.None]
)

func init() {
	farRead = define(peer.Define[question, reading]("read", peer.Repeatable), func(c *Catalog, op *Op, q question) (r reading, err error) {
		err = c.View(op, func(tx *Txn) error {
			if r.Record, err = tx.Record(q.Ref); err == nil && q.Name != "" {
				r.Entry, err = tx.Entry(q.Ref, q.Name)
			}
			r.Epoch = c.epoch
			return err
		})
		return r, err
	})
	farNewRef = define(peer.Define[peer.None, numbered]("new-ref", peer.Repeatable), func(c *Catalog, op *Op, _ peer.None) (n numbered, err error) {
		err = c.View(op, func(tx *Txn) error { n = numbered{tx.NewRef(), tx.Epoch()}; return nil })
		return n, err
	})
	farResent = define(peer.Define[RequestID, resent]("resent", peer.Repeatable), func(c *Catalog, op *Op, id RequestID) (r resent, err error) {
		op.Request = id
		err = c.View(op, func(tx *Txn) error { r.Made, r.Done = tx.Resent(); return nil })
		return r, err
	})
	farCommit = define(peer.Define[farChange, peer.None]("commit", peer.Once), func(c *Catalog, op *Op, ch farChange) (peer.None, error) {
		return peer.None{}, c.Update(op, ch.redo)
	})
}

func (c *Catalog) runFar(op *Op, fn func(*Txn) error) error {
	for seen := (&sight{Records: map[xref.Ref]*Record{}}); ; {
		tx := &Txn{c: c, op: op, seenFar: seen}
		seen.used, seen.short = 0, false
		err := fn(tx)
		switch {
		case seen.short || errors.Is(err, errAgain):
			if op.NoWait {
				return ErrWouldWait
			}
			if err := tx.wait(op.Ctx); err != nil {
				return err
			}
			continue
		case err != nil || len(tx.mutations) == 0:
			return err
		}
		if op.Request != 0 {
			return peer.ErrNotHere // at the owner, a resend waits for its first run
		}
		var encoded stored.Fields
		for i := range tx.mutations {
			tx.mutations[i].encode(&encoded)
		}
		if err = op.Settle(); err == nil {
			_, err = farCommit.call(c, op, farChange{seen, encoded, tx.grows, tx.unlogged})
		}
		if !errors.Is(err, errOutdated) {
			return err
		}
		clear(seen.Records)
		seen.Entries, seen.refs, seen.Epoch = nil, nil, 0
	}
}

// ask has the transaction run again once it has a record and, with a name, its entry as of the same moment.
func (tx *Txn) ask(ref xref.Ref, name string) error {
	tx.wait = func(context.Context) error {
		r, err := farRead.call(tx.c, tx.op, question{ref, name})
		if err != nil {
			return err
		}
		tx.c.noteEpoch(r.Epoch)
		if tx.seenFar.Records[ref] = r.Record; name != "" {
			tx.seenFar.Entries = append(tx.seenFar.Entries, seenEntry{ref, name, r.Entry})
		}
		return nil
	}
	return errAgain
}

func (tx *Txn) farRecord(ref xref.Ref) (*Record, error) {
	if r, known := tx.seenFar.Records[ref]; known {
		return r, nil
	}
	return nil, tx.ask(ref, "")
}

func (tx *Txn) farEntry(dir xref.Ref, name string) (stored.Entry, error) {
	for _, seen := range tx.seenFar.Entries {
		if seen.Dir == dir && seen.Name == name {
			return seen.Entry, nil
		}
	}
	return stored.Entry{}, tx.ask(dir, name)
}

func (tx *Txn) farRef() xref.Ref {
	seen := tx.seenFar
	if seen.used++; seen.used <= len(seen.refs) {
		return seen.refs[seen.used-1]
	}
	seen.short, tx.wait = true, func(context.Context) error {
		n, err := farNewRef.call(tx.c, tx.op, peer.None{})
		if n.Epoch != seen.Epoch {
			seen.refs, seen.Epoch = nil, n.Epoch
		}
		seen.refs = append(seen.refs, n.Ref)
		return err
	}
	return xref.New(tx.c.ID, math.MaxUint32)
}

func (tx *Txn) farResent() (xref.Ref, bool) {
	seen := tx.seenFar
	if seen.resent != nil {
		return seen.resent.Made, seen.resent.Done
	}
	seen.short, tx.wait = true, func(context.Context) error {
		r, err := farResent.call(tx.c, tx.op, tx.op.Request)
		seen.resent = &r
		return err
	}
	return 0, false
}

func sameRecord(a, b *Record) bool {
	if a == nil || b == nil {
		return a == b
	}
	var first, second stored.Fields
	a.encode(&first)
	b.encode(&second)
	return bytes.Equal(first, second)
}

// redo makes at the owner what a transaction did elsewhere. The books on backend files are kept here.
func (ch farChange) redo(tx *Txn) error {
	if ch.Seen.Epoch != 0 && ch.Seen.Epoch != tx.Epoch() {
		return errOutdated
	}
	for ref, seen := range ch.Seen.Records {
		if r, err := tx.Record(ref); err != nil {
			return err
		} else if !sameRecord(r, seen) {
			return errOutdated
		}
	}
	for _, seen := range ch.Seen.Entries {
		if e, err := tx.Entry(seen.Dir, seen.Name); err != nil {
			return err
		} else if e != seen.Entry {
			return errOutdated
		}
	}
	var mutations []mutation
	if err := decodeMutations(ch.Mutations, func(m *mutation) { mutations = append(mutations, *m) }); err != nil {
		return err
	}
	for _, m := range mutations {
		if m.kind != mutateRecord {
			tx.mutations = append(tx.mutations, m)
			continue
		}
		old, err := tx.Record(m.ref)
		if err == nil && (m.record == nil || m.record.Holding != old.holding()) {
			err = tx.awaitEntries(m.ref, math.MaxUint64)
		}
		if err != nil {
			return err
		}
		if (old == nil) != (m.verb == insert) {
			return ErrConflict
		}
		tx.Put(old, m.record)
	}
	tx.grows, tx.unlogged = ch.Grows, ch.Unlogged
	return nil
}

func (r *Record) holding() Holding {
	if r == nil {
		return Holding{}
	}
	return r.Holding
}

func (c *Catalog) noteEpoch(epoch stored.Epoch) {
	for last := c.lastEpoch.Load(); uint32(epoch) > last && !c.lastEpoch.CompareAndSwap(last, uint32(epoch)); {
		last = c.lastEpoch.Load()
	}
}

// Interrupted reports whether an error came of a handover, of a catalog that is read anew, or of a gateway that
// did not answer. What failed may have been done. The caller must see for itself whether its own context has ended.
func (s *Set) Interrupted(err error) bool {
	if s.reopened.Load() && s.life.Err() == nil && (errors.Is(err, ErrUnknownOutcome) || errors.Is(err, context.Canceled)) {
		return true
	}
	return s.pool.Team() != nil && (errors.Is(err, peer.ErrNotHere) || errors.Is(err, peer.ErrUnanswered) ||
		errors.Is(err, ErrUnknownOutcome) || errors.Is(err, context.DeadlineExceeded))
}

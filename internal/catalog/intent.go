package catalog

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// txnID names a change that crosses catalogs. Its coordinator's journal holds the commit point.
type txnID struct {
	Coordinator xref.CatalogID `cbor:"coordinator"`
	Epoch       stored.Epoch   `cbor:"epoch"`
	Number      uint64         `cbor:"number"`
}

// intent is a catalog's share of such a change, checked and waiting for the
// outcome. Until then it holds the names and objects of its steps: nobody else
// reads or changes them.
type intent struct {
	steps    []Step
	number   uint64 // in order of arrival
	resolved chan struct{}
}

// holdKey is a name in a directory or, without a name, an object.
type holdKey struct {
	ref  xref.Ref
	name string
}

func (c *Catalog) hold(id txnID, steps []Step) {
	c.lastIntent++
	in := &intent{steps: steps, number: c.lastIntent, resolved: make(chan struct{})}
	c.intents[id] = in
	for _, s := range steps {
		c.holds[s.key()] = in
		if s.Action == Create {
			c.lastSeq = max(c.lastSeq, s.Ref.Seq())
		}
	}
}

func (c *Catalog) release(id txnID) {
	if in := c.intents[id]; in != nil {
		for _, s := range in.steps {
			delete(c.holds, s.key())
		}
		delete(c.intents, id)
		delete(c.overdue, id)
		close(in.resolved)
	}
}

func (tx *Txn) awaitIntent(in *intent) error {
	if in == nil || tx.pastHolds {
		return nil
	}
	tx.blocked = true
	closed := tx.c.life.Done()
	tx.wait = func(ctx context.Context) error {
		select {
		case <-in.resolved:
			return nil
		case <-closed: // the next owner resolves it
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return errAgain
}

func (tx *Txn) awaitHold(key holdKey) error { return tx.awaitIntent(tx.holds()[key]) }

// holds has none of a far catalog, whose owner waits for them.
func (tx *Txn) holds() map[holdKey]*intent {
	if tx.seenFar != nil {
		return nil
	}
	return tx.c.holds
}

// awaitEntries waits for the intents, of those numbered below limit, that hold a name in dir.
func (tx *Txn) awaitEntries(dir xref.Ref, limit uint64) error {
	for key, in := range tx.holds() {
		if key.ref == dir && key.name != "" && in.number < limit {
			return tx.awaitIntent(in)
		}
	}
	return nil
}

// heldError says that steps met another change's hold, and how to wait for it.
type heldError struct{ wait func(context.Context) error }

func (heldError) Error() string { return "held by another change" }

// prepare checks steps and holds what they touch. It never waits for another's
// hold, since the caller has holds of its own. Anywhere but at the coordinator
// the intent is journalled, and durable once op has settled.
func (c *Catalog) prepare(op *Op, id txnID, steps []Step) error {
	if c.far {
		_, err := farPrepare.call(c, op, prepareArgs{id, steps})
		if errors.Is(err, errHeld) || errors.Is(err, ErrUnknownOutcome) { // the change starts over, under another id
			return heldError{pauseForHold}
		}
		return err
	}
	return c.UpdateLazily(op, func(tx *Txn) error {
		if err := c.checkBarriers(steps); err != nil {
			return err
		}
		if _, err := tx.Take(steps...); tx.blocked {
			return heldError{tx.wait}
		} else if err != nil {
			return err
		}
		tx.mutations = append(tx.mutations[:0], mutation{kind: mutateIntent, txn: id, steps: steps})
		tx.unlogged = id.Coordinator == c.ID
		return nil
	})
}

// carryOut takes the steps of an intent and ends it. It does nothing if there is none.
func (tx *Txn) carryOut(id txnID) (Effects, error) {
	in := tx.c.intents[id]
	if in == nil {
		return nil, nil
	}
	tx.pastHolds = true
	effects, err := tx.Take(in.steps...)
	if _, refused := errors.AsType[syscall.Errno](err); refused || errors.Is(err, ErrConflict) {
		// The holds rule this out, so a repair of damage has changed the ground. fsck mends the rest.
		tx.c.log.Error("dropped a change that no longer applies; run `nfsq fsck --repair`", "change", fmt.Sprint(id))
		tx.mutations, err = tx.mutations[:0], nil
	}
	tx.grows = false
	tx.mutations = append(tx.mutations, mutation{kind: mutateIntent, verb: remove, txn: id})
	return effects, err
}

// finish applies an intent whose change has committed.
func (c *Catalog) finish(op *Op, id txnID) (effects Effects, err error) {
	if c.far { // if its owner is slow, it asks for the outcome itself
		return askBriefly(c, farFinish, id), nil
	}
	err = c.UpdateLazily(op, func(tx *Txn) error {
		effects, err = tx.carryOut(id)
		tx.frees = true // the holds, at least
		return err
	})
	if err != nil {
		c.markOverdue(id)
	}
	return effects, err
}

// abort drops an intent. That needs no write: after a crash, the coordinator says the same again.
func (c *Catalog) abort(id txnID) {
	if c.far {
		askBriefly(c, farAbort, id)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if id.Coordinator == c.ID {
		c.release(id)
	} else if c.intents[id] != nil {
		c.applyDeferred(mutation{kind: mutateIntent, verb: remove, txn: id})
	}
}

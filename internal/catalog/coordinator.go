package catalog

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"nfsquared/internal/peer"
	"nfsquared/xref"
)

// Execute takes steps atomically, wherever they are, and returns once that is
// durable. The first step's catalog remembers op's request, and made with it.
//
// Across catalogs, the first step's is the coordinator:
//
//  1. The coordinator names the change, once its own epoch is durable. In order
//     of catalog id, each checks its steps and holds what they touch. All but
//     the coordinator journal an intent.
//  2. Once the intents are durable, the coordinator journals its own steps and
//     the decision. This is the commit point.
//  3. The others take their steps. One that crashes first asks the coordinator
//     when it opens again; no decision there means no, and so does a
//     coordinator that was written off.
//
// Nobody waits for a hold while having one, so there is no deadlock, and the
// order makes sure that one of two rivals gets through.
func (s *Set) Execute(op *Op, made xref.Ref, steps ...Step) (effects Effects, err error) {
	steps = s.withCharges(steps)
	coordinator, err := s.Get(steps[0].home())
	if err != nil {
		return nil, err
	}
	return coordinator.execute(op, made, steps)
}

func (c *Catalog) execute(op *Op, made xref.Ref, steps []Step) (effects Effects, err error) {
	if c.far {
		if op.Request != 0 && !op.Relayed {
			return nil, peer.ErrNotHere // at the owner, a resend waits for its first run
		}
		if err := op.Settle(); err != nil {
			return nil, err
		}
		return farExecute.call(c, op, executeArgs{op.Request, made, steps})
	}
	if !slices.ContainsFunc(steps, func(step Step) bool { return step.home() != c.ID }) {
		err = c.Update(op, func(tx *Txn) error {
			effects, err = tx.Take(steps...)
			tx.Acknowledge(made)
			return err
		})
		return effects, err
	}
	shares, err := c.set.share(steps)
	if err != nil {
		return nil, err
	}
	effects, err = c.coordinate(op, made, shares)
	if held := (heldError{}); errors.As(err, &held) {
		if err = held.wait(op.Ctx); err == nil {
			err = ErrConflict
		}
	}
	return effects, err
}

// share is one catalog's part of a change.
type share struct {
	catalog *Catalog
	steps   []Step
}

func (s *Set) share(steps []Step) (shares []share, err error) {
	steps = slices.Clone(steps)
	slices.SortStableFunc(steps, func(a, b Step) int { return int(a.home()) - int(b.home()) })
	for len(steps) > 0 {
		n := 1
		for n < len(steps) && steps[n].home() == steps[0].home() {
			n++
		}
		c, err := s.Get(steps[0].home())
		if err != nil {
			return nil, err
		}
		shares, steps = append(shares, share{c, steps[:n:n]}), steps[n:]
	}
	return shares, nil
}

func (c *Catalog) coordinate(op *Op, made xref.Ref, shares []share) (effects Effects, err error) {
	var id txnID
	if err := c.View(op, func(tx *Txn) error { c.lastTxn++; id = txnID{c.ID, tx.Epoch(), c.lastTxn}; return nil }); err != nil {
		return nil, err
	}
	c.setDriving(id, true)
	var parties []xref.CatalogID
	for i := 0; err == nil && i < len(shares); i++ {
		if err = shares[i].catalog.prepare(op, id, shares[i].steps); shares[i].catalog != c {
			parties = append(parties, shares[i].catalog.ID)
		}
	}
	if err == nil {
		err = op.settleBut(c)
	}
	// Up to here no decision can exist, so whatever a party has said, the change is aborted.
	if errors.Is(err, ErrWrittenOff) && !c.writtenOff() {
		err = ErrConflict // a second look may do without that party
	} else if err == nil {
		err = c.Update(op, func(tx *Txn) (err error) {
			effects, err = tx.carryOut(id)
			tx.mutations = append(tx.mutations, mutation{kind: mutateDecision, txn: id, parties: parties})
			tx.Acknowledge(made)
			return err
		})
		if errors.Is(err, ErrUnknownOutcome) {
			return nil, err // the next owner of this catalog will know
		}
	}
	defer c.setDriving(id, false)
	for _, sh := range shares {
		if err != nil {
			sh.catalog.abort(id)
		} else if sh.catalog != c {
			// The change stands. A party that cannot follow now does so later, and holds off readers until then.
			more, _ := sh.catalog.finish(&Op{Ctx: op.Ctx}, id)
			effects = append(effects, more...)
		}
	}
	return effects, err
}

func (c *Catalog) setDriving(id txnID, driving bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if driving {
		c.driving[id] = true
	} else {
		delete(c.driving, id)
	}
}

type outcome int

const (
	undecided outcome = iota
	committed
	aborted
)

// outcome tells a party what became of a change that this catalog coordinates.
func (c *Catalog) outcome(id txnID) outcome {
	if c.far {
		return askBriefly(c, farOutcome, id)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	_, decided := c.decisions[id]
	switch {
	case c.set.readOnly && (!c.host.Leased() || c.phase == opening && c.trouble != nil):
		return aborted // a rescue must get on without the coordinator, and changes nothing
	case !c.settledPast() || c.driving[id]:
		return undecided
	case decided:
		return committed
	}
	return aborted
}

// settledPast reports whether nothing that an earlier owner did can still come to light.
func (c *Catalog) settledPast() bool {
	return (c.phase == writable || c.phase == readable && c.set.readOnly) && c.host.Leased()
}

const resolveInterval = 50 * time.Millisecond

// resolve ends the changes that were cut short, and forgets decisions that every party has followed.
func (c *Catalog) resolve() {
	ctx, cancel := context.WithTimeout(c.life, time.Second)
	defer cancel()
	c.mu.Lock()
	intents := slices.Collect(maps.Keys(c.intents))
	decisions := maps.Clone(c.decisions)
	maps.DeleteFunc(decisions, func(id txnID, _ []xref.CatalogID) bool { return c.driving[id] })
	c.mu.Unlock()

	for _, id := range intents {
		coordinator, err := c.set.Get(id.Coordinator)
		if errors.Is(err, ErrWrittenOff) {
			c.abort(id)
		}
		if err != nil {
			continue
		}
		switch coordinator.outcome(id) {
		case committed:
			_, _ = c.finish(&Op{Ctx: ctx}, id) // or at the next round
		case aborted:
			c.abort(id)
		}
	}
	op := &Op{Ctx: ctx}
	maps.DeleteFunc(decisions, func(id txnID, parties []xref.CatalogID) bool {
		return slices.ContainsFunc(parties, func(party xref.CatalogID) bool {
			p, err := c.set.Get(party)
			return !errors.Is(err, ErrWrittenOff) && (err != nil || !p.followed(op, id))
		})
	})
	if len(decisions) > 0 && op.Settle() == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		for id := range decisions {
			c.applyDeferred(mutation{kind: mutateDecision, verb: remove, txn: id})
		}
	}
}

// followed reports whether the catalog will never ask about a change again, once op has settled.
func (c *Catalog) followed(op *Op, id txnID) bool {
	if c.far {
		return c.Up() && askBriefly(c, farFollowed, id)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.settledPast() || c.intents[id] != nil {
		return false
	}
	op.depend(c, c.lastBatch)
	return true
}

package catalog

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"nfsquared/internal/journal"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// Txn is a transaction on one catalog. Its function runs under the catalog's
// lock and must not block. When a read needs the disk or another's commit, it
// fails; the function returns that error and is run again once it can go on.
// Changes take effect together, and only if the function returns nil.
type Txn struct {
	c  *Catalog
	op *Op

	mutations []mutation
	seen      journal.Seq
	now       Time
	wait      func(context.Context) error // what must happen before the next try
	blocked   bool                        // by a hold
	pastHolds bool
	unlogged  bool
	grows     bool
	frees     bool   // it may use the last of the journal
	numbers   bool   // it gives out something that is unique only within the epoch
	seenFar   *sight // on a catalog that another gateway owns
}

var errAgain = errors.New("the transaction must wait and run again")

// ErrUnknownOutcome says that the catalog closed with a change that may or may not be durable.
var ErrUnknownOutcome = errors.New("the gateway is stopping, or another did not answer")

// View runs a transaction that only reads.
func (c *Catalog) View(op *Op, fn func(*Txn) error) error {
	_, err := c.run(op, fn)
	return err
}

// UpdateLazily runs a transaction whose changes are durable soon, or at op.Settle.
func (c *Catalog) UpdateLazily(op *Op, fn func(*Txn) error) error { return c.View(op, fn) }

// Update runs a transaction and returns when its changes are durable. Once they
// are made it outlasts op.Ctx: a caller told to try again would meet its own change.
func (c *Catalog) Update(op *Op, fn func(*Txn) error) error {
	if op.NoWait {
		return ErrWouldWait
	}
	if err := op.settleBut(c); err != nil {
		return err
	}
	if err := c.committers.Acquire(op.Ctx, 1); err != nil {
		return err
	}
	defer c.committers.Release(1)
	seq, err := c.run(op, fn)
	if err != nil || seq == 0 {
		return err
	}
	op.pending = op.pending[:0]
	if err = c.awaitDurable(c.life, seq); err != nil && !errors.Is(err, ErrWrittenOff) {
		return ErrUnknownOutcome
	}
	return err
}

// run returns the batch that holds the transaction's changes, or 0.
func (c *Catalog) run(op *Op, fn func(*Txn) error) (journal.Seq, error) {
	if err := c.admit(op); err != nil {
		return 0, err
	}
	if c.far {
		return 0, c.runFar(op, fn)
	}
	for {
		seq, wait, err := c.try(op, fn)
		switch {
		case wait == nil:
			return seq, err
		case op.NoWait:
			return 0, ErrWouldWait
		}
		if err := wait(op.Ctx); err != nil {
			return 0, err
		}
	}
}

func (c *Catalog) try(op *Op, fn func(*Txn) error) (seq journal.Seq, wait func(context.Context) error, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.phase == opening || c.phase == closed {
		return 0, c.awaitPhase(), nil
	}
	tx := &c.txn
	*tx = Txn{c: c, op: op, mutations: tx.mutations[:0], frees: op.Frees}
	err = fn(tx)
	switch {
	case !c.host.Leased():
		return 0, c.awaitLease, nil
	case tx.numbers && c.host.Stranded():
		return 0, nil, syscall.EROFS
	case tx.numbers && !c.begun && !c.set.readOnly:
		return 0, c.awaitPhase(), nil // after a crash now, the next opening would choose the same epoch
	case errors.Is(err, errAgain):
		return 0, tx.wait, nil
	case err == nil && len(tx.mutations) > 0:
		if seq, wait, err = c.commit(tx); wait != nil {
			return 0, wait, nil
		}
	}
	op.depend(c, max(seq, tx.seen))
	return seq, nil, err
}

func (c *Catalog) commit(tx *Txn) (seq journal.Seq, wait func(context.Context) error, err error) {
	switch {
	case tx.unlogged || c.set.readOnly:
	case c.host.Stranded():
		return 0, nil, syscall.EROFS
	case tx.grows && c.cannotGrow():
		return 0, nil, syscall.ENOSPC
	case c.phase != writable:
		return 0, c.awaitPhase(), nil
	case c.outrunsInodes():
		c.wantCheckpoint.raise()
		return 0, c.awaitPhase(), nil
	case c.mustCheckpointFirst(tx):
		c.wantCheckpoint.raise()
		return 0, c.awaitPhase(), nil
	default:
		encoded := c.scratch[:0]
		encoded = append(encoded, c.deferred...)
		for i := range tx.mutations {
			tx.mutations[i].encode(&encoded)
		}
		if c.scratch = encoded; len(encoded) > journal.MaxAppend {
			return 0, nil, fmt.Errorf("a change of %d bytes is too large for the journal: %w", len(encoded), syscall.EFBIG)
		}
		if seq, err = c.journal.Append(encoded, tx.journalMargin()); err != nil {
			c.wantCheckpoint.raise()
			c.wantGrowth.raise()
			return 0, c.awaitPhase(), nil //nolint:nilerr // a full journal is waited for
		}
		c.deferred, c.lastBatch = c.deferred[:0], seq
		c.room.journalled += int64(len(encoded))
		c.checkJournal()
	}
	for i := range tx.mutations {
		c.apply(&tx.mutations[i], max(seq, tx.seen))
	}
	if c.commits++; len(c.active.records) > maxDirtyRecords && tx.unlogged {
		c.wantCheckpoint.raise()
	}
	return seq, nil, nil
}

// applyDeferred makes a change that need not be durable. It rides with the next one that must be.
func (c *Catalog) applyDeferred(m mutation) {
	c.apply(&m, 0)
	// Dropping one is harmless: its intent or decision is resolved again after a crash.
	if m.kind == mutateIntent || len(c.deferred) < journal.MaxAppend/4 {
		m.encode(&c.deferred)
	}
}

// awaitPhase returns a wait for the catalog to get further, or the reason why it will not.
func (c *Catalog) awaitPhase() func(context.Context) error {
	progress, trouble, phase := c.progress, c.trouble, c.phase
	return func(ctx context.Context) error {
		switch {
		case phase == closed:
			return c.errClosed()
		case errors.Is(trouble, stored.ErrDamaged):
			return trouble
		case pool.IsFull(trouble):
			return syscall.ENOSPC
		}
		if err := c.awaitLease(ctx); err != nil {
			return err
		}
		select {
		case <-progress:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// errClosed tells a caller why the catalog has closed under it.
func (c *Catalog) errClosed() error {
	switch {
	case c.writtenOff():
		return ErrWrittenOff
	case c.set.pool.Team() != nil:
		return peer.ErrNotHere
	}
	return ErrUnknownOutcome
}

// awaitLease ends early if the catalog is closed meanwhile.
func (c *Catalog) awaitLease(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	if err := c.host.Ready(ctx); c.writtenOff() {
		return ErrWrittenOff
	} else if c.life.Err() == nil {
		return err
	}
	return nil
}

// Now returns the transaction's time.
func (tx *Txn) Now() Time {
	if tx.now == 0 {
		tx.now = Now()
	}
	return tx.now
}

// Epoch returns the epoch in which NewRef has given out its references. The transaction ends only once that epoch is durable.
func (tx *Txn) Epoch() stored.Epoch {
	if tx.seenFar != nil {
		return tx.seenFar.Epoch
	}
	tx.numbers = true
	return tx.c.epoch
}

// Unlogged keeps the transaction's changes out of the journal, so a crash may undo them.
func (tx *Txn) Unlogged() { tx.unlogged = true }

// load has the transaction run again after fetch. If no checkpoint came between, keep caches the result.
func (tx *Txn) load(fetch func(context.Context) (keep func(), err error)) error {
	c, version := tx.c, tx.c.tablesVersion
	tx.wait = func(ctx context.Context) error {
		keep, err := fetch(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		if err == nil && c.tablesVersion == version {
			keep()
		}
		return err
	}
	return errAgain
}

// Record returns an object's record, or nil if there is none.
func (tx *Txn) Record(ref xref.Ref) (*Record, error) {
	c := tx.c
	if err := tx.awaitHold(holdKey{ref: ref}); err != nil {
		return nil, err
	}
	if err := tx.awaitOverdue(ref); err != nil {
		return nil, err
	}
	for i := len(tx.mutations) - 1; i >= 0; i-- {
		if m := &tx.mutations[i]; m.kind == mutateRecord && m.ref == ref {
			return m.record, nil
		}
	}
	if tx.seenFar != nil {
		return tx.farRecord(ref)
	}
	for _, layer := range c.layers() {
		if ch, ok := layer.records[ref]; ok {
			tx.seen = max(tx.seen, ch.seq)
			return ch.value, nil
		}
	}
	if r, ok := c.set.records.Get(ref); ok || ref.Seq() > c.lastSeq {
		return r, nil
	}
	return nil, tx.load(func(ctx context.Context) (func(), error) {
		var r *Record
		b, err := c.tree.Get(ctx, table.Records(table.ShardOf(ref)), recordKey(ref))
		if b != nil {
			r, err = decodeRecord(b)
			c.raiseSerial(r)
		}
		return func() { c.set.records.Put(ref, r) }, err
	})
}

// Entry returns a directory's entry for a name, or the zero Entry.
// It does not see the transaction's own changes to that name.
func (tx *Txn) Entry(dir xref.Ref, name string) (stored.Entry, error) {
	if tx.seenFar != nil {
		return tx.farEntry(dir, name)
	}
	c, key := tx.c, holdKey{dir, name}
	if err := tx.awaitHold(key); err != nil {
		return stored.Entry{}, err
	}
	for _, layer := range c.layers() {
		if ch, ok := layer.entry(dir, name); ok {
			if tx.seen = max(tx.seen, ch.seq); ch.removed {
				return stored.Entry{}, nil
			}
			return ch.value, nil
		}
	}
	if e, ok := c.set.entries.Get(key); ok || c.tree.KnownEmpty(table.Directory(dir)) {
		return e, nil
	}
	return stored.Entry{}, tx.load(func(ctx context.Context) (func(), error) {
		e, err := c.tree.Entry(ctx, dir, name)
		return func() { c.set.entries.Put(key, e) }, err
	})
}

// Put replaces the record old with r. Either may be nil. The books on the file's
// backend files follow: what they take, what is unsettled, and what is garbage now.
func (tx *Txn) Put(old, r *Record) {
	m := mutation{kind: mutateRecord, verb: replace, record: r}
	switch {
	case old == nil:
		m.verb, m.ref, tx.grows = insert, r.Ref, true
	case r == nil:
		m.verb, m.ref = remove, old.Ref
	default:
		m.ref, tx.grows = r.Ref, tx.grows || len(r.Inline) > len(old.Inline)
	}
	tx.frees = tx.frees || old != nil && old.IsLarge() && (r == nil || r.Used < old.Used)
	if tx.mutations = append(tx.mutations, m); tx.seenFar == nil {
		tx.account(m.ref, old, r)
	}
}

// Acknowledge stores the operation's request with the transaction.
func (tx *Txn) Acknowledge(made xref.Ref) {
	if tx.op.Request != 0 {
		tx.mutations = append(tx.mutations, mutation{kind: mutateRequest, request: tx.op.Request, ref: made})
	}
}

// NewRef returns a reference that no object has had. Until the object is stored, a later epoch may give it out again: see Step.Numbered.
func (tx *Txn) NewRef() xref.Ref {
	if tx.seenFar != nil {
		return tx.farRef()
	}
	if tx.numbers = true; !tx.c.begun && !tx.c.set.readOnly {
		return xref.New(tx.c.ID, tx.c.lastSeq+1) // the transaction will run again
	}
	tx.c.lastSeq++
	ref := xref.New(tx.c.ID, tx.c.lastSeq)
	// Spare the index the questions whose answers are known.
	tx.c.set.records.Put(ref, nil)
	return ref
}

// Spend stores that a new reference is taken, so that no later epoch gives it out before its object is stored.
func (tx *Txn) Spend(ref xref.Ref) {
	placeholder := NewRecord(ref, xref.FIFO, 0)
	tx.Put(nil, placeholder)
	tx.Put(placeholder, nil)
}

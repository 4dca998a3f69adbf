package catalog

import (
	"context"
	"errors"

	"nfsquared/internal/journal"
	"nfsquared/internal/peer"
)

// ErrWouldWait ends an Op with NoWait set that cannot be answered from memory.
var ErrWouldWait = errors.New("the answer is not in memory")

// Op is one operation of one caller, across all the transactions that it takes.
//
// A change shows in memory before it is durable, so that the next need not wait
// for the disk. Whoever reads it may not answer until it is: call Settle first.
type Op struct {
	Ctx     context.Context
	Request RequestID // stored with the change, so that a resend is recognised after a restart
	NoWait  bool
	// Relayed says that the gateway which answers the client has passed the request on.
	Relayed bool
	// ForClient tells a client's call from the operator's work and the gateway's own.
	ForClient bool
	// Frees says that the operation removes a large file, so that a full disk must not stop it.
	Frees bool

	pending []dependency
}

type dependency struct {
	catalog *Catalog
	seq     journal.Seq
}

func (op *Op) depend(c *Catalog, seq journal.Seq) {
	if seq == 0 || c.journal.Durable(seq) {
		return
	}
	for i := range op.pending {
		if d := &op.pending[i]; d.catalog == c {
			d.seq = max(d.seq, seq)
			return
		}
	}
	op.pending = append(op.pending, dependency{c, seq})
}

// Settle waits until all that the operation has seen or done is durable.
func (op *Op) Settle() error { return op.settleBut(nil) }

func (op *Op) settleBut(skip *Catalog) error {
	if op.NoWait && len(op.pending) > 0 {
		return ErrWouldWait
	}
	for _, d := range op.pending {
		if d.catalog != skip {
			d.catalog.journal.Flush()
		}
	}
	for len(op.pending) > 0 {
		last := len(op.pending) - 1
		if d := op.pending[last]; d.catalog != skip {
			if err := d.catalog.awaitDurable(op.Ctx, d.seq); err != nil {
				if errors.Is(err, ErrWrittenOff) { // the operation may start again without that catalog
					op.pending = op.pending[:last]
				}
				return err
			}
		}
		op.pending = op.pending[:last]
	}
	return nil
}

// awaitDurable also confirms the lease: a write that landed after a takeover does not count.
func (c *Catalog) awaitDurable(ctx context.Context, seq journal.Seq) error {
	err := c.journal.Wait(ctx, seq)
	if err == nil && !c.host.Leased() {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.life, cancel)()
		err = c.host.Await(ctx)
	}
	switch {
	case err == nil:
	case c.writtenOff():
		return ErrWrittenOff
	case c.life.Err() != nil && c.set.pool.Team() != nil:
		return peer.ErrNotHere
	}
	return err
}

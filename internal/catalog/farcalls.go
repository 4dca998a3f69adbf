package catalog

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// This file has the methods of a catalog that run whole at its owner.

type (
	listArgs struct {
		Dir   xref.Ref      `cbor:"dir"`
		After stored.Cookie `cbor:"after"`
		Limit int           `cbor:"limit"`
	}
	pageArgs struct {
		Prefix []byte `cbor:"prefix"`
		After  string `cbor:"after"`
		Limit  int    `cbor:"limit"`
	}
	extent struct {
		Shards table.Shard `cbor:"shards"`
		Report report      `cbor:"report"`
	}
	executeArgs struct {
		Request RequestID `cbor:"request"`
		Made    xref.Ref  `cbor:"made"`
		Steps   []Step    `cbor:"steps"`
	}
	prepareArgs struct {
		ID    txnID  `cbor:"id"`
		Steps []Step `cbor:"steps"`
	}
	verifyArgs struct {
		Repair  bool `cbor:"repair"`
		Mirrors bool `cbor:"mirrors"`
	}
	finding struct {
		Damage
		Text string `cbor:"text"` // Damage.Err
	}
)

var (
	farReport   atOwner[peer.None, report]
	farShards   atOwner[peer.None, extent]
	farList     atOwner[listArgs, Listing]
	farMetaPage atOwner[pageArgs, []stored.Item]
	farRecords  atOwner[table.Shard, []*Record]

	farExecute  atOwner[executeArgs, Effects]
	farPrepare  atOwner[prepareArgs, peer.None]
	farFinish   atOwner[txnID, Effects]
	farAbort    atOwner[txnID, peer.None]
	farOutcome  atOwner[txnID, outcome]
	farFollowed atOwner[txnID, bool]

	farVerify         atOwner[verifyArgs, []finding]
	farAudit          atOwner[bool, []string]
	farSweep          atOwner[peer.None, peer.None]
	farCheckpoint     atOwner[peer.None, peer.None]
	farDirectoryFiles atOwner[xref.Ref, []DirectoryPart]
)

// errHeld is a heldError from afar, where there is nothing to wait on.
var errHeld = errors.New("held by another change")

func pauseForHold(ctx context.Context) error {
	return sleep.For(ctx, time.Millisecond+rand.N(4*time.Millisecond))
}

func init() {
	type none = peer.None
	farReport = define(peer.Define[none, report]("report", peer.Repeatable), func(c *Catalog, _ *Op, _ none) (report, error) { return c.report(), nil })
	farShards = define(peer.Define[none, extent]("shards", peer.Repeatable), func(c *Catalog, op *Op, _ none) (extent, error) {
		shards, err := c.Shards(op)
		return extent{shards, c.report()}, err
	})
	farList = define(peer.Define[listArgs, Listing]("list", peer.Repeatable), func(c *Catalog, op *Op, a listArgs) (Listing, error) {
		return c.List(op, a.Dir, a.After, a.Limit)
	})
	farMetaPage = define(peer.Define[pageArgs, []stored.Item]("meta", peer.Repeatable), func(c *Catalog, op *Op, a pageArgs) ([]stored.Item, error) {
		return c.metaPage(op, a.Prefix, a.After, a.Limit)
	})
	farRecords = define(peer.Define[table.Shard, []*Record]("records", peer.Repeatable), (*Catalog).Records)

	farExecute = define(peer.Define[executeArgs, Effects]("execute", peer.Once), func(c *Catalog, op *Op, a executeArgs) (Effects, error) {
		// A call that comes late must not repeat what its resend has done.
		if op.Request = a.Request; op.Request != 0 {
			var done bool
			if err := c.View(op, func(tx *Txn) error { _, done = tx.Resent(); return nil }); err != nil || done {
				return nil, cmp.Or(err, ErrConflict)
			}
		}
		return c.execute(op, a.Made, a.Steps)
	})
	// A second prepare that came after the finish would take the steps twice.
	farPrepare = define(peer.Define[prepareArgs, none]("prepare", peer.Once), func(c *Catalog, op *Op, a prepareArgs) (none, error) {
		err := c.prepare(op, a.ID, a.Steps)
		if _, held := errors.AsType[heldError](err); held {
			err = errHeld
		}
		return none{}, err
	})
	farFinish = define(peer.Define[txnID, Effects]("finish", peer.Repeatable), func(c *Catalog, op *Op, id txnID) (Effects, error) {
		return c.finish(&Op{Ctx: op.Ctx}, id) // the coordinator need not wait for this disk
	})
	farAbort = define(peer.Define[txnID, none]("abort", peer.Repeatable), func(c *Catalog, _ *Op, id txnID) (none, error) { c.abort(id); return none{}, nil })
	farOutcome = define(peer.Define[txnID, outcome]("outcome", peer.Repeatable), func(c *Catalog, _ *Op, id txnID) (outcome, error) { return c.outcome(id), nil })
	farFollowed = define(peer.Define[txnID, bool]("followed", peer.Repeatable), func(c *Catalog, op *Op, id txnID) (bool, error) { return c.followed(op, id), nil })

	farVerify = define(peer.Define[verifyArgs, []finding]("verify", peer.Long), func(c *Catalog, op *Op, a verifyArgs) (all []finding, err error) {
		verify := c.Verify
		if a.Mirrors {
			verify = c.VerifyMirrors
		}
		err = verify(op.Ctx, a.Repair, func(d Damage) {
			text := d.Err.Error()
			d.Err, all = nil, append(all, finding{Text: text})
			all[len(all)-1].Damage = d
		})
		return all, err
	})
	farAudit = define(peer.Define[bool, []string]("audit", peer.Long), (*Catalog).Audit)
	farSweep = define(peer.Define[none, none]("sweep", peer.Long), func(c *Catalog, op *Op, _ none) (none, error) { return none{}, c.Sweep(op) })
	farCheckpoint = define(peer.Define[none, none]("checkpoint", peer.Long), func(c *Catalog, op *Op, _ none) (none, error) {
		return none{}, c.Checkpoint(op.Ctx)
	})
	farDirectoryFiles = define(peer.Define[xref.Ref, []DirectoryPart]("directory-files", peer.Repeatable), func(c *Catalog, op *Op, dir xref.Ref) ([]DirectoryPart, error) {
		return c.DirectoryFiles(op.Ctx, dir)
	})
}

// farDamage is damage that the catalog's owner found.
type farDamage string

func (d farDamage) Error() string { return string(d) }
func (farDamage) Unwrap() error   { return stored.ErrDamaged }

func (c *Catalog) verifyFar(ctx context.Context, args verifyArgs, found func(Damage)) error {
	all, err := farVerify.call(c, &Op{Ctx: ctx}, args)
	for _, f := range all {
		f.Err = farDamage(f.Text)
		found(f.Damage)
	}
	return err
}

// An outcome or an abort that does not get through at once is seen to by the next round of resolve.
const wordTimeout = 250 * time.Millisecond

func askBriefly[Result any](c *Catalog, m atOwner[txnID, Result], id txnID) Result {
	ctx, cancel := context.WithTimeout(c.set.life, wordTimeout)
	defer cancel()
	result, err := m.call(c, &Op{Ctx: ctx}, id)
	if err != nil {
		return *new(Result)
	}
	return result
}

package namespace

import (
	"context"
	"errors"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/peer"
	"nfsquared/xref"
)

// In a team, a part of a request that needs a lock runs at the gateway that has
// the lock: a file's at its catalog's owner, and that on promises at the leader.

type relayed[Args any] struct {
	Request catalog.RequestID `cbor:"request"`
	Caller  access.Identity   `cbor:"caller"`
	Args    Args              `cbor:"args"`
}

type attrChange struct {
	Ref   xref.Ref `cbor:"ref"`
	Attrs Attrs    `cbor:"attrs"`
}

var (
	setAttrAtOwner  = peer.Define[relayed[attrChange], catalog.Effect]("set-attr", peer.Once)
	carryAtOwner    = peer.Define[relayed[change], catalog.Effects]("carry", peer.Once)
	promiseAtLeader = peer.Define[relayed[change], catalog.Effects]("promise", peer.Once)
)

func relay[Args, Result any](fs *FS, req *Request, m peer.Method[relayed[Args], Result], to xref.CatalogID, args Args) (result Result, err error) {
	if req.NoWait {
		return result, catalog.ErrWouldWait
	}
	if err := req.Settle(); err != nil {
		return result, err
	}
	if result, err = m.Call(req.Ctx, fs.pool.Team(), to, relayed[Args]{req.Request, req.Identity, args}); errors.Is(err, peer.ErrUnanswered) {
		err = catalog.ErrUnknownOutcome
	}
	return result, err
}

func serveRelayed[Args, Result any](fs *FS, m peer.Method[relayed[Args], Result], do func(*Request, Args) (Result, error)) {
	m.Serve(fs.pool.Team(), func(ctx context.Context, id xref.CatalogID, call relayed[Args]) (result Result, err error) {
		if _, err := fs.catalogs.Own(id); err != nil {
			return result, err
		}
		req := &Request{Op: catalog.Op{Ctx: ctx, Request: call.Request, Relayed: true}, Identity: call.Caller}
		result, err = do(req, call.Args)
		return result, req.settled(err)
	})
}

func (fs *FS) serveTeam() {
	serveRelayed(fs, setAttrAtOwner, func(req *Request, ch attrChange) (catalog.Effect, error) {
		return fs.setAttr(req, ch.Ref, ch.Attrs)
	})
	serveRelayed(fs, carryAtOwner, fs.carryFile)
	serveRelayed(fs, promiseAtLeader, func(req *Request, ch change) (effects catalog.Effects, err error) {
		err = fs.withPromise(req, ch.Promised, func() error { effects, err = fs.execute(req, ch); return err })
		return effects, err
	})
}

package content

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// A file's locks are at the gateway that owns its catalog, so only that one
// touches its bytes. Clients' calls are routed there. This file has what a
// gateway asks of it for jobs, and for changes to names.

func init() {
	peer.Carry("disturbed", ErrDisturbed)
	peer.Carry("last-copy", ErrLastCopy)
}

type (
	// pacer names a Pace at the leader, where jobs run. 0 is none.
	pacer    uint64
	paceArgs struct {
		Pacer pacer `cbor:"pacer"`
		N     int   `cbor:"n"`
	}
	reshapeArgs struct {
		Ref   xref.Ref      `cbor:"ref"`
		From  layout.Layout `cbor:"from"`
		To    layout.Layout `cbor:"to"`
		Pacer pacer         `cbor:"pacer"`
	}
	giveUpArgs struct {
		Ref xref.Ref      `cbor:"ref"`
		Bad layout.Layout `cbor:"bad"`
	}
	compareArgs struct {
		Ref   xref.Ref `cbor:"ref"`
		Pacer pacer    `cbor:"pacer"`
	}
)

var (
	farSettle  = peer.Define[xref.Ref, *catalog.Record]("settle", peer.Repeatable)
	farTrim    = peer.Define[xref.Ref, peer.None]("trim", peer.Repeatable)
	farReshape = peer.Define[reshapeArgs, bool]("reshape", peer.Long)
	farGiveUp  = peer.Define[giveUpArgs, peer.None]("give-up", peer.Repeatable)
	farCompare = peer.Define[compareArgs, Verdict]("compare", peer.Long)
	farReclaim = peer.Define[time.Duration, peer.None]("reclaim", peer.Long)
	farPace    = peer.Define[paceArgs, peer.None]("pace", peer.Long)
)

func serveFor[Args, Result any](s *Store, m peer.Method[Args, Result], do func(*catalog.Op, Args) (Result, error)) {
	m.Serve(s.pool.Team(), func(ctx context.Context, id xref.CatalogID, args Args) (result Result, err error) {
		if _, err := s.catalogs.Own(id); err != nil {
			return result, err
		}
		op := &catalog.Op{Ctx: ctx}
		if result, err = do(op, args); err == nil {
			err = op.Settle()
		}
		if errors.Is(err, catalog.ErrUnknownOutcome) {
			err = peer.ErrNotHere // all of these can be done again
		}
		return result, err
	})
}

func (s *Store) serveTeam() {
	serveFor(s, farSettle, s.Settle)
	serveFor(s, farTrim, func(op *catalog.Op, ref xref.Ref) (peer.None, error) { return peer.None{}, s.trim(op, ref) })
	serveFor(s, farReshape, func(op *catalog.Op, a reshapeArgs) (bool, error) {
		return s.Reshape(op.Ctx, a.Ref, func(r *catalog.Record) (layout.Layout, error) {
			if len(r.Layout) != len(a.From) || a.From.Has(func(p layout.Piece) bool {
				i := r.Layout.Index(p)
				return i < 0 || r.Layout[i].State != p.State || !r.Layout[i].HoldsSame(p)
			}) {
				return nil, ErrDisturbed
			}
			return a.To.Only(func(layout.Piece) bool { return true }), nil
		}, s.paceAtLeader(a.Pacer))
	})
	serveFor(s, farGiveUp, func(op *catalog.Op, a giveUpArgs) (peer.None, error) {
		return peer.None{}, s.GiveUp(op, a.Ref, func(p layout.Piece) bool { return a.Bad.Index(p) >= 0 })
	})
	serveFor(s, farCompare, func(op *catalog.Op, a compareArgs) (Verdict, error) {
		return s.Compare(op.Ctx, a.Ref, s.paceAtLeader(a.Pacer))
	})
	farReclaim.Serve(s.pool.Team(), func(ctx context.Context, id xref.CatalogID, linger time.Duration) (peer.None, error) {
		c, err := s.catalogs.Own(id)
		if err == nil {
			s.reclaimIn(ctx, c, linger)
		}
		return peer.None{}, err
	})
	farPace.Serve(s.pool.Team(), func(ctx context.Context, _ xref.CatalogID, a paceArgs) (peer.None, error) {
		pace, running := s.pacers.Load(a.Pacer)
		if !running {
			return peer.None{}, context.Canceled
		}
		return peer.None{}, pace.(Pace)(ctx, a.N)
	})
}

func (s *Store) paceAtLeader(p pacer) Pace {
	return func(ctx context.Context, n int) (err error) {
		if p != 0 {
			_, err = farPace.Call(ctx, s.pool.Team(), pool.RootCatalog, paceArgs{p, n})
		}
		return err
	}
}

// offer lets a file's owner use a Pace until withdraw. Its work ends soon after that.
func (s *Store) offer(pace Pace) (p pacer, withdraw func()) {
	if p = pacer(rand.Uint64() | 1); pace == nil || !s.pool.Owns(pool.RootCatalog) {
		return 0, func() {}
	}
	s.pacers.Store(p, pace)
	return p, func() { s.pacers.Delete(p) }
}

func (s *Store) reshapeFar(ctx context.Context, ref xref.Ref, plan Plan, pace Pace) (bool, error) {
	r, err := s.Settle(&catalog.Op{Ctx: ctx}, ref)
	if err != nil {
		return false, err
	}
	if r.Filling() {
		return false, ErrDisturbed
	}
	target, err := plan(r)
	if err != nil || target == nil {
		return false, err
	}
	release, err := s.bookFar(ctx, r, target)
	if err != nil {
		return false, err
	}
	defer release()
	p, withdraw := s.offer(pace)
	defer withdraw()
	return farReshape.Call(ctx, s.pool.Team(), ref.Home(), reshapeArgs{ref, r.Layout, target, p})
}

func (s *Store) giveUpFar(op *catalog.Op, ref xref.Ref, bad func(layout.Piece) bool) error {
	r, err := s.catalogs.Record(op, ref)
	if r != nil {
		_, err = farGiveUp.Call(op.Ctx, s.pool.Team(), ref.Home(), giveUpArgs{ref, r.Layout.Only(bad)})
	}
	return err
}

func (s *Store) compareFar(ctx context.Context, ref xref.Ref, pace Pace) (Verdict, error) {
	p, withdraw := s.offer(pace)
	defer withdraw()
	return farCompare.Call(ctx, s.pool.Team(), ref.Home(), compareArgs{ref, p})
}

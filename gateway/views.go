package gateway

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"syscall"

	"nfsquared/internal/access"
	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/view/serve"
	"nfsquared/internal/volume"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// This file admits calls on views, which internal/view/serve answers, and the calls that views make to the pool.

// openViews must come before the exports are first read. Views call the pool through *front, which is made later.
func (g *Gateway) openViews(s *server, config Config, front **oncrpc.Server) (err error) {
	var identity pool.Options
	identity.SetIdentity(config.BackendUID, config.BackendGID)
	described := g.engine.Pool.Config()
	g.views, err = serve.New(serve.Options{
		Pool: described.Pool, Secret: described.Secret,
		Backend: backend.Options{UID: identity.UID, GID: identity.GID, TLS: config.BackendTLS, Log: g.log},
		Ask: func(ctx context.Context, from oncrpc.Origin, r *oncrpc.Request, reply xdr.Decodable) (*bufpool.Buffer, error) {
			return (*front).Ask(ctx, from, r, reply)
		},
	})
	if s.exports.views = g.views; err == nil {
		g.onClose(func(context.Context) error { g.views.Close(); return nil })
	}
	return err
}

// addViews keeps those of the old table that have not changed.
func (x *exports) addViews(t, old *exportTable) {
	for _, stored := range t.from.Views() {
		e := x.add(t, stored)
		if e.spec = stored.Spec; old != nil && old.byID[e.id] != nil && bytes.Equal(old.byID[e.id].spec, e.spec) {
			e.view = old.byID[e.id].view
			continue
		}
		def, err := volume.DecodeSpec[serve.Definition](stored)
		if e.view = x.views.View(e.id, e.name, def); err != nil {
			x.log.Error("a view cannot be served", "err", err)
		}
	}
}

// handleIn returns the handle with which the arguments of every procedure but NULL begin.
func handleIn(call *oncrpc.Call) nfs3.Handle {
	args := call.Args
	return args.Opaque(nfs3.MaxHandle)
}

// isForView looks at one byte first, since every call comes by.
func isForView(call *oncrpc.Call) bool {
	args := call.Args.Rest()
	return len(args) > 4 && args[4] >= 0x80 && call.Procedure != nfs3.ProcNull && handle.IsView(handleIn(call))
}

func (x *exports) ofView(h nfs3.Handle) (*export, error) {
	_, id, _ := handle.ViewClaims(h)
	e, err := x.byID(id)
	if err == nil && e.view == nil {
		return nil, syscall.ESTALE
	}
	return e, err
}

func (q *request) enterView(h nfs3.Handle, toChange bool) error {
	e, err := q.server.exports.ofView(h)
	if err == nil {
		err = q.enter(e)
	}
	if err == nil && toChange && q.rule.ReadOnly {
		err = q.refuseChange()
	}
	return err
}

func (q *request) asClient() serve.Client {
	return serve.Client{Call: q.call, Rule: q.rule, Identity: q.Identity, Site: q.Site, FSID: q.export.fsid}
}

func (q *request) serveView() {
	changes := isOfKind(q.call.Procedure, changesOnce) || isOfKind(q.call.Procedure, writesOnce)
	if err := q.enterView(handleIn(q.call), changes); err != nil {
		serve.Refuse(q.call, q.status(err))
		return
	}
	if q.isSelfProbe() {
		return
	}
	err := q.export.view.Serve(q.Ctx, q.asClient())
	q.malformed, q.unanswered = errors.Is(err, oncrpc.ErrGarbageArgs), errors.Is(err, oncrpc.ErrNoReply)
}

// destinationOfView gives changes of names to the leader, so that one reply cache sees every resend.
func (t *team) destinationOfView(call *oncrpc.Call) destination {
	if !isOfKind(call.Procedure, changesOnce) {
		return anyGateway
	}
	if e, err := t.server.exports.ofView(handleIn(call)); err == nil {
		if _, err := t.server.exports.admit(e, call); err != nil {
			return anyGateway
		}
	}
	return theLeader
}

// mountView reports false unless the name is a view's, or the call has come through the view that is to have it.
func (q *request) mountView(name, below string) (h nfs3.Handle, status nfs3.Status, isView bool) {
	x := q.server.exports
	if x.views.Loops(q.call.Cred.Machine, name) {
		return nil, remote.ErrLoop, true
	}
	e := x.byName(name)
	if e == nil || e.view == nil {
		return nil, 0, false
	}
	if err := q.enter(e); err != nil {
		return nil, q.status(err), true
	}
	h, status = e.view.Mount(q.Ctx, q.asClient(), below)
	return h, status, true
}

// viewRule admits a view's calls to the pool. The view's own rules have been applied to them.
var viewRule = access.Default()[0]

// identifyInner finds the groups that did not fit in the credentials of a view's call.
func (q *request) identifyInner() error {
	cred := &q.call.Cred
	q.Site, q.Identity = remote.TrailOf(cred.Machine).Site, access.Identity{UID: cred.UID, GID: cred.GID, Groups: cred.Groups}
	if len(cred.Groups) < oncrpc.MaxGroups {
		return nil
	}
	err := q.identify()
	if !slices.Contains(cred.Groups, 0) { // the view may have squashed it
		q.Groups = slices.DeleteFunc(slices.Clone(q.Groups), func(gid uint32) bool { return gid == 0 })
	}
	return err
}

// fromView reports whether a call has come through a view, here or at another gateway.
func (q *request) fromView() bool { return len(remote.TrailOf(q.call.Cred.Machine).Hops) > 0 }

// openInView returns the pool's object behind a view's handle, for locking. No other file can be
// locked, since a lock that its own server does not know of would keep nobody out.
func (q *request) openInView(h nfs3.Handle, toChange bool) (ref xref.Ref, err error) {
	if err := q.enterView(h, toChange); err != nil {
		return 0, err
	}
	for e := q.export; err == nil; e, err = q.server.exports.ofView(h) {
		var status nfs3.Status
		switch h, status = e.view.PoolHandle(q.Ctx, q.asClient(), h); {
		case status == nfs3.ErrJukebox:
			return 0, pool.ErrDown
		case status == nfs3.ErrNotSupp:
			return 0, syscall.EINVAL
		case status != nfs3.OK:
			return 0, syscall.ESTALE
		case !handle.IsView(h):
			_, ref, err = q.server.signer.Open(&q.scratch, h)
			return ref, err
		}
	}
	return 0, err
}

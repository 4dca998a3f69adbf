package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/cluster"
	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/sleep"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// In a team, the gateway that a call comes to finds the one that is to answer
// it, itself or another, and keeps asking until one has. Only that one has a
// reply cache, so a resent call meets its first run whichever way it comes.
const (
	firstPause = 2 * time.Millisecond
	lastPause  = 50 * time.Millisecond

	forwardWait = 3 * maxWait // only an owner that is stuck in a commit takes as long
)

// destination is the gateway that is to answer a call.
type destination struct {
	catalog xref.CatalogID // that it owns; 0 means any gateway
	leader  bool           // it must have taken up a leader's work
}

var (
	anyGateway = destination{}
	theLeader  = destination{cluster.First, true}
)

// route returns the programs that clients call.
func (g *Gateway) route(s *server) []oncrpc.Program {
	t, own := g.team, s.programs()
	t.server, own[0].Serve = s, t.serveOwn
	t.local = oncrpc.NewServer(oncrpc.ServerOptions{Log: g.log}, own...)
	g.onClose(func(context.Context) error { t.local.Close(); return nil })
	t.recalls.waiting = map[need]map[oncrpc.Conn]bool{}
	var end context.CancelFunc
	t.recalls.life, end = context.WithCancel(context.Background())
	g.onClose(func(context.Context) error { end(); return nil })
	t.serveReadiness()
	t.node.Receive(cluster.Forwarded{Quick: t.serveFromMemory, Serve: func(ctx context.Context, call *oncrpc.Call) error {
		return t.answer(ctx, call, t.destinationOf(call))
	}})
	return t.routed(own)
}

func (t *team) routed(programs []oncrpc.Program) []oncrpc.Program {
	programs = slices.Clone(programs)
	for i, p := range programs {
		programs[i] = oncrpc.Program{Number: p.Number, Version: p.Version, UDP: p.UDP, ReplySize: p.ReplySize, Serve: t.deliver, Quick: t.serveFromMemory}
	}
	return programs
}

func isLockCall(call *oncrpc.Call) bool {
	return call.Program == nlm.Program || call.Program == nlm.MonitorProgram
}

// destinationOf leaves a call that this gateway would refuse to this gateway.
func (t *team) destinationOf(call *oncrpc.Call) destination {
	switch {
	case call.Procedure == 0 || call.Program == nfs3.MountProgram:
		return anyGateway
	case isLockCall(call):
		return theLeader
	case isForView(call):
		return t.destinationOfView(call)
	}
	args, s := call.Args, t.server
	h := args.Opaque(nfs3.MaxHandle)
	if call.Procedure == nfs3.ProcLink {
		h = args.Opaque(nfs3.MaxHandle)
	}
	id, target, err := s.signer.OpenTarget(new(handle.Buffer), h)
	if err != nil || call.Procedure >= nfs3.ProcCount {
		return anyGateway
	}
	if e, err := s.exports.byID(id); err == nil { // or else the owner may have a newer list
		if _, err := s.exports.admit(e, call); err != nil {
			return anyGateway
		}
	}
	if handle.IsControl(h) {
		return theLeader
	}
	if _, err := s.engine.Catalogs.Get(target.Ref.Home()); errors.Is(err, catalog.ErrWrittenOff) {
		return anyGateway
	}
	return destination{catalog: target.Ref.Home()}
}

// isHere reports whether this gateway is the destination, and ready to be.
func (t *team) isHere(to destination) bool {
	if to == anyGateway {
		return true
	}
	_, err := t.server.engine.Catalogs.Own(to.catalog)
	return err == nil && t.node.Owns(to.catalog) && (!to.leader || t.term.Load() != nil)
}

func (t *team) serveFromMemory(call *oncrpc.Call) bool {
	return call.Program == nfs3.Program && isOfKind(call.Procedure, reads) && t.isHere(t.destinationOf(call)) && t.server.serveFromMemory(call)
}

func statusIn(call *oncrpc.Call) nfs3.Status {
	results := xdr.NewDecoder(call.Reply.Buf)
	return nfs3.Status(results.Uint32())
}

// serveOwn gives no answer once the lease is gone, and no failure that a handover may have caused.
func (t *team) serveOwn(ctx context.Context, call *oncrpc.Call) error {
	to, args := t.destinationOf(call), call.Args
	err := t.server.serveNFS(ctx, call)
	if err != nil {
		return err
	}
	if t.isHere(to) {
		t.server.noteOutcome(call, args) // also for a call that came in elsewhere, since the cause is known here
		return nil
	}
	if status := statusIn(call); status == nfs3.ErrJukebox || status == nfs3.ErrIO || !t.node.Owns(to.catalog) {
		return oncrpc.ErrNoReply
	}
	return nil
}

// answer returns oncrpc.ErrDeclined unless this gateway is the destination.
func (t *team) answer(ctx context.Context, call *oncrpc.Call, to destination) error {
	switch {
	case !t.isHere(to):
		return oncrpc.ErrDeclined
	case to.leader && isLockCall(call):
		return t.answerLock(ctx, call)
	}
	return t.local.Answer(ctx, call)
}

// deliver serves a call that came from a client.
func (t *team) deliver(ctx context.Context, call *oncrpc.Call) error {
	to, conn, arrived := t.destinationOf(call), call.Conn(), time.Now()
	if t.isAwaited(to) { // or else the calls for one catalog would use up the connection's memory
		t.recall(call, need{destination: to})
		return oncrpc.ErrNoReply
	}
	for delay := firstPause; ; delay = min(2*delay, lastPause) {
		inTouch := t.node.ID() != "" // asked first, since hangUp comes before it is true again
		if conn.HungUp() {
			return oncrpc.ErrNoReply
		}
		err := oncrpc.ErrDeclined
		if inTouch || to == anyGateway {
			if err = t.answer(ctx, call, to); errors.Is(err, oncrpc.ErrDeclined) {
				err = t.forward(ctx, call, to)
			}
		}
		if err == nil {
			return nil
		}
		call.Retract()
		if sleep.For(ctx, delay) != nil || conn.Ended() {
			return oncrpc.ErrNoReply
		}
		if to = t.destinationOf(call); time.Since(arrived) > staleAfter {
			t.recall(call, need{to, errors.Is(err, oncrpc.ErrNoReply)})
			return oncrpc.ErrNoReply
		}
	}
}

func (t *team) forward(ctx context.Context, call *oncrpc.Call, to destination) error {
	ctx, cancel := context.WithTimeout(ctx, forwardWait)
	defer cancel()
	return t.node.Forward(ctx, to.catalog, call)
}

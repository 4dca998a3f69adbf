package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/tally"
	"nfsquared/internal/view/serve"
	"nfsquared/internal/xdr"
)

// watch shows the health monitor a server, and returns programs whose failed NFS calls it hears of.
func (g *Gateway) watch(s *server, programs []oncrpc.Program) []oncrpc.Program {
	g.watched.Failures, g.watched.Waiting, g.watched.Views = &s.failures, s.patience.waiting, s.exports.served
	g.watched.Data = g.dir
	if g.team != nil { // the gateway that answers a call notes its outcome
		g.watched.Node = g.team.node
		return programs
	}
	programs = slices.Clone(programs)
	nfs := &programs[slices.IndexFunc(programs, func(p oncrpc.Program) bool { return p.Number == nfs3.Program })]
	serve := nfs.Serve
	nfs.Serve = func(ctx context.Context, call *oncrpc.Call) error {
		args := call.Args
		err := serve(ctx, call)
		if err == nil {
			s.noteOutcome(call, args)
		}
		return err
	}
	return programs
}

// noteOutcome takes an answered call, and its arguments as they were before it was served.
func (s *server) noteOutcome(call *oncrpc.Call, args xdr.Decoder) {
	status := statusIn(call)
	if status == nfs3.OK {
		return
	}
	// A control file answers a user's request, such as for an allocation that is too large, and a view's source may be any server.
	if h := args.Opaque(nfs3.MaxHandle); !handle.IsControl(h) && (status != nfs3.ErrNoSpc || !handle.IsView(h)) {
		s.failures.Note(tally.MishapOf(status), nfs3.ProcName(call.Procedure))
	}
}

var errWaitedTooLong = errors.New("it had waited too long for a partition or a catalog")

func (q *request) explainDelay(err error) {
	if err == context.Canceled { //nolint:errorlint // any other says more
		err = errWaitedTooLong
	}
	q.server.failures.Explain(tally.Delayed, err)
}

// waiting counts the requests that have been in the gateway for longer than a time.
func (p *patience) waiting(longerThan time.Duration) (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.waiters {
		if time.Duration(p.tick-w.since)*patienceTick > longerThan {
			n++
		}
	}
	return n
}

// served returns the views by name.
func (x *exports) served() map[string]*serve.View {
	views := map[string]*serve.View{}
	for _, e := range x.current().list {
		if e.view != nil {
			views[e.name] = e.view
		}
	}
	return views
}

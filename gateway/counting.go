package gateway

import (
	"context"
	"errors"
	"slices"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/tally"
)

// Times are taken as distances from epoch, which reads one clock where time.Now reads two.
var epoch = time.Now()

// counted returns programs whose NFS calls are counted. These are the ones that clients call, so in a
// team a call counts once, where it came in, and its time includes the way to the owner.
func counted(programs []oncrpc.Program, calls *tally.NFS) []oncrpc.Program {
	programs = slices.Clone(programs)
	nfs := &programs[slices.IndexFunc(programs, func(p oncrpc.Program) bool { return p.Number == nfs3.Program })]
	quick, serve := nfs.Quick, nfs.Serve
	nfs.Quick = func(call *oncrpc.Call) bool {
		start := time.Since(epoch)
		answered := quick(call)
		if answered {
			count(calls, call, start, nil)
		}
		return answered
	}
	nfs.Serve = func(ctx context.Context, call *oncrpc.Call) error {
		start := time.Since(epoch)
		err := serve(ctx, call)
		count(calls, call, start, err)
		return err
	}
	return programs
}

func count(calls *tally.NFS, call *oncrpc.Call, start time.Duration, err error) {
	if call.Procedure >= nfs3.ProcCount {
		return
	}
	p := &calls[call.Procedure]
	p.Took.Observe(time.Since(epoch) - start)
	p.Received.Add(uint64(call.Size()))
	p.Sent.Add(uint64(call.ReplyLen()))
	switch {
	case err == nil:
		if status := statusIn(call); status != nfs3.OK { // NULL has none, which reads as OK
			p.Mishaps[tally.MishapOf(status)].Add(1)
		}
	case errors.Is(err, oncrpc.ErrNoReply):
		p.Mishaps[tally.Delayed].Add(1)
	default:
		p.Mishaps[tally.Refused].Add(1)
	}
}

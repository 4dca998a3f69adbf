package gateway

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/tally"
)

// Times are taken as distances from epoch, which reads one clock where time.Now reads two.
var epoch = time.Now()

// Two looks at the clock add some percent to a call that is answered from memory. So only one
// in quickSample of those is timed, and the others count with the last time of their procedure.
const quickSample = 16

// counted returns programs whose NFS calls are counted. These are the ones that clients call, so in a
// team a call counts once, where it came in, and its time includes the way to the owner.
func counted(programs []oncrpc.Program, calls *tally.NFS) []oncrpc.Program {
	programs = slices.Clone(programs)
	nfs := &programs[slices.IndexFunc(programs, func(p oncrpc.Program) bool { return p.Number == nfs3.Program })]
	quick, serve := nfs.Quick, nfs.Serve
	var lastQuick [nfs3.ProcCount]atomic.Int64
	nfs.Quick = func(call *oncrpc.Call) bool {
		if call.Procedure >= nfs3.ProcCount {
			return false
		}
		last := &lastQuick[call.Procedure]
		took, start := time.Duration(last.Load()), time.Duration(0)
		timed := took == 0 || rand.N(quickSample) == 0
		if timed {
			start = time.Since(epoch)
		}
		if !quick(call) {
			return false
		}
		if timed {
			took = time.Since(epoch) - start
			last.Store(int64(took))
		}
		count(&calls[call.Procedure], call, took, nil)
		return true
	}
	nfs.Serve = func(ctx context.Context, call *oncrpc.Call) error {
		start := time.Since(epoch)
		err := serve(ctx, call)
		if call.Procedure < nfs3.ProcCount {
			count(&calls[call.Procedure], call, time.Since(epoch)-start, err)
		}
		return err
	}
	return programs
}

func count(p *tally.Procedure, call *oncrpc.Call, took time.Duration, err error) {
	p.Took.Observe(took)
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

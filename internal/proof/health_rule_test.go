package proof

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"nfsquared/internal/engine"
	"nfsquared/internal/health"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/stored"
)

// AsRoot holds every client's request to this: whenever it fails, or waits until its deadline, for a cause in the
// pool, health names a cause. There is no gateway here, so the warnings of failed calls as such cannot stand in.
func (c *client) AsRoot(ctx context.Context) *namespace.Request {
	e, faults := c.Engine, c.faults()
	req := e.AsRoot(ctx)
	req.OnFailure = func(err error) {
		if isPoolsFault(e, err) && !errors.Is(ctx.Err(), context.Canceled) {
			c.awaitWarning(e, faults, err)
		}
	}
	return req
}

func isPoolsFault(e *engine.Engine, err error) bool {
	if errors.Is(err, syscall.ENOSPC) {
		return e.Pool.Reserved() == 0 // or else it may be a guarantee that holds
	}
	return isWait(err) || errors.Is(err, stored.ErrDamaged) || errors.Is(err, nfs3.ErrIO)
}

// faults differs once the test has done something to a server.
func (c *client) faults() (n uint64) {
	for _, s := range c.Servers {
		n += s.Changes()
	}
	return n
}

// awaitWarning holds the request up, so that a test that has one thread cannot cure the cause before health has seen it.
func (c *client) awaitWarning(e *engine.Engine, faults uint64, cause error) {
	monitor := health.Start(e, health.Options{Patience: 100 * time.Millisecond})
	defer monitor.Stop()
	explains := func(w health.Warning) bool {
		return w.Severity == health.Critical || slices.Contains(partialCauses, w.Kind)
	}
	for deadline := time.Now().Add(20 * time.Second); c.faults() == faults; time.Sleep(5 * time.Millisecond) {
		warnings := monitor.Warnings()
		if slices.ContainsFunc(warnings, explains) {
			return
		}
		if time.Now().After(deadline) {
			c.t.Errorf("a request failed with %q, and health says only %v", cause, warnings)
			return
		}
	}
}

// partialCauses are the warnings that are not critical, and yet may fail some calls.
var partialCauses = []health.Kind{"partition-errors", "read-only", "nearly-full", "refuses-space", "inodes"}

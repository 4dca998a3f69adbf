package mover

import (
	"fmt"
	"runtime/debug"

	"nfsquared/internal/catalog"
)

// work has a worker deal with a file, and records how that went. It returns an error only if the job has been stopped.
func (c *crew) work(r *catalog.Record, do func() error) error {
	c.group.Go(func() error {
		defer func() {
			if cause := recover(); cause != nil { // a stored job would meet the file again in every gateway
				c.Log.Error("a job's worker panicked", "file", r.Ref, "cause", cause, "stack", string(debug.Stack()))
				c.fail(c.PathOf(c.ctx, r), fmt.Errorf("a fault in nfsq stopped it: %v; the gateway's log has more", cause))
			}
		}()
		c.record(r, do())
		return nil
	})
	return c.ctx.Err()
}

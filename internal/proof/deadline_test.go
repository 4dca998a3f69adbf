package proof

import (
	"context"
	"testing"
	"time"

	"nfsquared/internal/jobs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
)

// wantDeadlineKept fails unless do, which cannot finish, returns once its context ends.
func (c *client) wantDeadlineKept(what string, do func(context.Context)) {
	c.t.Helper()
	returned := make(chan struct{})
	go func() { do(c.briefly().Ctx); close(returned) }()
	select {
	case <-returned:
	case <-time.After(5 * time.Second):
		c.t.Errorf("%s waits far past its deadline", what)
	}
}

func TestWaitForTheCollectorEndsAtTheDeadline(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	reached, resume := stall(c.Servers[1], nfs3.ProcRemove, "nfsq/data")
	c.remove("d1@1/file@2")
	testpool.Eventually(t, "the collector is stalled", reached.Load)
	c.wantDeadlineKept("a request that needs the space", c.Content.FreeUp)
	resume()
	testpool.Eventually(t, "the garbage is gone", func() bool { c.Content.Reclaim(c.ctx, true); return c.garbage() == 0 })
}

// Jobs and new partitions take turns to change the pool's settings, which a stalled server holds up.
func TestWaitForAnotherOperatorEndsAtTheDeadline(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*client) func(context.Context, int) error{
		"starting a job": func(c *client) func(context.Context, int) error {
			manager := jobs.New(c.Pool.Pool, c.Log)
			c.t.Cleanup(manager.Close)
			kind := jobs.Define(manager, "idle", true, func(context.Context, int, jobs.Report) (int, error) { return 0, nil })
			return func(ctx context.Context, i int) error { _, err := kind.Start(ctx, "idle", i); return err }
		},
		"adding a partition": func(c *client) func(context.Context, int) error {
			urls := testpool.URLs(snugServers(c.t, 2))
			return func(ctx context.Context, i int) error {
				_, err := c.Pool.Pool.Add(ctx, urls[i], pool.Traits{})
				return err
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newClient(t, snugServers(t, 1))
			c.Options.Pool.Beat = 10 * time.Second // so that the first does not give up
			c.open()
			ask := prepare(c)
			reached, resume := stall(c.Servers[0], nfs3.ProcWrite, "label.")
			first := inBackground(func() error { return ask(c.ctx, 0) })
			testpool.Eventually(t, "the first is stalled", reached.Load)
			c.wantDeadlineKept("the second", func(ctx context.Context) { _ = ask(ctx, 1) })
			resume()
			c.must(first())
			c.Crash() // before the added server goes
		})
	}
}

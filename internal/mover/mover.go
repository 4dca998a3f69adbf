// Package mover changes where files lie, while clients use them: it moves,
// rebalances, drains, converts, repairs, scrubs and adopts.
//
// Each operation is checked by a Plan function, which turns names into ids, and is
// then run as a job. Only PlanDrain changes anything. A job can be run again from its
// start after a crash, and passes quickly over what is done. It waits for partitions that are down.
package mover

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
)

// Mover works on one open pool.
type Mover struct {
	*engine.Engine
	pretended map[pool.ID]int64 // in a simulation, the bytes that each partition has gained
}

// Rate limits a job, in bytes a second. 0 is no limit.
type Rate uint64

// Summary is what a job did.
type Summary struct {
	Files uint64 `json:"files"`
	Bytes uint64 `json:"bytes"`
	// Failed counts the files that it could not deal with. Failures has the first of them.
	Failed   uint64    `json:"failed"`
	Failures []Failure `json:"failures"`
}

// Failure is a file that a job could not deal with.
type Failure struct {
	Path  safetext.Name `json:"path"`
	Cause string        `json:"cause"`
	// Postponed says that a scrub could not finish with the file, and knows of no damage that it cannot repair.
	Postponed bool `json:"-"`
}

const (
	maxListed      = 10_000
	parallelFiles  = 8
	maxDisturbed   = 8                     // tries of a file that keeps being cut
	disturbedPause = 10 * time.Millisecond // doubles with each of them
)

// crew is the workers of one job.
type crew struct {
	Mover
	ctx     context.Context
	report  jobs.Report
	limiter *rate.Limiter
	group   errgroup.Group
	copying sync.RWMutex // held shared by each copy, and alone by one that has found no room
	// everywhere says that the walk covers a whole volume, and so every name of its files.
	everywhere bool
	impatient  bool // it waits for no partition
	returns    bool // it comes back to a file that it could not copy in peace

	mu       sync.Mutex // guards the fields below
	summary  Summary
	progress jobs.Progress
}

func (m Mover) newCrew(ctx context.Context, limit Rate, report jobs.Report) *crew {
	c := &crew{Mover: m, ctx: ctx, report: report, summary: Summary{Failures: []Failure{}}, progress: jobs.Progress{Bytes: true}}
	if limit > 0 {
		c.limiter = rate.NewLimiter(rate.Limit(limit), 1<<20)
	}
	c.group.SetLimit(parallelFiles)
	return c
}

func (c *crew) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if change(); c.report != nil {
		c.report(c.progress)
	}
}

func (c *crew) note(text string)    { c.update(func() { c.progress.Note = text }) }
func (c *crew) expect(bytes uint64) { c.update(func() { c.progress.Total = c.progress.Done + bytes }) }

func (c *crew) pace(ctx context.Context, n int) error {
	if c.limiter != nil {
		if err := c.limiter.WaitN(ctx, n); err != nil {
			return err
		}
	}
	c.update(func() { c.progress.Done += uint64(n) })
	return nil
}

func passes(err error) bool {
	return errors.Is(err, pool.ErrDown) || errors.Is(err, backend.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)
}

const retryDelay = 200 * time.Millisecond

// persist runs do until it does not fail for a reason that will pass.
func (c *crew) persist(do func(*catalog.Op) error) error {
	for waited := false; ; waited = true {
		err := do(&catalog.Op{Ctx: c.ctx})
		if !passes(err) && !c.Catalogs.Interrupted(err) || c.impatient || c.ctx.Err() != nil {
			if waited {
				c.note("")
			}
			return err
		}
		c.note(fmt.Sprintf("waiting: %v", err))
		if err := sleep.For(c.ctx, retryDelay); err != nil {
			return err
		}
	}
}

// reshape has a worker carry out a plan. It returns an error only if the job has been stopped.
func (c *crew) reshape(r *catalog.Record, plan content.Plan) error {
	return c.work(r, func() error { return c.reshapeNow(r, plan) })
}

// guarded keeps a plan off a partition that was closed, or has left, while the file waited for a worker.
func (m Mover) guarded(plan content.Plan) content.Plan {
	return func(r *catalog.Record) (layout.Layout, error) {
		next, err := plan(r)
		for _, p := range next {
			if role := m.Pool.Config().Member(p.Partition).Role; p.State == layout.Filling && role != pool.Active {
				return nil, fmt.Errorf("%s is %s now", m.Pool.NameOf(p.Partition), role)
			}
		}
		return next, err
	}
}

func (c *crew) tryReshape(r *catalog.Record, plan content.Plan) (err error) {
	changed := false
	for try := range maxDisturbed {
		// What disturbed it may take a moment to pass, as a repair of the same file at another gateway does.
		if try > 0 && !c.impatient && sleep.For(c.ctx, disturbedPause<<try) != nil {
			return c.ctx.Err()
		}
		err = c.persist(func(*catalog.Op) (err error) {
			changed, err = c.Content.Reshape(c.ctx, r.Ref, c.guarded(plan), c.pace)
			return err
		})
		if !errors.Is(err, content.ErrDisturbed) {
			break
		}
	}
	if changed {
		c.update(func() { c.summary.Files, c.summary.Bytes = c.summary.Files+1, c.summary.Bytes+r.Used })
	}
	return err
}

// record notes a file's failure, unless the file has been removed.
func (c *crew) record(r *catalog.Record, err error) {
	if err == nil || c.ctx.Err() != nil || c.returns && errors.Is(err, content.ErrDisturbed) {
		return
	}
	if now, unknown := c.object(r.Ref); now != nil || unknown != nil {
		c.fail(c.PathOf(c.ctx, r), err)
	}
}

func (c *crew) fail(path string, err error) {
	c.update(func() {
		if c.summary.Failed++; len(c.summary.Failures) < maxListed {
			c.summary.Failures = append(c.summary.Failures, Failure{safetext.Name(path), err.Error(), errors.As(err, new(postponedError))})
		}
	})
}

// finish waits for the workers. A job with failures has failed.
func (c *crew) finish(err error) (Summary, error) {
	_ = c.group.Wait() // workers record their own failures
	if err == nil {
		err = c.ctx.Err()
	}
	if s := c.summary; err == nil && s.Failed > 0 {
		err = fmt.Errorf("it failed for %d of the files; the first is %s: %s", s.Failed, s.Failures[0].Path, s.Failures[0].Cause)
	}
	return c.summary, err
}

// target returns a partition that may be given data.
func (m Mover) target(name string) (*pool.Partition, error) {
	part, err := m.Pool.Named(name)
	if err != nil {
		return nil, err
	}
	if role := part.Member().Role; role != pool.Active {
		return nil, fmt.Errorf("%s is %s and takes no new data; `nfsq set %[1]s --open` changes that", name, role)
	}
	if part.ReadOnly() {
		return nil, fmt.Errorf("%s is read-only and takes no new data; mend its disk or export, or choose another partition", name)
	}
	return part, nil
}

func (m Mover) activePartitions() (active []*pool.Partition) {
	for _, part := range m.Pool.Partitions() {
		if part.Member().Role == pool.Active && !part.ReadOnly() {
			active = append(active, part)
		}
	}
	return active
}

// Package jobs runs an operator's long work in the background, and reports how far it is.
//
// A job that resumes is stored in the pool's settings until it ends, and any
// gateway that opens the pool runs it again from its start. So its work must be
// safe to repeat, and quick over what is already done.
package jobs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
)

// ID numbers a job.
type ID uint64

// State says whether a job has ended, and how.
type State string

// The states.
const (
	Running   State = "running"
	Done      State = "done"
	Failed    State = "failed"
	Cancelled State = "cancelled"
)

// Job describes one job.
type Job struct {
	ID       ID              `json:"id"`
	Kind     string          `json:"kind"`
	Title    safetext.Name   `json:"title"`
	State    State           `json:"state"`
	Started  time.Time       `json:"started"`
	Ended    time.Time       `json:"ended,omitzero"`
	Progress Progress        `json:"progress"`
	Error    string          `json:"error,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"` // its form depends on Kind
}

// Progress is how far a job is.
type Progress struct {
	Done  uint64 `json:"done"`
	Total uint64 `json:"total"` // an estimate; 0 if there is none
	Bytes bool   `json:"bytes"` // Done and Total count bytes, not objects
	Note  string `json:"note,omitempty"`
}

// Report is how a job tells its progress. It is safe for concurrent use.
type Report func(Progress)

const (
	setting    = "jobs"
	maxRunning = 64
	keptEnded  = 64
)

type runner func(context.Context, json.RawMessage, Report) (json.RawMessage, error)

// Manager is safe for concurrent use, once every Kind is defined.
type Manager struct {
	pool    *pool.Pool
	log     *slog.Logger
	kinds   map[string]runner
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	starting *semaphore.Weighted // one start at a time

	mu    sync.Mutex // guards the fields below, and every run's Job
	runs  []*run
	last  ID
	ended map[Class]uint64
}

type run struct {
	Job
	args   json.RawMessage
	cancel context.CancelFunc
	ended  chan struct{}
	// counted says that this gateway has added to the stored count of its resumptions.
	counted bool
}

// New returns the manager of a pool's jobs.
func New(p *pool.Pool, log *slog.Logger) *Manager {
	m := &Manager{pool: p, starting: semaphore.NewWeighted(1), log: log, kinds: map[string]runner{}, ended: map[Class]uint64{}}
	m.life, m.end = context.WithCancel(context.Background())
	return m
}

// Kind starts jobs of one kind.
type Kind[Args any] struct {
	m       *Manager
	name    string
	resumes bool
}

// Define names a kind of job. The result of one that fails is kept too.
func Define[Args, Result any](m *Manager, name string, resumes bool, do func(context.Context, Args, Report) (Result, error)) Kind[Args] {
	m.kinds[name] = func(ctx context.Context, raw json.RawMessage, report Report) (json.RawMessage, error) {
		var args Args
		if err := json.Unmarshal(raw, &args); err != nil {
			return nil, errUnreadable(err)
		}
		result, err := do(ctx, args, report)
		raw, encodeErr := json.Marshal(result)
		return raw, errors.Join(err, encodeErr)
	}
	return Kind[Args]{m, name, resumes}
}

var errStopping = errors.New("the gateway is stopping; ask again when it is back")

// Start starts a job. If the same is running already, it returns that.
func (k Kind[Args]) Start(ctx context.Context, title string, args Args) (Job, error) {
	raw, err := json.Marshal(args)
	if err != nil {
		return Job{}, err
	}
	m := k.m
	if err := m.starting.Acquire(ctx, 1); err != nil {
		return Job{}, err
	}
	defer m.starting.Release(1)
	if m.life.Err() != nil {
		return Job{}, errStopping
	}
	m.mu.Lock()
	running := slices.DeleteFunc(slices.Clone(m.runs), func(r *run) bool { return r.State != Running })
	job := stored{ID: m.last + 1, Kind: k.name, Title: safetext.Name(title), Started: time.Now(), Args: raw}
	m.mu.Unlock()
	if i := slices.IndexFunc(running, func(r *run) bool { return r.Kind == k.name && slices.Equal(r.args, raw) }); i >= 0 {
		return m.describe(running[i]), nil
	}
	if len(running) >= maxRunning {
		return Job{}, fmt.Errorf("%d jobs are running; wait for one, or cancel it", len(running))
	}
	if k.resumes {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(m.life, cancel)()
		if err := m.store(ctx, func(l *ledger) { l.Last, l.Jobs = job.ID, append(l.Jobs, job) }); err != nil {
			return Job{}, err
		}
	}
	return m.launch(job, k.resumes, m.do), nil
}

// launch runs do in the background, as a job.
func (m *Manager) launch(job stored, isStored bool, do func(context.Context, *run) (json.RawMessage, error)) Job {
	ctx, cancel := context.WithCancel(m.life)
	r := &run{
		Job:  Job{ID: job.ID, Kind: job.Kind, Title: job.Title, State: Running, Started: job.Started},
		args: job.Args, cancel: cancel, ended: make(chan struct{}),
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.last, m.runs = max(m.last, job.ID), append(m.runs, r)
	if len(m.runs) > maxRunning+keptEnded {
		if i := slices.IndexFunc(m.runs, func(r *run) bool { return r.State != Running }); i >= 0 {
			m.runs = slices.Delete(m.runs, i, i+1)
		}
	}
	m.workers.Go(func() {
		defer cancel()
		result, err := do(ctx, r)
		m.conclude(ctx, r, isStored, result, err)
	})
	return r.Job
}

func (m *Manager) do(ctx context.Context, r *run) (_ json.RawMessage, err error) {
	defer func() {
		if cause := recover(); cause != nil { // a stored job would otherwise stop every gateway that opens the pool
			m.log.Error("a job panicked", "job", r.ID, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("a fault in nfsq stopped it: %v; the gateway's log has more", cause)
		}
	}()
	do := m.kinds[r.Kind]
	if do == nil {
		return nil, fmt.Errorf("this nfsq knows no job of the kind %q; start it again with the nfsq that did", r.Kind)
	}
	return do(ctx, r.args, func(p Progress) { m.report(r, p) })
}

func (m *Manager) report(r *run, p Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r.Progress = p
}

func (m *Manager) conclude(ctx context.Context, r *run, isStored bool, result json.RawMessage, err error) {
	forget := func(l *ledger) { l.Jobs = slices.DeleteFunc(l.Jobs, func(job stored) bool { return job.ID == r.ID }) }
	for isStored && m.life.Err() == nil && m.store(m.life, forget) != nil {
		_ = sleep.For(m.life, time.Second)
	}
	if m.life.Err() != nil {
		return // the next gateway goes on with it
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer close(r.ended)
	r.State, r.Ended, r.Result, r.Progress.Note = Done, time.Now(), result, ""
	if err != nil && ctx.Err() != nil {
		r.State = Cancelled
	} else if err != nil {
		r.State, r.Error = Failed, err.Error()
		m.log.Warn("a job failed", "job", r.ID, "title", r.Title, "err", err)
	}
	m.ended[Class{r.Kind, r.State}]++
}

func (m *Manager) describe(r *run) Job {
	m.mu.Lock()
	defer m.mu.Unlock()
	return r.Job
}

// List returns the running jobs and the last that ended, oldest first, without their results.
func (m *Manager) List() []Job {
	m.mu.Lock()
	defer m.mu.Unlock()
	list := make([]Job, len(m.runs))
	for i, r := range m.runs {
		list[i] = r.Job
		list[i].Result = nil
	}
	slices.SortFunc(list, func(a, b Job) int { return cmp.Compare(a.ID, b.ID) })
	return list
}

func (m *Manager) find(id ID) (*run, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if i := slices.IndexFunc(m.runs, func(r *run) bool { return r.ID == id }); i >= 0 {
		return m.runs[i], nil
	}
	return nil, fmt.Errorf("there is no job %d; `nfsq jobs` lists them", id)
}

// Wait returns a job once it has ended, or as it is when ctx does.
func (m *Manager) Wait(ctx context.Context, id ID) (Job, error) {
	r, err := m.find(id)
	if err != nil {
		return Job{}, err
	}
	select {
	case <-r.ended:
	case <-ctx.Done():
	case <-m.life.Done():
		return m.describe(r), errStopping
	}
	return m.describe(r), nil
}

// Cancel stops a job and waits for it. What the job has done stays done.
func (m *Manager) Cancel(ctx context.Context, id ID) (Job, error) {
	r, err := m.find(id)
	if err != nil {
		return Job{}, err
	}
	r.cancel()
	return m.Wait(ctx, id)
}

// Close stops the jobs and waits for them. Stored ones stay stored.
func (m *Manager) Close() {
	m.end()
	_ = m.starting.Acquire(context.Background(), 1) // which cannot fail
	defer m.starting.Release(1)
	m.workers.Wait()
	m.clearCounts()
}

package health

import (
	"context"
	"sync"
	"sync/atomic"

	"nfsquared/internal/cluster"
	"nfsquared/internal/datadir"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
)

// Options are what checks look at besides the engine. Any may be left out.
type Options struct {
	Node *cluster.Node // in a cluster
	Data *datadir.Dir
	// CheckRules says why no client can meet an export's rules at this gateway.
	CheckRules func(rules []string) error
}

// Monitor keeps one gateway's list. It is safe for concurrent use.
type Monitor struct {
	*engine.Engine
	opts Options
	jobs atomic.Pointer[jobs.Manager] // nil unless this gateway leads

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	mu sync.Mutex // held during a look
}

// Start begins to watch an open pool. In a cluster it must be called before the node joins.
func Start(e *engine.Engine, opts Options) *Monitor {
	m := &Monitor{Engine: e, opts: opts}
	m.life, m.end = context.WithCancel(context.Background())
	return m
}

// Stop must come before the engine is closed.
func (m *Monitor) Stop() {
	m.end()
	m.workers.Wait()
}

// Lead says that this gateway runs the pool's jobs, until resign is called.
func (m *Monitor) Lead(manager *jobs.Manager) (resign func()) {
	m.jobs.Store(manager)
	return func() { m.jobs.CompareAndSwap(manager, nil) }
}

// Warnings returns the list, the critical ones first. It never waits for a partition or another gateway.
func (m *Monitor) Warnings() []Warning {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := &look{Monitor: m, found: []Warning{}}
	for _, c := range checks {
		l.class = c.Class
		c.run(l)
	}
	sortWarnings(l.found)
	return l.found
}

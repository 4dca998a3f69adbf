package health

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/cluster"
	"nfsquared/internal/datadir"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/internal/view/serve"
)

// Options are what checks look at besides the engine. Any may be left out.
type Options struct {
	Node *cluster.Node // in a cluster
	Data *datadir.Dir
	// Bundled has the URLs of the partitions in the gateway's own directory.
	Bundled []string
	// Failures are those of the gateway's clients' calls.
	Failures *Failures
	// Waiting counts the clients' calls that have been in the gateway for longer than a time.
	Waiting func(longerThan time.Duration) int
	// Views returns the views that are being served, by name.
	Views func() map[string]*serve.View
	// CheckRules says why no client can meet an export's rules at this gateway.
	CheckRules func(rules []string) error
	// Patience is how long something may take before it counts as stalled. 0 means 10 seconds.
	Patience time.Duration
}

const (
	defaultPatience = 10 * time.Second
	// lookInterval is how often the checks run when nobody asks, to see how long things last.
	lookInterval = time.Second
)

// Monitor keeps one gateway's list. It is safe for concurrent use.
type Monitor struct {
	*engine.Engine
	opts Options
	jobs atomic.Pointer[jobs.Manager] // nil unless this gateway leads

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	peers          peers
	unstored       unstored
	census         atomic.Pointer[census]
	policyDirs     sync.Map // of xref.Ref to policyDir
	rechecked      sync.Map // of xref.Ref to the stateOf a file that was still damaged
	startingDrains atomic.Int32

	mu       sync.Mutex            // held during a look; guards the fields below
	since    map[lasting]time.Time // when each state of the last look was first seen
	critical map[key]bool          // the critical warnings of the last look that name a cause
	cured    time.Time             // when one of those last went
}

// Start begins to watch an open pool. In a cluster it must be called before the node joins.
func Start(e *engine.Engine, opts Options) *Monitor {
	opts.Patience = cmp.Or(opts.Patience, defaultPatience)
	m := &Monitor{Engine: e, opts: opts}
	m.life, m.end = context.WithCancel(context.Background())
	m.repeat(func() { m.own() })
	m.repeat(m.locatePolicies)
	m.repeat(m.retrySources)
	m.repeat(m.storeFindings)
	m.repeat(m.recheckDamage)
	m.repeat(m.noteShortfalls)
	m.repeat(m.countCopies)
	if opts.Node != nil {
		m.servePeers()
		m.workers.Go(func() {
			for sleep.For(m.life, lookInterval) == nil {
				m.Refresh(m.life)
			}
		})
	}
	return m
}

// repeat runs a chore in the background. Unlike a check it may wait. It takes a small share of the time at most.
func (m *Monitor) repeat(chore func()) {
	const share, longestPause = 20, 10 * time.Minute
	m.workers.Go(func() {
		for pause := lookInterval; sleep.For(m.life, pause) == nil; {
			began := time.Now()
			chore()
			pause = min(max(lookInterval, share*time.Since(began)), longestPause)
		}
	})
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

// Warnings returns the list, the critical ones first. It never waits for a partition or another gateway:
// the others' lists are as they were last heard, which Refresh brings up to date.
func (m *Monitor) Warnings() []Warning {
	all := m.merge(m.own())
	sortWarnings(all)
	return all
}

// own runs the checks.
func (m *Monitor) own() []Warning {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := &look{Monitor: m, now: time.Now(), found: []Warning{}, seen: map[lasting]time.Time{}, failedAt: map[key]time.Time{}}
	for _, c := range checks {
		l.class = c.Class
		c.run(l)
	}
	m.since = l.seen
	l.noteCures()
	return l.found
}

// look is one run of all checks.
type look struct {
	*Monitor
	now   time.Time
	class Class // of the check that is running
	found []Warning
	seen  map[lasting]time.Time
	// failedAt has the time of the event behind each warning of one.
	failedAt map[key]time.Time
}

// lasting names a state that is normal for a moment.
type lasting struct {
	kind  Kind
	state string
}

// lasts notes a state, and reports whether every look for a Patience has seen it.
func (l *look) lasts(state string) bool { return l.lastsFor(state, l.opts.Patience) }

func (l *look) lastsFor(state string, long time.Duration) bool {
	k := lasting{l.class.Kind, state}
	first, known := l.since[k]
	if !known {
		first = l.now
	}
	l.seen[k] = first
	return l.now.Sub(first) >= long
}

// leads reports whether this gateway speaks for the pool as a whole. Another's figures may lag.
func (m *Monitor) leads() bool { return m.Pool.Owns(pool.RootCatalog) }

// outOfTouch reports whether this gateway has lost etcd. It then uses no partition, and cannot judge them.
func (m *Monitor) outOfTouch() bool { return m.Pool.Team() != nil && m.Pool.Team().ID() == "" }

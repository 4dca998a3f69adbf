package nlm

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// DefaultGrace is how long clients have to reclaim, unless another time is given.
const DefaultGrace = 45 * time.Second

// Store keeps a Record where the next Manager will find it.
type Store interface {
	// Load returns the last Record saved, or the zero one. After an error it is tried again.
	Load(context.Context) (Record, error)
	// Save returns nil once the Record is durable.
	Save(context.Context, Record) error
}

// Record is what outlives a Manager.
type Record struct {
	State State        `json:"state"`
	Hosts []HostRecord `json:"hosts,omitempty"`
}

// HostRecord is a host that may hold locks.
type HostRecord struct {
	Address netip.Addr   `json:"address"`
	Name    []byte       `json:"name"`
	State   State        `json:"state"`
	Called  []netip.Addr `json:"called"` // the addresses that it knows the Manager by
}

// Clients makes calls to hosts. Each method makes one attempt, and gives up within seconds.
type Clients interface {
	// Granted tells a host that it has the lock that it waits for, and returns
	// whether it takes it. The error is ErrNotSent if the host cannot have heard.
	Granted(context.Context, Route, *TestArgs) (bool, error)
	// Notify tells a host that its locks are lost unless it reclaims them.
	Notify(context.Context, Route, State) error
}

// ErrNotSent marks a call that did not reach its host.
var ErrNotSent = errors.New("cannot reach the host")

// Route is the way that a call came, and so the way back.
type Route struct {
	Peer     netip.Addr `cbor:"peer"`
	Local    netip.Addr `cbor:"local"`
	UDP      bool       `cbor:"udp"`
	Messages bool       `cbor:"messages"` // the host uses the Msg and Res procedures
}

// Limits bound a Manager's memory. Past one, the answer is DeniedNoLocks. A zero field takes its default.
type Limits struct {
	Locks, HostLocks     int // ranges and shares
	Waiters, HostWaiters int
	Hosts, AddressHosts  int // one address may give itself several names
}

func (l Limits) withDefaults() Limits {
	return Limits{
		cmp.Or(l.Locks, 1<<18), cmp.Or(l.HostLocks, 1<<14),
		cmp.Or(l.Waiters, 1<<13), cmp.Or(l.HostWaiters, 1<<9),
		cmp.Or(l.Hosts, 1<<11), cmp.Or(l.AddressHosts, 8),
	}
}

// Options configure a Manager. Store and Clients are required.
type Options struct {
	Store   Store
	Clients Clients
	Grace   time.Duration
	Limits  Limits
	Log     *slog.Logger
}

// Manager holds the locks on a set of files. It is safe for concurrent use.
type Manager struct {
	store    Store
	clients  Clients
	limits   Limits
	log      *slog.Logger
	warnings *rate.Limiter // so that clients cannot flood the log

	life    context.Context
	end     context.CancelFunc
	running sync.WaitGroup
	loaded  chan struct{} // closed once the Record has been read
	saving  chan struct{} // holds a token while the Store is written

	mu      sync.Mutex // guards the fields below, and all that they lead to
	state   State
	grace   grace
	hosts   map[netip.Addr][]*host
	files   map[xref.Ref]*file
	queued  map[*file]struct{} // the files with waiters
	used    struct{ hosts, locks, waiters int }
	version uint64 // counts the changes to the Record
	saved   uint64 // the last version that is durable
}

// NewManager returns a Manager that grants nothing until Start.
func NewManager(opts Options) *Manager {
	m := &Manager{
		store: opts.Store, clients: opts.Clients, limits: opts.Limits.withDefaults(),
		log: cmp.Or(opts.Log, slog.Default()), warnings: rate.NewLimiter(rate.Every(10*time.Second), 10),
		loaded: make(chan struct{}), saving: make(chan struct{}, 1),
		grace: grace{length: cmp.Or(opts.Grace, DefaultGrace)},
		hosts: map[netip.Addr][]*host{}, files: map[xref.Ref]*file{}, queued: map[*file]struct{}{},
	}
	m.life, m.end = context.WithCancel(context.Background())
	return m
}

const (
	tick = 250 * time.Millisecond
	// storeWait is how long anything waits for the Store. A client is then told to try again.
	storeWait = 5 * time.Second
)

// Start recovers in the background. Call it once clients can find the Manager,
// for those that held locks are told to come back.
func (m *Manager) Start() {
	m.running.Go(func() {
		if m.insist("cannot read which clients hold locks, so none is granted yet", m.load) && m.beginGrace() {
			for sleep.For(m.life, tick) == nil {
				m.tidy()
			}
		}
	})
}

// insist tries until it succeeds, or the Manager closes.
func (m *Manager) insist(complaint string, try func(context.Context) error) bool {
	for complainAt := time.Now().Add(storeWait); ; {
		err := try(m.life)
		if err == nil {
			return true
		}
		if sleep.For(m.life, tick) != nil {
			return false
		}
		if time.Now().After(complainAt) {
			m.log.Warn(complaint, "err", err)
			complainAt = time.Now().Add(time.Minute)
		}
	}
}

func (m *Manager) tidy() {
	m.mu.Lock()
	for f := range m.queued {
		m.endCourtesy(f)
	}
	over := m.closeReclaims()
	m.forgetIdle(idleHostAge)
	m.mu.Unlock()
	// A host that missed the grace period must not reclaim in the next, so this comes first.
	if err := m.save(m.life); err != nil && m.life.Err() == nil {
		m.warn("cannot store which clients hold locks", "err", err)
	}
	if over {
		m.endGrace()
	}
}

// Close stops the Manager, after the last call to it. Unless ctx has ended, it
// forgets the hosts that hold nothing, so that the next start need not wait for them.
func (m *Manager) Close(ctx context.Context) {
	m.mu.Lock()
	m.end()
	m.forgetIdle(0)
	m.mu.Unlock()
	m.running.Wait()
	if ctx.Err() == nil {
		_ = m.save(ctx) // or else the next start has a grace period for nobody
	}
}

// awaitLoaded reports whether the Record has been read, or is so soon.
func (m *Manager) awaitLoaded(ctx context.Context) bool {
	select {
	case <-m.loaded:
		return true
	default:
		return await(ctx, m.loaded, storeWait)
	}
}

// await reports whether done was closed in time.
func await(ctx context.Context, done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	case <-ctx.Done():
	case <-time.After(limit):
	}
	return false
}

func (m *Manager) warn(message string, details ...any) {
	if m.warnings.Allow() {
		m.log.Warn(message, details...)
	}
}

// exhausted answers a call that would pass a limit.
func (m *Manager) exhausted(peer netip.Addr, what string) Status {
	m.warn("refused a lock: too many "+what+"; see `nfsq locks`", "client", peer)
	return DeniedNoLocks
}

// Package pool knows which partitions make up a pool, whether each is
// answering, how full it is, and that this gateway alone owns it.
//
// Nothing is written to a partition, and nothing is answered from it, without
// its lease. A partition that is away is down, never empty.
package pool

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"nfsquared/internal/backend"
	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Options say how to open a pool.
type Options struct {
	// URLs were named by the operator. Blank ones become members. Trouble with a stranger is an error, unless it is silent and the pool exists.
	URLs []string
	// Hints are addresses that members had. Trouble with one is ignored.
	Hints []string
	// Former are addresses that members have left. One of them among URLs is used only if a member is there again.
	Former []string
	// Expect is the id of the pool, if it is known. Open then waits until a member answers.
	Expect string
	// Gateway identifies this gateway across restarts. No two running gateways may share it.
	Gateway string
	// Team, if set, is the gateways that share the pool. Gateway is then not used.
	Team peer.Team
	// ReadOnly opens a pool that no gateway serves, and writes nothing.
	ReadOnly bool
	// Existing leaves blank partitions alone.
	Existing bool
	// Logbook is what Pool.Logbook last returned, or nil.
	Logbook []byte
	// Floor is what Pool.Floor last returned. An older config is not acted on while a server that may have a newer one is silent.
	Floor uint64

	UID, GID uint32        // the backend identity
	TLS      *tls.Config   // for partitions; may be nil
	Beat     time.Duration // between heartbeats; 0 means a second
	Log      *slog.Logger

	// CheckNew, if set, may refuse to form a pool of that many partitions.
	CheckNew func(partitions int) error
	// Format writes an empty catalog.
	Format func(context.Context, xref.CatalogID, stored.Files) error
}

// SetIdentity sets the backend identity. What is nil is the process's own.
func (o *Options) SetIdentity(uid, gid *uint32) {
	o.UID, o.GID = *cmp.Or(uid, new(uint32(os.Geteuid()))), *cmp.Or(gid, new(uint32(os.Getegid())))
}

const cachedHandles = 1 << 16

// Pool is safe for concurrent use.
type Pool struct {
	opts    Options
	born    time.Time
	handles *backend.HandleCache
	life    context.Context
	end     context.CancelFunc

	failed       context.Context
	fail         context.CancelCauseFunc
	announceWait func()
	open         atomic.Bool
	releasing    atomic.Bool
	reserved     promises
	history      history
	restores     atomic.Pointer[restores]

	counting sync.Mutex // one loss at a time
	losses   atomic.Uint64
	lastLoss atomic.Uint64 // the count at the last loss that may have been anywhere

	config     atomic.Pointer[Config]
	partitions atomic.Pointer[[]*Partition] // those not retired, by id

	trusted  atomic.Uint64 // the version that this gateway last put in force
	floor    atomic.Uint64
	wentBack atomic.Bool
	stirred  atomic.Pointer[chan struct{}]
	hosts    sync.Map // of xref.CatalogID to *Host

	leading atomic.Bool
	assured atomic.Int64 // until when, on the pool's clock, the leader's word that the config is the newest holds
	blanks  []string     // that a team's gateway has yet to add

	late           latecomers
	stewardStopped chan struct{}
	complaints     rate.Sometimes
	admitting      *semaphore.Weighted // one new member at a time

	changing   chan struct{} // held while the config is changed; guards unfinished and the stores to issued
	issued     atomic.Uint64 // the highest version ever written, even without an answer
	unfinished []*Config     // changes that failed since the last that did not

	mu      sync.Mutex // guards changed and the stores to config and partitions
	changed chan struct{}
}

func newPool(opts Options) *Pool {
	if opts.Beat == 0 {
		opts.Beat = time.Second
	}
	p := &Pool{
		opts: opts, born: time.Now(), handles: backend.NewHandleCache(cachedHandles),
		changing: make(chan struct{}, 1), changed: make(chan struct{}),
		admitting: semaphore.NewWeighted(1),
		announceWait: sync.OnceFunc(func() {
			opts.Log.Info("another gateway had this pool and did not let go; waiting to see whether it is alive")
		}),
	}
	p.life, p.end = context.WithCancel(context.Background())
	p.failed, p.fail = context.WithCancelCause(context.Background())
	p.partitions.Store(new([]*Partition))
	p.stirred.Store(new(make(chan struct{})))
	p.complaints.Interval = time.Minute
	p.history.counters = map[xref.CatalogID]catalogCounters{}
	return p
}

func (p *Pool) now() int64 { return int64(time.Since(p.born)) }

func (p *Pool) newClaim(store backend.Store) *claim {
	host, _ := os.Hostname() // only for people to read
	return &claim{store: store, interval: p.opts.Beat, self: owner{Gateway: p.name(), Host: host, Beat: uint64(rand.Uint32())}, shared: p.opts.Team != nil}
}

// Config returns the pool's description.
func (p *Pool) Config() *Config { return p.config.Load() }

// Changed returns a channel that is closed at the next change of the config.
func (p *Pool) Changed() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changed
}

// Forget empties the cache of backend file handles.
func (p *Pool) Forget() { p.handles.Clear() }

// ReadOnly reports whether the pool was opened for reading only.
func (p *Pool) ReadOnly() bool { return p.opts.ReadOnly }

// Failed is done when this gateway must stop serving the pool. Its cause says why.
func (p *Pool) Failed() context.Context { return p.failed }

// Fail stops the pool for a reason of the caller's.
func (p *Pool) Fail(cause error) { p.fail(cause) }

// Losses counts the times that a server may have lost writes that were not committed.
func (p *Pool) Losses() uint64 { return p.losses.Load() }

// NoteLoss counts a loss that may have been on any partition.
func (p *Pool) NoteLoss() { p.countLoss(&p.lastLoss) }

// Partitions returns the members that are not retired, by id. The slice is shared.
func (p *Pool) Partitions() []*Partition { return *p.partitions.Load() }

// Partition returns a member. One that is unknown here may be in a newer config on a partition that is down.
func (p *Pool) Partition(id ID) (*Partition, error) {
	all := p.Partitions()
	if i, ok := slices.BinarySearchFunc(all, id, func(p *Partition, id ID) int { return int(p.ID) - int(id) }); ok {
		return all[i], nil
	}
	return nil, errUnknownPartition
}

func (p *Pool) partitionsOf(ids []ID) []*Partition {
	parts := make([]*Partition, 0, len(ids))
	for _, id := range ids {
		if part, err := p.Partition(id); err == nil {
			parts = append(parts, part)
		}
	}
	return parts
}

var errUnknownPartition = fmt.Errorf("an unknown %w", ErrDown)

// NameOf returns a member's name, or its number if it is unknown.
func (p *Pool) NameOf(id ID) string {
	if m := p.Config().Member(id); m != nil {
		return m.Name
	}
	return fmt.Sprintf("#%d", id)
}

// adopt takes c as the config if it is newer, and follows it.
func (p *Pool) adopt(c *Config) { p.adoptAt(c, nil) }

// adoptAt is adopt, where some members were just found at other addresses than c has for them.
func (p *Pool) adoptAt(c *Config, found map[ID]backend.Address) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.Config()
	if old != nil && old.Version >= c.Version || p.life.Err() != nil {
		return
	}
	p.raiseFloor(c)
	p.config.Store(c)
	if old == nil {
		p.openLogbook(c)
	}
	var kept, fresh []*Partition
	for _, m := range c.Members {
		known, _ := backend.ParseURL(m.URL) // a bad one shows as a partition that is down
		addr := cmp.Or(found[m.ID], known)
		addr.Protection = cmp.Or(addr.Protection, known.Protection) // an old address must not turn TLS off
		part, err := p.Partition(m.ID)
		switch {
		case m.Role == Retired:
			if err == nil {
				part.stop()
				part.presence.Load().end()
				go part.close() // not here: its own verify may be the caller
			}
			continue
		case err != nil:
			part = p.newPartition(m.ID, addr)
			fresh = append(fresh, part)
		case old.Member(m.ID).URL != m.URL && part.client.Address() != addr:
			part.client.SetAddress(addr)
		}
		kept = append(kept, part)
	}
	p.partitions.Store(&kept)
	for _, part := range fresh { // only now, since each looks at the others
		go part.monitor(part.life)
	}
	close(p.changed)
	p.changed = make(chan struct{})
	p.stir()
}

func (p *Pool) newPartition(id ID, addr backend.Address) *Partition {
	part := &Partition{ID: id, pool: p, renewed: make(chan struct{}), stopped: make(chan struct{}), settled: make(chan struct{})}
	part.client = backend.New(addr, backend.Options{
		UID: p.opts.UID, GID: p.opts.GID, TLS: p.opts.TLS, Handles: p.handles, Log: p.opts.Log,
		Verify: part.verify, OnLoss: part.NoteLoss, OnChange: part.noteChange, HangTimeout: hangBeats * p.opts.Beat,
	})
	part.labelling = semaphore.NewWeighted(1)
	part.past.writing, part.past.wake = semaphore.NewWeighted(1), make(chan struct{}, 1)
	part.reserve.store, part.reserve.onFull = part.client, part.noteFull
	part.lastBeat.Store(p.now())
	part.markPresent()
	part.life, part.stop = context.WithCancel(p.life)
	return part
}

func (p *Partition) close() {
	<-p.stopped
	p.client.Close()
}

// Close ends the leases. With release set it tells the partitions, so that any gateway can take over at once.
func (p *Pool) Close(release bool) {
	p.releasing.Store(release)
	p.mu.Lock()
	p.end()
	p.mu.Unlock()
	p.late.awaiting.Wait()
	if p.stewardStopped != nil {
		<-p.stewardStopped
	}
	for _, part := range p.Partitions() {
		part.close()
	}
}

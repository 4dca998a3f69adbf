package pool

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/backend"
	"nfsquared/internal/stored"
)

// ErrDown says that what was asked needs a partition that does not answer. It will pass.
var ErrDown = errors.New("partition is down")

// Requests wait for a partition until it has been silent for downBeats; after that they fail at once.
const (
	lateBeats = 3
	hangBeats = 15 // then a call is sent again, on a new connection
	downBeats = 20
)

// Partition is a member as this gateway sees it now.
type Partition struct {
	ID ID

	pool    *Pool
	client  *backend.Client
	reserve reserve
	space   space
	past    past
	life    context.Context
	stop    context.CancelFunc
	stopped chan struct{}
	settled chan struct{} // closed when the first attempt to take the partition has ended

	leaseEnd   atomic.Int64 // on the pool's clock
	lastBeat   atomic.Int64
	unheard    atomic.Int64  // the steward's looks since then
	watching   atomic.Bool   // waiting for another gateway's lease to lapse
	claimed    atomic.Uint64 // the number of this gateway's owner file
	presence   atomic.Pointer[presence]
	heldAs     atomic.Pointer[string] // the name in that file
	stale      atomic.Bool            // another gateway may have written the label since it was read
	reread     atomic.Int64           // when the leader last looked at the label, on the pool's clock
	failedJoin atomic.Int64           // when it last did not take a mirror, on the pool's clock
	forsaken   atomic.Bool            // the operator has asked to write it off, and it has not answered since

	lastLoss     atomic.Uint64 // the pool's count of losses at the last one here
	readOnly     atomic.Bool
	refusesUntil atomic.Int64 // until when it is taken to be read-only for every gateway, on the pool's clock

	labelling   *semaphore.Weighted // one label write at a time
	labelled    atomic.Uint64       // the version of the config in its label
	labelFormat atomic.Int64

	mu      sync.Mutex // guards the fields below
	renewed chan struct{}
	trouble error
	load    float64
	calls   uint64 // at the last beat
}

// Member returns what the pool remembers of the partition.
func (p *Partition) Member() Member { return *p.pool.Config().Member(p.ID) }

// Name returns the partition's name.
func (p *Partition) Name() string { return p.pool.Config().Member(p.ID).Name }

// Client returns the connection to the server. Call Ready before using it.
func (p *Partition) Client() *backend.Client { return p.client }

// Leased reports whether the partition may be used: it is held, and has not gone back in time.
func (p *Partition) Leased() bool { return p.held() && !p.withheld() }

// held reports whether no other gateway can own the partition now.
func (p *Partition) held() bool {
	return p.pool.now() < p.leaseEnd.Load() && (p.pool.opts.Team == nil || *p.heldAs.Load() == p.pool.name())
}

// silentFor counts the steward's looks and not time, so that a gateway that was paused does not blame its partitions.
func (p *Partition) silentFor(beats int64) bool { return p.unheard.Load() > beats*looksPerBeat }

// longDown reports whether requests have stopped waiting for the partition.
func (p *Partition) longDown() bool { return p.silentFor(downBeats) || p.withheld() }

// Up reports whether the partition is answering.
func (p *Partition) Up() bool {
	return p.Leased() && !p.silentFor(lateBeats) && p.client.Stats().LastError == nil
}

// Load returns the calls in flight to the server, averaged over the last seconds and now.
func (p *Partition) Load() float64 {
	now := float64(p.client.Stats().InFlight)
	p.mu.Lock()
	defer p.mu.Unlock()
	return (p.load + now) / 2
}

// Trouble says why the partition is not up, or is nil.
func (p *Partition) Trouble() error {
	if p.Up() {
		return nil
	}
	if relapse, wentBack := p.Relapse(); wentBack {
		return fmt.Errorf("it has gone back to %s, as from a backup; %s", relapse.When(), relapse.Cure(p.Name()))
	}
	p.mu.Lock()
	trouble := p.trouble
	p.mu.Unlock()
	if last := p.client.Stats().LastError; last != nil {
		return last
	}
	if trouble == nil {
		return errors.New("it does not answer")
	}
	return trouble
}

// Ready is Await for a client's request: it fails at once if the partition has been down for long.
func (p *Partition) Ready(ctx context.Context) error {
	if p.Leased() {
		return nil
	}
	if p.longDown() || p.pool.opts.ReadOnly || p.Await(ctx) != nil {
		return fmt.Errorf("%s: %w", p.Name(), ErrDown)
	}
	return nil
}

// Await returns once the partition is leased.
func (p *Partition) Await(ctx context.Context) error {
	for !p.Leased() {
		p.mu.Lock()
		renewed := p.renewed
		p.mu.Unlock()
		if p.Leased() {
			break
		}
		select {
		case <-renewed:
		case <-ctx.Done():
			return fmt.Errorf("%s: %w (%w)", p.Name(), ErrDown, ctx.Err())
		}
	}
	return nil
}

// verify runs before the client uses a new connection, so that a wiped or
// foreign export at the partition's address is down and not empty.
func (p *Partition) verify(ctx context.Context, store backend.Store) error {
	l, err := readLabel(ctx, directory{store: store, path: Dir})
	if err != nil {
		return err
	}
	if l.Member != p.ID || !l.isMemberOf(p.pool.Config()) {
		return errors.New("another partition is at its address now")
	}
	if _, _, err := p.checkMark(ctx, store); err != nil {
		return err
	}
	if l.Forming {
		p.labelled.Store(0)
		return nil
	}
	version := l.Config.Version
	if err := stored.CheckTwins(ctx, directory{store: store, path: Dir}, labelName); errors.Is(err, stored.ErrDamaged) {
		version = 0 // a power cut tore one copy; the next beat writes both
	} else if err != nil {
		return err
	}
	if err := p.pool.checkNotLeftBehind(p.pool.Config(), l.Config); err != nil {
		return err
	}
	p.pool.learn(l.Config)
	p.labelled.Store(version)
	p.labelFormat.Store(int64(l.Format))
	return nil
}

// saveLabel brings the partition's label up to c.
func (p *Partition) saveLabel(ctx context.Context, c *Config) error {
	if p.labelled.Load() >= c.Version {
		return nil
	}
	if err := p.labelling.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.labelling.Release(1)
	if p.labelled.Load() >= c.Version {
		return nil
	}
	if p.ReadOnly() {
		return errReadOnly
	}
	err := p.Checked(ctx, p.reserve.spendOn(ctx, func() error { return writeLabel(ctx, p.labelFiles(), c, p.ID, false) }))
	if err == nil {
		p.labelled.Store(c.Version)
		p.labelFormat.Store(int64(c.Format()))
		p.pool.stir()
	}
	return err
}

func (p *Partition) labelFiles() stored.Files {
	return labelDirectory{directory{store: p.client, where: p.Name() + ":", path: Dir}, p}
}

// CheckLabel reads both copies of the label, and with repair set writes them anew if one is bad.
func (p *Partition) CheckLabel(ctx context.Context, repair bool) error {
	if !p.pool.opts.ReadOnly && p.pool.leads() && p.Writable() {
		_ = p.saveLabel(ctx, p.pool.Config()) // a write that a power cut tore is no damage; if this fails, the check says why
	}
	if err := p.labelling.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.labelling.Release(1)
	err := stored.CheckTwins(ctx, p.labelFiles(), labelName)
	if repair && errors.Is(err, stored.ErrDamaged) {
		// A change that is under way may have counted on this label.
		if c := p.pool.Config(); p.labelled.Load() > c.Version {
			return fmt.Errorf("the pool's settings are being changed; try again (%w)", ErrDown)
		} else if err := writeLabel(ctx, p.labelFiles(), c, p.ID, false); err != nil {
			return err
		}
	}
	return err
}

// renew records a beat that began at start.
func (p *Partition) renew(start int64) {
	end := start + leaseBeats*int64(p.pool.opts.Beat)
	if p.pool.opts.ReadOnly {
		end = math.MaxInt64
	}
	now, stats := p.pool.now(), p.client.Stats()
	elapsed := now - p.lastBeat.Swap(now)
	p.unheard.Store(0)
	p.leaseEnd.Store(end)
	p.markPresent()
	p.forsaken.Store(false)
	p.pool.stir()
	p.mu.Lock()
	// Little's law: calls in flight are their rate times their latency.
	p.load = (p.load + float64(stats.Calls-p.calls)*float64(stats.Latency)/float64(elapsed+1)) / 2
	p.calls = stats.Calls
	recovered := p.trouble != nil && !p.WentBack()
	p.trouble = nil
	close(p.renewed)
	p.renewed = make(chan struct{})
	p.mu.Unlock()
	if recovered {
		p.pool.opts.Log.Info("partition is back", "partition", p.Name())
	}
}

func (p *Partition) report(trouble error) {
	p.mu.Lock()
	first := p.trouble == nil
	p.trouble = trouble
	p.mu.Unlock()
	if first && !p.WentBack() {
		p.pool.opts.Log.Warn("partition is down; what needs it waits", "partition", p.Name(), "err", trouble)
	}
}

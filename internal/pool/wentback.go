package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/backend"
	"nfsquared/xref"
)

// This file notices a partition that has gone back in time, and keeps it out of service. To files and catalogs it is
// then down. The gateway still holds it, and writes its label and its marks. restore.go has the ways back.

// history is what the gateway knows from all marks.
type history struct {
	began time.Time // when the partitions were first called

	mu       sync.Mutex // guards the fields below, and some of each partition's past
	counters map[xref.CatalogID]catalogCounters
	logged   map[ID]position // from the logbook, until each partition has been compared with it
}

// past is what the gateway knows of one partition's marks.
type past struct {
	changed  atomic.Bool // since its last mark
	outdated atomic.Bool // its notes on the other partitions
	returned atomic.Bool // to service, since the last beat
	wake     chan struct{}
	wentBack atomic.Pointer[relapse] // changed under history.mu

	writing *semaphore.Weighted // guards term and unsure
	term    uint64              // of this gateway's last write
	unsure  bool                // that write may yet arrive

	// These are guarded by history.mu.
	last     *mark    // the newest that was not behind, or else the first that was read; nil before that
	had      position // the highest that this gateway knows to have been durable
	readAt   int64    // when the last read began that found it sound, on the pool's clock
	verdicts uint64   // counts the times that it left service or came back
}

// relapse describes a partition that has gone back.
type relapse struct {
	to      position
	noticed int64 // on the pool's clock
	// certain says that the rest of the pool has not gone back with it. Until then nothing is
	// written to it, so that a pool whose partitions are all restored can be opened as it is.
	certain   atomic.Bool
	soleFiles atomic.Int64
}

// WentBack reports whether the partition has gone back to an earlier state, as from a backup, and is out of service for that.
func (p *Partition) WentBack() bool { return p.past.wentBack.Load() != nil }

// withheld is WentBack, except where the pool is only read: a rescue takes old bytes over none.
func (p *Partition) withheld() bool { return p.WentBack() && !p.pool.opts.ReadOnly }

// Vouched returns the outcome of a call as it is, unless that may have reached a partition that went back.
// The gateway looks at the marks on every new connection, before any call is sent on it.
func (p *Partition) Vouched(err error) error {
	if p.withheld() {
		return fmt.Errorf("%s has gone back to an earlier state, so the %w", p.Name(), ErrDown)
	}
	return err
}

// positionsHad returns the positions that the partition is known to have had. It needs history.mu.
func (p *Partition) positionsHad() []position {
	had := []position{p.past.had}
	for _, witness := range p.pool.Partitions() {
		had = append(had, witness.past.last.noteOn(p.ID))
	}
	return had
}

// checkMark reads the partition's mark, and takes the partition out of service or back into it accordingly.
func (p *Partition) checkMark(ctx context.Context, store backend.Store) (found *mark, whole bool, err error) {
	h := &p.pool.history
	for {
		// Only what was known before the read counts. A later position may be written meanwhile.
		h.mu.Lock()
		had, verdicts, began := p.positionsHad(), p.past.verdicts, p.pool.now()
		h.mu.Unlock()
		if found, whole, err = readMark(ctx, store, p.markSalt()); err != nil {
			return nil, false, err
		}
		h.mu.Lock()
		current := p.past.verdicts == verdicts
		if current {
			p.judge(found, had, began)
		}
		if h.mu.Unlock(); current {
			return found, whole, nil
		}
	}
}

// isBehindAt reports whether an export has an earlier state of the partition. It changes nothing.
func (p *Partition) isBehindAt(ctx context.Context, store backend.Store) (bool, error) {
	p.pool.history.mu.Lock()
	had := p.positionsHad()
	p.pool.history.mu.Unlock()
	found, _, err := readMark(ctx, store, p.markSalt())
	return err == nil && found.isBehind(had), err
}

// judge needs history.mu.
func (p *Partition) judge(found *mark, had []position, began int64) {
	behind := found.isBehind(had)
	p.pool.history.learnCounters(found.counters...)
	if p.past.last == nil {
		p.consultLogbook(found)
		p.pool.stir() // others wait for it as a witness
	}
	if p.past.last == nil || !behind && found.at >= p.past.last.at {
		p.past.last = found
	}
	for _, other := range p.pool.Partitions() {
		if last := other.past.last; last != nil && last.skips(found.noteOn(other.ID)) && other != p {
			other.leaveService(last, found.noteOn(other.ID))
		}
	}
	if behind {
		lost := slices.DeleteFunc(had, func(at position) bool { return !found.lacks(at) })
		p.leaveService(found, slices.Min(append(lost, found.at+1)))
		return
	}
	p.past.had, p.past.readAt = max(p.past.had, found.noteOn(p.ID)), began
	// The config says which catalogs must be checked before clients use them, so it has to arrive first.
	if p.WentBack() && p.pool.Config().Version >= found.config {
		p.returnToService()
	}
}

// leaveService is told the partition's mark, and the first position that it is known to lack. It needs history.mu.
func (p *Partition) leaveService(found *mark, lost position) {
	r := &relapse{to: found.at, noticed: p.pool.now()}
	for _, g := range found.gaps {
		if g.after < lost && lost < g.before {
			r.to = g.after
		}
	}
	old := p.past.wentBack.Load()
	if old != nil && old.to <= r.to {
		return
	}
	// Unless the gateway goes by its own memory, it is another partition that knows better.
	r.certain.Store(found.wentBack || r.to != found.at || p.past.readAt == 0 || !p.pool.open.Load())
	p.past.wentBack.Store(r)
	p.past.verdicts++
	if p.withheld() {
		p.leaseEnd.Store(0) // the owner file may have gone back too, which the next beat finds out
		p.presence.Load().end()
	}
	p.pool.stir()
	if p.withheld() { // a tool that only reads has it in its report
		p.pool.opts.Log.Error("partition has gone back to an earlier state, as from a backup; it is out of service, and `nfsq status` says what to do",
			"partition", p.Name(), "as of", r.to.time())
	}
}

// returnToService needs history.mu. What the gateway has in memory of the partition's catalogs may be newer than their files.
func (p *Partition) returnToService() {
	for _, id := range p.pool.Config().CatalogsOn(p.ID) {
		p.pool.reopen(id)
	}
	p.NoteLoss()
	p.past.returned.Store(true)
	p.past.wentBack.Store(nil)
	p.past.verdicts++
	p.markPresent()
	p.pool.stir()
	p.pool.opts.Log.Info("partition is in service again", "partition", p.Name())
}

// witnessWait is how long a gateway that starts waits for a second partition before it trusts the first.
const witnessWait = 3 * time.Second

// awaitWitnesses gives the other partitions time to answer before this one is first used.
func (p *Partition) awaitWitnesses(ctx context.Context) {
	_ = p.pool.await(ctx, func() bool { // the steward's looks wake it
		p.pool.history.mu.Lock()
		defer p.pool.history.mu.Unlock()
		heard, awaited := false, false
		for _, other := range p.pool.Partitions() {
			select {
			case <-other.settled:
			default:
				awaited = awaited || other.past.last == nil
			}
			heard = heard || other != p && other.past.last != nil
		}
		waited := time.Since(p.pool.history.began)
		return !awaited || heard && waited > stragglerWait || waited > witnessWait
	})
}

// checkPast comes before a partition is taken, and before each beat. It fails while nothing may be written there.
func (p *Partition) checkPast(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, max(leaseBeats*p.pool.opts.Beat, connectTimeout)+witnessWait)
	defer cancel()
	if !p.pool.open.Load() {
		p.awaitWitnesses(ctx)
	}
	found, _, err := p.checkMark(ctx, p.client.Probe())
	r := p.past.wentBack.Load()
	if err != nil || r == nil || p.pool.opts.ReadOnly {
		return err
	}
	if !r.certain.Load() && !p.pool.soundSince(r.noticed) {
		return p.Trouble()
	}
	if r.certain.Store(true); !found.wentBack && p.held() && p.pool.leads() && !p.ReadOnly() {
		p.brand(ctx)
	}
	return nil
}

// beatOnAnyDisk is claim.beat. A disk that has been swapped for another state of the partition has other
// owner files too, which say nothing of another gateway. The partition is then taken again.
func (p *Partition) beatOnAnyDisk(ctx context.Context, c *claim) error {
	returned := p.past.returned.Load()
	err := c.beat(ctx)
	if errors.Is(err, ErrReplaced) && (p.WentBack() || p.past.returned.Load()) {
		return errClaimLost
	}
	if err == nil && returned {
		p.past.returned.Store(false)
	}
	return err
}

// soundSince reports whether a partition has been found sound since some time on the pool's clock.
func (p *Pool) soundSince(when int64) bool {
	p.history.mu.Lock()
	defer p.history.mu.Unlock()
	return slices.ContainsFunc(p.Partitions(), func(part *Partition) bool { return !part.WentBack() && part.past.readAt > when })
}

// brand says in the partition's own mark that it went back, so that a gateway which sees no other partition knows too.
func (p *Partition) brand(ctx context.Context) {
	if !p.past.writing.TryAcquire(1) {
		return
	}
	defer p.past.writing.Release(1)
	_ = p.writeMark(ctx, func(next *mark) error { // or after the next beat
		r := p.past.wentBack.Load()
		if r == nil {
			return errNoChange
		}
		next.wentBack, next.at = true, r.to
		return nil
	})
}

// votes reports whether a partition that went back takes part in changes of the config. Its label may have forgotten
// one, so that is safe only once the label of every other member has been read, or that member is being written off.
func (p *Partition) votes() bool {
	r := p.past.wentBack.Load()
	return r != nil && r.certain.Load() && p.unheard.Load() < goneLooks && !slices.ContainsFunc(p.pool.Partitions(), func(other *Partition) bool {
		return (other.heldAs.Load() == nil || other.stale.Load()) && !other.forsaken.Load()
	})
}

// CheckMarks fails if a mirror of the catalog has gone back since it was last looked at. A rollback that
// breaks no connection shows only at the next beat, and a new head would make the older state unreadable.
func (h *Host) CheckMarks(ctx context.Context) error {
	if h.Mirrored() { // such a mirror is dropped, and copied anew
		return nil
	}
	for _, part := range h.pool.partitionsOf(h.place().On) {
		_, _, err := part.checkMark(ctx, part.client)
		if err = part.Vouched(err); err != nil {
			return err
		}
	}
	return nil
}

// leaderFence returns a context under which only the leader writes, and only while it holds the partition.
func (p *Partition) leaderFence(ctx context.Context) context.Context {
	return backend.Fenced(ctx, func() error {
		if !p.pool.leads() {
			return errNotLeading
		}
		return fencedUnless(p.held())
	})
}

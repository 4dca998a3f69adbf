package pool

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// This file writes the marks. Only the leader does, and the other gateways of a team tell it what they have changed.
// No request waits for a mark, and a pool that nobody changes writes none.

const (
	markPause = 50 * time.Millisecond // between a partition's marks, at least
	markShare = 20                    // marks take no more than one part in this many of a server's time
)

// noteChange hears of each call that may have changed the partition, once it has ended.
func (p *Partition) noteChange() {
	if !p.past.changed.Load() {
		p.past.changed.Store(true)
		p.wakeMarker()
	}
}

func (p *Partition) wakeMarker() {
	select {
	case p.past.wake <- struct{}{}:
	default:
	}
}

// keepMarking runs until ctx ends. What fails is tried again after a beat.
func (p *Partition) keepMarking(ctx context.Context) {
	for tick := time.Tick(p.pool.opts.Beat); ; {
		select {
		case <-p.past.wake:
		case <-tick:
		case <-ctx.Done():
			return
		}
		began := time.Now()
		if wrote, err := p.markIfDue(ctx); err != nil {
			_ = sleep.For(ctx, p.pool.opts.Beat)
		} else if wrote {
			// In a large pool every change is noted on many partitions.
			least := markPause * time.Duration(1+len(p.pool.Partitions())/8)
			_ = sleep.For(ctx, min(max(markShare*time.Since(began), least), p.pool.opts.Beat))
		}
	}
}

func (p *Partition) markIfDue(ctx context.Context) (wrote bool, err error) {
	if !p.Writable() {
		return false, nil
	}
	ctx, cancel := p.UnlessGone(ctx)
	defer cancel()
	if err := p.past.writing.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer p.past.writing.Release(1)
	changed, outdated := p.past.changed.Swap(false), p.past.outdated.Swap(false)
	switch {
	case p.pool.leads() && (changed || outdated):
		err = p.writeMark(ctx, func(next *mark) error {
			if p.WentBack() {
				return p.Trouble()
			}
			if changed {
				next.advance(0)
			}
			return nil
		})
	case changed:
		_, err = tellChange.Call(ctx, p.pool.opts.Team, RootCatalog, changeNotice{p.ID, p.pool.currentCounters()})
	default:
		return false, nil
	}
	if err != nil {
		p.past.changed.CompareAndSwap(false, changed)
		p.past.outdated.CompareAndSwap(false, outdated)
	}
	return true, err
}

// advance gives the mark a position above its own and another.
func (m *mark) advance(above position) {
	m.at = max(position(max(time.Now().UnixNano(), 0)), m.at+1, above+1)
}

// writeMark stores the next mark, as edit leaves it. The caller holds past.writing.
func (p *Partition) writeMark(ctx context.Context, edit func(next *mark) error) error {
	ctx, cancel := context.WithTimeout(ctx, p.pool.stallLimit())
	defer cancel()
	store := p.client.Probe()
	// Reading comes first, or this write could hide a restore.
	found, whole, err := p.checkMark(ctx, store)
	if err != nil {
		return err
	}
	next := &mark{term: found.term, number: found.number + 1, at: found.at, gaps: found.gaps, config: p.pool.Config().Version}
	if p.past.term != found.term || p.past.unsure || found.term == 0 {
		if next.term = max(p.past.term, found.term) + 1; next.term%markPairs == found.term%markPairs {
			next.term++
		}
		// A new writer takes a position at once, so that all it does lies beyond the gap.
		if !p.WentBack() {
			next.advance(0)
			next.gaps = append(slices.Clone(found.gaps[max(len(found.gaps)-maxGaps+1, 0):]), gap{found.at, next.at})
		}
	}
	p.describeNeighbours(next, found)
	if err := edit(next); err != nil {
		return err
	}
	p.past.term, p.past.unsure = next.term, true
	incarnation := p.client.Incarnation()
	if err := p.storeMark(ctx, next, whole); err != nil {
		return err
	}
	if !p.held() || !p.pool.leads() {
		return errDeposed // the next writer may not have seen it, so it must be noted nowhere
	}
	p.past.unsure = p.client.Incarnation() != incarnation // it was sent again, and the first may still be on its way
	p.noteWritten(next)
	return nil
}

func (p *Partition) storeMark(ctx context.Context, m *mark, whole bool) error {
	store := p.client.Probe()
	ctx = p.leaderFence(ctx)
	return p.reserve.spendOn(ctx, func() error {
		if !whole { // all slots get their space now, so that marks can be written on a full disk
			if err := store.Create(ctx, markFile); err != nil {
				return err
			}
			content := make([]byte, markFileSize)
			if _, err := store.ReadAt(ctx, markFile, content, 0); err != nil {
				return err
			}
			copy(content[m.offset():], m.encode(p.markSalt()))
			_, err := store.Write(ctx, markFile, 0, content, nfs3.DataSync)
			return err
		}
		_, err := store.Write(ctx, markFile, m.offset(), m.encode(p.markSalt()), nfs3.DataSync)
		return err
	})
}

// neighbours returns the partition and those whose positions it notes: all of them, unless the pool is large.
func (p *Partition) neighbours() []*Partition {
	all := p.pool.Partitions()
	i := max(slices.Index(all, p), 0)
	return slices.Concat(all[i:], all[:i])[:min(len(all), maxNeighbours+1)]
}

// describeNeighbours fills in the notes and the counters of the next mark.
func (p *Partition) describeNeighbours(next, found *mark) {
	config, counters, neighbours := p.pool.Config(), p.pool.currentCounters(), p.neighbours()
	for _, part := range neighbours {
		for _, c := range counters {
			if slices.Contains(config.Catalogs[c.Catalog].On, part.ID) && !slices.Contains(next.counters, c) {
				next.counters = append(next.counters, c)
			}
		}
	}
	p.pool.history.mu.Lock()
	defer p.pool.history.mu.Unlock()
	for _, part := range neighbours {
		at := slices.Max(part.positionsHad())
		// A note that tells of a restore, or still may, is kept. A higher position may have been taken after the restore.
		if old := found.noteOn(part.ID); part.past.last == nil || part.past.last.skips(old) {
			at = cmp.Or(old, at)
		}
		next.noted = append(next.noted, note{part.ID, at})
	}
}

// noteWritten has the other partitions note a position that is durable now.
func (p *Partition) noteWritten(m *mark) {
	h := &p.pool.history
	h.mu.Lock()
	defer h.mu.Unlock()
	if m.wentBack {
		return
	}
	if p.past.last = m; p.client.NeverSyncs() || m.at <= p.past.had { // a server that never syncs may lose the mark
		return
	}
	p.past.had = m.at
	for _, part := range p.pool.Partitions() {
		if part != p {
			part.past.outdated.Store(true)
			part.wakeMarker()
		}
	}
}

// FlushMarks writes the marks that are due, and notes them on the other partitions. After it, no backup that lacks
// an earlier change passes for current. Partitions that do not answer are left out.
func (p *Pool) FlushMarks(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lateBeats*time.Second)
	defer cancel()
	if p.opts.ReadOnly || ctx.Err() != nil {
		return
	}
	for range 2 {
		var all sync.WaitGroup
		for _, part := range p.Partitions() {
			all.Go(func() { _, _ = part.markIfDue(ctx) }) // the next gateway goes by the marks before
		}
		all.Wait()
	}
}

// changeNotice tells the leader that another gateway has changed a partition.
type changeNotice struct {
	Partition ID                `cbor:"partition"`
	Counters  []catalogCounters `cbor:"counters"`
}

var tellChange = peer.Define[changeNotice, peer.None]("changed", peer.Repeatable)

func (p *Pool) serveChanges() {
	tellChange.Serve(p.opts.Team, func(_ context.Context, _ xref.CatalogID, n changeNotice) (peer.None, error) {
		if !p.leads() {
			return peer.None{}, peer.ErrNotHere
		}
		p.history.mu.Lock()
		p.history.learnCounters(n.Counters...)
		p.history.mu.Unlock()
		part, err := p.Partition(n.Partition)
		if err == nil {
			part.noteChange()
		}
		return peer.None{}, err
	})
}

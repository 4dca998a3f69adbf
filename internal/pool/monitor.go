package pool

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"nfsquared/internal/sleep"
)

// reconnectDelay is the pause between attempts on a partition that is down.
const reconnectDelay = 200 * time.Millisecond

// monitor takes the partition, keeps its lease and lets it go, all until ctx ends.
func (p *Partition) monitor(ctx context.Context) {
	defer close(p.stopped)
	opts := p.pool.opts
	c := p.pool.newClaim(p.client.Probe())
	settle := sync.OnceFunc(func() { close(p.settled) })
	defer settle()
	var chores sync.WaitGroup
	defer chores.Wait()
	if host := c.self.Host; c.shared {
		running, end := context.WithCancel(ctx)
		defer end()
		chores.Go(func() { p.standBy(running, host) })
	}
	marking, stopMarking := context.WithCancel(ctx)
	defer stopMarking()
	if !opts.ReadOnly {
		chores.Go(func() { p.keepMarking(marking) })
	}

	for taken, borrowing := false, false; ctx.Err() == nil; {
		if name := p.pool.name(); name != c.self.Gateway && c.shared {
			if name == "" { // the partition is free to go while the team cannot be asked
				_ = sleep.For(ctx, opts.Beat/looksPerBeat)
				continue
			}
			c.self.Gateway, taken, borrowing = name, false, false
		}
		var err error
		if taken && p.ReadOnly() { // another call found out first
			taken, borrowing = false, true
		}
		if borrowing {
			borrowing, err = p.borrowLease(ctx, c)
		}
		if !borrowing && !taken {
			if err = p.take(ctx, c); err == nil {
				taken = true
				p.endReadOnly()
			}
		}
		if taken {
			err = p.beat(ctx, c)
		}
		if !borrowing && p.refusesAll(ctx, err) {
			p.turnReadOnly()
			taken, borrowing = false, true
			continue
		}
		pause := opts.Beat
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, errClaimLost):
			p.leaseEnd.Store(0)
			c.number, taken, borrowing, pause = 0, false, false, 0
		case errors.Is(err, ErrReplaced) && c.shared: // by another of the team, or else taking it will say
			p.leaseEnd.Store(0)
			taken, borrowing, pause = false, false, reconnectDelay
		case errors.Is(err, ErrReplaced):
			p.leaseEnd.Store(0)
			p.pool.fail(fmt.Errorf("partition %s: %w", p.Name(), err))
			return
		case errors.Is(err, ErrInUse) && !p.pool.open.Load():
			p.pool.fail(err)
			return
		case err != nil:
			p.report(err)
			pause = min(pause, reconnectDelay)
		case !p.held():
			pause = 0 // the beat outlasted its own lease
		}
		if err == nil && !opts.ReadOnly && !borrowing && p.space.tending.CompareAndSwap(false, true) {
			chores.Go(func() { p.tend(ctx) })
		}
		settle()
		_ = sleep.For(ctx, pause)
	}
	if c.number != 0 && (p.Writable() || p.WentBack() && p.held()) && p.pool.releasing.Load() {
		p.leaseEnd.Store(0)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_ = c.release(ctx) // or else the next gateway waits out the lease
	}
}

func (p *Partition) take(ctx context.Context, c *claim) error {
	attempt, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := p.client.Connect(attempt); err != nil {
		return err
	}
	p.watching.Store(true)
	defer p.watching.Store(false)
	attempt, cancel = context.WithTimeout(ctx, connectTimeout+3*lapseBeats*p.pool.opts.Beat)
	defer cancel()
	if p.pool.opts.ReadOnly {
		_, err := c.awaitLapse(attempt, lateBeats, func() {})
		return err
	}
	if r := p.past.wentBack.Load(); r != nil && !r.certain.Load() {
		if err := p.checkPast(attempt); err != nil {
			return err
		}
	}
	if err := c.take(attempt, &p.reserve, p.pool.announceWait); err != nil {
		return explainRefusal(err)
	}
	p.claimed.Store(c.number)
	p.unheard.Store(0)
	// The former owner may have changed the label while it was waited for.
	if err := p.verify(attempt, p.client); err != nil {
		return err
	}
	if p.client.NeverSyncs() {
		p.pool.opts.Log.Warn("this kind of server never syncs, so a power cut there loses recent writes; "+
			"it gets no directories while there is a choice", "partition", p.Name())
	}
	return nil
}

func (p *Partition) beat(ctx context.Context, c *claim) error {
	if err := p.checkPast(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, max(leaseBeats*p.pool.opts.Beat, connectTimeout))
	defer cancel()
	start := p.pool.now()
	if !p.pool.opts.ReadOnly {
		if err := p.reserve.spendOn(ctx, func() error { return p.beatOnAnyDisk(ctx, c) }); err != nil {
			return err
		}
		// A partition is used only once its label no longer says that it is forming.
		if p.stale.Load() {
			if err := p.rereadLabel(ctx); err != nil {
				return err
			}
		}
		if p.labelled.Load() == 0 && p.pool.leads() {
			if err := p.saveLabel(ctx, p.pool.Config()); err != nil {
				return err
			}
		}
		if err := p.saveFormat(ctx); err != nil {
			return err
		}
	}
	if err := p.measure(ctx); err != nil {
		return err
	}
	p.heldAs.Store(new(c.self.Gateway))
	p.renew(start)
	return nil
}

// tend does what may be slow and so must not hold up a beat. What fails is tried after the next one.
func (p *Partition) tend(ctx context.Context) {
	defer p.space.tending.Store(false)
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if !p.WentBack() {
		p.tendInodes(ctx)
	}
	if !p.pool.leads() {
		return
	}
	p.watchLabel(ctx)
	if _ = p.saveLabel(ctx, p.pool.Config()); p.WentBack() {
		return
	}
	if p.client.Address().String() != p.Member().URL {
		_ = p.pool.saveAddresses(ctx)
	}
	if !p.reserve.whole.Load() && p.room() >= reserveFiles*reserveSize {
		_ = p.reserve.refill(p.Fence(ctx))
		_ = p.measure(ctx)
	}
}

package pool

import (
	"context"
	"fmt"
)

// presence lasts until a partition is given up for gone. What has another copy then goes on without it.
type presence struct {
	ctx context.Context
	end context.CancelFunc
}

const (
	looksPerBeat = 10
	goneLooks    = lateBeats*looksPerBeat + 5
)

// Gone reports whether the partition has been silent for too long to wait for it where there is a choice.
func (p *Partition) Gone() bool { return p.presence.Load().ctx.Err() != nil || p.withheld() }

// UnlessGone returns a context that also ends when the partition is gone.
func (p *Partition) UnlessGone(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	giveUp := func() { cancel(fmt.Errorf("%s: %w", p.Name(), ErrDown)) }
	present := p.presence.Load().ctx
	if present.Err() != nil {
		giveUp()
	}
	stop := context.AfterFunc(present, giveUp)
	return ctx, func() { stop(); cancel(nil) }
}

func (p *Partition) markPresent() {
	if old := p.presence.Load(); old == nil || old.ctx.Err() != nil && !p.withheld() {
		ctx, end := context.WithCancel(context.Background())
		p.presence.Store(&presence{ctx, end})
	}
}

// look is called by the steward alone. A partition is not blamed for the time in which it is not asked.
func (p *Partition) look() {
	if !p.watching.Load() && p.unheard.Add(1) >= goneLooks || p.withheld() {
		p.presence.Load().end()
	}
}

// stir wakes all who await something of the partitions or the config.
func (p *Pool) stir() { close(*p.stirred.Swap(new(make(chan struct{})))) }

// await returns once a condition on the partitions or the config holds.
func (p *Pool) await(ctx context.Context, holds func() bool) error {
	for {
		stirred := *p.stirred.Load()
		if holds() {
			return nil
		}
		select {
		case <-stirred:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

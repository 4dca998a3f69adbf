package backend

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"nfsquared/internal/sleep"
)

// Connect makes one attempt to mount and verify the export. Its error is one
// line with the cause and the cure, and matches ErrUnavailable only if nobody
// answers.
func (c *Client) Connect(ctx context.Context) error {
	select {
	case c.mountTurn <- struct{}{}:
	case <-ctx.Done():
		return fmt.Errorf("%s: %w", c.Address(), unavailable(c.stats.trouble(), ctx.Err()))
	}
	defer func() { <-c.mountTurn }()
	c.retire(c.current.Load())
	if err := c.mount(ctx); err != nil {
		return fmt.Errorf("%s: %w", c.Address(), err)
	}
	return nil
}

// awaitSession returns the current session, waiting for one if need be.
func (c *Client) awaitSession(ctx context.Context) (*session, error) {
	for {
		if s := c.current.Load(); s != nil {
			return s, nil
		}
		if err := c.awaitOpening(ctx); err != nil {
			return nil, err
		}
	}
}

func (c *Client) awaitOpening(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return unavailable(errClosed, nil)
	}
	if c.current.Load() != nil {
		return nil
	}
	if !c.remounting {
		c.remounting = true
		c.background.Go(c.remountWhileWanted)
	}
	opened := c.opened
	c.waiters++
	c.mu.Unlock()
	var err error
	select {
	case <-opened:
	case <-ctx.Done():
		c.stats.gaveUp(ctx)
		err = unavailable(c.stats.trouble(), ctx.Err())
	}
	c.mu.Lock()
	c.waiters--
	return err
}

// wakeWaiters lets awaitOpening return. The caller holds mu.
func (c *Client) wakeWaiters() {
	close(c.opened)
	c.opened = make(chan struct{})
}

// remountWhileWanted mounts on behalf of all waiting callers. An attempt
// outlives them, so that a slow server is reached even by hasty callers.
func (c *Client) remountWhileWanted() {
	var delay backoff
	for wanted := true; wanted; wanted = c.stillWanted() {
		c.mu.Lock()
		t := c.target
		c.mu.Unlock()
		if err := c.remount(t.ctx); err != nil && t.ctx.Err() == nil {
			c.logOutage(t.addr, err)
			delay.wait(t.ctx)
		}
	}
}

func (c *Client) remount(ctx context.Context) error {
	select {
	case c.mountTurn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-c.mountTurn }()
	if c.current.Load() != nil {
		return nil
	}
	return c.mount(ctx)
}

func (c *Client) stillWanted() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remounting = !c.closed && c.waiters > 0 && c.current.Load() == nil
	return c.remounting
}

func (c *Client) logOutage(addr Address, cause error) {
	c.mu.Lock()
	first := !c.reported
	c.reported = true
	c.mu.Unlock()
	if first {
		c.opts.Log.Warn("partition unavailable", "url", addr.String(), "cause", cause)
	}
}

// open lets callers use a verified session.
func (c *Client) open(s *session) error {
	c.mu.Lock()
	if err := context.Cause(s.link.ctx); err != nil {
		c.mu.Unlock()
		return unavailable(err, nil)
	}
	c.current.Store(s)
	c.stats.setTrouble(nil)
	c.wakeWaiters()
	wasOut := c.reported
	c.reported = false
	c.mu.Unlock()
	if wasOut {
		c.opts.Log.Info("partition available again", "url", s.link.addr.String())
	}
	return nil
}

// retire makes new calls wait for another mount, if s is still current. Calls
// under way finish, and the link is kept.
func (c *Client) retire(s *session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.current.CompareAndSwap(s, nil)
}

// breakLink gives up all of a link's connections: after one has failed, nobody
// knows who is behind the others.
func (c *Client) breakLink(l *link, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	l.end(cause)
	if c.link == l {
		if c.stats.inFlight.Load() > 0 { // servers close idle connections when all is well
			c.stats.setTrouble(cause)
		}
		c.forgetLink()
	}
}

// forgetLink notes that the link has ended. The caller holds mu.
func (c *Client) forgetLink() {
	if c.link != nil {
		c.incarnation.Add(1)
	}
	c.link = nil
	c.current.Store(nil)
}

// startLink makes l the client's link, and watches it until it ends.
func (c *Client) startLink(l *link) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := context.Cause(l.ctx); err != nil {
		return unavailable(err, nil)
	}
	c.link = l
	c.background.Go(func() {
		c.breakLink(l, l.watch(c.opts.HangTimeout))
		l.close()
	})
	return nil
}

const (
	minDelay = time.Millisecond
	maxDelay = 250 * time.Millisecond
)

// backoff spaces out retries. The first is at once.
type backoff struct{ next time.Duration }

// wait returns early if ctx ends.
func (b *backoff) wait(ctx context.Context) {
	delay := b.next
	b.next = min(max(2*delay, minDelay), maxDelay)
	if delay == 0 {
		return
	}
	_ = sleep.For(ctx, delay-rand.N(delay/2))
}

// timedOut tells a caller that ran out of patience from one that lost interest.
func timedOut(ctx context.Context) bool { return errors.Is(ctx.Err(), context.DeadlineExceeded) }

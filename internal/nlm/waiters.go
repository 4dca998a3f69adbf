package nlm

import (
	"context"
	"errors"
	"slices"
	"time"
)

const (
	// courtesy is how long a blocking request that could be granted gives way to
	// earlier ones, so that readers cannot starve a writer. It has an end because
	// POSIX does not make a reader wait for a reader, and programs may count on that.
	courtesy = 10 * time.Second

	maxCallbackPause = 30 * time.Second
	// callbackWait is how long an answer waits for a callback that it makes needless.
	callbackWait = time.Second

	maxDeadlockSearch = 64 // owners
)

// waiter is a blocked request, from when it is queued until its host knows that it has the lock.
type waiter struct {
	file  *file
	owner owner
	want  span
	since time.Time

	from     Route
	state    State    // of the host, when it last asked
	args     TestArgs // for the callback
	answered <-chan struct{}

	yielding bool // only courtesy keeps it waiting
	granted  bool
	replaced spans // what the owner had of the range before the grant
	final    bool  // it overlaps another grant to its owner, so neither can be taken back

	dismissed chan struct{}
	quiet     chan struct{} // closed when no more callbacks are made; nil until granted
	abort     context.CancelFunc
}

func (w *waiter) note(r *Request) {
	w.from, w.state, w.answered = r.From, w.owner.host.state, r.Answered
	w.args = TestArgs{slices.Clone(r.Cookie), r.Exclusive, r.Lock}
	w.args.Handle, w.args.Owner = slices.Clone(r.Handle), slices.Clone(r.Owner)
}

func (o owner) waiting(f *file, want span) *waiter {
	for _, w := range o.host.waiters {
		if w.file == f && w.owner == o && w.want == want {
			return w
		}
	}
	return nil
}

// yields reports whether a request should let one of some earlier ones go first.
// An owner that holds part of the file does not, since they may be waiting for it.
func yields(f *file, o owner, want span, earlier []*waiter) bool {
	return len(f.held[o]) == 0 && slices.ContainsFunc(earlier, func(w *waiter) bool { return w.owner != o && w.want.conflicts(want) })
}

func (m *Manager) enqueue(f *file, o owner, want span, r *Request) Status {
	switch {
	case deadlocks(f, o, want):
		return Deadlock
	case m.used.waiters >= m.limits.Waiters || len(o.host.waiters) >= m.limits.HostWaiters:
		return m.exhausted(r.From.Peer, "requests are waiting")
	case !m.hasRoom(o.host, 1): // its grant cannot be refused
		return m.exhausted(r.From.Peer, "locks")
	}
	w := &waiter{file: f, owner: o, want: want, since: time.Now(), dismissed: make(chan struct{}), abort: func() {}}
	w.note(r)
	f.waiters, o.host.waiters = append(f.waiters, w), append(o.host.waiters, w)
	m.used.waiters++
	return Blocked
}

// deadlocks reports whether those in a request's way wait, through any others, for its owner.
func deadlocks(f *file, o owner, want span) bool {
	seen := map[owner]bool{}
	var leadsBack func(*file, owner, span) bool
	leadsBack = func(f *file, asker owner, want span) bool {
		for holder := range f.conflicts(asker, want) {
			if holder == o {
				return true
			}
			if seen[holder] || len(seen) == maxDeadlockSearch {
				continue
			}
			seen[holder] = true
			for _, w := range holder.host.waiters {
				if w.owner == holder && !w.granted && leadsBack(w.file, holder, w.want) {
					return true
				}
			}
		}
		return false
	}
	return leadsBack(f, o, want)
}

// wake grants what can be granted, to those who came first.
func (m *Manager) wake(f *file) {
	for i := 0; i < len(f.waiters); i++ {
		w := f.waiters[i]
		free := !f.taken(w.owner, w.want)
		w.yielding = free && time.Since(w.since) < courtesy && yields(f, w.owner, w.want, f.waiters[:i])
		if !free || w.yielding {
			continue
		}
		m.grant(w)
		if i--; len(w.replaced) > 0 {
			i = -1 // it may have let go of what an earlier one wants
		}
	}
}

func (m *Manager) endCourtesy(f *file) {
	if slices.ContainsFunc(f.waiters, func(w *waiter) bool { return w.yielding && time.Since(w.since) >= courtesy }) {
		m.settle(f)
	}
}

func without(waiters []*waiter, w *waiter) []*waiter {
	return slices.DeleteFunc(waiters, func(other *waiter) bool { return other == w })
}

func (m *Manager) grant(w *waiter) {
	f := w.file
	for _, s := range f.held[w.owner].overlapping(w.want) {
		w.replaced = append(w.replaced, span{max(s.first, w.want.first), min(s.last, w.want.last), s.exclusive, s.state})
	}
	for _, earlier := range w.owner.host.waiters {
		if earlier.granted && earlier.file == f && earlier.owner == w.owner && earlier.want.overlaps(w.want) {
			earlier.final, w.final = true, true
		}
	}
	m.apply(f, w.owner, f.held[w.owner].locking(w.want.takenIn(w.state)))
	f.waiters, w.granted = without(f.waiters, w), true
	if m.life.Err() == nil {
		var ctx context.Context
		ctx, w.abort = context.WithCancel(m.life)
		w.quiet = make(chan struct{})
		m.running.Go(func() { m.announce(ctx, w) })
	}
}

// dismiss ends a waiter, and leaves its owner what it has.
func (m *Manager) dismiss(w *waiter) {
	h := w.owner.host
	w.file.waiters, h.waiters = without(w.file.waiters, w), without(h.waiters, w)
	m.used.waiters--
	h.touch()
	close(w.dismissed)
}

// withdraw ends a waiter, and takes back what it was granted.
func (m *Manager) withdraw(w *waiter) {
	if m.dismiss(w); !w.granted || w.final {
		return
	}
	f, o := w.file, w.owner
	m.apply(f, o, f.held[o].unlocking(w.want))
	for _, s := range w.replaced {
		s.exclusive = s.exclusive && !f.taken(o, s) // others may have come to share it
		m.apply(f, o, f.held[o].locking(s))
	}
}

// supersede dismisses the grants that an owner has not answered, of a range that it has now changed itself.
func (m *Manager) supersede(f *file, o owner, changed span) (dismissed []*waiter) {
	for _, w := range o.host.waiters {
		if w.granted && w.file == f && w.owner == o && w.want.overlaps(changed) {
			dismissed = append(dismissed, w)
		}
	}
	for _, w := range dismissed {
		m.dismiss(w)
	}
	return dismissed
}

// silence lets the callbacks under way for dismissed waiters end. One that
// arrived later could be taken for the answer to the owner's next request.
func silence(ctx context.Context, dismissed []*waiter) {
	for _, w := range dismissed {
		if w.quiet != nil {
			await(ctx, w.quiet, callbackWait)
			w.abort()
		}
	}
}

// announce tells a host of its grant until it answers.
func (m *Manager) announce(ctx context.Context, w *waiter) {
	defer close(w.quiet)
	defer w.abort()
	if w.answered != nil {
		await(ctx, w.answered, callTimeout)
	}
	mayHaveHeard := false
	for pause := tick; ctx.Err() == nil && !w.isDismissed(); pause = min(2*pause, maxCallbackPause) {
		taken, err := m.clients.Granted(ctx, w.from, &w.args)
		if err == nil {
			m.conclude(w, taken, mayHaveHeard)
			return
		}
		mayHaveHeard = mayHaveHeard || !errors.Is(err, ErrNotSent)
		if await(ctx, w.dismissed, pause); pause == maxCallbackPause && ctx.Err() == nil {
			m.warn("cannot tell a client that it has a lock; if it is gone, use `nfsq locks --free`", "client", w.from.Peer, "err", err)
		}
	}
}

func (w *waiter) isDismissed() bool {
	select {
	case <-w.dismissed:
		return true
	default:
		return false
	}
}

func (m *Manager) conclude(w *waiter, taken, mayHaveHeard bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case w.isDismissed():
	case taken:
		m.dismiss(w)
	case mayHaveHeard:
		// A host also refuses a grant that it took the first time, when only its answer was lost.
		m.dismiss(w)
		m.warn("a client refused a lock that it may have taken before, so it keeps it; see `nfsq locks`", "client", w.from.Peer)
	default:
		m.withdraw(w)
		m.settle(w.file)
	}
}

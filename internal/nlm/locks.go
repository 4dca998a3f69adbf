package nlm

import (
	"context"
	"iter"
	"net/netip"
	"slices"

	"nfsquared/xref"
)

// owner is a process of a host. As in Linux, Lock.Owner plays no part: clients
// do not all keep it the same from lock to unlock.
type owner struct {
	host *host
	// called is the address that the host knows the Manager by. Linux numbers its processes from 0 for each.
	called  netip.Addr
	process int32
}

func (h *host) ownerOf(r *Request) owner { return owner{h, r.From.Local, r.Process} }

// file is in the Manager only while something is held or wanted of it.
type file struct {
	ref     xref.Ref
	held    map[owner]spans
	shares  map[sharer]heldShare
	waiters []*waiter // in the order they came
}

// fileOf returns a file that the caller must settle if it changes it.
func (m *Manager) fileOf(ref xref.Ref) *file {
	if f := m.files[ref]; f != nil {
		return f
	}
	return &file{ref: ref}
}

// settle grants what has become free, and keeps the file for as long as it is needed.
func (m *Manager) settle(f *file) {
	m.wake(f)
	if m.queued[f] = struct{}{}; len(f.waiters) == 0 {
		delete(m.queued, f)
	}
	if m.files[f.ref] = f; len(f.held)+len(f.shares)+len(f.waiters) == 0 {
		delete(m.files, f.ref)
	}
}

// conflicts yields the other owners that are in the way, each with one of its spans.
func (f *file) conflicts(o owner, want span) iter.Seq2[owner, span] {
	return func(yield func(owner, span) bool) {
		for other, held := range f.held {
			if s, found := held.conflict(want); found && other != o && !yield(other, s) {
				return
			}
		}
	}
}

func (f *file) taken(o owner, want span) bool {
	for range f.conflicts(o, want) {
		return true
	}
	return false
}

func (m *Manager) hasRoom(h *host, locks int) bool {
	return locks <= 0 || m.used.locks+locks <= m.limits.Locks && h.locks+locks <= m.limits.HostLocks
}

func (m *Manager) count(h *host, locks int) {
	m.used.locks += locks
	h.locks += locks
	h.touch()
}

func (m *Manager) apply(f *file, o owner, e edit) {
	if f.held == nil {
		f.held = map[owner]spans{}
	}
	switch held := e.apply(f.held[o]); {
	case len(held) == 0:
		delete(f.held, o)
	case len(held) < cap(held)/4:
		f.held[o] = slices.Clone(held) // or the limits would not bound memory
	default:
		f.held[o] = held
	}
	m.count(o.host, e.growth())
}

// Request is a call about a range of a file.
type Request struct {
	From Route
	File xref.Ref
	LockArgs
	// Answered, if it is not nil, holds back word of a grant until it is closed.
	Answered <-chan struct{}
}

func (m *Manager) ownerOf(r *Request) owner { return m.findHost(r.From.Peer, r.Host).ownerOf(r) }

// Test returns Granted, or Denied and a lock that is in the way.
func (m *Manager) Test(ctx context.Context, r *Request) (Status, Holder) {
	want, ok := spanOf(&r.Lock, r.Exclusive)
	if !ok {
		return TooBig, Holder{}
	}
	ready := m.awaitLoaded(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if !ready || m.grace.on {
		return DeniedGracePeriod, Holder{}
	}
	for other, s := range m.fileOf(r.File).conflicts(m.ownerOf(r), want) {
		return Denied, Holder{s.exclusive, other.process, s.first, s.length()}
	}
	return Granted, Holder{}
}

// Lock takes a range, or queues for it. What the owner held of the range changes kind.
func (m *Manager) Lock(ctx context.Context, r *Request) Status {
	want, ok := spanOf(&r.Lock, r.Exclusive)
	if !ok {
		return TooBig
	}
	var told []*waiter
	status := m.acquire(ctx, acquisition{
		from: r.From, name: r.Host, state: r.State, reclaim: r.Reclaim,
		held: func(h *host) bool { return m.fileOf(r.File).held[h.ownerOf(r)].covers(want) },
		take: func(h *host) (status Status) {
			f, o := m.fileOf(r.File), h.ownerOf(r)
			defer m.settle(f)
			if status = m.lock(f, o, want, r); status == Granted {
				told = m.supersede(f, o, want)
			}
			return status
		},
	})
	silence(ctx, told)
	return status
}

func (m *Manager) lock(f *file, o owner, want span, r *Request) Status {
	block, taken := r.Block && !r.Reclaim, f.taken(o, want)
	queued := o.waiting(f, want)
	switch {
	case taken && !block:
		return Denied
	case block && queued != nil && !queued.granted:
		queued.note(r) // clients ask again now and then, in case a callback was lost
		return Blocked
	case taken, block && yields(f, o, want, f.waiters):
		return m.enqueue(f, o, want, r)
	}
	e := f.held[o].locking(want.takenIn(o.host.state))
	if !m.hasRoom(o.host, e.growth()) {
		return m.exhausted(r.From.Peer, "locks")
	}
	m.apply(f, o, e)
	if queued != nil && !queued.granted {
		m.dismiss(queued)
	}
	return Granted
}

// Unlock frees what the owner holds of a range. It works in the grace period too.
func (m *Manager) Unlock(ctx context.Context, r *Request) Status {
	return m.release(ctx, r, func(f *file, o owner, s span) (Status, []*waiter) {
		e := f.held[o].unlocking(s)
		if !m.hasRoom(o.host, e.growth()) {
			return m.exhausted(r.From.Peer, "locks"), nil
		}
		m.apply(f, o, e)
		return Granted, m.supersede(f, o, s)
	})
}

// Cancel ends a wait. Denied says that it is too late, and the owner has the lock.
func (m *Manager) Cancel(ctx context.Context, r *Request) Status {
	return m.release(ctx, r, func(f *file, o owner, want span) (Status, []*waiter) {
		switch w := o.waiting(f, want); {
		case w != nil:
			m.withdraw(w)
			return Granted, []*waiter{w}
		case f.held[o].covers(want):
			return Denied, nil
		}
		return Granted, nil
	})
}

// release runs a call that gives something up. It returns the waiters that it dismissed.
func (m *Manager) release(ctx context.Context, r *Request, do func(*file, owner, span) (Status, []*waiter)) Status {
	s, ok := spanOf(&r.Lock, r.Exclusive)
	if !ok {
		return TooBig
	}
	var dismissed []*waiter
	defer func() { silence(ctx, dismissed) }()
	m.mu.Lock()
	defer m.mu.Unlock()
	status, f, o := Granted, m.files[r.File], m.ownerOf(r)
	if f != nil && o.host != nil {
		status, dismissed = do(f, o, s)
		m.settle(f)
	}
	return status
}

// strip frees all that a host holds and waits for.
func (m *Manager) strip(h *host, why string) { m.stripBefore(h, 0, why) }

// stripBefore frees all that a host holds and waits for, but for what it asked for in its present state, if that is known.
func (m *Manager) stripBefore(h *host, present State, why string) {
	if h.idle() {
		return
	}
	stale := func(s State) bool { return present == 0 || s != present }
	had, changed := h.locks, map[*file]bool{}
	for _, w := range slices.Clone(h.waiters) {
		if stale(w.state) {
			m.dismiss(w)
			w.abort()
			changed[w.file] = true
		}
	}
	for _, f := range m.files {
		for o, held := range f.held {
			if o.host != h {
				continue
			}
			if kept := slices.DeleteFunc(slices.Clone(held), func(s span) bool { return stale(s.state) }); len(kept) < len(held) {
				m.apply(f, o, edit{to: len(held), with: kept})
				changed[f] = true
			}
		}
		for s, held := range f.shares {
			if s.host == h && stale(held.state) {
				m.unshare(f, s)
				changed[f] = true
			}
		}
	}
	if len(changed) > 0 {
		m.log.Info("freed a client's locks", "client", h.address, "locks", had-h.locks, "why", why)
	}
	for f := range changed {
		m.settle(f)
	}
}

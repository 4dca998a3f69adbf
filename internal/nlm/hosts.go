package nlm

import (
	"context"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// idleHostAge spares the Store a write for every lock of a host that comes and goes.
	idleHostAge = time.Minute

	maxHostName = 255
	maxCalled   = 8 // addresses that one host may know the Manager by
)

// host is a client machine: an address, and the name that it gives itself.
type host struct {
	address netip.Addr
	name    string
	called  []netip.Addr
	version uint64 // of the first Record that has all of called

	state    State // as in its last lock call
	notified State // as in its last notice

	locks      int
	waiters    []*waiter
	active     time.Time
	mayReclaim bool
}

func (h *host) idle() bool { return h.locks == 0 && len(h.waiters) == 0 }

func (h *host) touch() { h.active = time.Now() }

func (m *Manager) allHosts() iter.Seq[*host] {
	return slices.Values(slices.Concat(slices.Collect(maps.Values(m.hosts))...))
}

// findHost may return nil, which owns nothing.
func (m *Manager) findHost(address netip.Addr, name string) *host {
	for _, h := range m.hosts[address] {
		if h.name == name {
			return h
		}
	}
	return nil
}

func (m *Manager) addHost(h *host) {
	m.hosts[h.address] = append(m.hosts[h.address], h)
	m.used.hosts++
}

func (m *Manager) forget(h *host) {
	rest := slices.DeleteFunc(m.hosts[h.address], func(other *host) bool { return other == h })
	if m.hosts[h.address] = rest; len(rest) == 0 {
		delete(m.hosts, h.address)
	}
	m.used.hosts--
	m.version++
}

func (m *Manager) forgetIdle(age time.Duration) {
	for h := range m.allHosts() {
		if h.idle() && !h.mayReclaim && time.Since(h.active) >= age {
			m.forget(h)
		}
	}
}

// enrol returns the caller's host, which may not be durable yet, or nil past a limit.
func (m *Manager) enrol(from Route, name string) *host {
	h := m.findHost(from.Peer, name)
	if h == nil {
		if m.used.hosts >= m.limits.Hosts || len(m.hosts[from.Peer]) >= m.limits.AddressHosts || len(name) > maxHostName {
			return nil
		}
		h = &host{address: from.Peer, name: name}
		m.addHost(h)
	}
	if !slices.Contains(h.called, from.Local) {
		if len(h.called) == maxCalled {
			return nil
		}
		m.version++
		h.called, h.version = append(h.called, from.Local), m.version
	}
	h.touch()
	return h
}

// acquisition is a call that takes something.
type acquisition struct {
	from    Route
	name    string
	state   State
	reclaim bool
	held    func(*host) bool // whether the host has it already
	take    func(*host) Status
}

// acquire runs take under the mutex, if the grace period allows it and once the host is durable.
func (m *Manager) acquire(ctx context.Context, a acquisition) Status {
	for ready := m.awaitLoaded(ctx); ready; ready = m.save(ctx) == nil {
		if status, done := m.tryAcquire(a); done {
			return status
		}
	}
	return DeniedGracePeriod
}

func (m *Manager) tryAcquire(a acquisition) (_ Status, done bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case !a.reclaim && m.grace.on:
		return DeniedGracePeriod, true
	case !a.reclaim:
	case a.held(m.findHost(a.from.Peer, a.name)):
		return Granted, true // after a reboot of our machine, its own monitor notifies hosts too
	case !m.admitReclaim(a.from.Peer):
		m.warn("a client came too late to reclaim a lock, and has lost it; consider a longer --grace", "client", a.from.Peer)
		return Denied, true
	}
	h := m.enrol(a.from, a.name)
	if h == nil {
		return m.exhausted(a.from.Peer, "clients, or names of one client"), true
	}
	if m.heed(h, a.state); h.version > m.saved {
		return 0, false
	}
	return a.take(h), true
}

// save returns nil once every change made so far is durable. Callers that wait share the next write.
func (m *Manager) save(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeWait)
	defer cancel()
	select {
	case m.saving <- struct{}{}:
		defer func() { <-m.saving }()
	case <-ctx.Done():
		return ctx.Err()
	}
	record, version := m.unsaved()
	if record == nil {
		return nil
	}
	if err := m.store.Save(ctx, *record); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.saved = version
	return nil
}

// unsaved returns nil if the Store is up to date.
func (m *Manager) unsaved() (*Record, uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.saved == m.version {
		return nil, 0
	}
	record := &Record{State: m.state}
	for h := range m.allHosts() {
		record.Hosts = append(record.Hosts, HostRecord{h.address, []byte(h.name), h.state, slices.Clone(h.called)})
	}
	return record, m.version
}

// heed notes a host's state number. A new one does not prove a reboot: Linux takes it from rpc.statd whenever
// it first locks at some server, so a restart of that daemon alone can change it. Only a notice frees locks.
func (m *Manager) heed(h *host, state State) {
	if state == 0 || state == h.state {
		return
	}
	if h.state != 0 && !h.idle() {
		m.warn("a client with locks has a new state number; they stay unless it says that it has rebooted, or `nfsq locks --free` is run", "client", h.address)
	}
	h.state = state
	m.version++
}

// meant returns the hosts at an address that go by a name. If none does, all
// are meant: a monitor need not use the name that its lock manager does.
func (m *Manager) meant(address netip.Addr, name string) []*host {
	all := m.hosts[address]
	short, _, _ := strings.Cut(name, ".")
	named := slices.DeleteFunc(slices.Clone(all), func(h *host) bool {
		own, _, _ := strings.Cut(h.name, ".")
		return !strings.EqualFold(own, short)
	})
	if len(named) == 0 {
		return all
	}
	return named
}

// Rebooted frees the locks that the host at an address took before its state became the notice's.
func (m *Manager) Rebooted(ctx context.Context, address netip.Addr, n Notice) bool {
	return m.each(ctx, address, n.Host, func(h *host) {
		if n.State != 0 && n.State == h.notified {
			return
		}
		m.stripBefore(h, n.State, "it has restarted")
		if h.notified = n.State; n.State == 0 || n.State != h.state {
			// Its next lock call may have another number than the notice: the two come from different daemons.
			h.state, h.mayReclaim = 0, false
		}
	})
}

// FreeAll frees all that the host at an address holds, at its own request.
func (m *Manager) FreeAll(ctx context.Context, address netip.Addr, name string) bool {
	return m.each(ctx, address, name, func(h *host) {
		m.strip(h, "it asked for that")
		h.mayReclaim = false
	})
}

// each returns false if the hosts are not known yet.
func (m *Manager) each(ctx context.Context, address netip.Addr, name string, do func(*host)) bool {
	if !m.awaitLoaded(ctx) {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, h := range m.meant(address, name) {
		do(h)
	}
	return true
}

func (m *Manager) addresses() []netip.Addr {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.hosts))
}

package nlm

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"nfsquared/internal/sleep"
)

const (
	// A host reclaims its locks one at a time. While it does, the grace period
	// stays open for reclaimPause more, up to maxStretch times its length.
	reclaimPause = 3 * time.Second
	maxStretch   = 4

	maxNotifyPause = 4 * time.Second
)

// stateEpoch is the time from which state numbers count seconds.
var stateEpoch = time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC)

// grace is the time after a restart in which only reclaims are granted.
type grace struct {
	length       time.Duration
	on           bool
	ends, atMost time.Time // zero until hosts are notified
	stop         context.CancelFunc
}

// nextState returns an odd number above the last. Hosts ignore the number that
// they heard last from an address, so it follows the clock: that keeps it apart
// from those of another pool, and of a monitor on the same machine.
func nextState(last State) State {
	return max(last+1, State(time.Since(stateEpoch)/time.Second), 1) | 1
}

func (m *Manager) load(ctx context.Context) error {
	record, err := m.store.Load(ctx)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = nextState(record.State)
	for _, r := range record.Hosts {
		m.addHost(&host{address: r.Address, name: string(r.Name), state: r.State, called: r.Called, mayReclaim: true})
	}
	if m.grace.on = len(record.Hosts) > 0; m.grace.on {
		m.version++
	}
	close(m.loaded)
	return nil
}

// State returns the Manager's state number, or 0 if it is not known yet.
func (m *Manager) State(ctx context.Context) State {
	if !m.awaitLoaded(ctx) {
		return 0
	}
	return m.state // which never changes again
}

// beginGrace notifies the hosts, if there are any. It returns false if the Manager closes first.
func (m *Manager) beginGrace() bool {
	if !m.insist("cannot store the locks' state number, so clients are not yet asked to reclaim", m.save) {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	g := &m.grace
	if !g.on {
		return true
	}
	g.ends, g.atMost = time.Now().Add(g.length), time.Now().Add(maxStretch*g.length)
	var notifying context.Context
	notifying, g.stop = context.WithCancel(m.life)
	routes := map[Route]bool{}
	for h := range m.allHosts() {
		for _, local := range h.called {
			routes[Route{Peer: h.address, Local: local}] = true
		}
	}
	for to := range routes {
		m.running.Go(func() { m.notify(notifying, to) })
	}
	m.log.Info("new locks wait while clients reclaim theirs", "clients", m.used.hosts, "grace", g.length)
	return true
}

// notify tries both transports in turn, for as long as the host could still reclaim.
func (m *Manager) notify(ctx context.Context, to Route) {
	for pause := tick; ; pause = min(2*pause, maxNotifyPause) {
		to.UDP = !to.UDP
		err := m.clients.Notify(ctx, to, m.state)
		if err == nil {
			return
		}
		if sleep.For(ctx, pause) != nil {
			if m.life.Err() == nil {
				m.warn("could not tell a client to reclaim its locks; is its rpc.statd running and reachable?", "client", to.Peer, "err", err)
			}
			return
		}
	}
}

// admitReclaim goes by the address, since a host's name may have changed since it locked.
func (m *Manager) admitReclaim(peer netip.Addr) bool {
	if !slices.ContainsFunc(m.hosts[peer], func(h *host) bool { return h.mayReclaim }) {
		return false
	}
	g := &m.grace
	if next := time.Now().Add(min(reclaimPause, g.length)); next.After(g.ends) && next.Before(g.atMost) {
		g.ends = next
	}
	return true
}

// closeReclaims reports whether the grace period is due to end, and if so forgets those who did not come.
func (m *Manager) closeReclaims() bool {
	if !m.grace.on {
		return false
	}
	for h := range m.allHosts() {
		if h.mayReclaim && time.Now().Before(m.grace.ends) {
			return false
		}
	}
	for h := range m.allHosts() {
		h.mayReclaim = false
	}
	m.forgetIdle(0)
	return true
}

func (m *Manager) endGrace() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.grace.on = false
	m.grace.stop()
	m.log.Info("the grace period for locks is over", "reclaimed", m.used.locks)
}

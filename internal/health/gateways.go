package health

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/cluster"
	"nfsquared/internal/peer"
	"nfsquared/xref"
)

func init() {
	register("etcd-away", Critical, etcdAway)
	register("no-leader", Critical, noLeader)
	register("gateway-silent", Critical, gatewaySilent)
	register("gateway-gone", Degraded, gatewayGone)
	register("gateway-blind", Degraded, gatewayBlind)
	register("gateways-differ", Degraded, gatewaysDiffer)
}

var warningsAt = peer.Define[peer.None, []Warning]("warnings", peer.Once)

const (
	peerWait = time.Second
	// A gateway that has not answered for silentAfter is silent, and its last list is dropped.
	silentAfter = 3 * time.Second
	// One that has crashed is missed for missedFor, unless another takes its place.
	missedFor = 10 * time.Minute
)

// peers is what the other gateways of a cluster last said.
type peers struct {
	unled atomic.Pointer[time.Time] // when the leader last failed to give its status

	mu     sync.Mutex         // guards the fields below
	heard  map[string]hearing // by peer address
	missed map[string]absence
}

type hearing struct {
	warnings []Warning
	answered bool      // ever
	asked    time.Time // of the last attempt to end
	failing  time.Time // since when no attempt has succeeded
	leaving  bool
	size     int // of the cluster when it last answered
}

func (h hearing) silent() bool { return !h.failing.IsZero() && time.Since(h.failing) >= silentAfter }

// wentUnwillingly is for a gateway that is no longer listed. One that stops in good order may be gone between two
// attempts, whereas one that crashes or loses etcd stays listed for the rest of its lease.
func (h hearing) wentUnwillingly() bool {
	return h.answered && !h.leaving && (!h.failing.IsZero() && h.asked.After(h.failing) ||
		slices.ContainsFunc(h.warnings, func(w Warning) bool { return w.Kind == "etcd-away" }))
}

type absence struct {
	since time.Time
	size  int // of the cluster with it
}

func (m *Monitor) servePeers() {
	m.peers.heard, m.peers.missed = map[string]hearing{}, map[string]absence{}
	warningsAt.Serve(m.opts.Node.At(cluster.Gateway{}), func(context.Context, xref.CatalogID, peer.None) ([]Warning, error) {
		return m.own(), nil
	})
}

// gateways is empty for a lone gateway.
func (m *Monitor) gateways() []cluster.Gateway {
	if m.opts.Node == nil {
		return nil
	}
	return m.opts.Node.Gateways()
}

// Refresh asks the other gateways for their lists. It takes a second at most.
func (m *Monitor) Refresh(ctx context.Context) {
	gateways, asked := m.gateways(), time.Now()
	waiting, cancel := context.WithTimeout(ctx, peerWait)
	defer cancel()
	var asking sync.WaitGroup
	for _, g := range gateways {
		if g.Self {
			continue
		}
		asking.Go(func() {
			if warnings, err := warningsAt.Call(waiting, m.opts.Node.At(g), cluster.First, peer.None{}); ctx.Err() == nil {
				m.peers.hear(g, sizeOf(gateways), asked, warnings, err)
			}
		})
	}
	asking.Wait()
	m.peers.keepOnly(m.gateways())
}

// sizeOf counts the addresses that serve clients. A gateway that is restarted after a crash is listed twice for a while.
func sizeOf(gateways []cluster.Gateway) int {
	places := map[[2]string]bool{}
	for _, g := range gateways {
		host, _, _ := net.SplitHostPort(g.Peer) // without a host, the NFS address alone tells them apart
		places[[2]string{host, g.NFS}] = true
	}
	return len(places)
}

func (p *peers) hear(g cluster.Gateway, size int, asked time.Time, warnings []Warning, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := p.heard[g.Peer]
	switch {
	case asked.Before(h.asked):
		return
	case err == nil:
		h = hearing{warnings: warnings, answered: true, size: size}
	case h.failing.IsZero():
		h.failing = asked
	}
	h.asked, h.leaving = asked, g.Leaving
	p.heard[g.Peer] = h
}

// keepOnly forgets the gateways that have left.
func (p *peers) keepOnly(gateways []cluster.Gateway) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for address, h := range p.heard {
		if slices.ContainsFunc(gateways, func(g cluster.Gateway) bool { return g.Peer == address }) {
			continue
		}
		if delete(p.heard, address); h.wentUnwillingly() {
			p.missed[address] = absence{h.asked, h.size}
		}
	}
	maps.DeleteFunc(p.missed, func(_ string, a absence) bool { return sizeOf(gateways) >= a.size || time.Since(a.since) > missedFor })
}

func (p *peers) snapshot() (map[string]hearing, map[string]absence) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.heard), maps.Clone(p.missed)
}

// merge adds the other gateways' warnings to this one's. Every gateway comes to the same list.
func (m *Monitor) merge(own []Warning) []Warning {
	gateways := m.gateways()
	if !slices.ContainsFunc(gateways, func(g cluster.Gateway) bool { return g.Self }) {
		return own
	}
	heard, _ := m.peers.snapshot()
	all, lists := []Warning{}, 0
	for _, g := range gateways {
		list := own
		if h := heard[g.Peer]; !g.Self && (!h.answered || h.silent() || g.Leaving) {
			continue
		} else if !g.Self {
			list = h.warnings
		}
		lists++
		for _, w := range list {
			i := slices.IndexFunc(all, func(other Warning) bool { return other.key() == w.key() })
			if i < 0 {
				i, all = len(all), append(all, w)
			} else if len(w.Problem) > len(all[i].Problem) { // as the owner's, which knows the cause
				all[i].Problem, all[i].Cure, all[i].Command = w.Problem, w.Cure, w.Command
			}
			all[i].Gateways = append(all[i].Gateways, g.Peer)
		}
	}
	for i := range all {
		if len(all[i].Gateways) == lists || slices.Contains(ofThePool, all[i].Kind) {
			all[i].Gateways = nil
		}
	}
	return all
}

// ofThePool are the kinds that only the leader raises, though they are not about it.
var ofThePool = []Kind{"damage", "drain-stopped", "lost-files", "short-copies", "unconverted", "uncovered"}

func etcdAway(l *look) {
	if l.outOfTouch() {
		l.warn("", "a gateway is out of touch with etcd, and has no leader; its clients wait, and its figures are only what it last knew",
			"bring etcd back, or mend the way to it; `nfsq serve --etcd ENDPOINTS` names other endpoints")
	}
}

func noLeader(l *look) {
	node, unled := l.opts.Node, l.peers.unled.Load()
	if node == nil || l.outOfTouch() {
		return
	}
	// When a leader leaves in good order, the next takes over at once.
	if !node.Led() && l.lastsFor("no leader", lookInterval) || unled != nil && l.now.Sub(*unled) < lookInterval {
		l.warn("", "no leader answers, so clients wait at the pool's root, and the figures are only what this gateway last knew",
			"read the gateways' logs; `nfsq serve --etcd ENDPOINTS` starts one on a host that reaches the root's partitions")
	}
}

// Unled is Warnings for a gateway that has just had no answer from a leader, and so need not wait to see whether that lasts.
func (m *Monitor) Unled() []Warning {
	m.peers.unled.Store(new(time.Now()))
	return m.Warnings()
}

func gatewaySilent(l *look) {
	heard, _ := l.peers.snapshot()
	for _, g := range l.gateways() {
		if heard[g.Peer].silent() && !g.Leaving && !l.outOfTouch() {
			l.warn(g.Peer, fmt.Sprintf("the gateway at %s does not answer, so what needs its catalogs %v waits", g.Peer, g.Catalogs),
				"stop it, or let the others reach it; `nfsq serve --peer-advertise HOST:PORT` gives them another address for it")
		}
	}
}

func gatewayGone(l *look) {
	_, missed := l.peers.snapshot()
	for _, address := range slices.Sorted(maps.Keys(missed)) {
		l.warn(address, fmt.Sprintf("the gateway at %s has crashed or lost etcd; the others serve its catalogs, but clients of its own address wait", address),
			"read its log, and start it again with `nfsq serve`")
	}
}

func gatewayBlind(l *look) {
	for _, g := range l.gateways() {
		// A catalog that is out of everybody's reach is no fault of a gateway's.
		if blind := slices.DeleteFunc(slices.Clone(g.Blind), l.isStranded); len(blind) > 0 && l.lastsFor(g.Peer, silentAfter) {
			l.warn(g.Peer, fmt.Sprintf("the gateway at %s cannot reach the partitions of catalogs %v", g.Peer, blind),
				"`nfsq doctor URL` on its host says what is in the way")
		}
	}
}

func gatewaysDiffer(l *look) {
	all := l.gateways()
	for _, g := range all {
		if g.Settings != all[0].Settings {
			l.warn(g.Peer, fmt.Sprintf("the gateways at %s and %s differ in --allow or --manage-gids, so what a client may do depends on who owns a file", all[0].Peer, g.Peer),
				"give them the same, as with `nfsq serve --allow RULE`")
		}
	}
}

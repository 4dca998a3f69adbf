package oncrpc

import (
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// traffic is what has passed over one connection.
type traffic struct{ calls, received, sent atomic.Uint64 }

// ReplyLen returns the length in bytes of the results so far.
func (c *Call) ReplyLen() int { return c.resultSize() }

// Visitor is one address's open connections, and what has passed over them.
type Visitor struct {
	Address               netip.Addr
	Connections           int
	Calls, Received, Sent uint64
	Idle                  time.Duration
}

// Visitors returns, in no order, those that are connected and have made a call.
func (s *Server) Visitors() []Visitor {
	visitors := map[netip.Addr]Visitor{}
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		calls := c.traffic.calls.Load()
		if calls == 0 { // a load balancer's probe, or its PROXY header is still to come
			continue
		}
		address, idle := c.route.Peer.Addr(), c.idle.elapsed()
		sum, seen := visitors[address]
		if seen {
			idle = min(idle, sum.Idle)
		}
		visitors[address] = Visitor{
			Address: address, Connections: sum.Connections + 1, Idle: idle,
			Calls: sum.Calls + calls, Received: sum.Received + c.traffic.received.Load(), Sent: sum.Sent + c.traffic.sent.Load(),
		}
	}
	return slices.Collect(maps.Values(visitors))
}

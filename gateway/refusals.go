package gateway

import (
	"log/slog"
	"net/netip"
	"sync"
	"time"
)

// A refusal is logged once in a window. A client, a network and all together each have a share of
// the window's lines, so that the log stays small and a noisy client or network hides no other.
const (
	refusalWindow = time.Minute

	linesPerClient    = 8
	clientsPerNetwork = 32
	clientsInAll      = 1024
)

// objection is the part of a rule that a call did not meet.
type objection uint8

const (
	toPeer objection = iota
	toTransport
	toChange
)

type refusedCall struct {
	client netip.Addr
	export *export // a new one comes with new rules
	objection
}

// refusalLog is safe for concurrent use.
type refusalLog struct {
	log *slog.Logger

	mu       sync.Mutex // guards the fields below
	began    time.Time
	logged   map[refusedCall]bool
	lines    map[netip.Addr]int
	clients  map[netip.Prefix]int
	overflow bool
}

// networkOf returns what one host can easily have all the addresses of.
func networkOf(client netip.Addr) netip.Prefix {
	bits := 64
	if client.Is4() {
		bits = 24
	}
	network, _ := client.Prefix(bits) // both lengths are valid
	return network
}

// due reports whether a refusal is to be logged, and counts it if so.
func (l *refusalLog) due(r refusedCall) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now := time.Now(); l.logged == nil || now.Sub(l.began) >= refusalWindow {
		l.began, l.overflow = now, false
		l.logged, l.lines, l.clients = map[refusedCall]bool{}, map[netip.Addr]int{}, map[netip.Prefix]int{}
	}
	r.client = r.client.Unmap()
	lines, network := l.lines[r.client], networkOf(r.client)
	switch {
	case l.logged[r] || lines == linesPerClient:
		return false
	case lines > 0:
	case l.clients[network] == clientsPerNetwork || len(l.lines) == clientsInAll:
		if !l.overflow {
			l.log.Warn("too many clients are refused to log them all this minute", "network", network)
		}
		l.overflow = true
		return false
	default:
		l.clients[network]++
	}
	l.logged[r], l.lines[r.client] = true, lines+1
	return true
}

func (l *refusalLog) write(e *export, why error) {
	from := "nfsq serve --allow"
	if e.ownRules {
		from = "nfsq volume set"
	}
	l.log.Warn("refused a client", "export", "/"+e.name, "err", why, "rules_from", from)
}

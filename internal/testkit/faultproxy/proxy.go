// Package faultproxy injects faults between an NFSv3 client and a server that
// offers NFS and MOUNT on one TCP port.
//
// It works on whole RPC records. Each client connection has a connection of its
// own to the server, which stays open until the server has answered, so the
// proxy knows which calls are inside the server even after the client is gone.
// Once a connection is cut, none of its calls starts.
package faultproxy

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
)

// Proxy is a running proxy on loopback. It is safe for concurrent use.
type Proxy struct {
	listener *net.TCPListener
	running  sync.WaitGroup
	paths    pathBook

	hookTurn sync.Mutex // guards calls, and makes hooks run one at a time; taken before mu
	calls    int

	mu       sync.Mutex // guards the fields below, and the state of every relay
	changed  sync.Cond  // signalled when frozen or inside changes, or a relay is cut
	target   string
	hook     Hook
	changes  uint64
	relays   map[*relay]struct{}
	accepted int
	inside   int // calls that the server has been sent and has not answered
	frozen   bool
	refusing bool
	closed   bool
}

// New starts a proxy to the server at target, a host:port. It is closed when
// the test ends.
func New(t testing.TB, target string) *Proxy {
	t.Helper()
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatalf("start the fault proxy: %v", err)
	}
	p := &Proxy{listener: l, target: target, relays: map[*relay]struct{}{}}
	p.changed.L = &p.mu
	p.running.Go(p.accept)
	t.Cleanup(p.Close)
	return p
}

// Addr returns where the proxy listens.
func (p *Proxy) Addr() netip.AddrPort { return p.listener.Addr().(*net.TCPAddr).AddrPort() }

// URL returns the URL of the server's export "/" through the proxy.
func (p *Proxy) URL() string {
	return fmt.Sprintf("nfs://127.0.0.1/?nfsport=%d&mountport=%[1]d", p.Addr().Port())
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.AcceptTCP()
		if err != nil {
			return
		}
		_ = client.SetLinger(0) // a cut is a reset, which leaves no port in TIME_WAIT
		p.update(func() {
			p.accepted++
			if p.refusing || p.closed {
				_ = client.Close()
				return
			}
			r := newRelay(p, client, p.target)
			p.relays[r] = struct{}{}
			p.running.Go(r.run)
		})
	}
}

// update changes the state, and wakes whoever waits on it.
func (p *Proxy) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	p.changed.Broadcast()
}

// cutAll cuts every client connection. The caller holds mu.
func (p *Proxy) cutAll() {
	for r := range p.relays {
		r.cutLocked()
	}
}

// Close stops the proxy and waits for its goroutines, so no Hook or Action may
// call it. It may be called again.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.update(func() {
		p.closed = true
		p.cutAll()
		for r := range p.relays {
			r.hangUp()
		}
	})
	p.running.Wait()
}

// SetHook makes hook decide the fate of each call from now on; nil passes all.
func (p *Proxy) SetHook(hook Hook) { p.steer(func() { p.hook = hook }) }

// SetTarget cuts all connections, and sends new ones to another host:port.
func (p *Proxy) SetTarget(target string) {
	p.steer(func() {
		p.target = target
		p.cutAll()
	})
}

// DropConnections cuts all connections.
func (p *Proxy) DropConnections() { p.steer(p.cutAll) }

// Refuse(true) makes the server look dead: all connections are cut, and new
// ones are reset at once, until Refuse(false).
func (p *Proxy) Refuse(refuse bool) {
	p.steer(func() {
		if p.refusing = refuse; refuse {
			p.cutAll()
		}
	})
}

// Freeze makes the server look hung: connections are accepted and hooks run,
// but calls and replies are held until Thaw.
func (p *Proxy) Freeze() { p.steer(func() { p.frozen = true }) }

// Thaw undoes Freeze.
func (p *Proxy) Thaw() { p.steer(func() { p.frozen = false }) }

// steer is update for what a test does.
func (p *Proxy) steer(change func()) { p.update(func() { p.changes++; change() }) }

// Changes counts the times that a test has set or lifted a fault.
func (p *Proxy) Changes() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changes
}

// Accepted returns how many connections have been made, refused ones included.
func (p *Proxy) Accepted() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.accepted
}

// Idle reports whether no call is inside the server.
func (p *Proxy) Idle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.inside == 0
}

// Drain waits until no call is inside the server. After Freeze or Refuse, it
// stays that way. An Action's Before and After may call it.
func (p *Proxy) Drain() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.inside > 0 {
		p.changed.Wait()
	}
}

// decide numbers a call, and asks the hook about it.
func (p *Proxy) decide(c *Call) Action {
	p.hookTurn.Lock()
	defer p.hookTurn.Unlock()
	p.calls++
	c.Seq, c.Path = p.calls, p.paths.of(c)
	p.mu.Lock()
	hook := p.hook
	p.mu.Unlock()
	if hook == nil {
		return Action{}
	}
	return hook(c)
}

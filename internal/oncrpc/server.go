package oncrpc

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/sockets"
)

const (
	acceptRetryDelay = 50 * time.Millisecond
	maxSweepPeriod   = 250 * time.Millisecond

	// closeWait bounds how long Close waits for handlers that ignore their context.
	closeWait = 5 * time.Second
)

// ServerOptions configure a Server. The zero value works.
type ServerOptions struct {
	Limits Limits
	Admit  func(peer netip.AddrPort) bool // asked once per connection or datagram; nil admits all
	Log    *slog.Logger                   // default slog.Default()

	// TLS, if set, is offered to clients. With ClientCAs, they may show a certificate.
	TLS *tls.Config

	// Proxies are the peers whose connections begin with a PROXY header, which names the client.
	Proxies []netip.Prefix

	// Shortcut lets a Client in this process skip the socket once it is admitted. Its calls
	// are then outside Limits, and end only when their handlers do.
	Shortcut bool
}

// Server answers calls to a set of programs, on any number of listeners.
type Server struct {
	limits   Limits
	admit    func(netip.AddrPort) bool
	tls      *tls.Config
	shortcut bool
	proxies  []netip.Prefix
	log      *slog.Logger
	warnings *rate.Limiter // so that clients cannot flood the log

	ctx    context.Context // of handlers; ends at Close
	cancel context.CancelFunc

	dispatcher dispatcher
	budget     budget
	workers    workerPool
	clock      clock
	sweeper    sync.Once
	sockets    sockets.Group

	mu        sync.Mutex // guards the fields below
	listeners map[net.Listener]struct{}
	conns     map[*serverConn]struct{} // open, or with calls still running
	udp       map[*udpSocket]struct{}
	stopping  bool
	drained   chan struct{} // closed once stopping and empty
}

// NewServer returns a server of the given programs.
func NewServer(options ServerOptions, programs ...Program) *Server {
	s := &Server{
		limits:    options.Limits.withDefaults(),
		admit:     options.Admit,
		shortcut:  options.Shortcut,
		proxies:   options.Proxies,
		tls:       forRPC(options.TLS),
		log:       cmp.Or(options.Log, slog.Default()),
		warnings:  rate.NewLimiter(rate.Every(10*time.Second), 10),
		listeners: make(map[net.Listener]struct{}),
		conns:     make(map[*serverConn]struct{}),
		udp:       make(map[*udpSocket]struct{}),
		drained:   make(chan struct{}),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.dispatcher = dispatcher{
		programs:  slices.Clone(programs),
		cache:     newReplyCache(&s.limits, &s.clock),
		bulk:      newReplyCache(&s.limits, &s.clock),
		offersTLS: s.tls != nil,
		maxReply:  s.limits.RecordSize,
		log:       s.log,
	}
	s.budget.perAccount = usage{s.limits.ConnectionCalls, s.limits.ConnectionBytes}
	s.budget.total = usage{s.limits.TotalCalls, s.limits.TotalBytes}
	return s
}

// Serve accepts connections from l, and closes l when it returns. It returns
// nil after Shutdown or Close.
func (s *Server) Serve(l net.Listener) error {
	defer s.removeListener(l)
	if !s.addListener(l) {
		return nil
	}
	s.sweeper.Do(func() { go s.sweepUntilClosed() })
	for {
		socket, err := l.Accept()
		switch {
		case err == nil:
			s.open(socket)
		case s.isStopping():
			return nil
		case isShortage(err):
			s.warn("cannot accept a connection; raise the limit on open files or free memory", "error", err)
			s.mu.Lock()
			s.reclaimIdle()
			s.mu.Unlock()
			time.Sleep(acceptRetryDelay)
		default:
			return fmt.Errorf("accept RPC connections: %w", err)
		}
	}
}

func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) ||
		errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}

// Shutdown stops reading calls, lets those in flight finish, sends their
// replies, and closes the server. If ctx ends first, it closes the server then
// and returns the context's error.
func (s *Server) Shutdown(ctx context.Context) error {
	defer s.Close()
	s.stop(endpoint.stopReading)
	select {
	case <-s.drained:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close drops every connection, ends the handlers' context, and waits up to
// five seconds for them to return.
func (s *Server) Close() {
	// Connections go first, so that no client hears of a cancelled handler's failure.
	s.stop(endpoint.close)
	s.cancel()
	s.workers.close()
	select {
	case <-s.drained:
	case <-time.After(closeWait):
		s.log.Warn("RPC server closed with calls still running")
	}
}

// endpoint is a connection or a UDP socket.
type endpoint interface {
	stopReading()
	close()
}

// empty reports whether no endpoint is left. The caller holds s.mu.
func (s *Server) empty() bool { return len(s.conns)+len(s.udp) == 0 }

func (s *Server) stop(end func(endpoint)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopping && s.empty() {
		close(s.drained)
	}
	s.stopping = true
	for l := range s.listeners {
		_ = l.Close() // it may be closed already
	}
	for c := range s.conns {
		end(c)
	}
	for u := range s.udp {
		end(u)
	}
}

func (s *Server) isStopping() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopping
}

func (s *Server) addListener(l net.Listener) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners[l] = struct{}{}
	return !s.stopping
}

func (s *Server) removeListener(l net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.listeners, l)
	_ = l.Close() // it may be closed already
}

func (s *Server) admits(route Route) bool { return s.admit == nil || s.admit(route.Peer) }

func (s *Server) open(socket net.Conn) {
	route := Route{Peer: addrPortOf(socket.RemoteAddr()), Local: addrPortOf(socket.LocalAddr())}
	if !s.admits(route) || !s.start(socket, route) {
		_ = socket.Close() // nothing was written
	}
}

func (s *Server) start(socket net.Conn, route Route) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping {
		return false
	}
	if len(s.conns) >= s.limits.Connections && !s.reclaimIdle() {
		s.warn("refused a connection: too many are open", "peer", route.Peer, "limit", s.limits.Connections)
		return false
	}
	c := newServerConn(s, socket, route)
	s.sockets.Add(c)
	if s.conns[c] = struct{}{}; s.shortcut {
		shortcuts.Store(c.ends(), c)
	}
	go c.run()
	return true
}

func (s *Server) forget(c *serverConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.sockets.Remove(c)
	if s.stopping && s.empty() {
		close(s.drained)
	}
}

// reclaimIdle closes the connection that has been idle longest, if that is
// long enough. The caller holds s.mu.
func (s *Server) reclaimIdle() bool {
	var idlest *serverConn
	longest := s.limits.IdleGrace
	for c := range s.conns {
		if idle := c.idle.elapsed(); idle > longest && !c.stopped() && s.budget.heldBy(&c.account).calls == 0 {
			idlest, longest = c, idle
		}
	}
	if idlest != nil {
		idlest.close()
	}
	return idlest != nil
}

func (s *Server) sweepUntilClosed() {
	period := min(max(s.limits.StallGrace/4, time.Millisecond), maxSweepPeriod)
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
			s.clock.advance(period)
			s.dispatcher.cache.expire()
			s.dispatcher.bulk.expire()
			s.evictStalled()
		}
	}
}

func (s *Server) evictStalled() {
	exhausted := s.budget.exhausted()
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		stalled := max(c.readStall.elapsed(), c.sender.stall.elapsed())
		if stalled > s.limits.StallTimeout ||
			stalled > s.limits.StallGrace && exhausted && s.budget.heldBy(&c.account).borrowed() != (usage{}) {
			s.warn("closed a connection that stopped sending its call or reading its replies", "peer", c.route.Peer)
			c.close()
		}
	}
}

func (s *Server) warn(message string, details ...any) {
	if s.warnings.Allow() {
		s.log.Warn(message, details...)
	}
}

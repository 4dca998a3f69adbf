package backend

import (
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

type laneID uint8

const (
	mainLane  laneID = iota
	probeLane        // also mounts and verifies
	laneCount
)

const (
	normalConns = 2
	serialConns = 4 // for a server that runs one call at a time on each

	mainSlots  = 256
	probeSlots = 16

	ticksPerHang = 4
)

// link is a set of connections to one server, which live and die together.
type link struct {
	addr   Address
	port   uint16
	cred   oncrpc.Credentials
	tls    *tls.Config     // nil for plain connections; fixed once there is one
	ctx    context.Context // ends with the link
	end    context.CancelCauseFunc
	lanes  [laneCount]lane
	onLost func() // called when a connection breaks, even an idle one
	// tick is the watchdog's clock. Calls have deadlines in ticks, not timers.
	tick atomic.Int64

	ordinaryPort bool // see Options
	readBuffer   int  // of each connection; 0 is the default

	mu  sync.Mutex // guards all
	all []*conn
}

// lane is a group of connections with a bound on the calls under way.
type lane struct {
	conns []*conn // fixed before the link's first session opens
	slots []slot
	free  chan *slot
}

// slot is the right to have one call under way.
type slot struct {
	deadline atomic.Int64 // in ticks; 0 when free
}

func newLink(t *target, port uint16, cred oncrpc.Credentials) *link {
	l := &link{addr: t.addr, port: port, cred: cred}
	l.ctx, l.end = context.WithCancelCause(t.ctx)
	for id, n := range [laneCount]int{mainLane: mainSlots, probeLane: probeSlots} {
		ln := &l.lanes[id]
		ln.slots, ln.free = make([]slot, n), make(chan *slot, n)
		for i := range ln.slots {
			ln.free <- &ln.slots[i]
		}
	}
	return l
}

// control is the connection that was dialled first.
func (l *link) control() *conn { return l.lanes[probeLane].conns[0] }

// host is the server's name until the first connection, and then that
// connection's IP address: a name may stand for several machines.
func (l *link) host() string {
	if len(l.lanes[probeLane].conns) == 0 {
		return l.addr.Host
	}
	return l.control().remote().AddrPort().Addr().Unmap().String()
}

// grow dials until the lane has n connections.
func (l *link) grow(ctx context.Context, id laneID, n int) error {
	ln := &l.lanes[id]
	for len(ln.conns) < n {
		c, err := l.connect(ctx)
		if err != nil {
			return err
		}
		ln.conns = append(ln.conns, c)
		l.mu.Lock()
		l.all = append(l.all, c)
		l.mu.Unlock()
		if err := context.Cause(l.ctx); err != nil {
			c.close() // close may have run already
			return err
		}
	}
	return nil
}

func (l *link) connections() []*conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.all)
}

// close fails every call under way. The link must have ended.
func (l *link) close() {
	for _, c := range l.connections() {
		c.close()
	}
}

// acquire waits for a slot, and picks the least busy connection.
func (ln *lane) acquire(ctx context.Context) (*slot, *conn, error) {
	var s *slot
	select {
	case s = <-ln.free:
	default:
		select {
		case s = <-ln.free:
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
	best := ln.conns[0]
	for _, c := range ln.conns[1:] {
		if c.busy.Load() < best.busy.Load() {
			best = c
		}
	}
	best.busy.Add(1)
	return s, best, nil
}

func (ln *lane) release(s *slot, c *conn) {
	c.busy.Add(-1)
	s.deadline.Store(0)
	ln.free <- s
}

// watch returns when the link has ended or hangs, and says which.
func (l *link) watch(hang time.Duration) error {
	ticker := time.NewTicker(max(hang/ticksPerHang, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-l.ctx.Done():
			return context.Cause(l.ctx)
		case <-ticker.C:
		}
		if l.overdue(l.tick.Add(1)) {
			return fmt.Errorf("%w within %v", errSilent, hang)
		}
		if err := l.pingDoubted(hang); err != nil {
			return err
		}
	}
}

func (l *link) overdue(now int64) bool {
	for id := range l.lanes {
		slots := l.lanes[id].slots
		for i := range slots {
			if deadline := slots[i].deadline.Load(); deadline != 0 && deadline < now {
				return true
			}
		}
	}
	return false
}

// pingDoubted finds a dead connection whose callers all give up too soon for
// any call to become overdue.
func (l *link) pingDoubted(hang time.Duration) error {
	for _, c := range l.connections() {
		if !c.doubted.Swap(false) {
			continue
		}
		ctx, cancel := context.WithTimeout(l.ctx, hang)
		err := c.rpc.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil)
		cancel()
		if timedOut(ctx) {
			return fmt.Errorf("%w within %v", errSilent, hang)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

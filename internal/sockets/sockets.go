// Package sockets keeps the connections that a process accepts from using up its
// file descriptors. All of its servers together may have up to half of them; the rest
// are for the index, the partitions, and open files.
//
// A new connection is never refused for that. It takes the place of one at the
// server that has the most, so that a crowd on one port does not touch the others.
// Clients of NFS and of HTTP connect again when they next have a call.
package sockets

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// Conn is an accepted connection. Its methods must not wait, or call this package.
type Conn interface {
	Activity() Activity
	// Evict closes the connection.
	Evict()
}

// Activity says how much a connection would be missed.
type Activity struct {
	Idle   time.Duration
	Silent bool // it has never made a call
	Busy   bool // a call is being served
}

// Group is one server's connections. The zero value is ready, and it is safe for concurrent use.
type Group struct {
	// Limit, unless it is 0, bounds this group however many descriptors there are.
	Limit int
	conns map[Conn]uint64 // in order of arrival; guarded by all.mu
}

var all = struct {
	mu       sync.Mutex
	groups   map[*Group]struct{} // those with connections
	open     int
	arrivals uint64
}{groups: map[*Group]struct{}{}}

var lastShortage atomic.Pointer[time.Time]

const (
	// minReserve covers what a gateway with bundled partitions has open, where half would not.
	minReserve = 192
	minShare   = 16
	// newcomers is how many silent connections are taken for clients that are about to speak.
	newcomers = 8
)

// openFiles returns the process's limit, which may be changed from outside while it runs.
var openFiles = func() int {
	const unlimited = 1 << 30
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return unlimited
	}
	return int(min(limit.Cur, unlimited))
}

// Share returns how many connections the process may have accepted at once.
func Share() int {
	limit := openFiles()
	return max(min(limit/2, limit-minReserve-int(reserved.Load())), minShare)
}

var reserved atomic.Int64

// Reservation is descriptors that are kept from connections, by one whose need grows. The zero value holds none.
type Reservation struct{ held atomic.Int64 }

// Set changes how many there are, and closes connections if they are in the way.
func (r *Reservation) Set(descriptors int) {
	reserved.Add(int64(descriptors) - r.held.Swap(int64(descriptors)))
	all.mu.Lock()
	victims := takeVictims(Share())
	all.mu.Unlock()
	evict(victims)
}

func evict(victims []Conn) {
	for _, victim := range victims {
		victim.Evict()
	}
}

// takeVictims removes connections until no more than some number are left. The caller holds all.mu.
func takeVictims(keep int) (victims []Conn) {
	for all.open > keep {
		var largest *Group
		for other := range all.groups {
			if largest == nil || len(other.conns) > len(largest.conns) {
				largest = other
			}
		}
		victims = append(victims, largest.takeVictim())
		lastShortage.Store(new(time.Now()))
	}
	return victims
}

// ShortWithin reports whether a connection was closed lately for want of descriptors.
func ShortWithin(d time.Duration) bool {
	last := lastShortage.Load()
	return last != nil && time.Since(*last) < d
}

// Add counts a new connection, and closes others if there is no room for it.
func (g *Group) Add(c Conn) { evict(g.add(c, Share())) }

func (g *Group) add(c Conn, share int) (victims []Conn) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if g.Limit > 0 && len(g.conns) >= g.Limit {
		victims = append(victims, g.takeVictim())
	}
	victims = append(victims, takeVictims(share-1)...)
	if g.conns == nil {
		g.conns = map[Conn]uint64{}
	}
	all.open++
	all.arrivals++
	g.conns[c], all.groups[g] = all.arrivals, struct{}{}
	return victims
}

// Remove stops counting a connection that has been closed.
func (g *Group) Remove(c Conn) {
	all.mu.Lock()
	defer all.mu.Unlock()
	g.remove(c)
}

func (g *Group) remove(c Conn) {
	if _, counted := g.conns[c]; !counted {
		return
	}
	all.open--
	if delete(g.conns, c); len(g.conns) == 0 {
		delete(all.groups, g)
	}
}

// candidate is a connection that might have to go.
type candidate struct {
	Conn
	Activity
	arrival uint64
}

// yieldsTo reports whether c should go before other.
func (c candidate) yieldsTo(other candidate) bool {
	switch {
	case other.Conn == nil:
		return true
	case c.Busy != other.Busy:
		return other.Busy
	case c.Idle != other.Idle:
		return c.Idle > other.Idle
	}
	return c.arrival < other.arrival
}

// takeVictim removes the oldest of a crowd that has never spoken, or else the idlest connection.
func (g *Group) takeVictim() Conn {
	var idlest, oldestSilent candidate
	silent := 0
	for conn, arrival := range g.conns {
		c := candidate{conn, conn.Activity(), arrival}
		if c.yieldsTo(idlest) {
			idlest = c
		}
		if c.Silent {
			if silent++; c.yieldsTo(oldestSilent) {
				oldestSilent = c
			}
		}
	}
	if silent > newcomers {
		idlest = oldestSilent
	}
	g.remove(idlest.Conn)
	return idlest.Conn
}

package sockets

import (
	"net"
	"time"
)

// dialed is a connection that this process has opened for a client's sake.
type dialed struct {
	net.Conn
	group  *Group
	opened time.Time
}

// Track counts a connection that was dialed on a client's behalf, until the one that it returns is closed. The oldest goes first.
func (g *Group) Track(conn net.Conn) net.Conn {
	d := &dialed{conn, g, time.Now()}
	g.Add(d)
	return d
}

func (d *dialed) Activity() Activity { return Activity{Idle: time.Since(d.opened)} }

func (d *dialed) Evict() { _ = d.Conn.Close() }

func (d *dialed) Close() error {
	d.group.Remove(d)
	return d.Conn.Close()
}

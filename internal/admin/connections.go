package admin

import (
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/sockets"
)

// These bound what callers without the token can cost.
const (
	maxConnections = 256
	maxHeaderBytes = 32 << 10
)

// connection is a caller's, in the state that the HTTP server last reported.
type connection struct {
	socket net.Conn
	state  atomic.Int32 // an http.ConnState
	since  atomic.Pointer[time.Time]
}

func (c *connection) enter(state http.ConnState) {
	c.since.Store(new(time.Now()))
	c.state.Store(int32(state))
}

func (c *connection) Activity() sockets.Activity {
	state := http.ConnState(c.state.Load())
	return sockets.Activity{Idle: time.Since(*c.since.Load()), Silent: state == http.StateNew, Busy: state == http.StateActive}
}

func (c *connection) Evict() { _ = c.socket.Close() }

// limitConnections returns an http.Server's ConnState, which has a TCP connection past the limit
// replace the idlest. The Unix socket is counted apart, so that the operator always gets in.
func limitConnections(limit int) func(net.Conn, http.ConnState) {
	remote, local := &sockets.Group{Limit: limit}, new(sockets.Group)
	var open sync.Map // of *connection, by net.Conn
	return func(conn net.Conn, state http.ConnState) {
		group := remote
		if _, unix := conn.LocalAddr().(*net.UnixAddr); unix {
			group = local
		}
		if state == http.StateNew {
			c := &connection{socket: conn}
			if secured, ok := conn.(*tls.Conn); ok {
				c.socket = secured.NetConn() // closing TLS may wait for the peer
			}
			c.enter(state)
			open.Store(conn, c)
			group.Add(c)
		} else if known, ok := open.Load(conn); ok {
			c := known.(*connection)
			if c.enter(state); state == http.StateClosed || state == http.StateHijacked {
				open.Delete(conn)
				group.Remove(c)
			}
		}
	}
}

package oncrpc

// HangUp closes every connection, so that clients send again the calls that they still want.
func (s *Server) HangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		Conn{c}.HangUp()
	}
}

// Conn is the connection that a call came on. Over UDP it is the zero Conn, which never ends.
type Conn struct{ conn *serverConn }

// Conn returns the call's connection, which outlasts the call.
func (c *Call) Conn() Conn { return Conn{c.conn} }

// HangUp closes the connection.
func (c Conn) HangUp() {
	if c.conn != nil {
		c.conn.hungUp.Store(true)
		c.conn.close()
	}
}

// HungUp reports whether HangUp has closed it.
func (c Conn) HungUp() bool { return c.conn != nil && c.conn.hungUp.Load() }

// Ended reports whether no more calls come on it.
func (c Conn) Ended() bool { return c.conn != nil && c.conn.drained.Load() }

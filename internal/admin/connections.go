package admin

import (
	"net"
	"net/http"
	"sync/atomic"
)

// These bound what callers without the token can cost.
const (
	maxConnections = 256
	maxHeaderBytes = 32 << 10
)

// limitConnections returns an http.Server's ConnState, which hangs up on a TCP connection
// past the limit. The Unix socket is not counted, so that the operator always gets in.
func limitConnections(limit int32) func(net.Conn, http.ConnState) {
	var open atomic.Int32
	return func(conn net.Conn, state http.ConnState) {
		if _, local := conn.LocalAddr().(*net.UnixAddr); local {
			return
		}
		if state == http.StateClosed || state == http.StateHijacked {
			open.Add(-1)
		} else if state == http.StateNew && open.Add(1) > limit {
			_ = conn.Close()
		}
	}
}

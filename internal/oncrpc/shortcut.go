package oncrpc

import (
	"fmt"
	"net"
	"net/netip"
	"sync"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

// When both ends of a connection are in this process, and the server allows it,
// calls after the first skip the socket: the caller's goroutine runs the
// server's dispatcher on the same bytes. The socket stays open, so that each
// side still learns when the other has gone.

type ends struct{ client, server netip.AddrPort }

// shortcuts holds, by their ends, the serverConns that can be called so.
var shortcuts sync.Map

func (c *serverConn) ends() ends { return ends{c.route.Peer, c.route.Local} }

func findShortcut(socket net.Conn) *serverConn {
	if _, plain := socket.(*net.TCPConn); !plain {
		return nil
	}
	found, _ := shortcuts.Load(ends{addrPortOf(socket.LocalAddr()), addrPortOf(socket.RemoteAddr())})
	conn, _ := found.(*serverConn)
	return conn
}

// closeShortcut waits for the calls under way.
func (c *serverConn) closeShortcut() {
	shortcuts.CompareAndDelete(c.ends(), c)
	c.direct.Lock()
	defer c.direct.Unlock()
	c.ended = true
}

// callDirectly returns the reply record to a message, which it finishes.
func (c *serverConn) callDirectly(m *message) (*bufpool.Buffer, error) {
	defer m.finish()
	c.direct.RLock()
	defer c.direct.RUnlock()
	if c.ended {
		return nil, fmt.Errorf("%w: %w", ErrConnection, errStopped)
	}
	c.idle.restart()
	call := newCall(c.route)
	defer call.free()
	record := m.pieces[0][markSize:]
	if len(m.pieces[1]) > 0 {
		call.request = bufpool.Get(m.unsent())
		record = append(append(append(call.request.B[:0], record...), m.pieces[1]...), m.pieces[2]...)
	}
	d := &c.server.dispatcher
	if err := d.accept(call, record); err != nil || !d.quick(call) && !d.serve(c.server.ctx, call) {
		return nil, fmt.Errorf("%w: %w", ErrConnection, ErrNoReply)
	}
	head := frameReply(call)[markSize:]
	reply := bufpool.Get(len(head) + call.resultSize())
	tail := reply.B[len(append(append(reply.B[:0], head...), call.Reply.Buf...)):]
	clear(tail[len(tail)-xdr.Padding(call.tail.size):])
	if copy(tail, call.tail.data); call.tail.file != nil {
		if err := readOrZero(call.tail.file, tail[:call.tail.size], call.tail.offset); err != nil {
			reply.Release()
			return nil, fmt.Errorf("%w: %w", ErrConnection, err)
		}
	}
	return reply, nil
}

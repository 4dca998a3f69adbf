package oncrpc

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

const clientReadBuffer = 32 << 10

// clientConn is one connection of a Client: it matches replies to calls.
type clientConn struct {
	client   *Client
	socket   net.Conn
	sender   *callSender
	failOnce sync.Once
	shortcut atomic.Pointer[serverConn]

	mu sync.Mutex // guards the fields below
	// Whoever removes a call's channel sends it the reply, or nil after setting err.
	pending map[uint32]chan *bufpool.Buffer
	err     error // set once
}

func newClientConn(client *Client, socket net.Conn) *clientConn {
	c := &clientConn{client: client, socket: socket, pending: make(map[uint32]chan *bufpool.Buffer)}
	c.sender = newCallSender(socket, c.fail)
	go func() { c.fail(c.readReplies()) }()
	return c
}

// exchange sends a call and waits for its reply record.
func (c *clientConn) exchange(ctx context.Context, xid uint32, m *message) (*bufpool.Buffer, error) {
	if other := c.shortcut.Load(); other != nil {
		record, err := other.callDirectly(m)
		if err != nil {
			c.fail(err)
		}
		return record, err
	}
	ready := make(chan *bufpool.Buffer, 1)
	others, err := c.expect(xid, ready)
	if err != nil {
		m.finish()
		return nil, err
	}
	c.sender.send(m, others > 0)
	// Even a reply does not prove that the message was sent: it may answer an earlier try.
	defer c.sender.withdraw(m)
	select {
	case record := <-ready:
		if record == nil {
			return nil, c.err
		}
		return record, nil
	case <-ctx.Done():
		c.abandon(xid, ready)
		return nil, ctx.Err()
	}
}

// expect registers a call, and returns how many others are pending.
func (c *clientConn) expect(xid uint32, ready chan *bufpool.Buffer) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return 0, c.err
	}
	if c.pending[xid] != nil {
		return 0, fmt.Errorf("a call with xid %#x is already in flight", xid)
	}
	c.pending[xid] = ready
	return len(c.pending) - 1, nil
}

func (c *clientConn) abandon(xid uint32, ready chan *bufpool.Buffer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending[xid] == ready {
		delete(c.pending, xid)
	}
}

func (c *clientConn) claim(xid uint32) chan *bufpool.Buffer {
	c.mu.Lock()
	defer c.mu.Unlock()
	ready := c.pending[xid]
	delete(c.pending, xid)
	return ready
}

func (c *clientConn) readReplies() error {
	records := recordReader{
		source:   c.socket,
		limit:    c.client.options.MaxReplySize,
		allocate: func(size int) (*bufpool.Buffer, error) { return bufpool.Get(size), nil },
		buf:      make([]byte, c.client.options.ReadBuffer),
	}
	for first := true; ; first = false {
		record, owner, err := records.next()
		if err != nil {
			return err
		}
		if first {
			c.shortcut.Store(findShortcut(c.socket))
		}
		d := xdr.NewDecoder(record)
		xid := d.Uint32()
		if d.Uint32() != msgReply {
			owner.Release()
			return ErrBadReply
		}
		ready := c.claim(xid)
		if ready == nil { // most likely a cancelled call's
			owner.Release()
			continue
		}
		if owner == nil {
			owner = bufpool.Get(len(record))
			copy(owner.B, record)
		}
		ready <- owner
	}
}

// fail closes the connection and fails its calls.
func (c *clientConn) fail(cause error) {
	c.failOnce.Do(func() {
		_ = c.socket.Close() // the cause is what matters
		err := c.client.lose(cause)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.err = err
		for _, ready := range c.pending {
			ready <- nil
		}
		clear(c.pending)
	})
}

package faultproxy

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"nfsquared/internal/nfs3"
)

// relay carries one client connection.
type relay struct {
	proxy  *Proxy
	client *net.TCPConn
	target string
	gone   chan struct{} // closed when the client is cut

	// Guarded by proxy.mu.
	server  net.Conn // nil until dialled
	isCut   bool
	pending map[uint32][]chan []byte // by xid, oldest first; closed if no reply can come
}

func newRelay(p *Proxy, client *net.TCPConn, target string) *relay {
	return &relay{proxy: p, client: client, target: target, gone: make(chan struct{}), pending: map[uint32][]chan []byte{}}
}

func (r *relay) run() {
	p := r.proxy
	defer p.update(func() { delete(p.relays, r) })
	server, err := net.Dial("tcp", r.target)
	if err != nil {
		r.cut()
		return
	}
	_ = server.(*net.TCPConn).SetLinger(0) // as for the client
	p.update(func() {
		r.server = server
		r.hangUpIfDone()
	})
	p.running.Go(r.readCalls)
	r.readReplies()
}

func (r *relay) readCalls() {
	defer r.cut()
	in := bufio.NewReader(r.client)
	for {
		record, err := readRecord(in)
		if err != nil {
			return
		}
		c, err := parseCall(record)
		if err != nil {
			return
		}
		select {
		case <-r.gone:
			return
		default:
		}
		c.Peer = r.client.RemoteAddr().(*net.TCPAddr).AddrPort()
		action := r.proxy.decide(c)
		if action.CutBefore { // here, so that no later call overtakes the cut
			r.cut()
		}
		r.proxy.running.Go(func() { r.carry(c, action) })
	}
}

func (r *relay) readReplies() {
	p := r.proxy
	in := bufio.NewReader(r.server)
	for {
		record, err := readRecord(in)
		if err != nil {
			break
		}
		p.update(func() { r.deliver(record) })
	}
	p.update(func() {
		r.cutLocked()
		r.hangUp()
		for _, waiting := range r.pending {
			for _, reply := range waiting {
				close(reply)
				p.inside--
			}
		}
		clear(r.pending)
	})
}

// deliver hands a reply to its call. The caller holds proxy.mu.
func (r *relay) deliver(record []byte) {
	xid := binary.BigEndian.Uint32(record)
	waiting := r.pending[xid]
	if len(waiting) == 0 {
		return
	}
	waiting[0] <- record
	r.proxy.inside--
	if r.pending[xid] = waiting[1:]; len(waiting) == 1 {
		delete(r.pending, xid)
	}
	r.hangUpIfDone()
}

// carry takes one call to the server and its reply back, as the action allows.
func (r *relay) carry(c *Call, a Action) {
	if a.Finally != nil {
		defer a.Finally()
	}
	if a.Before != nil {
		a.Before()
	}
	if a.Delay > 0 {
		select {
		case <-time.After(a.Delay):
		case <-r.gone:
		}
	}
	var reply []byte
	switch {
	case a.DropRequest:
		return
	case a.Deny:
		reply = c.denial()
	case a.Status != nfs3.OK:
		reply = c.failure(a.Status)
	default:
		if reply = r.forward(c); reply == nil {
			return
		}
		r.proxy.paths.learn(c, c.result(reply))
		if a.Edit != nil {
			reply = c.edited(reply, a.Edit)
		}
	}
	if a.After != nil {
		a.After()
	}
	if a.CutAfter {
		r.cut()
	}
	if !a.DropReply && r.whenThawed(func() {}) && writeRecord(r.client, reply) != nil {
		r.cut()
	}
}

// forward returns the server's reply, or nil if there will be none.
func (r *relay) forward(c *Call) []byte {
	reply := make(chan []byte, 1)
	entered := r.whenThawed(func() {
		r.pending[c.XID] = append(r.pending[c.XID], reply)
		r.proxy.inside++
	})
	if !entered {
		return nil
	}
	if writeRecord(r.server, c.encode()) != nil {
		r.proxy.update(r.hangUp)
	}
	return <-reply
}

// whenThawed waits out a freeze, and runs do under proxy.mu. If the client is
// cut first, it returns false.
func (r *relay) whenThawed(do func()) bool {
	p := r.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.frozen && !r.isCut {
		p.changed.Wait()
	}
	if !r.isCut {
		do()
	}
	return !r.isCut
}

func (r *relay) cut() { r.proxy.update(r.cutLocked) }

// cutLocked, hangUpIfDone and hangUp need proxy.mu.
func (r *relay) cutLocked() {
	if !r.isCut {
		r.isCut = true
		close(r.gone)
		_ = r.client.Close()
		r.hangUpIfDone()
	}
}

func (r *relay) hangUpIfDone() {
	if r.isCut && len(r.pending) == 0 {
		r.hangUp()
	}
}

func (r *relay) hangUp() {
	if r.server != nil {
		_ = r.server.Close()
	}
}

// Record marking (RFC 5531, section 11).
const (
	lastFragment = 1 << 31
	minRecord    = 8 // an xid and a message type
	maxRecord    = 80 << 20
)

var errBadRecord = errors.New("not an RPC record")

func readRecord(in io.Reader) ([]byte, error) {
	var record []byte
	for mark := uint32(0); mark&lastFragment == 0; {
		if err := binary.Read(in, binary.BigEndian, &mark); err != nil {
			return nil, err
		}
		have, more := len(record), int(mark&^lastFragment)
		if more > maxRecord-have {
			return nil, errBadRecord
		}
		grown := make([]byte, have+more) // append would allocate twice under the race detector
		copy(grown, record)
		record = grown
		if _, err := io.ReadFull(in, record[have:]); err != nil {
			return nil, err
		}
	}
	if len(record) < minRecord {
		return nil, errBadRecord
	}
	return record, nil
}

// writeRecord makes one writev, which a TCP connection keeps whole among
// concurrent ones.
func writeRecord(out net.Conn, record []byte) error {
	parts := net.Buffers{binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(record))), record}
	_, err := parts.WriteTo(out)
	return err
}

package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

const (
	lastFragment = 1 << 31
	maxFragment  = 2 * mib
	replyTimeout = time.Minute
)

// conn keeps several calls in flight on one connection, from one goroutine. The client shares its cores with
// the servers, so it does without oncrpc.Client's goroutine for each call. Like libnfs, it sends each call at once.
//
// The first failure sticks and makes every later call do nothing.
type conn struct {
	socket  net.Conn
	err     error
	xid     uint32
	pending []call
	out     xdr.Encoder
	in      []byte // in[start:] is unread
	start   int
	result  xdr.Decoder
	renewAt time.Time // of the socket's deadline
}

// call waits for a reply. Its then gets the result if the status is OK, and must not keep the bytes.
type call struct {
	xid, program, procedure uint32
	then                    func(*xdr.Decoder) error
}

func (c call) String() string {
	if c.program == nfs3.MountProgram {
		return "MOUNT"
	}
	return nfs3.ProcName(c.procedure)
}

func dial(host string, port int) (*conn, error) {
	socket, err := net.DialTimeout("tcp", net.JoinHostPort(host, fmt.Sprint(port)), replyTimeout)
	// The xids differ from those of an earlier connection from the same port, which a reply cache may hold.
	return &conn{socket: socket, xid: uint32(time.Now().UnixNano()), in: make([]byte, 0, 16<<10)}, err
}

func (c *conn) close() { _ = c.socket.Close() }

func (c *conn) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// run starts count operations, depth at a time, and waits for them. An operation has one call in flight.
func (c *conn) run(count, depth int, start func(i int)) error {
	for i := 0; i < count && c.wait(depth-1) == nil; i++ {
		start(i)
	}
	return c.wait(0)
}

// wait takes replies until at most so many calls are in flight.
func (c *conn) wait(inFlight int) error {
	for c.err == nil && len(c.pending) > inFlight {
		c.fail(c.receive())
	}
	return c.err
}

// begin starts an NFS call. The caller encodes the arguments and then calls send.
func (c *conn) begin(procedure uint32, then func(*xdr.Decoder) error) *xdr.Encoder {
	return c.beginIn(nfs3.Program, procedure, then)
}

func (c *conn) beginIn(program, procedure uint32, then func(*xdr.Decoder) error) *xdr.Encoder {
	const recordMark, callMessage, rpcVersion = 0, 0, 2
	c.xid++
	c.pending, c.out.Buf = append(c.pending, call{c.xid, program, procedure, then}), c.out.Buf[:0]
	for _, word := range [...]uint32{
		recordMark, c.xid, callMessage, rpcVersion, program, nfs3.Version, procedure,
		uint32(oncrpc.AuthSys), 20, 0, 0, 0, 0, 0, // root, with no stamp, machine name or groups
		uint32(oncrpc.AuthNone), 0,
	} {
		c.out.Uint32(word)
	}
	return &c.out
}

// send sends the call that was begun, followed by a payload of whole words.
func (c *conn) send(payload []byte) {
	if c.err != nil {
		return
	}
	if now := time.Now(); now.After(c.renewAt) {
		c.renewAt = now.Add(time.Second)
		c.fail(c.socket.SetDeadline(now.Add(replyTimeout)))
	}
	binary.BigEndian.PutUint32(c.out.Buf, lastFragment|uint32(c.out.Len()-4+len(payload)))
	var err error
	if payload == nil {
		_, err = c.socket.Write(c.out.Buf)
	} else {
		_, err = (&net.Buffers{c.out.Buf, payload}).WriteTo(c.socket)
	}
	c.fail(err)
}

func (c *conn) receive() error {
	record, err := c.record()
	if err != nil {
		return fmt.Errorf("no reply to %s: %w", c.pending[0], err)
	}
	d := &c.result
	*d = xdr.NewDecoder(record)
	xid := d.Uint32()
	i := slices.IndexFunc(c.pending, func(waiting call) bool { return waiting.xid == xid })
	if i < 0 {
		return errors.New("a reply belongs to no call")
	}
	answered := c.pending[i]
	c.pending = slices.Delete(c.pending, i, i+1)
	if err = checkStatus(d); err == nil && answered.then != nil {
		err = answered.then(d)
	}
	if d.Fail(err); d.Err() != nil {
		return fmt.Errorf("%s: %w", answered, d.Err())
	}
	return nil
}

// checkStatus reads a reply's header from after the xid, and looks ahead at the status that every result begins with.
func checkStatus(d *xdr.Decoder) error {
	const replyMessage, accepted, maxVerifier = 1, 0, 400
	kind, verdict, _, _ := d.Uint32(), d.Uint32(), d.Uint32(), d.Opaque(maxVerifier)
	if kind != replyMessage || verdict != accepted || oncrpc.AcceptStatus(d.Uint32()) != oncrpc.Success {
		return errors.New("the server's RPC layer refused the call")
	}
	ahead := *d
	status := nfs3.Status(ahead.Uint32())
	d.Fail(ahead.Err())
	return status.Err()
}

// record returns the next RPC record, which is valid until the one after.
func (c *conn) record() (record []byte, err error) {
	for {
		head, err := c.take(4)
		if err != nil {
			return nil, err
		}
		mark := binary.BigEndian.Uint32(head)
		fragment, err := c.take(int(mark &^ lastFragment))
		last := mark&lastFragment != 0
		if err != nil || last && record == nil {
			return fragment, err
		}
		if record = append(record, fragment...); last {
			return record, nil
		}
	}
}

func (c *conn) take(n int) ([]byte, error) {
	if n > maxFragment {
		return nil, fmt.Errorf("a fragment claims %d bytes", n)
	}
	if unread := c.in[c.start:]; len(unread) < n {
		// It reads only a little ahead, as what is left over gets moved.
		size := n + 16<<10
		c.in, c.start = slices.Grow(append(c.in[:0], unread...), size-len(unread)), 0
		got, err := io.ReadAtLeast(c.socket, c.in[len(unread):size], n-len(unread))
		if err != nil {
			return nil, err
		}
		c.in = c.in[:len(unread)+got]
	}
	c.start += n
	return c.in[c.start-n : c.start], nil
}

package oncrpc

import (
	"errors"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/sockets"
	"nfsquared/internal/xdr"
)

const (
	serverReadBuffer = 16 << 10
	readStep         = 64 << 10 // how much of a record counts as progress

	// Replies made on the reader gather in a batch of this size. A call whose
	// reply may exceed maxUnreserved reserves its memory even for Quick.
	batchSize     = 16 << 10
	maxUnreserved = 8<<10 + plainReply

	callOverhead = 1 << 10 // about the size of a Call
	lingerTime   = 500 * time.Millisecond
)

var errStopped = errors.New("connection is no longer read")

// serverConn is one client's connection. Its own goroutine, the reader, frames
// calls, answers the quick ones and hands the others to workers.
type serverConn struct {
	server  *Server
	socket  net.Conn
	stream  net.Conn // socket, or TLS over it; changed only while no reply is unsent
	route   Route
	account account
	sender  replySender
	traffic traffic

	unsent   sync.WaitGroup // calls and batches that have left the reader
	serving  atomic.Int32   // calls with workers
	stop     chan struct{}  // closed to stop the reader
	stopOnce sync.Once
	hungUp   atomic.Bool
	drained  atomic.Bool // the reader has ended

	idle      stopwatch // since the last call began or ended
	readStall stopwatch

	direct sync.RWMutex // held shared by calls that take the shortcut; guards ended
	ended  bool

	// Only the reader uses these.
	poller   poller
	records  recordReader
	call     *Call           // the one being read
	batch    *bufpool.Buffer // nil while there are no replies to flush
	progress int             // bytes read since readStall started
}

func newServerConn(s *Server, socket net.Conn, route Route) *serverConn {
	c := &serverConn{server: s, socket: socket, stream: socket, route: route, stop: make(chan struct{}), call: newCall(route)}
	c.account.granted = make(chan struct{}, 1)
	c.sender.conn = c
	c.sender.batchSlots = make(chan struct{}, maxUnsentBatches)
	c.idle.clock, c.readStall.clock, c.sender.stall.clock = &s.clock, &s.clock, &s.clock
	c.idle.restart()
	c.poller.init(socket)
	c.records = recordReader{
		source:   c,
		limit:    s.limits.RecordSize,
		allocate: c.allocate,
		buf:      make([]byte, serverReadBuffer),
	}
	return c
}

func (c *serverConn) run() {
	defer c.server.forget(c)
	err := c.hearProxy()
	for err == nil && !c.stopped() {
		err = c.readCall()
	}
	c.drained.Store(true)
	c.readStall.stop()
	c.flushBatch()
	c.recharge(c.call, usage{})
	c.call.free()

	// A client that has only closed its sending side still gets its replies.
	if !c.stopped() && !errors.Is(err, io.EOF) {
		if errors.Is(err, errRecordTooLarge) || errors.Is(err, errEmptyFragments) || errors.Is(err, errNotACall) || errors.Is(err, errAfterProbe) {
			c.server.warn("closed a connection that sent a bad record", "peer", c.route.Peer, "error", err)
		}
		c.close()
	}
	c.closeShortcut()
	c.unsent.Wait()
	c.linger()
	c.close()
}

// linger lets the last replies arrive: closing a socket that has unread input
// resets the connection, which discards them.
func (c *serverConn) linger() {
	socket, ok := c.stream.(interface{ CloseWrite() error })
	if ok && socket.CloseWrite() == nil && c.socket.SetReadDeadline(time.Now().Add(lingerTime)) == nil {
		_, _ = io.Copy(io.Discard, c.socket) // however it ends, the wait is over
	}
}

func (c *serverConn) stopReading() {
	c.stopOnce.Do(func() {
		close(c.stop)
		_ = c.socket.SetReadDeadline(time.Unix(1, 0)) // fails only if closed
	})
}

func (c *serverConn) stopped() bool {
	select {
	case <-c.stop:
		return true
	default:
		return false
	}
}

func (c *serverConn) close() {
	c.stopOnce.Do(func() { close(c.stop) })
	_ = c.socket.Close() // it may be closed already
}

// Activity and Evict let the connection give way when the process is short of descriptors.
func (c *serverConn) Activity() sockets.Activity {
	return sockets.Activity{Idle: c.idle.elapsed(), Silent: c.traffic.calls.Load() == 0, Busy: c.serving.Load() > 0}
}

func (c *serverConn) Evict() { c.close() }

// Read feeds the record reader, which calls it only when its buffer runs dry.
func (c *serverConn) Read(b []byte) (int, error) {
	answered := c.batch != nil
	c.flushBatch()
	if answered && c.serving.Load() == 0 && c.stream == c.socket && !c.records.midRecord() {
		if n := c.poller.read(b); n > 0 {
			return n, nil
		}
	}
	if c.records.midRecord() && (!c.readStall.running() || c.progress >= readStep) {
		c.readStall.restart()
		c.progress = 0
	}
	n, err := c.stream.Read(b)
	c.progress += n
	return n, err
}

// allocate provides the buffer for a large record.
func (c *serverConn) allocate(size int) (*bufpool.Buffer, error) {
	c.readStall.stop()
	if err := c.reserve(callOverhead + bufpool.Capacity(size)); err != nil {
		return nil, err
	}
	return bufpool.Get(size), nil
}

func (c *serverConn) readCall() error {
	record, owner, err := c.records.next()
	if err != nil {
		return err
	}
	c.readStall.stop()
	c.idle.restart()
	c.traffic.calls.Add(1)
	c.traffic.received.Add(uint64(len(record)))
	call, d := c.call, &c.server.dispatcher
	call.request = owner
	if err := d.accept(call, record); err != nil {
		return err
	}
	if call.Cred.Flavor == authTLS && call.verdict.success() {
		return c.upgrade()
	}
	small := call.replySize <= maxUnreserved
	if small && d.quick(call) {
		return c.answerOnReader()
	}
	if err := c.reserveCall(); err != nil {
		return err
	}
	call.ownArgs()
	if !small && d.quick(call) {
		return c.answerOnReader()
	}
	c.serving.Add(1)
	c.server.workers.run(job{c, c.takeCall()})
	return nil
}

// reserveCall reserves for the present call's request and expected reply.
func (c *serverConn) reserveCall() error {
	call := c.call
	bytes := call.charged.bytes
	if call.request == nil {
		bytes = callOverhead + bufpool.Capacity(len(call.args))
	} else {
		// Waiting for memory while holding some could deadlock; eviction breaks that.
		c.readStall.restart()
		defer c.readStall.stop()
	}
	if call.replySize > plainReply {
		bytes += bufpool.Capacity(call.replySize)
	}
	return c.reserve(bytes)
}

// reserve waits until the present call can be charged the given bytes in all.
func (c *serverConn) reserve(bytes int) error {
	total, budget := usage{1, bytes}, &c.server.budget
	if total != c.call.charged && !budget.request(&c.account, total.minus(c.call.charged)) {
		c.flushBatch()
		select {
		case <-c.account.granted:
		case <-c.stop:
			budget.withdraw(&c.account)
			return errStopped
		}
	}
	c.call.charged = total
	return nil
}

func (c *serverConn) recharge(call *Call, to usage) {
	c.server.budget.adjust(&c.account, call.charged, to)
	call.charged = to
}

// chargeReply makes up for a reply that is larger than was reserved.
func (c *serverConn) chargeReply(call *Call) {
	c.recharge(call, usage{1, max(call.charged.bytes, callOverhead+call.resultSize())})
}

// takeCall takes the present call from the reader. It must be retired.
func (c *serverConn) takeCall() *Call {
	call := c.call
	c.call = newCall(c.route)
	c.unsent.Add(1)
	return call
}

// answerOnReader sends the present call's reply, in the batch if it fits.
func (c *serverConn) answerOnReader() error {
	call := c.call
	c.traffic.sent.Add(uint64(call.resultSize()))
	size := len(call.headerSpace) + call.resultSize()
	if size > batchSize || call.tail.file != nil {
		if call.charged.calls == 0 {
			if err := c.reserve(min(size, c.server.limits.RecordSize)); err != nil {
				return err
			}
		}
		c.chargeReply(call)
		c.sender.sendFromReader(outgoing{call: c.takeCall()})
		return nil
	}
	if c.batch != nil && len(c.batch.B)+size > batchSize {
		c.flushBatch()
	}
	if c.batch == nil {
		c.batch = bufpool.Get(batchSize)
		c.batch.B = c.batch.B[:0]
	}
	e := xdr.Encoder{Buf: append(c.batch.B, frameReply(call)...)}
	e.Buf = append(e.Buf, call.Reply.Buf...)
	e.Fixed(call.tail.data)
	c.batch.B = e.Buf
	c.recharge(call, usage{})
	call.reset()
	return nil
}

func (c *serverConn) flushBatch() {
	if batch := c.batch; batch != nil {
		c.batch = nil
		c.unsent.Add(1)
		c.sender.sendFromReader(outgoing{batch: batch})
	}
}

// serve runs on a worker.
func (c *serverConn) serve(call *Call) {
	call.conn = c
	answered := c.server.dispatcher.serve(c.server.ctx, call)
	others := c.serving.Add(-1)
	if !answered {
		c.retire(call)
		return
	}
	c.chargeReply(call)
	c.traffic.sent.Add(uint64(call.resultSize()))
	small := call.resultSize() < batchSize
	if c.sender.enqueue(outgoing{call: call}) {
		if small && others > 0 {
			runtime.Gosched() // workers that are about to finish can then share this write
		}
		c.sender.flush()
	}
}

// retire ends a call whose reply has been written or abandoned.
func (c *serverConn) retire(call *Call) {
	charged := call.charged
	call.free()
	c.idle.restart()
	c.server.budget.adjust(&c.account, charged, usage{})
	c.unsent.Done()
}

package oncrpc

import (
	"errors"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

const (
	callHeadBuffer = 1 << 10
	maxWritePieces = 1024 // IOV_MAX
	copyStep       = 64 << 10
)

// message is a call on its way out.
type message struct {
	encoder xdr.Encoder
	head    *bufpool.Buffer
	pieces  [3][]byte // what is unsent of the head, the payload and its padding
	started bool
	done    atomic.Bool
}

func newMessage(r *Request, cred *Credentials) *message {
	m := &message{head: bufpool.Get(callHeadBuffer)}
	e := &m.encoder
	e.Buf = m.head.B[:markSize]
	encodeCallHeader(e, r, cred)
	if r.Args != nil {
		r.Args.Encode(e)
	}
	m.pieces = [...][]byte{e.Buf, r.Payload, zeroPadding[:xdr.Padding(len(r.Payload))]}
	putMark(e.Buf, m.unsent()-markSize)
	return m
}

func (m *message) unsent() int { return len(m.pieces[0]) + len(m.pieces[1]) + len(m.pieces[2]) }

func (m *message) finish() {
	m.head.Release()
	m.pieces = [3][]byte{}
	m.done.Store(true)
}

// callSender writes a connection's calls. A caller who finds it at rest writes
// what the socket takes at once, and leaves any waiting to a goroutine.
//
// Payloads are read only under writeMu, which is never held while waiting for
// the peer. So a caller can always take its payload back promptly.
type callSender struct {
	socket net.Conn
	raw    syscall.RawConn // nil unless the socket is plain TCP
	fail   func(error)

	writeMu sync.Mutex // guards writing, its messages and pieces; taken before mu
	writing []*message
	pieces  [][]byte

	mu       sync.Mutex // guards queue and flushing
	queue    []*message
	flushing bool // stays true after a failure

	// Only the flusher uses these.
	writeRaw func(fd uintptr) bool // s.writev, bound once
	mayWait  bool
	err      error
}

func newCallSender(socket net.Conn, fail func(error)) *callSender {
	s := &callSender{socket: socket, fail: fail}
	s.writeRaw = s.writev
	if tcp, ok := socket.(*net.TCPConn); ok {
		s.raw, _ = tcp.SyscallConn() // without it, calls are copied
	}
	return s
}

// send queues m and never waits for the peer. The caller must withdraw m.
// Busy says that other calls are in flight.
func (s *callSender) send(m *message, busy bool) {
	small := m.unsent() < batchSize
	s.mu.Lock()
	s.queue = append(s.queue, m)
	wasResting := !s.flushing
	s.flushing = true
	s.mu.Unlock()
	if !wasResting {
		return
	}
	if busy && small {
		runtime.Gosched() // callers that are about to send can then share this write
	}
	if s.raw == nil || s.flushRound(false) {
		go s.flush()
	}
}

// withdraw ends the sender's use of m's payload. A message not yet begun is
// never sent; one partly sent is finished from a copy.
func (s *callSender) withdraw(m *message) {
	if m.done.Load() {
		return
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	if m.started {
		m.pieces[1] = slices.Clone(m.pieces[1])
		return
	}
	s.takeQueue()
	s.writing = slices.DeleteFunc(s.writing, func(other *message) bool { return other == m })
	m.finish()
}

func (s *callSender) flush() {
	for more := true; more; {
		more = s.flushRound(true)
	}
}

// flushRound makes one write. If it returns true, more is to be written, and
// the caller is still the flusher.
func (s *callSender) flushRound(mayWait bool) bool {
	s.mayWait = mayWait
	if s.raw == nil {
		s.err = s.writeCopy()
	} else if err := s.raw.Write(s.writeRaw); err != nil {
		s.err = err
	}
	if s.err != nil {
		s.fail(s.err)
		return false
	}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushing = len(s.writing)+len(s.queue) > 0
	return s.flushing
}

// writev makes one non-blocking write. It returns false to be called again
// once the socket has room.
func (s *callSender) writev(fd uintptr) bool {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	var n int
	var err error
	switch s.gather(); len(s.pieces) {
	case 0:
	case 1:
		n, err = syscall.Write(int(fd), s.pieces[0])
	default:
		n, err = unix.Writev(int(fd), s.pieces)
	}
	s.advance(max(n, 0))
	if errors.Is(err, syscall.EAGAIN) {
		return !s.mayWait
	}
	if !errors.Is(err, syscall.EINTR) {
		s.err = os.NewSyscallError("writev", err)
	}
	return true
}

// writeCopy serves connections that have only a blocking Write.
func (s *callSender) writeCopy() error {
	buffer := bufpool.Get(copyStep)
	defer buffer.Release()
	s.writeMu.Lock()
	s.gather()
	n := 0
	for _, piece := range s.pieces {
		n += copy(buffer.B[n:], piece)
	}
	s.advance(n)
	s.writeMu.Unlock()
	_, err := s.socket.Write(buffer.B[:n])
	return err
}

func (s *callSender) takeQueue() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writing = append(s.writing, s.queue...)
	clear(s.queue)
	s.queue = s.queue[:0]
}

// gather lists in s.pieces what is to be written next.
func (s *callSender) gather() {
	s.takeQueue()
	for _, m := range s.writing {
		for _, piece := range m.pieces {
			if len(s.pieces) == maxWritePieces {
				return
			}
			if len(piece) > 0 {
				s.pieces = append(s.pieces, piece)
			}
		}
	}
}

// advance records that the first n gathered bytes were written.
func (s *callSender) advance(n int) {
	clear(s.pieces)
	s.pieces = s.pieces[:0]
	finished := 0
	for n > 0 {
		m := s.writing[finished]
		m.started = true
		for i, piece := range m.pieces {
			taken := min(n, len(piece))
			m.pieces[i], n = piece[taken:], n-taken
		}
		if m.unsent() == 0 {
			m.finish()
			finished++
		}
	}
	s.writing = slices.Delete(s.writing, 0, finished)
}

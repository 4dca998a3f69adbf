package oncrpc

import (
	"net"
	"sync"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

const (
	// writeStep bounds one write, so that a slow client shows progress. Four
	// steps hold 1 MiB and its headers.
	writeStep = 260 << 10

	// Batches are not charged to the budget; this bounds them instead.
	maxUnsentBatches = 2
)

// outgoing is one call's reply, or a batch of replies already framed.
type outgoing struct {
	call  *Call
	batch *bufpool.Buffer
}

// replySender writes a connection's replies. It has no goroutine: whoever
// finds it at rest becomes the flusher, and also writes what others queue
// meanwhile. Everything queued is retired, even if the connection fails.
type replySender struct {
	conn       *serverConn
	stall      stopwatch
	batchSlots chan struct{} // one element per unsent batch

	mu       sync.Mutex // guards queue and flushing
	queue    []outgoing
	flushing bool

	// Only the flusher uses these.
	round    []outgoing
	pieces   [][]byte    // gathered for the next write
	gathered int         // bytes in pieces
	unsent   net.Buffers // a field, so that writing does not allocate
	writes   uint
	failed   bool
}

// frameReply returns the record mark and RPC header of c's reply.
func frameReply(c *Call) []byte {
	e := xdr.Encoder{Buf: c.headerSpace[:markSize]}
	c.verdict.encode(&e, c.XID)
	putMark(e.Buf, e.Len()-markSize+c.resultSize())
	return e.Buf
}

// enqueue queues a reply, and reports whether the caller must now flush.
func (s *replySender) enqueue(o outgoing) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = append(s.queue, o)
	wasResting := !s.flushing
	s.flushing = true
	return wasResting
}

// sendFromReader sends o without keeping the reader for others' replies.
func (s *replySender) sendFromReader(o outgoing) {
	if o.batch != nil {
		s.batchSlots <- struct{}{}
	}
	if s.enqueue(o) && s.flushRound() {
		go s.flush()
	}
}

func (s *replySender) flush() {
	for more := true; more; {
		more = s.flushRound()
	}
}

// flushRound writes what is queued. If it returns true, more has come, and the
// caller is still the flusher.
func (s *replySender) flushRound() bool {
	s.mu.Lock()
	s.round, s.queue = s.queue, s.round[:0]
	s.mu.Unlock()

	retired := 0
	for i, o := range s.round {
		if s.gatherReply(o) {
			s.retire(s.round[retired:i])
			retired = i
		}
	}
	s.write()
	s.retire(s.round[retired:])

	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushing = len(s.queue) > 0
	return s.flushing
}

// gatherReply adds o to the next write, and reports whether all that came
// before o has now been written.
func (s *replySender) gatherReply(o outgoing) bool {
	writes := s.writes
	if c := o.call; c == nil {
		s.gather(o.batch.B)
	} else {
		s.gather(frameReply(c))
		s.gather(c.Reply.Buf)
		s.gather(c.tail.data)
		if c.tail.file != nil {
			s.writeFile(&c.tail)
		}
		s.gather(zeroPadding[:xdr.Padding(c.tail.size)])
	}
	return s.writes != writes
}

func (s *replySender) gather(b []byte) {
	for len(b) > 0 {
		n := min(len(b), writeStep-s.gathered)
		s.pieces, b = append(s.pieces, b[:n]), b[n:]
		if s.gathered += n; s.gathered == writeStep {
			s.write()
		}
	}
}

// write sends the gathered pieces.
func (s *replySender) write() {
	if !s.failed && s.gathered > 0 {
		s.stall.restart()
		var err error
		switch {
		case len(s.pieces) == 1:
			_, err = s.conn.stream.Write(s.pieces[0])
		case s.conn.route.Security != Plain:
			err = s.writeJoined()
		default:
			s.unsent = s.pieces
			_, err = s.unsent.WriteTo(s.conn.stream)
		}
		s.stall.stop()
		if err != nil {
			s.fail()
		}
	}
	clear(s.pieces)
	s.pieces, s.gathered = s.pieces[:0], 0
	s.writes++
}

// writeJoined keeps TLS from making a record and a system call of each piece.
func (s *replySender) writeJoined() error {
	joined := bufpool.Get(s.gathered)
	defer joined.Release()
	joined.B = joined.B[:0]
	for _, piece := range s.pieces {
		joined.B = append(joined.B, piece...)
	}
	_, err := s.conn.stream.Write(joined.B)
	return err
}

func (s *replySender) fail() {
	s.failed = true
	s.conn.close()
}

func (s *replySender) retire(sent []outgoing) {
	for _, o := range sent {
		if o.call != nil {
			s.conn.retire(o.call)
			continue
		}
		o.batch.Release()
		<-s.batchSlots
		s.conn.unsent.Done()
	}
	clear(sent)
}

package backend

import (
	"context"
	"sync/atomic"
	"time"

	"nfsquared/internal/tally"
)

// Stats describe a client's traffic since it was made.
type Stats struct {
	InFlight                int    // calls sent or queued for a connection
	Calls                   uint64 // NFS calls sent, resends included
	Errors                  uint64 // those that failed, NOENT and EXIST aside
	BytesRead, BytesWritten uint64
	Latency                 time.Duration // moving average
	LastReply               time.Time
	LastError               error // why the server is not answering; nil when it is
}

type counters struct {
	inFlight                atomic.Int64
	calls, errors           atomic.Uint64
	bytesRead, bytesWritten atomic.Uint64
	latency, lastReply      atomic.Int64 // nanoseconds
	lastError               atomic.Pointer[error]
	took                    tally.Histogram
}

// Stats returns the present figures.
func (c *Client) Stats() Stats {
	n := &c.stats
	s := Stats{
		InFlight:     int(n.inFlight.Load()),
		Calls:        n.calls.Load(),
		Errors:       n.errors.Load(),
		BytesRead:    n.bytesRead.Load(),
		BytesWritten: n.bytesWritten.Load(),
		Latency:      time.Duration(n.latency.Load()),
	}
	if t := n.lastReply.Load(); t != 0 {
		s.LastReply = time.Unix(0, t)
	}
	if err := n.lastError.Load(); err != nil {
		s.LastError = *err
	}
	return s
}

// Durations returns how long the server took over the calls that it has answered.
func (c *Client) Durations() tally.Durations { return c.stats.took.Read() }

// replied notes a reply. Of two racing samples one may be lost, which an
// average can bear.
func (n *counters) replied(sent time.Time) {
	const weight = 8
	took := time.Since(sent)
	n.took.Observe(took)
	n.lastReply.Store(sent.Add(took).UnixNano())
	average := int64(took)
	if old := n.latency.Load(); old != 0 {
		average = old + (average-old)/weight
	}
	n.latency.Store(average)
}

func (n *counters) setTrouble(err error) {
	if err != nil {
		cause := err // keeps err off the heap when it is nil
		n.lastError.Store(&cause)
	} else if n.lastError.Load() != nil {
		n.lastError.Store(nil)
	}
}

// gaveUp notes that ctx ended while waiting for the server.
func (n *counters) gaveUp(ctx context.Context) {
	if timedOut(ctx) {
		n.lastError.CompareAndSwap(nil, &errSilent)
	}
}

// trouble is the best known reason for the lack of an answer.
func (n *counters) trouble() error {
	if err := n.lastError.Load(); err != nil {
		return *err
	}
	return errSilent
}

package content

import (
	"sync/atomic"
	"time"
)

// Work that loses nothing by waiting leaves the disks to a burst of requests:
// writing out small files, and removing garbage. It gives way for no longer than maxDeferral.
const (
	busyRate    = 1000 // requests a second
	lullTick    = 100 * time.Millisecond
	maxDeferral = 10 * time.Second
)

// traffic tells bursts of requests from the lulls between them.
type traffic struct {
	requests atomic.Int64 // in this tick
	lately   atomic.Bool  // there was one since Requested was last called
	burst    atomic.Bool  // one is under way, and has not lasted too long
}

// NoteRequest counts a client's request.
func (s *Store) NoteRequest() { s.traffic.requests.Add(1) }

// Requested reports whether a client has asked anything since the last call.
func (s *Store) Requested() bool { return s.traffic.lately.Swap(false) }

func (s *Store) watchTraffic() {
	for tick, since := time.Tick(lullTick), time.Now(); ; {
		select {
		case <-tick:
		case <-s.life.Done():
			s.traffic.burst.Store(false)
			return
		}
		requests := s.traffic.requests.Swap(0)
		if requests > 0 {
			s.traffic.lately.Store(true)
		}
		busy := requests >= int64(busyRate*lullTick/time.Second)
		if !busy {
			since = time.Now()
		}
		s.traffic.burst.Store(busy && time.Since(since) < maxDeferral)
	}
}

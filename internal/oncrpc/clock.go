package oncrpc

import (
	"sync/atomic"
	"time"
)

// clock is a coarse time that the server's sweeper advances. It costs almost
// nothing to read, and it stands still while the process is paused, so clients
// are not blamed for the server's own delays.
type clock struct{ elapsed atomic.Int64 }

func (c *clock) now() time.Duration      { return time.Duration(c.elapsed.Load()) }
func (c *clock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }

// stopwatch times one wait. Another goroutine may read it.
type stopwatch struct {
	clock   *clock
	started atomic.Int64 // the time plus one; 0 while stopped
}

func (s *stopwatch) restart()      { s.started.Store(int64(s.clock.now()) + 1) }
func (s *stopwatch) stop()         { s.started.Store(0) }
func (s *stopwatch) running() bool { return s.started.Load() != 0 }

func (s *stopwatch) elapsed() time.Duration {
	started := s.started.Load()
	if started == 0 {
		return 0
	}
	return s.clock.now() - time.Duration(started-1)
}

package journal

import "time"

// Clients that wait for their answers come back together after each batch.
// Writing at once would split them into two groups that take turns, at half the
// rate, so the writer gives those that it has just released a moment to return.
const (
	minCrowd    = 4
	gatherLimit = 300 * time.Microsecond
	// After a wait that was in vain, a batch is written without one, and twice as many after the next.
	longestRest = 256
)

// gatherer belongs to the journal's writer, but for crowd and arrived.
type gatherer struct {
	crowd      int // how many appends the open batch is expected to get; guarded by Journal.mu
	arrived    chan struct{}
	timer      *time.Timer
	rest, next int
}

// gather waits until the open batch has its crowd, if it is the next to be written.
func (j *Journal) gather() {
	g := &j.gatherer
	j.mu.Lock()
	short := len(j.queue) == 1 && j.open != nil && g.crowd >= minCrowd && j.open.appends < g.crowd
	select {
	case <-g.arrived:
	default:
	}
	j.mu.Unlock()
	if !short {
		return
	}
	if g.rest > 0 {
		g.rest--
		return
	}
	g.timer.Reset(gatherLimit)
	defer g.timer.Stop()
	select {
	case <-g.arrived:
		g.next /= 2
	case <-j.life.Done():
	case <-g.timer.C:
		g.next = min(2*g.next+1, longestRest)
		g.rest = g.next
	}
}

// noteAppend needs Journal.mu.
func (j *Journal) noteAppend() {
	if j.open.appends++; j.open.appends == j.gatherer.crowd {
		select {
		case j.gatherer.arrived <- struct{}{}:
		default:
		}
	}
}

package engine

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// A gateway that has had nothing to do for restAfter gives back all but
// restingHeap of its memory. The index fills the caches again quickly.
const (
	restAfter   = 5 * time.Second
	restingHeap = 48 << 20
	// Heartbeats and status calls allocate less than this in a second, and any real work more.
	idleAllocation = 1 << 20
)

func readMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func (e *Engine) restWhenIdle(ctx context.Context) {
	var allocated uint64
	idleSince, rested := time.Now(), true
	for tick := time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
		before := allocated
		allocated = readMetric("/gc/heap/allocs:bytes")
		switch {
		case allocated-before > idleAllocation:
			idleSince, rested = time.Now(), false
		case e.Content.Requested():
			idleSince = time.Now()
		case !rested && time.Since(idleSince) >= restAfter:
			rested = true
			e.rest()
			allocated = readMetric("/gc/heap/allocs:bytes")
		}
	}
}

func (e *Engine) rest() {
	if readMetric("/memory/classes/total:bytes")-readMetric("/memory/classes/heap/released:bytes") < restingHeap {
		return
	}
	if readMetric("/gc/heap/live:bytes") > restingHeap {
		e.Catalogs.Forget()
		e.Pool.Forget()
	}
	e.index.Rest()
	debug.FreeOSMemory()
	debug.FreeOSMemory() // pooled buffers go only in a second collection
}

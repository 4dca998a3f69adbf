package engine

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// A gateway that has had nothing to do for restAfter gives back all but
// restingHeap of its memory. The index fills the caches again quickly.
// An operator who asks for larger caches wants them kept.
const (
	restAfter   = 5 * time.Second
	restingHeap = 48 << 20
	restRounds  = 15 // a second apart, since Badger lets its buffers go one by one
	// Heartbeats and status calls allocate less than this in a second, and any real work more.
	idleAllocation = 1 << 20
)

func readMetric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

func (e *Engine) restWhenIdle(ctx context.Context, keepCaches bool) {
	var allocated uint64
	idleSince, rests := time.Now(), 0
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
			idleSince, rests = time.Now(), restRounds
			e.index.Rest() // compaction maps all that it reads
		case e.Content.Requested():
			idleSince = time.Now()
		case rests > 0 && time.Since(idleSince) >= restAfter:
			rests--
			e.rest(keepCaches)
			allocated = readMetric("/gc/heap/allocs:bytes")
		}
	}
}

func (e *Engine) rest(keepCaches bool) {
	if readMetric("/memory/classes/total:bytes")-readMetric("/memory/classes/heap/released:bytes") < restingHeap {
		return
	}
	if !keepCaches && readMetric("/gc/heap/live:bytes") > restingHeap {
		e.Catalogs.Forget()
		e.Pool.Forget()
	}
	e.index.Rest()
	debug.FreeOSMemory()
}

package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// heapHeadroom is how much garbage may gather between two collections. By
// default Go allows as much as is live, which would double the caches' cost.
const heapHeadroom = 48 << 20

// paceCollector keeps to heapHeadroom until ctx ends, unless the operator has set Go's own variables.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for tick, percent := time.Tick(100*time.Millisecond), uint64(100); ctx.Err() == nil; <-tick {
		metrics.Read(live)
		if want := min(max(100*heapHeadroom/(live[0].Value.Uint64()+1), 25), 100); want > percent+10 || want+10 < percent {
			percent = want
			debug.SetGCPercent(int(percent))
		}
	}
}

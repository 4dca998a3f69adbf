// Package tally counts calls where they happen: with a few atomic additions, no lock and no allocation.
package tally

import (
	"sync/atomic"
	"time"
)

// Bounds are the upper ends of a Histogram's buckets, from an answer out of memory to a wait for a dead partition.
var Bounds = [...]time.Duration{
	10 * time.Microsecond, 100 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second, 30 * time.Second,
}

// Histogram counts durations. The zero value is ready.
type Histogram struct {
	sum     atomic.Int64
	buckets [len(Bounds) + 1]atomic.Uint64
}

// Observe counts one duration.
func (h *Histogram) Observe(took time.Duration) {
	i := 0
	for i < len(Bounds) && took > Bounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.sum.Add(int64(took))
}

// Durations is what a Histogram has counted.
type Durations struct {
	Count  uint64
	Sum    time.Duration
	Within [len(Bounds)]uint64 // how many took no longer than each of Bounds
}

// Read returns the counts so far.
func (h *Histogram) Read() Durations {
	d := Durations{Sum: time.Duration(h.sum.Load())}
	for i := range Bounds {
		d.Count += h.buckets[i].Load()
		d.Within[i] = d.Count
	}
	d.Count += h.buckets[len(Bounds)].Load()
	return d
}

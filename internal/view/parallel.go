package view

import (
	"sync"
	"sync/atomic"
	"time"
)

// A few workers keep the processors busy if sources answer at once, and a thousand would only
// cost memory. So their number is doubled for as long as they mostly wait.
const (
	firstWorkers = 32
	maxWorkers   = 1024
	workerTick   = 2 * time.Millisecond
	slowTicks    = 16 // a call that takes this many is waiting
)

// InParallel calls do with every number below n, and waits for them all.
func InParallel(n int, do func(i int)) {
	var (
		next    atomic.Int64
		workers sync.WaitGroup
	)
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(i)
		}
	}
	if n <= firstWorkers {
		for range n - 1 {
			workers.Go(work)
		}
		work()
		workers.Wait()
		return
	}
	allTaken := make(chan struct{})
	finish := sync.OnceFunc(func() { close(allTaken) })
	tick := time.NewTicker(workerTick)
	defer tick.Stop()
	for started, taken := 0, 0; started < maxWorkers && taken < n; {
		if now := int(next.Load()); (now-taken)*slowTicks <= started {
			for want := max(2*started, firstWorkers); started < want; started++ {
				workers.Go(func() { work(); finish() })
			}
		}
		taken = int(next.Load())
		select {
		case <-tick.C:
		case <-allTaken:
			taken = n
		}
	}
	workers.Wait()
}

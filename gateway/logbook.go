package gateway

import (
	"bytes"
	"context"
	"os"
	"sync"
	"time"
)

// The logbook in the gateway's directory has how far the pool had come. If all partitions
// are restored together, it keeps new objects from getting the numbers of those that were lost.
const (
	logbookFile     = "logbook.json"
	logbookInterval = time.Second
)

// readLogbook returns nil if there is none. The pool opens without it.
func (g *Gateway) readLogbook() []byte {
	content, _ := os.ReadFile(g.dir.Join(logbookFile))
	return content
}

// keepLogbook stores the logbook whenever it has changed, until stop is called, which stores it a last time.
func (g *Gateway) keepLogbook() (stop func()) {
	var stored []byte
	store := func() {
		if now := g.engine.Pool.Logbook(); !bytes.Equal(now, stored) && g.dir.Store(logbookFile, now) == nil {
			stored = now
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	var keeping sync.WaitGroup
	keeping.Go(func() {
		for tick := time.Tick(logbookInterval); ; store() {
			select {
			case <-tick:
			case <-ctx.Done():
				return
			}
		}
	})
	return func() { cancel(); keeping.Wait(); store() }
}

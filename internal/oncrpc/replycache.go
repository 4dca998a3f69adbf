package oncrpc

import (
	"sync"
	"time"
)

const (
	// maxResendWaiters bounds the resends that wait for one running call. The
	// oldest gives way, since the client listens for its latest.
	maxResendWaiters = 8

	cacheEntryOverhead = 128
)

// cachedReply is a finished reply. It is shared, and never changes.
type cachedReply struct {
	verdict verdict
	results []byte
}

func (r *cachedReply) footprint() int { return cacheEntryOverhead + cap(r.results) }

type cacheExpiry struct {
	key uint64
	at  time.Duration
}

// replyCache keeps resent calls from running twice. Finished replies leave it
// oldest first; a running call never does.
type replyCache struct {
	limits *Limits
	clock  *clock

	mu       sync.Mutex // guards the fields below
	running  map[uint64][]chan *cachedReply
	finished map[uint64]*cachedReply
	order    []cacheExpiry // of finished, oldest first
	bytes    int
}

func newReplyCache(limits *Limits, clock *clock) *replyCache {
	return &replyCache{
		limits:   limits,
		clock:    clock,
		running:  make(map[uint64][]chan *cachedReply),
		finished: make(map[uint64]*cachedReply),
	}
}

// begin reports whether this is the first sight of a call, which the caller
// must then run and finish. Otherwise it waits for the first run's reply, and
// returns nil if there is none to send.
func (c *replyCache) begin(key uint64) (reply *cachedReply, first bool) {
	c.mu.Lock()
	if reply = c.finished[key]; reply != nil {
		c.mu.Unlock()
		return reply, false
	}
	waiters, running := c.running[key]
	if !running {
		c.running[key] = nil
		c.mu.Unlock()
		return nil, true
	}
	if len(waiters) == maxResendWaiters {
		waiters[0] <- nil
		waiters = waiters[1:]
	}
	ready := make(chan *cachedReply, 1)
	c.running[key] = append(waiters, ready)
	c.mu.Unlock()
	return <-ready, false
}

// finish hands reply, which may be nil, to the resends that wait for it, and
// keeps it for later ones if told to.
func (c *replyCache) finish(key uint64, reply *cachedReply, keep bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ready := range c.running[key] {
		ready <- reply
	}
	delete(c.running, key)
	if !keep || reply.footprint() > c.limits.CacheBytes {
		return
	}
	c.finished[key] = reply
	c.order = append(c.order, cacheExpiry{key, c.clock.now() + c.limits.CacheAge})
	c.bytes += reply.footprint()
	for len(c.order) > c.limits.CacheEntries || c.bytes > c.limits.CacheBytes {
		c.dropOldest()
	}
}

func (c *replyCache) expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for now := c.clock.now(); len(c.order) > 0 && c.order[0].at < now; {
		c.dropOldest()
	}
}

func (c *replyCache) dropOldest() {
	key := c.order[0].key
	c.order = c.order[1:]
	c.bytes -= c.finished[key].footprint()
	delete(c.finished, key)
}

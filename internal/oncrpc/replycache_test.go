package oncrpc

import (
	"context"
	"sync/atomic"
	"testing"
	"time"
)

func (f *fixture) awaitResends(n int) {
	f.t.Helper()
	cache := f.dispatcher.cache
	eventually(f.t, "resends are waiting", func() bool {
		cache.mu.Lock()
		defer cache.mu.Unlock()
		for _, waiters := range cache.running {
			return len(waiters) == n
		}
		return false
	})
}

func TestResendOnANewConnectionRunsOnce(t *testing.T) {
	f := start(t, Limits{})
	first := f.dial()
	first.call(1, procGateOnce, nil)
	f.awaitRuns(1)
	must(t, first.SetLinger(0))
	must(t, first.Close())

	during := f.dial()
	during.call(1, procGateOnce, nil)
	f.awaitResends(1)
	close(f.gate)
	during.expect(replyRecord(1, words(1)))

	after := f.dial()
	after.call(1, procGateOnce, nil)
	after.expect(replyRecord(1, words(1)))
	after.call(1, procGateOnce, words(0)) // the same xid, but another call
	after.expect(replyRecord(1, words(2)))
}

func TestOldestResendGivesWay(t *testing.T) {
	f := start(t, Limits{})
	old, latest := f.dial(), f.dial()
	for range 1 + maxResendWaiters {
		old.call(1, procGateOnce, nil)
	}
	f.awaitResends(maxResendWaiters)
	held := f.lent().calls
	latest.call(1, procGateOnce, nil)
	eventually(t, "an old resend is dropped", func() bool { return f.lent().calls == held-1 })
	close(f.gate)
	latest.expect(replyRecord(1, words(1)))
}

func TestUncachedOutcomesRunAgain(t *testing.T) {
	var runs atomic.Uint32
	p := serving(func(_ context.Context, c *Call) error {
		run := runs.Add(1)
		c.Reply.Uint32(run)
		switch run {
		case 1:
			return ErrNoReply
		case 2:
			c.DontCache()
		}
		return nil
	})
	p.Once = func(uint32) bool { return true }
	f := start(t, Limits{}, p)
	silent := f.dial()
	silent.call(1, 0, nil)
	must(t, silent.CloseWrite())
	silent.expectClosed()
	w := f.dial()
	for _, want := range []uint32{2, 3, 3} {
		w.call(1, 0, nil)
		w.expect(replyRecord(1, words(want)))
	}
}

func TestBulkRepliesDoNotPushOutOthers(t *testing.T) {
	const rare, bulk = 0, 1
	var runs atomic.Uint32
	p := serving(func(_ context.Context, c *Call) error { c.Reply.Uint32(runs.Add(1)); return nil })
	p.Once = func(uint32) bool { return true }
	p.Bulk = func(procedure uint32) bool { return procedure == bulk }
	w := start(t, Limits{CacheEntries: 2}, p).dial()
	for _, c := range []struct{ xid, procedure, run uint32 }{
		{1, rare, 1}, {2, bulk, 2}, {3, bulk, 3}, {4, bulk, 4}, {4, bulk, 4}, {1, rare, 1}, {2, bulk, 5},
	} {
		w.call(c.xid, c.procedure, nil)
		w.expect(replyRecord(c.xid, words(c.run)))
	}
}

func TestCacheBounds(t *testing.T) {
	reply := &cachedReply{results: make([]byte, 1000)}
	for name, limits := range map[string]Limits{
		"entries": {CacheEntries: 3},
		"bytes":   {CacheBytes: 3 * reply.footprint()},
		"age":     {CacheAge: 3 * time.Second},
	} {
		var clock clock
		limits = limits.withDefaults()
		cache := newReplyCache(&limits, &clock)
		for key := range uint64(10) {
			cache.begin(key)
			cache.finish(key, reply, true)
			clock.advance(time.Second)
			cache.expire()
		}
		for key := range uint64(10) {
			if _, first := cache.begin(key); first != (key < 7) {
				t.Errorf("bounded by %s: call %d runs again: %v", name, key, first)
			}
		}
	}
}

package oncrpc

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"sync"
	"testing"
	"time"
)

func TestConnectionLimitReclaimsOnlyIdleConnections(t *testing.T) {
	f := start(t, Limits{Connections: 2, IdleGrace: time.Hour})
	busy, idle := f.dial(), f.dial()
	busy.call(1, procGate, nil)
	f.awaitRuns(1)
	idle.ping()
	f.dial().expectClosed()

	f.clock.advance(2 * time.Hour)
	f.dial().ping()
	idle.expectClosed()
	close(f.gate)
	busy.expect(replyRecord(1, words(1)))
}

func TestWorkInFlightIsBounded(t *testing.T) {
	for name, test := range map[string]struct {
		limits  Limits
		size    int
		running uint32
	}{
		"calls of a connection": {Limits{ConnectionCalls: 6}, 0, 6},
		"calls in total":        {Limits{TotalCalls: 3}, 0, 3 + allowedCalls},
		"bytes of a connection": {Limits{ConnectionBytes: 4 * mebibyte}, mebibyte, 3},
		"bytes in total":        {Limits{TotalBytes: 7 * mebibyte / 2}, mebibyte, 3},
	} {
		t.Run(name, func(t *testing.T) {
			const calls = 10
			f := start(t, test.limits)
			greedy := f.dial()
			go func() {
				_, _ = greedy.Write(bytes.Repeat(framed(callRecord(1, procGate, make([]byte, test.size))), calls))
			}()
			eventually(t, "the connection waits", func() bool { return f.waiting() == 1 })
			f.awaitRuns(test.running)

			other := f.dial()
			other.call(2, procEcho, words(7))
			other.expect(replyRecord(2, words(7)))

			close(f.gate)
			for range calls {
				greedy.receive()
			}
		})
	}
}

// Ways to take memory and never give it back.
var stallers = map[string][]byte{
	"stops mid-record": framed(callRecord(1, procEcho, make([]byte, mebibyte)))[:2*serverReadBuffer],
	"never reads":      bytes.Repeat(framed(callRecord(1, procRead, words(mebibyte))), 100),
	"holds and waits":  bytes.Repeat(framed(callRecord(1, procRead, append(words(mebibyte), make([]byte, 20<<10)...))), 3),
}

func TestHundredsOfStalledClientsHurtNoOne(t *testing.T) {
	for name, stream := range stallers {
		t.Run(name, func(t *testing.T) {
			const total = 32 * mebibyte
			f := startOn(t, smallSendBuffers{listen(t)}, ServerOptions{
				Limits: Limits{TotalBytes: total, StallGrace: time.Hour, StallTimeout: 1000 * time.Hour},
			})
			for range 200 {
				f.dial().send(stream)
			}
			eventually(t, "the budget is spent", f.budget.exhausted)
			good := f.dial()
			good.call(1, procEcho, words(7))
			good.expect(replyRecord(1, words(7)))

			good.call(2, procRead, words(allowedBytes))
			replied := make(chan error, 1)
			go func() { _, err := io.CopyN(io.Discard, good, 28+allowedBytes); replied <- err }()
			eventually(t, "a call that must borrow is answered", func() bool {
				if lent := f.lent().bytes; lent > total {
					t.Fatalf("%d bytes are lent", lent)
				}
				f.evictAllBut(good)
				return len(replied) > 0
			})
			must(t, <-replied)
		})
	}
}

// evictAllBut sweeps as if every present stall, except w's, had outlasted its grace.
func (f *fixture) evictAllBut(w wire) {
	f.mu.Lock()
	for c := range f.conns {
		for _, stall := range []*stopwatch{&c.readStall, &c.sender.stall} {
			if started := stall.started.Load(); started > 0 && c.route.Peer.String() != w.LocalAddr().String() {
				stall.started.CompareAndSwap(started, -int64(2*f.limits.StallGrace))
			}
		}
	}
	f.mu.Unlock()
	f.evictStalled()
}

type smallSendBuffers struct{ net.Listener }

func (l smallSendBuffers) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if tcp, ok := socket.(*net.TCPConn); ok {
		err = tcp.SetWriteBuffer(64 << 10)
	}
	return socket, err
}

func TestStallIsToleratedUntilItsTimeout(t *testing.T) {
	f := start(t, Limits{StallTimeout: time.Hour})
	idle, slow := f.dial(), f.dial()
	idle.ping()
	slow.send(stallers["stops mid-record"])
	eventually(t, "the record has memory", func() bool { return f.lent().bytes > 0 })
	f.evictAllBut(idle)
	slow.send(make([]byte, markSize+40+mebibyte-2*serverReadBuffer))
	slow.receive()

	for _, stream := range [][]byte{{0x80}, stallers["stops mid-record"], stallers["never reads"]} {
		f.dial().send(stream)
	}
	eventually(t, "all are connected", func() bool { return f.connections() == 5 })
	eventually(t, "stalled connections are closed", func() bool {
		f.clock.advance(time.Hour)
		return f.connections() == 2
	})
	idle.ping()
}

func TestBareClaimGetsNoMemory(t *testing.T) {
	f := start(t, Limits{})
	w := f.dial()
	w.send(append(framed(callRecord(1, procQuick, nil)), words(lastFragment|mebibyte, 1, 2)...))
	w.expect(replyRecord(1, nil))
	if lent := f.lent(); lent != (usage{}) {
		t.Errorf("%+v is lent", lent)
	}
}

func TestBusyClientsShareASmallBudget(t *testing.T) {
	f := start(t, Limits{TotalBytes: 1, TotalCalls: 1, StallGrace: hangGuard})
	ctx, payload := guarded(t), make([]byte, mebibyte/2)
	var callers sync.WaitGroup
	for range 8 {
		c := f.client()
		for range 6 {
			callers.Go(func() {
				for _, r := range []*Request{request(procLength, payload), request(procRead, words(mebibyte))} {
					if _, err := do(ctx, c, r); err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
	callers.Wait()
}

func TestIdleConnectionsAreCheap(t *testing.T) {
	inUse := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapInuse + stats.StackInuse)
	}
	f := start(t, Limits{})
	before := inUse()
	for range 1000 {
		f.dial().ping()
	}
	grown := inUse() - before
	if t.Logf("1,000 connections take %d KiB", grown>>10); grown > 40*mebibyte {
		t.Error("that is over 40 MiB")
	}
}

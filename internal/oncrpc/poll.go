package oncrpc

import (
	"net"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"
)

// A client that waits for each answer before its next call comes back within
// microseconds. Sleeping and being woken would take longer than the call itself,
// so the reader of such a connection polls for a moment first.
const (
	pollFor = 50 * time.Microsecond
	// After a poll that was in vain, this many reads do without, and twice as many after the next.
	firstRest, longestRest = 4, 1024
)

// polling lets one connection of the process poll at a time.
var polling atomic.Bool

// poller belongs to a connection's reader.
type poller struct {
	raw        syscall.RawConn // nil where polling is not worth it
	try        func(fd uintptr) bool
	into       []byte
	got        int
	rest, next int
}

func (p *poller) init(socket net.Conn) {
	if tcp, ok := socket.(*net.TCPConn); ok && runtime.GOMAXPROCS(0) > 1 {
		p.raw, _ = tcp.SyscallConn()
		p.try, p.next = p.spin, firstRest
	}
}

// read returns 0 unless bytes come at once. It leaves errors and the end of input to a plain Read.
func (p *poller) read(b []byte) int {
	if p.rest > 0 {
		p.rest--
		return 0
	}
	if p.raw == nil || !polling.CompareAndSwap(false, true) {
		return 0
	}
	defer polling.Store(false)
	p.into, p.got = b, 0
	_ = p.raw.Read(p.try)
	if p.into = nil; p.got > 0 {
		p.next = max(p.next/2, firstRest)
		return p.got
	}
	p.rest, p.next = p.next, min(2*p.next, longestRest)
	return 0
}

func (p *poller) spin(fd uintptr) bool {
	for start := time.Now(); time.Since(start) < pollFor; {
		var err error
		if p.got, err = syscall.Read(int(fd), p.into); err != syscall.EAGAIN { //nolint:errorlint // a bare Errno
			break
		}
	}
	return true
}

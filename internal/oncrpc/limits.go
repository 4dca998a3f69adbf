package oncrpc

import (
	"time"

	"nfsquared/internal/bufpool"
)

// DefaultRecordSize holds 1 MiB of data and 4 KiB of headers.
const DefaultRecordSize = 1<<20 + 4<<10

// Limits bound what clients can cost a server. A zero field takes its default.
//
// A call is in flight from when its memory is reserved until its reply is
// written. A connection that reaches a limit on calls or bytes in flight is not
// read until there is room. Each may always have 4 calls and 64 KiB in flight,
// whatever the others do; the totals apply to what is borrowed beyond that.
type Limits struct {
	// RecordSize is the largest request. A client that claims a larger one is
	// disconnected. Default DefaultRecordSize.
	RecordSize int

	// Connections is how many may be open, default 4096. One more is refused,
	// unless it can replace a connection that has been idle for IdleGrace,
	// default 15 s.
	Connections int
	IdleGrace   time.Duration

	// Calls in flight: default 1024 per connection and 8192 in total.
	ConnectionCalls, TotalCalls int

	// Bytes of requests and replies in flight: default 48 MiB per connection
	// and 128 MiB in total. Both are raised to fit one largest call.
	ConnectionBytes, TotalBytes int

	// A connection is stalled while the server waits for it to send the next
	// 64 KiB of a record, or to take the next 260 KiB of replies. It is closed
	// after StallTimeout, default 1 min; or after StallGrace, default 1 s, if
	// it has borrowed from the totals and calls are waiting for them.
	StallTimeout, StallGrace time.Duration

	// Each of the two reply caches holds at most CacheEntries replies, default 65,536, in
	// CacheBytes, default 32 MiB, each for CacheAge, default 5 min.
	CacheEntries, CacheBytes int
	CacheAge                 time.Duration
}

func (l Limits) withDefaults() Limits {
	setDefault(&l.RecordSize, DefaultRecordSize)
	setDefault(&l.Connections, 4096)
	setDefault(&l.IdleGrace, 15*time.Second)
	setDefault(&l.ConnectionCalls, 1024)
	setDefault(&l.TotalCalls, 8192)
	setDefault(&l.ConnectionBytes, 48<<20)
	setDefault(&l.TotalBytes, 128<<20)
	setDefault(&l.StallTimeout, time.Minute)
	setDefault(&l.StallGrace, time.Second)
	setDefault(&l.CacheEntries, 1<<16)
	setDefault(&l.CacheBytes, 32<<20)
	setDefault(&l.CacheAge, 5*time.Minute)

	largestCall := callOverhead + 2*bufpool.Capacity(l.RecordSize)
	l.ConnectionBytes = max(l.ConnectionBytes, largestCall)
	l.TotalBytes = max(l.TotalBytes, largestCall)
	return l
}

func setDefault[T int | time.Duration](field *T, value T) {
	if *field <= 0 {
		*field = value
	}
}

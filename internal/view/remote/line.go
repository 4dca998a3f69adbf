package remote

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// A slow call is not a dead server, so a server that has been quiet for a while is pinged, and given
// up only if that fails too. Calls that wait hold their clients' connections, so only few may.
const (
	quietFor    = time.Second
	pingTimeout = 2 * time.Second
	// A server that answers pings and nothing else gets no new calls after stuckAfter, and a new connection after hungAfter.
	stuckAfter = 3 * time.Second
	hungAfter  = time.Minute
	maxOverdue = 16
)

var errStuck = errors.New("the server has not answered earlier calls")

// line is one connection to a mounted export.
type line struct {
	*backend.Direct
	born   time.Time
	giveUp func()
	root   atomic.Pointer[nfs3.Handle] // set once a later mount has given one

	lost     atomic.Bool
	overdue  atomic.Int32
	watching atomic.Bool
	// waitingSince counts from born. It is when the first call was made that nothing has been heard since, or 0.
	waitingSince atomic.Int64
}

func (l *line) quiet() time.Duration {
	if since := l.waitingSince.Load(); since != 0 {
		return time.Since(l.born) - time.Duration(since)
	}
	return 0
}

func (l *line) startWaiting() { l.waitingSince.CompareAndSwap(0, int64(time.Since(l.born))) }

func (l *line) do(ctx context.Context, r *oncrpc.Request, reply xdr.Decodable) (*bufpool.Buffer, error) {
	if l.overdue.Load() >= maxOverdue && l.quiet() > stuckAfter {
		return nil, errStuck
	}
	l.startWaiting()
	late := time.AfterFunc(quietFor, l.watch)
	buffer, err := l.RPC.Do(ctx, r, reply)
	if !late.Stop() {
		l.overdue.Add(-1)
	}
	if !errors.Is(err, ctx.Err()) || err == nil {
		l.waitingSince.Store(0)
	}
	return buffer, err
}

// watch runs when a call becomes overdue, and until none is.
func (l *line) watch() {
	l.overdue.Add(1)
	for l.overdue.Load() > 0 && !l.lost.Load() && l.watching.CompareAndSwap(false, true) {
		if l.startWaiting(); l.quiet() > hungAfter || l.quiet() >= quietFor && !l.pings() && l.quiet() >= quietFor {
			l.giveUp()
			l.lost.Store(true)
			l.Close()
			return
		}
		time.Sleep(quietFor)
		l.watching.Store(false)
	}
}

func (l *line) pings() bool {
	ctx, cancel := context.WithTimeout(context.Background(), pingTimeout)
	defer cancel()
	return l.Ping(ctx) == nil
}

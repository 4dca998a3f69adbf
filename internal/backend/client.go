package backend

import (
	"context"
	"crypto/tls"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/keylock"
	"nfsquared/internal/oncrpc"
)

const (
	defaultHangTimeout = 15 * time.Second
	defaultHandles     = 4096
)

// Options configure a Client. The zero value is usable.
type Options struct {
	// UID and GID are the one identity that the server sees.
	UID, GID uint32
	// TLS, if set, has the CAs and the client certificate; see Protection.
	TLS *tls.Config
	// OrdinaryPort connects as a process that may not have a reserved port.
	OrdinaryPort bool
	// Handles may be shared between clients; nil means a small private cache.
	Handles *HandleCache
	// Verify, if set, decides whether the server holds the right partition. It
	// runs after every mount and every broken connection, and all other calls
	// wait for it, so it must use s and not the Client. The methods of s try
	// only once. While Verify fails, the partition is unavailable.
	Verify func(ctx context.Context, s Store) error
	// OnLoss, if set, is called when unstable writes may have been lost, before
	// any call that has seen the evidence returns. It must not do I/O through
	// the Client.
	OnLoss func()
	// OnChange, if set, is called after each call that may have changed or committed
	// something, except for those of Probe. It must not wait.
	OnChange func()
	// HangTimeout is how long a call may go unanswered before it is sent again
	// on a new connection. The default is 15 s.
	HangTimeout time.Duration
	// Log hears when the server stops and starts answering; nil means silence.
	Log *slog.Logger
}

// Client is a Store on one export. It is safe for concurrent use.
type Client struct {
	store
	probe store

	opts           Options
	portmapperPort uint16
	handles        handleTable
	pathLocks      keylock.Set[pathLock]
	writes         writeWatch
	stats          counters
	watch          watch
	xid            atomic.Uint32
	incarnation    atomic.Uint64
	neverSyncs     atomic.Bool
	encrypted      atomic.Bool

	current    atomic.Pointer[session] // nil while callers must wait; changed under mu
	mountTurn  chan struct{}           // full while someone is mounting
	background sync.WaitGroup

	mu         sync.Mutex // guards the fields below
	target     *target
	link       *link         // nil when there is no live one
	opened     chan struct{} // closed and replaced when a session opens or the client closes
	waiters    int
	remounting bool // remountWhileWanted is running
	reported   bool // the present outage is in the log
	closed     bool
}

var _ Store = (*Client)(nil)

// target is an address, and a context that ends when the client leaves it.
type target struct {
	addr  Address
	ctx   context.Context
	leave context.CancelCauseFunc
}

func newTarget(addr Address) *target {
	ctx, leave := context.WithCancelCause(context.Background())
	return &target{addr, ctx, leave}
}

// New returns a client, which connects when it is first used.
func New(addr Address, opts Options) *Client {
	if opts.Handles == nil {
		opts.Handles = NewHandleCache(defaultHandles)
	}
	if opts.HangTimeout <= 0 {
		opts.HangTimeout = defaultHangTimeout
	}
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	c := &Client{
		opts:           opts,
		portmapperPort: oncrpc.PortmapPort,
		mountTurn:      make(chan struct{}, 1),
		target:         newTarget(addr),
		opened:         make(chan struct{}),
	}
	c.store = store{client: c, lane: mainLane}
	c.probe = store{client: c, lane: probeLane}
	c.handles.cache, c.handles.owner = opts.Handles, uniqueID.Add(1)
	c.xid.Store(rand.Uint32())
	return c
}

// uniqueID numbers clients and sessions, which share handle caches.
var uniqueID atomic.Uint64

// Close ends all calls, with ErrUnavailable, and closes the connections.
func (c *Client) Close() {
	c.mu.Lock()
	c.closed = true
	c.leaveTarget(errClosed)
	c.wakeWaiters()
	c.mu.Unlock()
	c.background.Wait()
}

// Address returns where the export is looked for.
func (c *Client) Address() Address {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.target.addr
}

// SetAddress points the client at the same partition in a new place. Calls
// under way move over.
func (c *Client) SetAddress(addr Address) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || addr == c.target.addr {
		return
	}
	c.leaveTarget(errMoved)
	c.target = newTarget(addr)
}

// leaveTarget ends the link and any mount under way. The caller holds mu.
func (c *Client) leaveTarget(why error) {
	c.target.leave(why)
	c.forgetLink()
}

// Probe returns the same store on a connection of its own, for small calls
// that must not queue behind bulk data.
func (c *Client) Probe() Store { return &c.probe }

// Incarnation grows whenever the server may have restarted.
func (c *Client) Incarnation() uint64 { return c.incarnation.Load() }

// NeverSyncs reports whether the server is go-nfs, which calls writes stable
// without syncing them. It is valid after Connect.
func (c *Client) NeverSyncs() bool { return c.neverSyncs.Load() }

// Encrypted reports whether the latest connections used TLS.
func (c *Client) Encrypted() bool { return c.encrypted.Load() }

// nextXID never returns 0, which would ask the connection to choose.
func (c *Client) nextXID() uint32 {
	for {
		if xid := c.xid.Add(1); xid != 0 {
			return xid
		}
	}
}

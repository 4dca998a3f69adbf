package remote

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

const (
	// A call waits mountPatience for a mount, which goes on for mountTimeout. Once a server
	// has been silent, calls fail at once while it is tried in the background.
	mountPatience = 3 * time.Second
	mountTimeout  = 8 * time.Second
	// freshFor is how long the attributes that came with a mount are used.
	freshFor = 500 * time.Millisecond

	idleTimeout = 5 * time.Minute
	retryPause  = 100 * time.Millisecond
)

var (
	errSilent = errors.New("the server does not answer")
	errClosed = errors.New("the gateway is stopping")
)

// Network keeps one connection to each export that is in use. It is safe for concurrent use.
type Network struct {
	opts backend.Options
	log  *slog.Logger
	life context.Context
	end  context.CancelFunc
	xids xids

	mu      sync.Mutex // guards servers, and all that is in them
	servers map[backend.Address]*server
}

// server is the state of one export.
type server struct {
	line     *line               // nil unless it is mounted
	attempts map[string]*attempt // by machine name: one that waited for another's might be waiting for itself
	trouble  error               // why the last attempt failed, or the line was given up
	silent   bool
	used     time.Time
}

type attempt struct {
	begun time.Time
	done  chan struct{}
	line  *line
	err   error
}

// NewNetwork takes the identity for mounting, TLS and the log from opts.
func NewNetwork(opts backend.Options) *Network {
	n := &Network{opts: opts, log: opts.Log, xids: newXIDs(), servers: map[backend.Address]*server{}}
	n.life, n.end = context.WithCancel(context.Background())
	go func() {
		growDescriptorTable()
		for tick := time.Tick(idleTimeout / 4); n.life.Err() == nil; {
			select {
			case <-tick:
				n.closeIdle(idleTimeout)
			case <-n.life.Done():
			}
		}
	}()
	return n
}

// Close fails all present and future calls.
func (n *Network) Close() {
	n.end()
	n.closeIdle(-1)
}

func (n *Network) closeIdle(after time.Duration) {
	var idle []*line
	n.mu.Lock()
	for addr, s := range n.servers {
		if time.Since(s.used) > after {
			if delete(n.servers, addr); s.line != nil {
				idle = append(idle, s.line)
			}
		}
	}
	n.mu.Unlock()
	for _, l := range idle {
		l.Close()
	}
}

// Source returns the source at a URL, without calling it. With no key, the URL is its key.
func (n *Network) Source(key, url string) (*Source, error) {
	addr, err := backend.ParseURL(url)
	if err != nil {
		return nil, err
	}
	e := &export{n, addr, addr.String()}
	if key == "" {
		key = e.name
	}
	return &Source{key: key, name: e.name, carrier: e}, nil
}

// export carries calls to an address.
type export struct {
	*Network
	addr backend.Address
	name string
}

func (e *export) operator() oncrpc.Credentials { return e.addr.Credentials(e.opts) }

func (e *export) mount(ctx context.Context, anew bool) (mount, error) {
	l, err := e.connect(ctx, anew)
	if err != nil {
		return mount{}, err
	}
	m := mount{root: l.Root, readMax: l.ReadMax, writeMax: l.WriteMax, volatile: l.GoNFS}
	if root := l.root.Load(); root != nil {
		m.root = *root
	} else if time.Since(l.born) < freshFor {
		m.rootAttr = l.RootAttr
	}
	return m, nil
}

func (e *export) down(cause error) *Down { return &Down{Source: e.name, Cause: cause} }

func (e *export) connect(ctx context.Context, anew bool) (*line, error) {
	machine := errandOf(ctx).machine
	e.mu.Lock()
	if e.life.Err() != nil {
		e.mu.Unlock()
		return nil, e.down(errClosed)
	}
	s := e.servers[e.addr]
	if s == nil {
		s = &server{attempts: map[string]*attempt{}}
		e.servers[e.addr] = s
	}
	s.used = time.Now()
	if l := s.line; l != nil && !l.lost.Load() && !anew {
		e.mu.Unlock()
		return l, nil
	}
	a, silent := s.attempts[machine], s.silent
	if a == nil {
		a = &attempt{begun: s.used, done: make(chan struct{})}
		s.attempts[machine] = a
		go e.try(s, a, machine)
	}
	e.mu.Unlock()

	patience := mountPatience - time.Since(a.begun)
	if anew {
		patience = 2 * mountTimeout
	} else if silent {
		return nil, e.down(errSilent)
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-a.done:
		return a.line, a.err
	case <-timer.C:
	case <-ctx.Done():
	}
	return nil, e.down(errSilent)
}

// try mounts the export. If it has a line already, that only learns the root's handle.
func (e *export) try(s *server, a *attempt, machine string) {
	ctx, cancel := context.WithTimeout(e.life, mountTimeout)
	defer cancel()
	l := &line{born: a.begun, giveUp: func() { e.note(s, errSilent, true) }}
	var err error
	l.Direct, err = backend.MountDirect(ctx, e.addr, e.opts, machine, func() { l.lost.Store(true) })
	switch {
	case errors.Is(err, ErrLoop) || errors.Is(err, nfs3.MountStatus(ErrLoop)):
		a.err = ErrLoop
	case err != nil:
		a.err = &Down{Source: e.name, Cause: err, Refused: isRefusal(err)}
		fallthrough
	default:
		e.note(s, err, time.Since(a.begun) > mountPatience && err != nil)
	}

	e.mu.Lock()
	old := s.line
	switch {
	case err != nil:
	case e.servers[e.addr] != s:
		a.err = e.down(errClosed)
	case old != nil && !old.lost.Load():
		a.line = old
		old.root.Store(&l.Root)
	default:
		a.line, s.line = l, l
	}
	delete(s.attempts, machine)
	e.mu.Unlock()
	close(a.done)
	if err == nil && a.line != l {
		l.Close()
	}
}

// note logs when a server stops and starts answering.
func (e *export) note(s *server, trouble error, silent bool) {
	e.mu.Lock()
	was := s.trouble
	s.trouble, s.silent = trouble, silent
	e.mu.Unlock()
	switch {
	case e.life.Err() != nil:
	case was == nil && trouble != nil:
		e.log.Warn("a source of a view cannot be used; what needs it waits", "url", e.name, "err", trouble)
	case was != nil && trouble == nil:
		e.log.Info("a source of a view answers again", "url", e.name)
	}
}

func (e *export) do(ctx context.Context, r *oncrpc.Request, reply *outcome) (*bufpool.Buffer, error) {
	first := r.XID
	if first != 0 {
		r.XID = e.xids.current(first)
	}
	buffer, err := e.send(ctx, r, reply)
	if first != 0 && err == nil && reply.status == nfs3.ErrJukebox {
		e.xids.refused(first)
	}
	return buffer, err
}

// send sends a call again on a new connection if the old one breaks. A change of names that may have
// run is sent for as long as ctx lasts, since only the server can say what became of it.
func (e *export) send(ctx context.Context, r *oncrpc.Request, reply xdr.Decodable) (*bufpool.Buffer, error) {
	persists := r.XID != 0 && r.Procedure != nfs3.ProcWrite
	for sent := 0; ; {
		l, err := e.connect(ctx, false)
		if err == nil {
			var buffer *bufpool.Buffer
			buffer, err = l.do(ctx, r, reply)
			if _, rejected := errors.AsType[*oncrpc.RejectedError](err); err == nil || rejected || errors.Is(err, oncrpc.ErrBadReply) {
				return buffer, err
			}
			if !errors.Is(err, errStuck) {
				sent++
			}
			if sent == 1 && l.lost.Load() && ctx.Err() == nil {
				continue
			}
			err = e.down(err)
		}
		if sent == 0 || !persists {
			return nil, err
		}
		select {
		case <-time.After(retryPause):
			continue
		case <-ctx.Done():
		case <-e.life.Done():
		}
		return nil, &Down{Source: e.name, Cause: errSilent, InDoubt: true}
	}
}

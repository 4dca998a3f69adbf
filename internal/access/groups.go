package access

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/cache"
)

// An answer is asked for again, behind its users' backs, once it is freshFor old. It is never used past usableFor.
const (
	freshFor  = time.Minute
	usableFor = 10 * time.Minute

	lookupTimeout = 10 * time.Second
	maxLookups    = 8
	groupMemory   = 8 << 20
)

// GroupSource returns a user's groups, or none for a user that it does not know.
type GroupSource func(ctx context.Context, uid uint32) ([]uint32, error)

// Groups caches which groups users are in. It is safe for concurrent use.
type Groups struct {
	source   GroupSource
	log      *slog.Logger
	known    *cache.Cache[uint32, membership]
	failures rate.Sometimes

	mu      sync.Mutex // guards lookups
	lookups map[uint32]*lookup
}

type membership struct {
	groups []uint32
	at     time.Time
}

type lookup struct {
	done   chan struct{}
	groups []uint32
	err    error
}

// NewGroups returns an empty cache.
func NewGroups(source GroupSource, log *slog.Logger) *Groups {
	g := &Groups{source: source, log: log, lookups: map[uint32]*lookup{}}
	g.known = cache.New(groupMemory, func(_ uint32, m membership) int { return 128 + 4*len(m.groups) })
	g.failures.Interval = time.Minute
	return g
}

// Cached returns a user's groups if they are in memory. It never waits. The slice is shared.
func (g *Groups) Cached(uid uint32) ([]uint32, bool) {
	m, ok := g.known.Get(uid)
	age := time.Since(m.at)
	if !ok || age > usableFor {
		return nil, false
	}
	if age > freshFor {
		g.start(uid)
	}
	return m.groups, true
}

// Lookup is Cached, and asks the source if need be.
func (g *Groups) Lookup(ctx context.Context, uid uint32) ([]uint32, error) {
	for {
		if groups, ok := g.Cached(uid); ok {
			return groups, nil
		}
		l, own := g.start(uid)
		select {
		case <-l.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if own {
			return l.groups, l.err
		}
	}
}

// start returns a user's lookup or, while too many run, another's to wait for.
func (g *Groups) start(uid uint32) (l *lookup, own bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if l = g.lookups[uid]; l != nil {
		return l, true
	}
	if m, ok := g.known.Get(uid); ok && time.Since(m.at) <= freshFor { // one ended since the caller looked
		l = &lookup{done: make(chan struct{}), groups: m.groups}
		close(l.done)
		return l, true
	}
	if len(g.lookups) == maxLookups {
		for _, other := range g.lookups {
			return other, false
		}
	}
	l = &lookup{done: make(chan struct{})}
	g.lookups[uid] = l
	go g.run(uid, l)
	return l, true
}

func (g *Groups) run(uid uint32, l *lookup) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	if l.groups, l.err = g.source(ctx, uid); l.err == nil {
		g.known.Put(uid, membership{l.groups, time.Now()})
	} else {
		g.failures.Do(func() { g.log.Warn("cannot look up a user's groups", "uid", uid, "err", l.err) })
		time.Sleep(time.Second) // its user's every call would otherwise start another
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.lookups, uid)
	close(l.done)
}

// HostGroups is the GroupSource of this machine. It runs id(1), which unlike a program
// without cgo reaches LDAP and whatever else the name service switch names.
func HostGroups(ctx context.Context, uid uint32) (groups []uint32, err error) {
	id := exec.CommandContext(ctx, "id", "-G", strconv.FormatUint(uint64(uid), 10))
	id.WaitDelay = time.Second
	out, err := id.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 1 && len(out) == 0 {
		return nil, nil // no such user
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", id, err)
	}
	for word := range strings.FieldsSeq(string(out)) {
		gid, err := strconv.ParseInt(word, 10, 64) // macOS has negative ones
		if err != nil {
			return nil, fmt.Errorf("%s printed %q, which is not a group's number", id, word)
		}
		groups = append(groups, uint32(gid))
	}
	return groups, nil
}

// CheckHostGroups makes sure that HostGroups does not take every user for unknown.
func CheckHostGroups(ctx context.Context) error {
	if groups, err := HostGroups(ctx, 0); err != nil || len(groups) == 0 {
		return errors.Join(errors.New("`id -G 0` must print root's groups; install coreutils"), err)
	}
	return nil
}

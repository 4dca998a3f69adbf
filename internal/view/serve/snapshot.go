package serve

import (
	"context"
	"errors"
	"sync"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

const (
	// MaxAge is how long a view goes on what its sources have said.
	MaxAge = 2 * time.Second
	// maxSteps bounds a snapshot that is used very hard.
	maxSteps = 1 << 15
)

// snapshot shares the composing of a view among the calls of a short time.
type snapshot struct {
	begun time.Time
	spec  shared[struct{}, *evaluated]
	steps shared[step, *view.Place]
	stats shared[step, nfs3.Attr] // of the directories that have to be listed for it
}

// step is a lookup in a composed directory, or with no name the opening of the root.
type step struct {
	viewer viewer
	dir    uint64
	name   string
}

// viewer tells apart calls that may be told different things.
type viewer struct {
	caller  uint64
	machine string
}

func (v *View) snapshot() *snapshot {
	for {
		old := v.current.Load()
		if old != nil && time.Since(old.begun) < MaxAge {
			return old
		}
		if s := (&snapshot{begun: time.Now()}); v.current.CompareAndSwap(old, s) {
			time.AfterFunc(MaxAge, func() { v.expire(s) }) // frees it
			return s
		}
	}
}

func (v *View) expire(s *snapshot) { v.current.CompareAndSwap(s, nil) }

// spec evaluates once, or if the spec inspects its sources, once for each snapshot.
// While one of those is down, the last result stands.
func (v *View) spec(ctx context.Context, s *snapshot) (*evaluated, error) {
	last := v.evaluated.Load()
	if last != nil && !last.Inspected {
		return last, nil
	}
	e, err := s.spec.get(ctx, struct{}{}, func() (*evaluated, error) {
		e, err := v.evaluate(ctx)
		if err == nil {
			v.evaluated.Store(e)
		}
		return e, err
	})
	if last != nil && errors.Is(err, nfs3.ErrJukebox) {
		return last, nil
	}
	return e, err
}

// shared computes each value once. The zero value is ready.
type shared[K comparable, V any] struct {
	mu      sync.Mutex // guards results
	results map[K]*result[V]
}

type result[V any] struct {
	done  chan struct{}
	value V
	err   error
}

// get forgets what was computed for a call that gave up.
func (s *shared[K, V]) get(ctx context.Context, key K, compute func() (V, error)) (none V, _ error) {
	s.mu.Lock()
	r := s.results[key]
	first := r == nil
	if first {
		if s.results == nil || len(s.results) >= maxSteps {
			s.results = map[K]*result[V]{}
		}
		r = &result[V]{done: make(chan struct{}), err: nfs3.ErrServerFault} // if compute panics
		s.results[key] = r
	}
	s.mu.Unlock()
	if !first {
		select {
		case <-r.done:
			return r.value, r.err
		case <-ctx.Done():
			return none, ctx.Err()
		}
	}
	defer close(r.done)
	if r.value, r.err = compute(); ctx.Err() != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.results, key)
	}
	return r.value, r.err
}

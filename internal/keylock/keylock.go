// Package keylock provides a fair reader-writer lock for every key of a type.
// Only keys that are locked or waited for take memory, and a wait ends with its context.
package keylock

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	shared    = 1
	exclusive = 1 << 30
)

// Set is a set of locks. The zero Set is ready for use.
type Set[K comparable] struct {
	mu    sync.Mutex // guards locks and every lock's users
	locks map[K]*lock
}

type lock struct {
	*semaphore.Weighted
	users int
}

var spare = sync.Pool{New: func() any { return &lock{Weighted: semaphore.NewWeighted(exclusive)} }}

// Held is a lock that was taken.
type Held[K comparable] struct {
	set    *Set[K]
	key    K
	lock   *lock
	weight int64
}

// Lock takes the key's lock alone.
func (s *Set[K]) Lock(ctx context.Context, key K) (Held[K], error) {
	return s.take(ctx, key, exclusive)
}

// RLock takes the key's lock beside other readers.
func (s *Set[K]) RLock(ctx context.Context, key K) (Held[K], error) { return s.take(ctx, key, shared) }

func (s *Set[K]) take(ctx context.Context, key K, weight int64) (Held[K], error) {
	s.mu.Lock()
	l := s.locks[key]
	if l == nil {
		if s.locks == nil {
			s.locks = map[K]*lock{}
		}
		l = spare.Get().(*lock)
		s.locks[key] = l
	}
	l.users++
	s.mu.Unlock()
	if !l.TryAcquire(weight) {
		if err := l.Acquire(ctx, weight); err != nil {
			s.leave(key, l)
			return Held[K]{}, err
		}
	}
	return Held[K]{s, key, l, weight}, nil
}

// Unlock gives the lock back.
func (h Held[K]) Unlock() {
	h.lock.Release(h.weight)
	h.set.leave(h.key, h.lock)
}

func (s *Set[K]) leave(key K, l *lock) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.users--; l.users == 0 {
		delete(s.locks, key)
		spare.Put(l)
	}
}

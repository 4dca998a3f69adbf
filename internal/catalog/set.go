package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"nfsquared/internal/cache"
	"nfsquared/internal/index"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Set is all the catalogs of a pool. It follows the pool's config.
type Set struct {
	pool     *pool.Pool
	index    *index.Index
	log      *slog.Logger
	readOnly bool // changes stay in memory
	life     context.Context
	end      context.CancelFunc
	inline   atomic.Int64
	bookings bookings
	reopened atomic.Bool // a catalog has been read anew while it was in use

	// The caches hold what the tables hold; nil and the zero Entry mean that they have none.
	records *cache.Cache[xref.Ref, *Record]
	entries *cache.Cache[holdKey, stored.Entry]

	mu       sync.Mutex // guards the stores to catalogs, and closing
	catalogs atomic.Pointer[map[xref.CatalogID]*Catalog]
	closing  bool

	abandoned sync.WaitGroup
}

// Open starts opening a pool's catalogs and returns at once. Its caches take about memory bytes.
func Open(p *pool.Pool, idx *index.Index, memory int, log *slog.Logger) *Set {
	memory = max(memory, 1<<20)
	s := &Set{
		pool: p, index: idx, log: log, readOnly: p.ReadOnly(),
		records: cache.New(memory/3*2, func(_ xref.Ref, r *Record) int { return r.cost() }),
		entries: cache.New(memory/3, func(k holdKey, _ stored.Entry) int { return 128 + len(k.name) }),
	}
	s.life, s.end = context.WithCancel(context.Background())
	s.catalogs.Store(&map[xref.CatalogID]*Catalog{})
	for i := 0; p.Team() != nil && i < len(served); i++ {
		served[i](s)
	}
	go s.watchStranded()
	go func() {
		for s.life.Err() == nil {
			changed := p.Changed()
			s.follow()
			s.reopenSuperseded()
			select {
			case <-changed:
			case <-s.life.Done():
			}
		}
	}()
	return s
}

// follow starts the catalogs that are new in the config.
func (s *Set) follow() {
	s.mu.Lock()
	defer s.mu.Unlock()
	catalogs := maps.Clone(*s.catalogs.Load())
	for id := range s.pool.Config().Catalogs {
		if catalogs[id] == nil && !s.closing {
			if s.pool.Team() == nil {
				catalogs[id] = s.start(id)
			} else {
				catalogs[id] = s.standIn(id)
			}
		}
	}
	for id, c := range catalogs {
		if s.pool.Config().WrittenOff(id) && !s.closing {
			delete(catalogs, id)
			s.abandoned.Go(func() { c.abandon() })
		}
	}
	s.catalogs.Store(&catalogs)
}

// ErrWrittenOff says that a catalog was lost with its only partition, and its objects with it.
const ErrWrittenOff = syscall.ESTALE

// Get returns a catalog. One that is unknown here may be in a newer config on a partition that is down.
func (s *Set) Get(id xref.CatalogID) (*Catalog, error) {
	c := (*s.catalogs.Load())[id]
	if c == nil {
		s.follow()
		if c = (*s.catalogs.Load())[id]; c == nil && s.pool.Config().WrittenOff(id) {
			return nil, ErrWrittenOff
		} else if c == nil {
			return nil, fmt.Errorf("catalog %d is unknown: %w", id, pool.ErrDown)
		}
	}
	return c, nil
}

// All returns the catalogs, by id.
func (s *Set) All() []*Catalog {
	s.follow()
	return slices.SortedFunc(maps.Values(*s.catalogs.Load()), func(a, b *Catalog) int { return int(a.ID) - int(b.ID) })
}

// View runs a transaction at an object's home. Any change that it makes is as by UpdateLazily.
func (s *Set) View(op *Op, at xref.Ref, fn func(*Txn) error) error {
	c, err := s.Get(at.Home())
	if err != nil {
		return err
	}
	return c.View(op, fn)
}

// Record returns an object's record, or nil if there is none.
func (s *Set) Record(op *Op, ref xref.Ref) (r *Record, err error) {
	err = s.View(op, ref, func(tx *Txn) error {
		r, err = tx.Record(ref)
		return err
	})
	if errors.Is(err, ErrWrittenOff) {
		return nil, nil
	}
	return r, err
}

func (s *Set) charge(partition stored.PartitionID, delta Usage) {
	s.inline.Add(delta.Inline)
	// Space never looks free to others between leaving a file and being promised, or the other way round.
	s.pool.Reserve(max(delta.Reserved, 0))
	defer s.pool.Reserve(min(delta.Reserved, 0))
	if p, err := s.pool.Partition(partition); err == nil {
		p.Charge(delta.Bytes)
		p.Awaiting(delta.Inline)
	}
}

// InlineBytes returns how much file data waits in records to be written to backend files.
func (s *Set) InlineBytes() int64 { return s.inline.Load() }

// journalLimit shares 64 MiB of journal among the catalogs.
func (s *Set) journalLimit() uint64 {
	return min(max(64<<20/uint64(len(*s.catalogs.Load())+1), 1<<20), 16<<20)
}

// Close stops every catalog. Until ctx ends it lets them write a last checkpoint.
func (s *Set) Close(ctx context.Context) {
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()
	var all sync.WaitGroup
	for _, c := range s.All() {
		all.Go(func() { c.close(ctx) })
	}
	all.Wait()
	s.abandoned.Wait()
	s.end()
}

// Forget empties the caches.
func (s *Set) Forget() {
	s.records.Clear()
	s.entries.Clear()
}

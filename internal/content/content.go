// Package content keeps the bytes of files in backend files, as their records' layouts say.
//
// The record decides what a file is; its backend file may lag:
//
//   - A write marks the record once, durably. While the mark is set the backend
//     may be ahead, and after a crash it is asked.
//   - A truncate changes the record alone. The backend file is cut before it is
//     written again, and until then its old bytes are not read.
//   - A small write rides in the record, and so in the journal.
//
// Settling a file ends all three. It happens in the background once the file is left alone.
//
// A write reaches every live piece that holds its bytes. One that fails while another
// does not is marked stale, durably, before the write is acknowledged.
//
// Writes share a file's lock; whatever changes its layout or cuts it holds the
// lock alone. Reads take no lock, and check the record again afterwards.
package content

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/catalog"
	"nfsquared/internal/keylock"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Placer picks partitions for pieces of a file that exists. It fails if none takes need bytes.
type Placer interface {
	// Replace is for a piece that has no backend file yet, when the partition it was given will not do.
	Replace(op *catalog.Op, r *catalog.Record, piece int, need uint64) (pool.ID, error)
	// Beside picks a partition that has nothing of what the piece holds.
	Beside(op *catalog.Op, r *catalog.Record, piece int, need uint64) (pool.ID, error)
	// LastResort is Beside for promised space, which may come out of what a partition keeps for metadata.
	LastResort(op *catalog.Op, r *catalog.Record, piece int) (pool.ID, error)
}

// Options configure a Store.
type Options struct {
	Placer Placer
	// Linger is how long a removed backend file is remembered, in case a power cut brings it back. 0 means 40 s.
	Linger time.Duration
	Log    *slog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	pool     *pool.Pool
	catalogs *catalog.Set
	opts     Options
	boot     uint64
	locks    keylock.Set[xref.Ref]

	pacers     sync.Map // of pacer to Pace
	traffic    traffic
	spans      spans
	shortages  shortages
	footprints *footprints
	reshaping  keylock.Set[xref.Ref] // taken before a file's lock

	complaints, demotions rate.Sometimes

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex // guards the fields below
	fills      map[xref.Ref]*fill
	reclaimers map[*catalog.Catalog]*reclaimer
}

// Open returns the pool's store and starts its background work.
func Open(p *pool.Pool, catalogs *catalog.Set, opts Options) *Store {
	if opts.Linger == 0 {
		opts.Linger = 40 * time.Second // XFS takes up to 30 s to write its log
	}
	s := &Store{pool: p, catalogs: catalogs, opts: opts, boot: rand.Uint64(), reclaimers: map[*catalog.Catalog]*reclaimer{}}
	s.fills, s.spans.held = map[xref.Ref]*fill{}, map[xref.Ref][]*span{}
	s.footprints = newFootprints()
	s.complaints.Interval, s.demotions.Interval = time.Minute, time.Minute
	s.life, s.end = context.WithCancel(context.Background())
	if p.Team() != nil {
		s.serveTeam()
	}
	if !p.ReadOnly() {
		s.workers.Go(s.superviseChores)
		s.workers.Go(s.watchTraffic)
	}
	return s
}

// Close stops the background work. Until ctx ends, it settles what is unsettled.
func (s *Store) Close(ctx context.Context) {
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	s.workers.Wait()
	if !s.pool.ReadOnly() {
		s.SettleAll(ctx)
	}
}

// inBackground starts work that Close waits for, unless the store is closing.
func (s *Store) inBackground(work func()) (started bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if started = s.life.Err() == nil; started {
		s.workers.Go(work)
	}
	return started
}

// Verifier changes whenever writes that were not committed may have been lost.
// For a write, take it before; for a commit, after.
func (s *Store) Verifier() uint64 {
	if team := s.pool.Team(); team != nil {
		return team.Verifier(s.pool.Losses())
	}
	return s.boot + s.pool.Losses()
}

// file returns a regular file's record and its catalog.
func (s *Store) file(op *catalog.Op, ref xref.Ref) (*catalog.Record, *catalog.Catalog, error) {
	c, err := s.catalogs.Own(ref.Home())
	if err != nil {
		return nil, nil, err
	}
	var r *catalog.Record
	err = c.View(op, func(tx *catalog.Txn) error {
		r, err = fileIn(tx, ref)
		return err
	})
	return r, c, err
}

func fileIn(tx *catalog.Txn, ref xref.Ref) (*catalog.Record, error) {
	r, err := tx.Record(ref)
	switch {
	case err != nil:
		return nil, err
	case r == nil:
		return nil, syscall.ESTALE
	case r.Kind == xref.Directory:
		return nil, syscall.EISDIR
	case r.Kind != xref.File:
		return nil, syscall.EINVAL
	}
	return r, nil
}

// durably is Update for a change that is safe to meet again. It ends with the request, which may hold a large buffer.
func durably(op *catalog.Op, c *catalog.Catalog, change func(*catalog.Txn) error) error {
	if err := c.UpdateLazily(op, change); err != nil {
		return err
	}
	return op.Settle()
}

// edit returns a transaction that changes a file's record, and leaves the effect in result.
func edit(ref xref.Ref, result *catalog.Effect, change func(*catalog.Txn, *catalog.Record) error) func(*catalog.Txn) error {
	return func(tx *catalog.Txn) error {
		old, err := fileIn(tx, ref)
		if err != nil {
			return err
		}
		r := old.CloneLayout()
		if err := change(tx, r); err != nil {
			return err
		}
		tx.Put(old, r)
		*result = catalog.Effect{Before: old, After: r}
		return nil
	}
}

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
// Writes share a file's lock; whatever changes its layout or cuts it holds the
// lock alone. Reads take no lock, and check the record again afterwards.
package content

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/catalog"
	"nfsquared/internal/keylock"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// Options configure a Store.
type Options struct {
	// Place picks a partition for a file that has no backend file yet, when the one it was given will not do.
	Place func(*catalog.Op, *catalog.Record) (pool.ID, error)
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

	complaints rate.Sometimes

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex // guards reclaimers
	reclaimers map[xref.CatalogID]*reclaimer
}

// Open returns the pool's store and starts its background work.
func Open(p *pool.Pool, catalogs *catalog.Set, opts Options) *Store {
	if opts.Linger == 0 {
		opts.Linger = 40 * time.Second // XFS takes up to 30 s to write its log
	}
	s := &Store{pool: p, catalogs: catalogs, opts: opts, boot: rand.Uint64(), reclaimers: map[xref.CatalogID]*reclaimer{}}
	s.complaints.Interval = time.Minute
	s.life, s.end = context.WithCancel(context.Background())
	if !p.ReadOnly() {
		s.workers.Go(s.superviseChores)
	}
	return s
}

// Close stops the background work. Until ctx ends, it settles what is unsettled.
func (s *Store) Close(ctx context.Context) {
	s.end()
	s.workers.Wait()
	if !s.pool.ReadOnly() {
		s.SettleAll(ctx)
	}
}

// Verifier changes whenever writes that were not committed may have been lost.
// For a write, take it before; for a commit, after.
func (s *Store) Verifier() uint64 { return s.boot + s.pool.Losses() }

// file returns a regular file's record and its catalog.
func (s *Store) file(op *catalog.Op, ref xref.Ref) (*catalog.Record, *catalog.Catalog, error) {
	c, err := s.catalogs.Get(ref.Home())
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

// ready returns a piece's partition once it can be used.
func (s *Store) ready(op *catalog.Op, piece catalog.Piece) (*pool.Partition, error) {
	if op.NoWait {
		return nil, catalog.ErrWouldWait
	}
	part, err := s.pool.Partition(piece.Partition)
	if err != nil {
		return nil, err
	}
	return part, part.Ready(op.Ctx)
}

// explain turns a backend's refusal into the error of a file of the pool.
func (s *Store) explain(err error, r *catalog.Record, piece catalog.Piece) error {
	var status nfs3.Status
	switch {
	case !errors.As(err, &status) || status == nfs3.ErrJukebox:
		return err
	case pool.IsFull(err):
		return syscall.ENOSPC
	case status == nfs3.ErrFBig || status == nfs3.ErrInval:
		return syscall.EFBIG
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("it is missing; run `nfsq fsck`")
	}
	return fmt.Errorf("%w: backend file %s:%s of %q: %s", syscall.EIO, s.pool.NameOf(piece.Partition), piece.File(r.Ref), r.Name, err.Error())
}

package fsck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/cache"
	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// Reader reads a pool that may be damaged. Where a client would wait for a
// partition for good, it gives up with pool.ErrDown. It is safe for concurrent use.
type Reader struct {
	ctx      context.Context
	engine   *engine.Engine
	patience time.Duration
	listings *cache.Cache[backendFile, []string] // of data directories

	mu       sync.Mutex // guards the fields below
	silent   map[pool.ID]time.Time
	borrowed map[backendFile]bool // pieces that lie in the data directory under another object's name
}

const (
	defaultPatience = 15 * time.Second
	pollInterval    = 20 * time.Millisecond
	listingMemory   = 16 << 20
)

// NewReader returns a reader that waits for patience when a partition falls silent. 0 means 15 s.
func NewReader(ctx context.Context, e *engine.Engine, patience time.Duration) *Reader {
	rd := &Reader{
		ctx: ctx, engine: e, patience: cmp.Or(patience, defaultPatience),
		listings: cache.New(listingMemory, func(_ backendFile, names []string) int { return 128 + 48*len(names) }),
		silent:   map[pool.ID]time.Time{}, borrowed: map[backendFile]bool{},
	}
	for _, part := range e.Pool.Partitions() {
		if part.Client().Stats().LastError != nil || part.WentBack() {
			rd.silent[part.ID] = time.Time{} // it has failed already; one that is only slow gets its time
		}
	}
	return rd
}

// look reports whether a partition is up, and if not whether it has had its time.
func (rd *Reader) look(id pool.ID) (up, givenUp bool) {
	part, err := rd.engine.Pool.Partition(id)
	if err != nil {
		return false, true
	}
	rd.mu.Lock()
	defer rd.mu.Unlock()
	if part.Up() {
		delete(rd.silent, id)
		return true, false
	}
	since, noticed := rd.silent[id]
	if !noticed {
		rd.silent[id] = time.Now()
	}
	return false, noticed && time.Since(since) > rd.patience
}

// Up reports whether a partition answers, after waiting out a short silence.
func (rd *Reader) Up(id pool.ID) bool {
	for ; ; time.Sleep(pollInterval) {
		if up, givenUp := rd.look(id); up || givenUp || rd.ctx.Err() != nil {
			return up
		}
	}
}

// On runs do, which needs any one of some partitions, until they are all given up.
func (rd *Reader) On(partitions []pool.ID, do func(*catalog.Op) error) error {
	down := func() error {
		if slices.ContainsFunc(partitions, func(id pool.ID) bool { _, givenUp := rd.look(id); return !givenUp }) {
			return nil
		}
		return fmt.Errorf("%s: %w", rd.engine.Pool.NameOf(partitions[0]), pool.ErrDown)
	}
	if !slices.ContainsFunc(partitions, rd.Up) {
		return cmp.Or(rd.ctx.Err(), down(), pool.ErrDown)
	}
	return until(rd.ctx, down, do)
}

// until runs do, and ends it as soon as hopeless returns a reason.
func until(ctx context.Context, hopeless func() error, do func(*catalog.Op) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer time.AfterFunc(pollInterval, func() {
		for ; ctx.Err() == nil; time.Sleep(pollInterval) {
			if reason := hopeless(); reason != nil {
				cancel(reason)
			}
		}
	}).Stop()
	err := do(&catalog.Op{Ctx: ctx})
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// OnCatalog is On for a catalog's partition.
func (rd *Reader) OnCatalog(id xref.CatalogID, do func(*catalog.Op, *catalog.Catalog) error) error {
	c, err := rd.engine.Catalogs.Get(id)
	if err != nil {
		return err
	}
	err = rd.On(rd.engine.Pool.Config().Catalogs[id].On, func(op *catalog.Op) error { return do(op, c.Current()) })
	if rd.ctx.Err() == nil && rd.engine.Catalogs.Interrupted(err) {
		return fmt.Errorf("%w, as if its %w", err, pool.ErrDown)
	}
	return err
}

var errInDoubt = fmt.Errorf("a change waits for the word of another catalog, whose %w", pool.ErrDown)

// ask is OnCatalog for one question, which a change in doubt may hold up.
func (rd *Reader) ask(id xref.CatalogID, do func(*catalog.Op, *catalog.Catalog) error) error {
	return rd.OnCatalog(id, func(op *catalog.Op, c *catalog.Catalog) error {
		asked := time.Now()
		return until(op.Ctx, func() error {
			if time.Since(asked) > rd.patience && c.Stats().InDoubt > 0 &&
				slices.ContainsFunc(rd.engine.Catalogs.All(), func(other *catalog.Catalog) bool { return !other.Up() }) {
				return errInDoubt
			}
			return nil
		}, func(op *catalog.Op) error { return do(op, c) })
	})
}

// Record returns an object's record, or nil if there is none.
func (rd *Reader) Record(ref xref.Ref) (r *catalog.Record, err error) {
	err = rd.ask(ref.Home(), func(op *catalog.Op, _ *catalog.Catalog) error {
		r, err = rd.engine.Catalogs.Record(op, ref)
		return err
	})
	return r, err
}

// EachRecord visits a catalog's records, in order.
func (rd *Reader) EachRecord(id xref.CatalogID, visit func(*catalog.Record) error) error {
	return rd.OnCatalog(id, func(op *catalog.Op, c *catalog.Catalog) error {
		var damage error
		err := c.EachRecord(op, func(r *catalog.Record) error {
			rd.noteBorrowed(r)
			return cmp.Or(visit(r), op.Ctx.Err())
		}, func(err error) { damage = cmp.Or(damage, err) })
		return cmp.Or(err, damage)
	})
}

const entriesAtOnce = table.ShardSize / 4

// EachEntry visits a directory's entries, in order. The directory need not have a record.
func (rd *Reader) EachEntry(dir xref.Ref, visit func(stored.Entry)) error {
	var page catalog.Listing
	for after := stored.Cookie(0); !page.EOF; {
		err := rd.ask(dir.Home(), func(op *catalog.Op, c *catalog.Catalog) (err error) {
			page, err = c.List(op, dir, after, entriesAtOnce)
			return err
		})
		for i := 0; err == nil && i < len(page.Entries); i++ {
			after = page.Entries[i].Cookie
			visit(page.Entries[i])
			err = rd.ctx.Err()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// PathOf returns the last path that an object was given, for people.
func (rd *Reader) PathOf(r *catalog.Record) string {
	ctx, cancel := context.WithTimeout(rd.ctx, rd.patience)
	defer cancel()
	return rd.engine.PathOf(ctx, r)
}

// Unreadable reports whether an error is of the pool's state, and not of whoever looks at it.
func Unreadable(err error) bool {
	return errors.Is(err, pool.ErrDown) || errors.Is(err, stored.ErrDamaged)
}

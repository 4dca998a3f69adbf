package fsck

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/engine"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// This file takes a partition that went back in time into service again, if all that it holds has other copies.
// None of its copies is kept. A backup that took hours has files of many ages, and nothing says which have changed since.

const healInterval = 500 * time.Millisecond

// KeepHealing runs Heal until ctx ends. Rounds that leave a partition to the operator take no more than a tenth of the time.
func KeepHealing(ctx context.Context, e *engine.Engine) {
	for pause, complained := healInterval, false; sleep.For(ctx, pause) == nil; {
		began := time.Now()
		err := Heal(ctx, e)
		if err != nil && !complained && ctx.Err() == nil {
			e.Log.Warn("cannot heal a partition that went back yet; trying on", "err", err)
		}
		if pause, complained = healInterval, err != nil; slices.ContainsFunc(e.Pool.Partitions(), needsOperator) {
			pause += min(10*time.Since(began), time.Minute)
		} else if err != nil {
			pause += min(time.Since(began), time.Minute)
		}
	}
}

func needsOperator(part *pool.Partition) bool {
	relapse, _ := part.Relapse()
	return relapse.NeedsOperator()
}

// Heal does what can be done without the operator for the partitions that went back.
func Heal(ctx context.Context, e *engine.Engine) (failed error) {
	if len(accepted(e.Pool)) > 0 {
		return nil // CheckRestores has the pool
	}
	for _, part := range e.Pool.Partitions() {
		if relapse, wentBack := part.Relapse(); wentBack && relapse.SoleCatalogs == 0 && !relapse.Together {
			failed = cmp.Or(failed, NewReader(ctx, e, 0).heal(part, relapse))
		}
	}
	for _, r := range e.Pool.Restores() {
		if part, err := e.Pool.Partition(r.Partition); err == nil && part.Up() && !r.Accepted {
			if err = NewReader(ctx, e, 0).removeLeftovers(part.ID); err == nil {
				err = e.Pool.EndRestore(ctx, r)
			}
			failed = cmp.Or(failed, err)
		}
	}
	return failed
}

func (rd *Reader) heal(part *pool.Partition, relapse pool.Relapse) error {
	var sole int64
	for _, c := range rd.engine.Catalogs.All() {
		n, err := rd.giveUpOldCopies(c.ID, []pool.Restore{{Partition: part.ID, AsOf: relapse.AsOf}})
		if sole += n; err != nil {
			return err
		}
	}
	if part.NoteSoleFiles(sole); sole > 0 {
		return nil
	}
	if err := rd.engine.Pool.BeginRestore(rd.ctx, part, false); err != nil {
		return err
	}
	return part.Readmit(rd.ctx)
}

// giveUpOldCopies marks the pieces on restored partitions as stale wherever a better copy can stand in.
// It returns how many of the catalog's files keep such a piece.
func (rd *Reader) giveUpOldCopies(id xref.CatalogID, restores []pool.Restore) (int64, error) {
	var sole atomic.Int64
	var failed atomic.Bool
	var group errgroup.Group
	group.SetLimit(parallelStats)
	unchecked := rd.engine.Pool.Host(id).Unchecked()
	err := rd.EachRecord(id, func(r *catalog.Record) error {
		if len(r.Layout) == 0 || failed.Load() {
			return nil
		}
		group.Go(func() (err error) {
			kept := false
			if unchecked {
				r, err = rd.catchUp(r)
			}
			if err == nil && r != nil {
				kept, err = rd.giveUpOldCopiesOf(r, restores, unchecked)
			}
			if kept {
				sole.Add(1)
			}
			failed.CompareAndSwap(false, err != nil)
			return err
		})
		return nil
	})
	err = cmp.Or(group.Wait(), err)
	return sole.Load(), err
}

func (rd *Reader) giveUpOldCopiesOf(r *catalog.Record, restores []pool.Restore, unchecked bool) (kept bool, err error) {
	// age orders the partitions: the sound ones, and then the restored ones from the newest.
	age := func(p layout.Piece) int {
		i := slices.IndexFunc(restores, func(r pool.Restore) bool { return r.Partition == p.Partition })
		if i < 0 {
			return 0
		}
		newer := slices.DeleteFunc(slices.Clone(restores), func(other pool.Restore) bool {
			return cmp.Or(other.AsOf.Compare(restores[i].AsOf), cmp.Compare(p.Partition, other.Partition)) <= 0
		})
		return 1 + len(newer)
	}
	for _, old := range r.Layout {
		if age(old) == 0 || !holdsBytes(r, old) {
			continue
		}
		var better layout.Layout
		for _, other := range r.Layout {
			if !other.Live() || !other.Overlaps(old) || age(other) >= age(old) {
				continue
			}
			if good, err := rd.standsIn(r, other, age(other) > 0, unchecked); err != nil {
				return false, err
			} else if good {
				better = append(better, other)
			}
		}
		if r.Layout.Depth(old, func(p layout.Piece) bool { return better.Index(p) >= 0 }) == 0 {
			kept = true
			continue
		}
		err := rd.ask(r.Ref.Home(), func(op *catalog.Op, _ *catalog.Catalog) error { return rd.engine.Content.GiveUp(op, r.Ref, old.Same) })
		if errors.Is(err, content.ErrLastCopy) {
			kept = true
		} else if err != nil && !errors.Is(err, syscall.ESTALE) {
			return false, err
		}
	}
	return kept, nil
}

// standsIn looks at a piece that the record calls good. If the record went back too, the piece may have another size by now.
func (rd *Reader) standsIn(r *catalog.Record, p layout.Piece, accepted, unchecked bool) (bool, error) {
	part, err := rd.engine.Pool.Partition(p.Partition)
	if err != nil || part.WentBack() && !accepted {
		return false, nil //nolint:nilerr // a partition that has left the pool has no copy
	}
	stat := rd.Stat
	if part.WentBack() { // it is down to all but this
		stat = func(of xref.Ref, p layout.Piece) (nfs3.Attr, error) {
			ctx, cancel := context.WithTimeout(rd.ctx, rd.patience)
			defer cancel()
			return part.Client().Stat(ctx, p.File(of))
		}
	}
	attr, err := stat(r.Ref, p)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && (unchecked || r.Unsettled() || p.Fits(r.Size, attr.Size)), err
}

// removeLeftovers removes the backend files that came back with a backup, and that their files have since done without.
func (rd *Reader) removeLeftovers(id pool.ID) (failed error) {
	for _, c := range rd.engine.Catalogs.All() {
		if err := rd.EachRecord(c.ID, func(*catalog.Record) error { return nil }); err != nil {
			return err
		}
	}
	err := rd.EachStray(id, func(s Stray) {
		if rd.engine.Pool.Config().HostOf(s.Of.Home()) == 0 {
			return // its catalog was written off, so it may be all that is left of a file
		}
		owner, err := rd.Record(s.Of)
		if err == nil && (owner == nil || owner.Layout.Index(s.Piece) < 0) {
			err = rd.onStore(id, func(ctx context.Context, store backend.Store) error { return store.Remove(ctx, s.Piece.File(s.Of)) })
		}
		failed = cmp.Or(failed, err)
	})
	return cmp.Or(err, failed)
}

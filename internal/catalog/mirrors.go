package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"nfsquared/internal/journal"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
)

// A crash can leave a catalog's mirrors one unacknowledged write apart. Opening
// takes the furthest of them and brings the others level, so that any can be lost afterwards.

// newestHead is readHead over all mirrors. It gives up those that cannot follow the head that it returns.
func (c *Catalog) newestHead() (newest head, highest stored.Epoch, err error) {
	c.passedOver = map[pool.ID]error{}
	reached := map[pool.ID]table.Generation{}
	err = c.host.EachMirror(c.life, func(ctx context.Context, on pool.ID) error {
		h, epoch, err := readHead(ctx, c.ID, c.host)
		highest = max(highest, epoch)
		if errors.Is(err, stored.ErrDamaged) {
			if c.passedOver[on] = err; newest.gen.Epoch == 0 {
				newest.catalog = h.catalog // it passes its checksum, which a salvage wants to know
			}
			return nil
		}
		if cmp.Or(cmp.Compare(h.gen.Epoch, newest.gen.Epoch), cmp.Compare(h.gen.Checkpoint, newest.gen.Checkpoint)) > 0 {
			newest = h
		}
		reached[on] = h.gen
		return err
	})
	if err == nil && newest.gen.Epoch == 0 {
		err = cmp.Or(append(slices.Collect(maps.Values(c.passedOver)), pool.ErrDown)...)
		clear(c.passedOver)
	}
	if err == nil {
		err = c.host.EachMirror(c.life, func(ctx context.Context, on pool.ID) error {
			if gen, whole := reached[on]; !whole || gen == newest.gen {
				return nil
			}
			return c.passOverUnlessLevel(ctx, on, newest)
		})
	}
	for on, damage := range c.passedOver {
		if err == nil && !c.set.readOnly {
			err = c.host.Distrust(c.life, on, damage)
		}
	}
	return newest, highest, err
}

// passOverUnlessLevel tells a mirror that missed only a head from one that was put back from a backup.
// The meta table is the last that a checkpoint writes before the head.
func (c *Catalog) passOverUnlessLevel(ctx context.Context, on pool.ID, h head) error {
	for _, part := range h.meta.Parts {
		name := table.FileName(table.Meta, part.Generation)
		n, err := c.host.ReadAt(ctx, name, make([]byte, 1), part.Length-1)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if n == 0 {
			c.passedOver[on] = stored.Damaged("it is out of date, and lacks %s", name)
		}
	}
	return nil
}

// replayJournal replays a span from the mirror that has the most of it, after giving that to the others.
func (c *Catalog) replayJournal(span journal.Span, salvage bool, apply func([]byte) error) (journal.Span, error) {
	if !c.host.Mirrored() {
		return journal.Replay(c.life, c.host, span, salvage, apply)
	}
	from, longest := c.life, span
	ends, damaged := map[journal.Seq]bool{}, map[pool.ID]error{}
	err := c.host.EachMirror(c.life, func(ctx context.Context, on pool.ID) error {
		found, err := journal.Replay(ctx, c.host, span, false, func([]byte) error { return nil })
		if errors.Is(err, stored.ErrDamaged) {
			damaged[on] = err
			return nil
		}
		if len(ends) == 0 || found.End > longest.End {
			from, longest = ctx, found
		}
		ends[found.End] = true
		return err
	})
	switch {
	case err != nil || len(ends) == 0 || len(ends) == 1 && len(damaged) == 0:
	case c.set.readOnly:
		maps.Copy(c.passedOver, damaged)
	default:
		err = c.spread(from, journal.FileName(span.Epoch))
	}
	if err != nil {
		return span, err
	}
	return journal.Replay(from, c.host, longest, salvage, apply)
}

// spread gives every mirror the journal file that one has.
func (c *Catalog) spread(from context.Context, name string) error {
	content, err := stored.ReadFile(from, c.host, name, journal.MaxSize)
	if err == nil {
		err = c.host.Create(c.life, name)
	}
	if err != nil {
		return err
	}
	return c.host.Write(c.life, name, 0, content)
}

// verifyEachMirror reads each mirror by itself.
func (c *Catalog) verifyEachMirror(ctx context.Context, how remedy, found func(Damage)) error {
	return c.host.EachMirror(ctx, func(ctx context.Context, on pool.ID) error {
		note := func(d Damage) {
			d.Err = fmt.Errorf("the mirror on %s: %w", c.set.pool.NameOf(on), d.Err)
			found(d)
		}
		if damage := c.passedOver[on]; damage != nil && c.set.readOnly {
			note(Damage{Err: damage, Whole: true})
			return nil
		}
		err := c.verifyFiles(ctx, how, false, note)
		if errors.Is(err, pool.ErrDown) && !slices.Contains(c.set.pool.Config().Catalogs[c.ID].On, on) {
			return nil // it was dropped meanwhile, and the others are still read
		}
		return err
	})
}

// VerifyMirrors calls found for the files that are damaged on one mirror and can be had
// whole from elsewhere. With renew set it writes them anew. Other damage is left to Verify.
func (c *Catalog) VerifyMirrors(ctx context.Context, renew bool, found func(Damage)) error {
	if c.far {
		return c.verifyFar(ctx, verifyArgs{Repair: renew, Mirrors: true}, found)
	}
	if !c.host.Mirrored() {
		return nil
	}
	how := leaveAlone
	if renew {
		how = renewWhole
	}
	if err := c.awaitOpen(ctx, false, found); err != nil {
		return err
	}
	return unlessDamage(c.verifyEachMirror(ctx, how, func(d Damage) {
		if d.Whole {
			found(d)
		}
	}))
}

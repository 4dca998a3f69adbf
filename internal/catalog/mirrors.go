package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/journal"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
)

// A crash can leave a catalog's mirrors one unacknowledged write apart. Opening
// takes the furthest of them and brings the others level, so that any can be lost afterwards.

// newestHead is readHead over all mirrors.
func (c *Catalog) newestHead() (newest head, highest stored.Epoch, err error) {
	damaged := map[pool.ID]error{}
	err = c.host.EachMirror(c.life, func(ctx context.Context, on pool.ID) error {
		h, epoch, err := readHead(ctx, c.ID, c.host)
		if errors.Is(err, stored.ErrDamaged) {
			if damaged[on] = err; newest.gen.Epoch == 0 {
				newest.catalog = h.catalog // it passes its checksum, which a salvage wants to know
			}
			return nil
		}
		if cmp.Or(cmp.Compare(h.gen.Epoch, newest.gen.Epoch), cmp.Compare(h.gen.Checkpoint, newest.gen.Checkpoint)) > 0 {
			newest = h
		}
		highest = max(highest, epoch)
		return err
	})
	for on, damage := range damaged {
		if err == nil && newest.gen.Epoch == 0 {
			err = damage
		} else if err == nil && !c.set.readOnly {
			err = c.host.Distrust(c.life, on, damage)
		}
	}
	if err == nil && newest.gen.Epoch == 0 {
		err = pool.ErrDown
	}
	return newest, highest, err
}

// levelJournal gives every mirror the longest whole journal of a span.
func (c *Catalog) levelJournal(span journal.Span) error {
	if !c.host.Mirrored() {
		return nil
	}
	var best []byte
	ends := map[journal.Seq]bool{}
	name, longest := journal.FileName(span.Epoch), journal.Seq(0)
	err := c.host.EachMirror(c.life, func(ctx context.Context, _ pool.ID) error {
		found, err := journal.Replay(ctx, c.host, span, false, func([]byte) error { return nil })
		if errors.Is(err, stored.ErrDamaged) {
			found.End, err = 0, nil
		}
		if ends[found.End] = true; err == nil && found.End > longest {
			longest = found.End
			best, err = stored.ReadFile(ctx, c.host, name, journal.MaxSize)
		}
		return err
	})
	if err != nil || len(ends) == 1 {
		return err
	}
	if err := c.host.Create(c.life, name); err != nil {
		return err
	}
	return c.host.Write(c.life, name, 0, best)
}

// VerifyMirrors reads each mirror by itself, and calls found for those that are damaged
// while another is not. With drop set they are given up, and so made anew.
func (c *Catalog) VerifyMirrors(ctx context.Context, drop bool, found func(Damage)) error {
	if !c.host.Mirrored() {
		return nil
	}
	damaged, clean := map[pool.ID]error{}, false
	err := c.host.EachMirror(ctx, func(ctx context.Context, on pool.ID) error {
		err := c.Verify(ctx, false, func(d Damage) { damaged[on] = d.Err })
		if errors.Is(err, stored.ErrDamaged) {
			damaged[on], err = err, nil
		}
		clean = clean || damaged[on] == nil
		return err
	})
	for on, damage := range damaged {
		if err == nil && clean && drop {
			err = c.host.Distrust(ctx, on, damage)
		}
		if clean {
			found(Damage{Err: fmt.Errorf("the mirror on %s: %w", c.set.pool.NameOf(on), damage), Salvaged: drop && err == nil, Whole: true})
		}
	}
	return err
}

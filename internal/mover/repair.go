package mover

import (
	"context"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// repair is the plan that makes a file's bad pieces anew: where they are if
// that answers, is open and has room, and else elsewhere. One whose partition is merely down waits for it.
func (c *crew) repair(r *catalog.Record) content.Plan {
	return c.planning(c.Placer.Wish(&catalog.Op{Ctx: c.ctx}, r), func(d *draft) error {
		for i := len(d.pieces) - 1; i >= 0; i-- {
			p := d.pieces[i]
			part, left := c.Pool.Partition(p.Partition)
			switch {
			case !p.NeedsRepair() || left == nil && !part.Up():
			case left == nil && part.Member().Role == pool.Active && part.Space().Free > d.share(p) && part.HasInodes() &&
				!d.pieces.Has(func(other layout.Piece) bool {
					return other.Partition == p.Partition && other.Overlaps(p) && !other.Same(p)
				}):
				d.pieces[i] = d.anew(p, p.Partition)
			default:
				before := slices.Clone(d.pieces)
				if d.pieces = slices.Delete(d.pieces, i, i+1); d.place(i, p) != nil {
					d.pieces = before // until there is a partition for it
				}
			}
		}
		return nil
	})
}

// Repair goes once through the files that are short of copies. It waits for no partition.
func (m Mover) Repair(ctx context.Context) Summary {
	c := m.newCrew(ctx, 0, nil)
	c.impatient = true
	for _, home := range m.Catalogs.All() {
		if !home.Up() || !m.worthRepairing(home) {
			continue
		}
		op := &catalog.Op{Ctx: ctx}
		_ = home.EachDue(op, catalog.Wanting, func(ref xref.Ref) error { // the next round tries again
			r, err := m.Catalogs.Record(op, ref)
			if r != nil && wouldChange(r, c.repair(r)) {
				return c.reshape(r, c.repair(r))
			}
			return err
		})
	}
	summary, _ := c.finish(nil)
	return summary
}

func (m Mover) worthRepairing(home *catalog.Catalog) bool {
	for id, usage := range home.Stats().Usage {
		if part, left := m.Pool.Partition(id); usage.Wanting > 0 && (left != nil || part.Up()) {
			return true
		}
	}
	return false
}

const repairInterval = 500 * time.Millisecond

// KeepRepairing runs Repair until ctx ends. Rounds that get nowhere take no more than a tenth of the time.
func (m Mover) KeepRepairing(ctx context.Context) {
	for pause, complained := repairInterval, false; ; {
		if sleep.For(ctx, pause) != nil {
			return
		}
		began := time.Now()
		summary := m.Repair(ctx)
		if pause = repairInterval; summary.Files == 0 {
			pause += min(10*time.Since(began), time.Minute)
		}
		if summary.Failed > 0 && !complained {
			m.Log.Warn("cannot repair a copy; trying on", "file", summary.Failures[0].Path, "err", summary.Failures[0].Cause)
		}
		complained = summary.Failed > 0
	}
}

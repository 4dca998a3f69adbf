package fsck

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/stored"
)

// This file checks the labels, and each catalog's own files and sums.

const doubtPatience = 5 * time.Second

// checkStored reads the labels and every file of every catalog.
func (p *pass) checkStored() error {
	p.tell("reading the catalogs")
	for _, part := range p.engine.Pool.Partitions() {
		err := p.On([]pool.ID{part.ID}, func(op *catalog.Op) error { return part.CheckLabel(op.Ctx, p.repair) })
		switch relapse, wentBack := part.Relapse(); {
		case wentBack:
			p.missed(pool.ErrDown)
			p.found(Unavailable, "", fmt.Sprintf("%s has gone back to %s, as from a backup; with a gateway running, %s", part.Name(), relapse.When(), relapse.Cure(part.Name())), nil)
		case errors.Is(err, stored.ErrDamaged):
			p.noteDamage(catalog.Damage{Err: err, Salvaged: p.repair, Whole: true})
		case errors.Is(err, pool.ErrDown):
			p.missed(err)
			p.found(Unavailable, "", fmt.Sprintf("%s is down, so what lies on it was not checked: %v", part.Name(), cmp.Or(part.Trouble(), err)), nil)
		case err != nil:
			return fmt.Errorf("%s: %w", part.Name(), err)
		}
	}
	// A gateway that has just taken the lead is in doubt for a moment.
	for began := time.Now(); p.engine.Pool.Doubt() != nil && p.ctx.Err() == nil && time.Since(began) < min(p.patience, doubtPatience); {
		time.Sleep(pollInterval)
	}
	if p.engine.Pool.MayBeOutOfDate() {
		p.missed(pool.ErrCannotTell)
		p.found(Unavailable, "", pool.ErrCannotTell.Error(), nil)
	}
	var damage []catalog.Damage
	for _, c := range p.engine.Catalogs.All() {
		err := p.OnCatalog(c.ID, func(op *catalog.Op, c *catalog.Catalog) error {
			return c.Verify(op.Ctx, p.repair, func(d catalog.Damage) { damage = append(damage, d) })
		})
		switch {
		case p.ctx.Err() != nil:
			return p.ctx.Err()
		case errors.Is(err, stored.ErrDamaged):
			damage = append(damage, catalog.Damage{Err: err})
		case errors.Is(err, pool.ErrDown):
			p.missed(err)
		case err != nil:
			p.missed(err)
			p.found(Unavailable, "", fmt.Sprintf("catalog %d was not checked: %v", c.ID, err), nil)
		default:
			p.catalogs, p.expected = append(p.catalogs, c.ID), p.expected+uint64(max(c.Stats().Objects, 0))
		}
	}
	for _, d := range damage { // only now, since a directory's path leads through other catalogs
		p.noteDamage(d)
	}
	return nil
}

func (p *pass) noteDamage(d catalog.Damage) {
	path, detail := "", d.Err.Error()
	switch {
	case d.Salvaged && d.Whole:
		detail += "; written anew from a good copy"
	case d.Salvaged:
		detail += "; what passes its checksums was kept"
	case !d.Whole:
		p.missed(d.Err)
	}
	if d.Dir != 0 {
		if dir, _ := p.record(d.Dir); dir != nil {
			path = p.PathOf(dir)
		}
	}
	p.add(Problem{Kind: Checksum, Path: safetext.Name(path), Detail: safetext.Name(detail), Repaired: d.Salvaged})
}

func (p *pass) checkBooks() error {
	p.tell("checking the sums")
	repair := p.repair && !p.partial()
	for _, id := range p.catalogs {
		err := p.OnCatalog(id, func(op *catalog.Op, c *catalog.Catalog) error {
			wrong, err := c.Audit(op, repair)
			for _, what := range wrong {
				p.add(Problem{Kind: Accounting, Detail: safetext.Name(fmt.Sprintf("catalog %d: %s", id, what)), Repaired: repair && err == nil})
			}
			if errors.Is(err, catalog.ErrBusy) {
				p.skip()
				err = nil
			}
			// What looks unused after a salvage may be the only copy of what was lost.
			if err == nil && repair && p.repaired+p.left == 0 && !p.afterRepairs {
				err = c.Sweep(op)
			}
			return err
		})
		if err := p.orMissed(err); err != nil {
			return err
		}
	}
	return nil
}

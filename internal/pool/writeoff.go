package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// WriteOff takes a dead member out of the pool with all that lies on it. A catalog that had no other mirror goes with it.
//
// Without a quorum, any member that is away may know of later changes. The pool then goes on from
// what it can see only once WriteOff has been called for each of them, and they all leave together.
func (p *Pool) WriteOff(ctx context.Context, id ID) error {
	part, err := p.Partition(id)
	if err != nil {
		return err
	}
	step := uint64(0)
	if slices.ContainsFunc(p.Partitions(), (*Partition).WentBack) {
		// Such a member may have forgotten a change that only this one still has.
		step = writeOffJump
		part.forsaken.Store(true)
		p.stir()
	}
	defer p.announce(ctx, p.Config())
	return p.exclusively(ctx, func(ctx context.Context) error {
		if !p.leads() {
			return errNotLeading
		}
		// The keepers change first. Of two members they are the quorum, so half of a change to both could pass for whole.
		err := p.store(ctx, func(c *Config) error {
			if !slices.Contains(c.keepers(), id) || len(c.keepers()) == 1 {
				return errNoChange
			}
			c.Catalogs[RootCatalog] = c.Catalogs[RootCatalog].without(id)
			return nil
		})
		if err == nil || errors.Is(err, errNoChange) {
			err = p.store(ctx, func(c *Config) error { c.Version += step; return c.writeOff([]ID{id}) })
		}
		if c := p.Config(); errors.Is(err, ErrDown) && (step > 0 || c.Quorum && !c.isQuorum(p.those((*Partition).Writable))) && ctx.Err() == nil {
			part.forsaken.Store(true)
			return p.writeOffAllAbsent(ctx, part)
		}
		return err
	})
}

func (p *Pool) writeOffAllAbsent(ctx context.Context, asked *Partition) error {
	var lost, awaited, staying []ID
	for _, part := range p.Partitions() {
		switch {
		case part.forsaken.Load():
			lost = append(lost, part.ID)
		case part.Up() || part.WentBack():
			staying = append(staying, part.ID)
		default:
			awaited = append(awaited, part.ID)
		}
	}
	old := p.Config()
	if len(awaited) > 0 || !slices.Contains(lost, asked.ID) {
		return fmt.Errorf("%s is not written off yet: the others that are down (%s) may hold the only current copy of the metadata; "+
			"bring them back and try again, or write off each of them too", asked.Name(), old.NamesOf(awaited))
	}
	unsure := !p.trusts(old)
	next, err := p.draft(old, writeOffJump, func(c *Config) error { return c.writeOff(lost) })
	if err != nil {
		return err
	}
	err = p.commit(ctx, next, lastingKeepers(old, next), func(h holders) error {
		if i := slices.IndexFunc(staying, h.others); i >= 0 {
			return fmt.Errorf("cannot store the pool's settings on %s: %w", p.NameOf(staying[i]), ErrDown)
		}
		return nil
	})
	if err == nil && unsure {
		p.wentBack.Store(true)
		p.opts.Log.Warn("going on from the partitions that answer; any change that they missed is lost", "written off", old.NamesOf(lost))
	}
	return err
}

// MayHaveGoneBack reports whether this gateway has written off partitions that may have had later changes than the others.
func (p *Pool) MayHaveGoneBack() bool { return p.wentBack.Load() }

func (c *Config) writeOff(lost []ID) error {
	keepers := c.NamesOf(c.keepers())
	for _, id := range lost {
		for _, catalog := range c.CatalogsOn(id) {
			if c.Catalogs[catalog] = c.Catalogs[catalog].without(id); len(c.Catalogs[catalog].On) == 0 {
				delete(c.Catalogs, catalog)
			}
		}
		m := c.Member(id)
		m.Role, m.Lost = Retired, true
	}
	if len(c.keepers()) == 0 {
		return fmt.Errorf("%s holds the only current copy of the pool's root; bring it back, or save what is left with `nfsq rescue`", keepers)
	}
	return nil
}

package pool

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"nfsquared/xref"
)

// steward keeps each catalog where it should be: on Copies partitions that
// answer, its home among them, and on none that is being drained.
func (p *Pool) steward() {
	defer close(p.stewardStopped)
	var chores sync.WaitGroup
	defer chores.Wait()
	var dropping, placing atomic.Bool
	start := func(busy *atomic.Bool, chore func() error) {
		if !busy.CompareAndSwap(false, true) {
			return
		}
		chores.Go(func() {
			defer busy.Store(false)
			if err := chore(); err != nil {
				_ = sleep(p.life, p.opts.Beat)
			}
		})
	}
	for sleep(p.life, p.opts.Beat/looksPerBeat) == nil {
		for _, part := range p.Partitions() {
			part.look()
		}
		p.HoldBack()
		p.stir()
		if config := p.Config(); p.open.Load() && !p.opts.ReadOnly && p.trusts(config) {
			if config.Quorum {
				start(&dropping, p.dropAllGone)
			}
			start(&placing, p.placeCatalogs)
		}
	}
}

// dropAllGone also ends the joins that an earlier gateway left.
func (p *Pool) dropAllGone() error {
	tidy := func(c *Config) (changed []xref.CatalogID) {
		for id, place := range c.Catalogs {
			abandoned := place.Joining != 0 && p.Host(id).joining.Load() == nil &&
				slices.ContainsFunc(p.partitionsOf(place.On), (*Partition).Up)
			if abandoned {
				c.Catalogs[id] = place.without(place.Joining)
			}
			if p.dropGone(c, id) || abandoned {
				changed = append(changed, id)
			}
		}
		return changed
	}
	config := p.Config()
	if len(tidy(&Config{Catalogs: maps.Clone(config.Catalogs)})) == 0 && config.mirrored() {
		return nil
	}
	var changed []xref.CatalogID
	err := p.Update(p.life, func(c *Config) error { changed = tidy(c); return nil })
	if err == nil && len(changed) > 0 {
		p.opts.Log.Warn("catalogs go on without a mirror that does not answer", "catalogs", changed)
	}
	return err
}

func (p *Pool) placeCatalogs() (failed error) {
	for _, id := range slices.Sorted(maps.Keys(p.Config().Catalogs)) {
		h := p.Host(id)
		if err := h.takeStep(p.life); err != nil && p.life.Err() == nil {
			p.complaints.Do(func() { p.opts.Log.Warn("cannot move or mirror a catalog; trying on", "catalog", id, "err", err) })
			failed = err
		}
	}
	return failed
}

// takeStep adds or drops one mirror, if that brings the catalog closer to where it should be.
func (h *Host) takeStep(ctx context.Context) error {
	if h.joining.Load() != nil {
		return h.endJoin(ctx)
	}
	config := h.pool.Config()
	place, copies := config.Catalogs[h.id], max(config.Copies, 1)
	staying := slices.DeleteFunc(slices.Clone(place.On), func(id ID) bool { return config.Member(id).Role == Draining })
	if !h.Up() {
		return nil
	}
	if next := h.nextMirror(place, len(staying) < copies); next != nil {
		err := h.join(ctx, next)
		if err != nil && h.joining.Load() != nil {
			return errors.Join(err, h.endJoin(ctx))
		}
		return err
	}
	if len(staying) == 0 || len(place.On) == min(len(staying), copies) {
		return nil
	}
	leaving := place.On[len(place.On)-1]
	if i := slices.IndexFunc(place.On, func(id ID) bool { return !slices.Contains(staying, id) }); i >= 0 {
		if leaving = place.On[i]; len(staying) < copies {
			return nil // no copy is given up before there is another
		}
	}
	err := h.edit(ctx, func(place *Place) {
		if len(place.On) > 1 {
			*place = place.without(leaving)
		}
	})
	if part, unknown := h.pool.Partition(leaving); err == nil && unknown == nil && !slices.Contains(h.place().On, leaving) {
		ctx, cancel := part.UnlessGone(ctx)
		defer cancel()
		_ = removeTree(ctx, part.client, CatalogDir(h.id)) // nothing reads what stays
	}
	return err
}

// nextMirror returns the catalog's home if that has none, or else, if one is wanted, the best other partition.
func (h *Host) nextMirror(place Place, wanted bool) *Partition {
	fit := func(part *Partition) bool {
		return part.Up() && part.Member().Role == Active && !part.Full() && !slices.Contains(place.On, part.ID)
	}
	if home, err := h.pool.Partition(place.Home); err == nil && fit(home) && !home.client.NeverSyncs() {
		return home
	}
	if !wanted {
		return nil
	}
	candidates := slices.DeleteFunc(slices.Clone(h.pool.Partitions()), func(part *Partition) bool { return !fit(part) })
	if len(candidates) == 0 {
		return nil
	}
	load := map[ID]int{}
	for _, other := range h.pool.Config().Catalogs {
		for _, id := range other.On {
			load[id]++
		}
	}
	beside := slices.DeleteFunc(h.pool.partitionsOf(place.On), func(part *Partition) bool { return part.Member().Role == Draining })
	return slices.MinFunc(candidates, func(a, b *Partition) int {
		return cmp.Or(rank(a.client.NeverSyncs())-rank(b.client.NeverSyncs()), a.SharedFate(beside)-b.SharedFate(beside), load[a.ID]-load[b.ID])
	})
}

// SharedFate says how likely the partition is to fail together with others. A host weighs more than a zone.
func (p *Partition) SharedFate(others []*Partition) (score int) {
	zone := p.Member().Labels["zone"]
	for _, other := range others {
		score += 2*rank(other.Host() == p.Host()) + rank(zone != "" && other.Member().Labels["zone"] == zone)
	}
	return score
}

// Mirrored reports whether every catalog that can be used has as many mirrors as it can get now.
func (p *Pool) Mirrored() bool {
	config := p.Config()
	for id, place := range config.Catalogs {
		if h := p.Host(id); len(place.On) < config.Copies && h.Up() && h.nextMirror(place, true) != nil {
			return false
		}
	}
	return true
}

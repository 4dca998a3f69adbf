package pool

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// steward keeps each catalog where it should be: on Copies partitions that
// answer, its home among them, and on none that is read-only or being drained.
func (p *Pool) steward() {
	defer close(p.stewardStopped)
	var chores sync.WaitGroup
	defer chores.Wait()
	if p.opts.Team != nil {
		chores.Go(p.followLeader)
	}
	chores.Go(func() { p.repeat(p.keepQuorum) })
	chores.Go(func() { p.repeat(p.placeCatalogs) })
	chores.Go(p.watchDisks)
	for inTouch := true; sleep.For(p.life, p.opts.Beat/looksPerBeat) == nil; {
		wasInTouch := inTouch
		inTouch = p.opts.Team == nil || p.name() != ""
		for _, part := range p.Partitions() {
			if inTouch {
				part.look()
			} else if wasInTouch {
				part.client.Abort()
			}
		}
		p.HoldBack()
		p.stir()
	}
}

// repeat runs a chore at every look and every change of the config.
func (p *Pool) repeat(chore func() error) {
	tick := time.Tick(p.opts.Beat / looksPerBeat)
	for !p.opts.ReadOnly && p.life.Err() == nil {
		changed := p.Changed()
		if p.open.Load() && chore() != nil {
			_ = sleep.For(p.life, min(p.opts.Beat, time.Second/2))
			continue
		}
		select {
		case <-tick:
		case <-changed:
		case <-p.life.Done():
		}
	}
}

// keepQuorum confirms the config, drops the mirrors that are gone, and overwrites what a failed change left.
func (p *Pool) keepQuorum() error {
	config := p.Config()
	if !config.Quorum {
		return p.outrankFormerLeaders()
	}
	if !p.trusts(config) && !p.leads() {
		return nil // the leader tells when it has
	}
	if !p.trusts(config) {
		return p.exclusively(p.life, p.confirm)
	}
	var changed []xref.CatalogID
	tidy := func(c *Config) error {
		changed = slices.DeleteFunc(slices.Sorted(maps.Keys(c.Catalogs)), func(id xref.CatalogID) bool { return !p.Host(id).owned() || !p.dropGone(c, id) })
		if now := p.Config(); len(changed) == 0 && (!p.leads() || now.mirrored() && p.issued.Load() <= now.Version) {
			return errNoChange
		}
		return nil
	}
	err := tidy(&Config{Catalogs: maps.Clone(config.Catalogs)})
	if err == nil {
		err = p.Update(p.life, tidy)
	}
	if errors.Is(err, errNoChange) {
		return nil
	}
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
	p.sweepMirrors(p.life)
	return failed
}

// takeStep adds or drops one mirror, if that brings the catalog closer to where it should be.
func (h *Host) takeStep(ctx context.Context) error {
	config := h.pool.Config()
	place, copies := config.Catalogs[h.id], max(config.Copies, 1)
	if !h.Up() {
		return nil
	}
	if h.joining.Load() != nil || place.Joining != 0 {
		return h.abandonJoin(ctx)
	}
	staying := slices.DeleteFunc(slices.Clone(place.On), h.pool.those(func(part *Partition) bool {
		return part.Member().Role == Draining || part.ReadOnly() || copies > 1 && part.Full()
	}))
	// A partition that is out of inodes will soon refuse names, but a mirror there is better than none.
	cramped := -1
	if copies > 1 && len(staying) >= copies {
		cramped = slices.IndexFunc(place.On, h.pool.those(func(part *Partition) bool { return !part.HasInodes() }))
	}
	next, err := h.chooseMirror(ctx, place, len(staying) < copies)
	if err == nil && next == nil && cramped >= 0 && len(place.On) == copies {
		next, err = h.roomierMirror(ctx, place)
	}
	if err != nil {
		return err
	} else if next != nil {
		err := h.join(ctx, next)
		if err == nil {
			return nil
		}
		if next.present() && h.Up() {
			next.failedJoin.Store(h.pool.now())
		}
		if IsFull(err) {
			h.noteRefusal(next.ID)
		}
		return errors.Join(err, h.abandonJoin(ctx))
	}
	if len(staying) < copies || len(place.On) == copies {
		return nil // no copy is given up before there is another
	}
	leaving := place.On[len(place.On)-1]
	if i := slices.IndexFunc(place.On, func(id ID) bool { return !slices.Contains(staying, id) }); i >= 0 {
		leaving = place.On[i]
	} else if cramped >= 0 {
		leaving = place.On[cramped]
		if part, err := h.pool.Partition(leaving); err == nil {
			part.failedJoin.Store(h.pool.now()) // or the inodes that the mirror gives back would draw it there again
		}
	}
	err = h.edit(ctx, func(place *Place) {
		if len(place.On) > copies {
			*place = place.without(leaving)
		}
	})
	if part, unknown := h.pool.Partition(leaving); err == nil && unknown == nil && !slices.Contains(h.place().On, leaving) {
		ctx, cancel := part.UnlessGone(ctx)
		defer cancel()
		_ = h.removeFrom(ctx, part) // nothing reads what stays
	}
	return err
}

// nextMirror returns the catalog's home if that has none, or else, if one is wanted, the best other partition.
// Unless hasRoom is nil, it takes only one that passes that test.
func (h *Host) nextMirror(place Place, wanted bool, hasRoom func(*Partition) bool) *Partition {
	fit := func(part *Partition) bool {
		return part.Writable() && part.Member().Role == Active && !part.Full() && !slices.Contains(place.On, part.ID) &&
			(hasRoom == nil || hasRoom(part))
	}
	if home, err := h.pool.Partition(place.Home); err == nil && fit(home) && !home.client.NeverSyncs() &&
		!home.shunned() && home.HasInodes() && (wanted || home.room() > 0) {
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
		return cmp.Or(rank(a.shunned())-rank(b.shunned()),
			rank(a.client.NeverSyncs())-rank(b.client.NeverSyncs()), rank(b.HasInodes())-rank(a.HasInodes()),
			a.SharedFate(beside)-b.SharedFate(beside), load[a.ID]-load[b.ID])
	})
}

// shunBeats is how long other partitions are preferred to one that answers but did not take or keep a mirror.
const shunBeats = 60

func (p *Partition) shunned() bool {
	failed := p.failedJoin.Load()
	return failed != 0 && p.pool.now()-failed < shunBeats*int64(p.pool.opts.Beat)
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
		if h := p.Host(id); len(place.On) < config.Copies && (h.Up() || h.over() && p.Reaches(id)) && h.nextMirror(place, true, nil) != nil {
			return false
		}
	}
	return true
}

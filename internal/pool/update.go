package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"nfsquared/xref"
)

// Every label holds the config, and the one with the highest version counts.
// The partitions with a current mirror of the root catalog are its keepers.
//
// While no catalog has a second mirror, a change is written to the one keeper
// first. An old config is then harmless: a catalog never leaves a partition
// before that partition's label says that it might.
//
// Once there are mirrors, an old config may name one that has since missed
// writes. So such a config has Quorum set. It is changed on a majority of the
// members, and a gateway acts on it only when a majority hold it. Of two
// members no majority can be asked, and all the keepers stand in for it.

// versionJump takes a gateway's changes past any that an earlier one began and did not finish.
const versionJump = 1 << 20

var errNoChange = errors.New("nothing to change")

func (c *Config) keepers() []ID { return c.Catalogs[RootCatalog].On }

func (c *Config) mirrored() bool {
	for _, place := range c.Catalogs {
		if len(place.On) > 1 || place.Joining != 0 {
			return true
		}
	}
	return c.Copies > 1
}

// heldBy reports whether the members that hold a config are enough to act on it.
func (c *Config) heldBy(holds func(ID) bool, keepers []ID) bool {
	members, holders := 0, 0
	for _, m := range c.Members {
		if m.Role == Retired {
			continue
		}
		if members++; holds(m.ID) {
			holders++
		}
	}
	if members > 2 {
		return holders > members/2
	}
	return !slices.ContainsFunc(keepers, func(id ID) bool { return !holds(id) })
}

func (p *Pool) holding(version uint64) func(ID) bool {
	return func(id ID) bool {
		part, err := p.Partition(id)
		return err == nil && part.Leased() && part.labelled.Load() >= version
	}
}

// trusts reports whether no newer config can be in force somewhere out of sight.
func (p *Pool) trusts(c *Config) bool {
	if !c.Quorum || p.trusted.Load() >= c.Version || p.opts.ReadOnly {
		return true
	}
	if !c.heldBy(p.holding(c.Version), c.keepers()) {
		return false
	}
	p.trusted.Store(c.Version)
	return true
}

// ErrCannotTell says that too few partitions answer to know which mirrors are current.
var ErrCannotTell = fmt.Errorf("too few partitions answer to tell which copy of the metadata is current; "+
	"bring another back, or write off one that is gone for good with `nfsq drain NAME --lost` (a %w)", ErrDown)

// Doubt is ErrCannotTell, or nil.
func (p *Pool) Doubt() error {
	if !p.trusts(p.Config()) {
		return ErrCannotTell
	}
	return nil
}

// Update changes the config. It needs a keeper; the members that are away follow when they can.
// After an error the change may still come into force, until the next one is made.
func (p *Pool) Update(ctx context.Context, change func(*Config) error) error {
	return p.update(ctx, false, change)
}

// update with onTrust set takes the operator's word that no quorum is to be had.
func (p *Pool) update(ctx context.Context, onTrust bool, change func(*Config) error) error {
	select {
	case p.changing <- struct{}{}:
		defer func() { <-p.changing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := p.awaitKeeper(ctx, onTrust); err != nil {
		return fmt.Errorf("the pool's settings cannot be changed now: %w", err)
	}
	if p.Config().Quorum && !p.jumped {
		if err := p.store(ctx, onTrust, versionJump, func(*Config) error { return nil }); err != nil {
			return err
		}
		p.jumped = true
	}
	return p.store(ctx, onTrust, 1, change)
}

func (p *Pool) awaitKeeper(ctx context.Context, onTrust bool) error {
	var err error
	waitErr := p.await(ctx, func() bool {
		config := p.Config()
		keepers := p.partitionsOf(config.keepers())
		switch {
		case !slices.ContainsFunc(keepers, (*Partition).Leased):
			err = fmt.Errorf("the root's %w", ErrDown)
			return !slices.ContainsFunc(keepers, func(part *Partition) bool { return !part.silentFor(downBeats) })
		case !onTrust && !p.trusts(config):
			err = ErrCannotTell
			return p.longAbsence()
		}
		err = nil
		return true
	})
	return errors.Join(err, waitErr)
}

func (p *Pool) longAbsence() bool {
	return slices.ContainsFunc(p.Partitions(), func(part *Partition) bool { return part.silentFor(downBeats) })
}

func (p *Pool) store(ctx context.Context, onTrust bool, step uint64, change func(*Config) error) error {
	old := p.Config()
	next, err := old.clone()
	if err != nil {
		return err
	}
	next.Version = max(p.issued, old.Version) + step
	if err := change(next); err != nil {
		return err
	}
	p.issued = next.Version
	// The members that must hold it: those that go on serving a catalog whose place changes, and the keepers.
	var needed []ID
	if step != versionJump { // which must change nothing, since it may lose against another gateway's
		p.dropGone(next, RootCatalog)
		next.Quorum = old.mirrored() || next.mirrored()
		for id, place := range next.Catalogs {
			if was, known := old.Catalogs[id]; id == RootCatalog || known && !was.equal(place) {
				needed = append(needed, place.On...)
			}
		}
	}
	// Nobody may get it before a keeper has.
	keepers := p.partitionsOf(slices.DeleteFunc(slices.Clone(old.keepers()), func(id ID) bool { return !slices.Contains(next.keepers(), id) }))
	p.saveLabels(ctx, next, keepers)
	holds := p.holding(next.Version)
	if !slices.ContainsFunc(keepers, func(part *Partition) bool { return holds(part.ID) }) {
		return fmt.Errorf("cannot store the pool's settings: the root's %w, or takes no writes", ErrDown)
	}
	p.saveLabels(ctx, next, slices.DeleteFunc(slices.Clone(p.Partitions()), func(part *Partition) bool {
		return !part.Up() && !slices.Contains(needed, part.ID)
	}))
	if i := slices.IndexFunc(needed, func(id ID) bool { return !holds(id) }); i >= 0 {
		return fmt.Errorf("cannot store the pool's settings on %s: %w", p.NameOf(needed[i]), ErrDown)
	}
	if (old.Quorum || next.Quorum) && !onTrust && !old.heldBy(holds, nil) {
		return fmt.Errorf("cannot store the pool's settings on most partitions: a %w", ErrDown)
	}
	p.trusted.Store(next.Version)
	p.adopt(next)
	return nil
}

// saveLabels writes a config to partitions at once. Those that fail are tried again by their monitors.
func (p *Pool) saveLabels(ctx context.Context, c *Config, parts []*Partition) {
	var all sync.WaitGroup
	for _, part := range parts {
		all.Go(func() {
			ctx, cancel := part.UnlessGone(ctx)
			defer cancel()
			if part.Await(ctx) == nil {
				_ = part.saveLabel(ctx, c)
			}
		})
	}
	all.Wait()
}

// dropGone takes the mirrors that are gone out of a catalog's place, unless none would be left that answers.
func (p *Pool) dropGone(c *Config, id xref.CatalogID) (dropped bool) {
	place := c.Catalogs[id]
	mirrors := p.partitionsOf(place.On)
	if !slices.ContainsFunc(mirrors, (*Partition).Up) {
		return false
	}
	for _, part := range mirrors {
		if part.Gone() && !part.Up() {
			place, dropped = place.without(part.ID), true
		}
	}
	c.Catalogs[id] = place
	return dropped
}

// saveAddresses records where members were found.
func (p *Pool) saveAddresses(ctx context.Context) error {
	return p.Update(ctx, func(c *Config) error {
		err := errNoChange
		for _, part := range p.Partitions() {
			if m, url := c.Member(part.ID), part.client.Address().String(); part.Leased() && m.URL != url {
				m.URL, err = url, nil
			}
		}
		return err
	})
}

package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nfsquared/xref"
)

var errNoChange = errors.New("nothing to change")

// Update changes the config. It needs a keeper; the members that are away follow when they can.
// After an error the change may still come into force, until the next one is made.
func (p *Pool) Update(ctx context.Context, change func(*Config) error) error {
	if !p.leads() {
		return p.updateAtLeader(ctx, change)
	}
	return p.updateHere(ctx, change)
}

func (p *Pool) updateHere(ctx context.Context, change func(*Config) error) error {
	defer p.announce(ctx, p.Config())
	return p.exclusively(ctx, func(ctx context.Context) error {
		if !p.leads() {
			return errNotLeading
		}
		if err := p.awaitKeeper(ctx); err != nil {
			return fmt.Errorf("the pool's settings cannot be changed now: %w", err)
		}
		return p.store(ctx, change)
	})
}

// exclusively runs do while nobody else changes the config.
func (p *Pool) exclusively(ctx context.Context, do func(context.Context) error) error {
	select {
	case p.changing <- struct{}{}:
		defer func() { <-p.changing }()
		return do(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *Pool) awaitKeeper(ctx context.Context) error {
	var err error
	waitErr := p.await(ctx, func() bool {
		keepers := p.partitionsOf(p.Config().keepers())
		if err = nil; slices.ContainsFunc(keepers, (*Partition).labelKnown) {
			return true
		}
		err = fmt.Errorf("the root's %w", ErrDown)
		return !slices.ContainsFunc(keepers, func(part *Partition) bool { return !part.longDown() || part.votes() })
	})
	return errors.Join(err, waitErr)
}

func (p *Pool) longAbsence() bool {
	return slices.ContainsFunc(p.Partitions(), func(part *Partition) bool { return part.silentFor(downBeats) })
}

// draft returns what a change makes of a config.
func (p *Pool) draft(old *Config, step uint64, change func(*Config) error) (*Config, error) {
	next, err := old.clone()
	if err != nil {
		return nil, err
	}
	next.Version = max(p.issued.Load(), old.Version) + step
	if err := change(next); err != nil {
		return nil, err
	}
	next.Quorum = old.mirrored() || next.mirrored()
	return next, nil
}

// store makes a change. The caller holds changing.
func (p *Pool) store(ctx context.Context, change func(*Config) error) error {
	if err := p.confirm(ctx); err != nil {
		return err
	}
	old := p.Config()
	if !p.trusts(old) {
		return ErrCannotTell
	}
	next, err := p.draft(old, 1, change)
	if err != nil {
		return err
	}
	// Those that go on serving a catalog whose place changes must hold it, unless a write-off leaves no choice.
	var needed []ID
	if len(next.voters()) >= len(old.voters()) {
		p.dropGone(next, RootCatalog) // or the last keeper that answers would not be a quorum of two
		for id, place := range next.Catalogs {
			if was, known := old.Catalogs[id]; known && !was.equal(place) {
				needed = append(needed, place.On...)
			}
		}
	}
	err = p.commit(ctx, next, lastingKeepers(old, next), func(h holders) error {
		if (old.Quorum || next.Quorum) && !old.yieldsTo(h) ||
			slices.ContainsFunc(p.unfinished, func(c *Config) bool { return c.isQuorum(h.others) }) {
			return ErrCannotTell
		}
		if i := slices.IndexFunc(needed, h.others); i >= 0 {
			return fmt.Errorf("%s: %w, or takes no writes", p.NameOf(needed[i]), ErrDown)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("cannot store the pool's settings: %w", err)
	}
	return nil
}

// lastingKeepers is never nil.
func lastingKeepers(old, next *Config) []ID {
	return slices.DeleteFunc(slices.Clone(old.keepers()), func(id ID) bool { return !slices.Contains(next.keepers(), id) })
}

// dropGone takes the mirrors that are gone out of a catalog's place, unless none would be left that answers.
// Those that are read-only go once one that takes writes is in force.
func (p *Pool) dropGone(c *Config, id xref.CatalogID) (dropped bool) {
	place := c.Catalogs[id]
	mirrors := p.partitionsOf(place.On)
	if !slices.ContainsFunc(mirrors, (*Partition).Up) {
		return false
	}
	inForce := p.Config().Catalogs[id].On
	replaced := slices.ContainsFunc(mirrors, func(part *Partition) bool { return part.Writable() && slices.Contains(inForce, part.ID) })
	for _, part := range mirrors {
		if part.Gone() && !part.Up() || replaced && part.ReadOnly() {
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
			if m, url := c.Member(part.ID), part.client.Address().String(); part.held() && m.URL != url {
				m.URL, err = url, nil
			}
		}
		return err
	})
}

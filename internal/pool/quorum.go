package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Every label holds the config, and the one with the highest version counts.
// The partitions with a current mirror of the root catalog are its keepers.
//
// While no catalog has a second mirror, a change is written to the one keeper
// first. An old config is then harmless: a catalog never leaves a partition
// before that partition's label says that it might.
//
// Once there are mirrors, an old config may name one that has since missed
// writes. So such a config has Quorum set. A quorum is a majority of the members
// or, where there are only two, all the keepers.
//
//   - A change is in force once no quorum of the old config is left without it.
//     The same goes for every change that failed since, which may be on some label.
//   - A gateway acts only on a config that it has stored itself. It brings a quorum
//     up to the newest that it sees, and then stores that again, versionJump higher.
//     Whatever an earlier gateway left half written is then below it for good.

const (
	versionJump = 1 << 20
	// A write-off without a quorum must also outrank all that was done out of sight.
	writeOffJump = 1 << 44
)

// ErrCannotTell says that too few partitions answer to know which mirrors are current.
var ErrCannotTell = fmt.Errorf("too few partitions answer to tell which copy of the metadata is current; "+
	"bring another back, or write off one that is gone for good with `nfsq drain NAME --lost` (a %w)", ErrDown)

var errNoKeeper = fmt.Errorf("the root's %w, or takes no writes", ErrDown)

// holders is a set of members.
type holders func(ID) bool

func (h holders) others(id ID) bool { return !h(id) }

func (c *Config) keepers() []ID { return c.Catalogs[RootCatalog].On }

func (c *Config) mirrored() bool {
	for _, place := range c.Catalogs {
		if len(place.On) > 1 || place.Joining != 0 {
			return true
		}
	}
	return c.Copies > 1
}

// voters returns the members that are not retired.
func (c *Config) voters() (ids []ID) {
	for _, m := range c.Members {
		if m.Role != Retired {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

func (c *Config) isQuorum(h holders) bool {
	voters := c.voters()
	if n := len(voters); n > 2 {
		return len(slices.DeleteFunc(voters, h.others)) > n/2
	}
	return !slices.ContainsFunc(c.keepers(), h.others)
}

// yieldsTo reports whether members that hold a later config are enough to put that in force.
func (c *Config) yieldsTo(h holders) bool {
	if len(c.voters()) > 2 {
		return c.isQuorum(h)
	}
	return !c.isQuorum(h.others)
}

func (p *Pool) those(test func(*Partition) bool) holders {
	return func(id ID) bool {
		part, err := p.Partition(id)
		return err == nil && test(part)
	}
}

func (p *Pool) holding(version uint64) holders {
	return p.those(func(part *Partition) bool { return part.labelKnown() && part.labelled.Load() >= version })
}

func (p *Partition) present() bool   { return !p.Gone() || p.votes() }
func (p *Partition) answering() bool { return p.labelKnown() && p.present() }

// trusts reports whether no other config is in force somewhere out of sight, or can come into force.
func (p *Pool) trusts(c *Config) bool {
	return !c.Quorum || p.trusted.Load() >= c.Version || p.opts.ReadOnly || p.allReadOnly()
}

// Doubt is ErrCannotTell if the pool serves nothing for that reason, or else nil.
func (p *Pool) Doubt() error {
	if !p.trusts(p.Config()) {
		return ErrCannotTell
	}
	return nil
}

// MayBeOutOfDate reports whether later changes may lie on partitions that do not answer.
// A pool that is open for reading only is read all the same.
func (p *Pool) MayBeOutOfDate() bool {
	c := p.Config()
	return !p.trusts(c) || p.opts.ReadOnly && c.Quorum && !c.isQuorum(p.those((*Partition).Leased))
}

// learn adopts a config from a label, unless it is a change of this gateway's that has no quorum yet.
func (p *Pool) learn(found *Config) {
	if p.open.Load() && !p.Owns(RootCatalog) {
		return // the leader tells what is in force
	}
	if c := p.Config(); !c.Quorum || !p.trusts(c) || found.Version > p.issued.Load() {
		p.adopt(found)
	}
}

// confirm makes the config one that this gateway trusts. The caller holds changing.
func (p *Pool) confirm(ctx context.Context) error {
	c := p.Config()
	if p.trusts(c) {
		return nil
	}
	if !c.isQuorum(p.those((*Partition).answering)) {
		return ErrCannotTell
	}
	held := func() bool { return c.isQuorum(p.orReadOnly(c, p.holding(c.Version))) }
	if p.saveLabels(ctx, c, c.voters(), held); !held() || p.Config() != c {
		return ErrCannotTell
	}
	next, err := c.clone()
	if err != nil {
		return err
	}
	// Another attempt takes the same version, or it could outrank the changes of a later gateway.
	if next.Version += versionJump; p.issued.Load() > next.Version {
		next.Version = p.issued.Load() + 1
	}
	var first []ID
	if !c.mirrored() { // its keeper may have gone on to configs that need no quorum
		first = c.keepers()
	}
	return p.commit(ctx, next, first, func(h holders) error {
		if !c.isQuorum(h) {
			return ErrCannotTell
		}
		return nil
	})
}

// commit writes a config to the labels, and puts it in force if enough has no objection to
// those that took it. If first names members, one of them gets it before any other does.
func (p *Pool) commit(ctx context.Context, next *Config, first []ID, enough func(holders) error) error {
	begun := func(h holders) bool { return first == nil || slices.ContainsFunc(first, h) }
	check := func(h holders) error {
		if h = p.orReadOnly(next, h); !begun(h) {
			return errNoKeeper
		}
		return enough(h)
	}
	// What is bound to fail is not begun.
	var err error
	waitErr := p.await(ctx, func() bool {
		err = check(p.those((*Partition).answering))
		return err == nil || check(p.those((*Partition).present)) != nil
	})
	if err != nil {
		return errors.Join(err, waitErr)
	}
	p.issued.Store(next.Version)
	holds := p.holding(next.Version)
	p.saveLabels(ctx, next, first, func() bool { return begun(holds) })
	if begun(holds) || !slices.ContainsFunc(first, p.those((*Partition).ReadOnly).others) {
		p.saveLabels(ctx, next, idsOf(p.Partitions()), func() bool { return check(holds) == nil })
	}
	if err = check(holds); !p.leads() {
		err = errDeposed // the next leader may have read the labels before this reached them
	}
	if err != nil {
		p.noteUnfinished(next)
		return err
	}
	p.unfinished = nil
	p.trusted.Store(next.Version)
	p.adopt(next)
	p.stir() // it may have been adopted from a label already
	return nil
}

// noteUnfinished keeps one failed change for each kind of quorum.
func (p *Pool) noteUnfinished(c *Config) {
	if c.Quorum && !slices.ContainsFunc(p.unfinished, func(other *Config) bool {
		return slices.Equal(other.voters(), c.voters()) && slices.Equal(other.keepers(), c.keepers())
	}) {
		p.unfinished = append(p.unfinished, c)
	}
}

func idsOf(parts []*Partition) []ID {
	ids := make([]ID, len(parts))
	for i, part := range parts {
		ids[i] = part.ID
	}
	return ids
}

// saveLabels writes a config to partitions at once. When enough have it, it waits only briefly,
// and only for those that are up. The monitors see to the rest.
func (p *Pool) saveLabels(ctx context.Context, c *Config, ids []ID, enough func() bool) {
	var all sync.WaitGroup
	defer all.Wait()
	ctx, cancel := context.WithTimeout(ctx, p.stallLimit())
	defer cancel()
	parts := p.partitionsOf(ids)
	ended := make([]atomic.Bool, len(parts))
	for i, part := range parts {
		all.Go(func() {
			unlessGone, cancel := part.UnlessGone(ctx)
			defer cancel()
			if part.votes() {
				if p.await(ctx, func() bool { return part.held() || !part.votes() }) == nil && part.held() {
					_ = part.saveLabel(ctx, c)
				}
			} else if part.Await(unlessGone) == nil {
				_ = part.saveLabel(unlessGone, c)
			}
			ended[i].Store(true)
			p.stir()
		})
	}
	began := time.Now()
	_ = p.await(ctx, func() bool {
		for i, part := range parts {
			if !ended[i].Load() && (!enough() || (part.Up() || part.votes()) && time.Since(began) < lateBeats*p.opts.Beat) {
				return false
			}
		}
		return true
	})
}

// stallLimit is how long a write may take on a server whose heartbeat goes on, where there is a choice.
func (p *Pool) stallLimit() time.Duration { return downBeats * p.opts.Beat }

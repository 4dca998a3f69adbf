package pool

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"nfsquared/internal/backend"
	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file has how a gateway of a team begins and ends its term as a catalog's
// owner or as the leader, and what keeps a former one's late writes harmless.

// TakeOver readies the pool for a catalog that another gateway had: the config must be the newest.
func (p *Pool) TakeOver(ctx context.Context, id xref.CatalogID) (err error) {
	if id == RootCatalog {
		err = p.exclusively(ctx, p.takeLead)
	} else {
		err = p.hearLeader(ctx, false)
	}
	if err != nil {
		return err
	}
	p.NoteLoss()
	h := p.newHost(id)
	h.inTerm.Store(true)
	p.mu.Lock()
	p.hosts.Store(id, h)
	p.mu.Unlock()
	p.stir()
	return nil
}

func (p *Pool) takeLead(ctx context.Context) error {
	p.mu.Lock()
	p.trusted.Store(0)
	p.mu.Unlock()
	var all sync.WaitGroup
	for _, part := range p.Partitions() {
		// One that does not answer has its label read at its next beat.
		if part.stale.Store(true); part.Up() {
			all.Go(func() {
				ctx, cancel := part.UnlessGone(ctx)
				defer cancel()
				_ = part.rereadLabel(ctx)
			})
		}
	}
	all.Wait()
	if c := p.Config(); !c.Quorum { // otherwise confirm jumps
		p.issued.Store(max(p.issued.Load(), c.Version+versionJump))
	}
	p.leading.Store(true)
	return nil
}

// outrankFormerLeaders stores a config that needs no quorum again, above any that may yet reach a label.
func (p *Pool) outrankFormerLeaders() error {
	if p.opts.Team == nil || !p.leads() || p.issued.Load() <= p.Config().Version {
		return nil
	}
	err := p.updateHere(p.life, func(*Config) error {
		if p.issued.Load() <= p.Config().Version {
			return errNoChange
		}
		return nil
	})
	if errors.Is(err, errNoChange) {
		return nil
	}
	return err
}

// HandOver is called once this gateway has closed a catalog.
func (p *Pool) HandOver(id xref.CatalogID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.Host(id).inTerm.Store(false); id == RootCatalog {
		p.leading.Store(false)
	}
	p.stir()
}

func (h *Host) over() bool  { return h.Superseded() || h.pool.opts.Team != nil && !h.inTerm.Load() }
func (h *Host) owned() bool { return !h.over() && h.pool.Owns(h.id) }

// errOver is the error of work that outlasts its Host.
func (h *Host) errOver() error {
	if h.pool.opts.Team == nil {
		return fmt.Errorf("catalog %d is being read anew, as if its %w", h.id, ErrDown)
	}
	return peer.ErrNotHere
}

// Fence returns a context under which nothing is written outside this term as the catalog's owner.
func (h *Host) Fence(ctx context.Context) context.Context {
	return backend.Fenced(ctx, func() error {
		if h.over() {
			return h.errOver()
		}
		return fencedUnless(h.owned())
	})
}

// Fence returns a context under which nothing is written while the partition's lease has lapsed, or is only borrowed.
func (p *Partition) Fence(ctx context.Context) context.Context {
	return backend.Fenced(ctx, func() error {
		if p.ReadOnly() {
			return errReadOnly
		}
		return fencedUnless(p.Leased())
	})
}

func fencedUnless(leased bool) error {
	if leased {
		return nil
	}
	return backend.ErrFenced
}

func (h *Host) awaitOwned(ctx context.Context) error {
	if h.owned() {
		return nil
	}
	return h.Await(ctx)
}

// endInheritedJoin comes before an owner's first write. A former owner's word that the mirror has caught up is then outdated.
func (h *Host) endInheritedJoin(ctx context.Context) error {
	if h.pool.opts.Team == nil || h.place().Joining == 0 || h.joining.Load() != nil {
		return nil
	}
	return h.edit(ctx, func(place *Place) {
		if h.joining.Load() == nil {
			place.Joining = 0
		}
	})
}

// removeFrom removes the catalog's files from a partition that is no mirror. Under the next owner it may be one.
func (h *Host) removeFrom(ctx context.Context, part *Partition) error {
	return removeTree(ctx, ownedStore{part.client, h}, CatalogDir(h.id))
}

type ownedStore struct {
	backend.Store
	host *Host
}

func (s ownedStore) Remove(ctx context.Context, name string) error {
	if !s.host.owned() {
		return peer.ErrNotHere
	}
	return s.Store.Remove(s.host.Fence(ctx), name)
}

// labelDirectory asks before each write whether this gateway still leads, so that at most one comes late.
type labelDirectory struct {
	directory
	partition *Partition
}

func (d labelDirectory) Write(ctx context.Context, name string, off uint64, data []byte) error {
	return d.directory.Write(backend.Fenced(ctx, func() error {
		if !d.partition.pool.leads() || d.partition.stale.Load() {
			return errNotLeading
		}
		return nil
	}), name, off, data)
}

func (p *Partition) labelKnown() bool {
	return (p.Leased() || p.held() && p.votes()) && !p.stale.Load()
}

func (p *Partition) rereadLabel(ctx context.Context) error {
	if err := p.labelling.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.labelling.Release(1)
	err := p.verify(ctx, p.client.Probe())
	if err == nil {
		p.stale.Store(false)
		p.pool.stir()
	}
	return err
}

const rereadBeats = 5

// watchLabel has the leader notice a label that a former one has overwritten, so that it is written again.
func (p *Partition) watchLabel(ctx context.Context) {
	now := p.pool.now()
	if p.pool.opts.Team == nil || now-p.reread.Load() < rereadBeats*int64(p.pool.opts.Beat) || p.labelling.Acquire(ctx, 1) != nil {
		return
	}
	defer p.labelling.Release(1)
	p.reread.Store(now)
	for _, twin := range stored.TwinNames(labelName) {
		content, err := stored.ReadFile(ctx, p.labelFiles(), twin, maxLabelSize)
		if err != nil {
			continue // the beat, or fsck, says what is wrong
		}
		payload, _ := stored.OpenFrame(content, 0)
		if l, err := decodeLabel(payload); err != nil || l.Forming || l.Config.Version != p.labelled.Load() {
			p.labelled.Store(0)
		}
	}
}

const maxLabelSize = 64 << 20

package pool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// The gateways of a team hold the partitions together, under one name, which
// keeps every other gateway out. Each catalog is leased to one of them. The
// root's owner leads: it alone writes labels, and the others get the config from it.

func init() {
	peer.Carry("down", ErrDown)
	peer.Carry("no-quorum", ErrCannotTell)
	peer.Carry("unavailable", backend.ErrUnavailable)
	peer.Carry("damaged", stored.ErrDamaged)
	peer.Carry("config-outdated", errOutdated)
}

// Team returns the gateways that share the pool, or nil for a lone one.
func (p *Pool) Team() peer.Team { return p.opts.Team }

// Owns reports whether a catalog is this gateway's to serve.
func (p *Pool) Owns(id xref.CatalogID) bool { return p.opts.Team == nil || p.opts.Team.Owns(id) }

func (p *Pool) leads() bool {
	return p.opts.Team == nil || p.leading.Load() && p.opts.Team.Owns(RootCatalog)
}

// name is what the owner files say of this gateway. It is empty while the gateway must not hold the partitions.
func (p *Pool) name() string {
	if p.opts.Team != nil {
		return p.opts.Team.ID()
	}
	return p.opts.Gateway
}

// news is the leader's config.
type news struct {
	Config  *Config `cbor:"config"` // nil if the caller has it
	Trusted bool    `cbor:"trusted"`
	Newest  bool    `cbor:"newest"` // no newer one can lie on a partition that is down
	Version uint64  `cbor:"version"`
}

type newsRequest struct {
	Have    uint64 `cbor:"have"`
	Trusted bool   `cbor:"trusted"`
	Wait    bool   `cbor:"wait"` // for something new
}

type proposal struct {
	Base uint64  `cbor:"base"`
	Next *Config `cbor:"next"`
}

var (
	getNews = peer.Define[newsRequest, news]("config", peer.Repeatable)
	propose = peer.Define[proposal, peer.None]("propose", peer.Once)
	catchUp = peer.Define[uint64, peer.None]("catch-up", peer.Repeatable)
	join    = peer.Define[string, peer.None]("join", peer.Long)

	errOutdated   = errors.New("the config changed meanwhile")
	errNotLeading = fmt.Errorf("this gateway does not lead the pool: %w", peer.ErrNotHere)
	errDeposed    = fmt.Errorf("another gateway took the lead meanwhile, as if the root's %w", ErrDown)
)

const newsBeats = 5 // that a request for news waits

func (p *Pool) serveTeam() {
	p.serveChanges()
	getNews.Serve(p.opts.Team, func(ctx context.Context, _ xref.CatalogID, req newsRequest) (news, error) {
		ctx, cancel := context.WithTimeout(ctx, newsBeats*p.opts.Beat)
		defer cancel()
		_ = p.await(ctx, func() bool {
			c := p.Config()
			return !req.Wait || !p.leads() || c.Version > req.Have || p.trusts(c) && !req.Trusted
		})
		c := p.Config()
		if !p.leads() {
			return news{}, peer.ErrNotHere
		}
		answer := news{Trusted: p.trusts(c), Newest: p.HasNewest(), Version: c.Version}
		if c.Version > req.Have {
			answer.Config = c
		}
		return answer, nil
	})
	propose.Serve(p.opts.Team, func(ctx context.Context, _ xref.CatalogID, proposed proposal) (peer.None, error) {
		if !p.leads() {
			return peer.None{}, peer.ErrNotHere
		}
		return peer.None{}, p.updateHere(ctx, func(c *Config) error {
			if p.Config().Version != proposed.Base {
				return errOutdated
			}
			proposed.Next.Version = c.Version
			*c = *proposed.Next
			return nil
		})
	})
	catchUp.Serve(p.opts.Team, func(ctx context.Context, _ xref.CatalogID, version uint64) (peer.None, error) {
		return peer.None{}, p.await(ctx, func() bool { return p.Config().Version >= version })
	})
	join.Serve(p.opts.Team, func(ctx context.Context, _ xref.CatalogID, url string) (peer.None, error) {
		if !p.leads() {
			return peer.None{}, peer.ErrNotHere
		}
		_, err := p.Join(ctx, url, Traits{})
		return peer.None{}, err
	})
}

// announcePatience is how long a change of the config waits for a gateway that does not answer.
const announcePatience = 250 * time.Millisecond

// announce waits until the catalogs' owners have the config, if that has changed, so that the next request meets it.
func (p *Pool) announce(ctx context.Context, before *Config) {
	now := p.Config()
	if p.opts.Team == nil || now == before {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, announcePatience)
	defer cancel()
	var all sync.WaitGroup
	for id := range now.Catalogs {
		if _, known := before.Catalogs[id]; known && !p.Owns(id) {
			all.Go(func() { _, _ = catchUp.Call(ctx, p.opts.Team, id, now.Version) })
		}
	}
	all.Wait()
}

// HasNewest reports whether no newer config can lie on a partition that is down.
func (p *Pool) HasNewest() bool {
	if p.Owns(RootCatalog) {
		return p.Host(RootCatalog).Leased()
	}
	return p.now() < p.assured.Load()
}

func (p *Pool) hearLeader(ctx context.Context, wait bool) error {
	have := p.Config()
	answer, err := getNews.Call(ctx, p.opts.Team, RootCatalog, newsRequest{have.Version, p.trusts(have), wait})
	if err != nil {
		return err
	}
	p.mu.Lock()
	follows := !p.Owns(RootCatalog) // a new leader takes nobody's word
	if follows && answer.Trusted && answer.Version > p.trusted.Load() {
		p.trusted.Store(answer.Version)
	}
	p.mu.Unlock()
	if p.stir(); answer.Config != nil && follows {
		p.adopt(answer.Config)
	}
	if p.assured.Store(0); answer.Newest {
		p.assured.Store(p.now() + 2*newsBeats*int64(p.opts.Beat))
	}
	return nil
}

func (p *Pool) followLeader() {
	for p.life.Err() == nil {
		if p.leads() || p.hearLeader(p.life, p.HasNewest()) != nil || !p.HasNewest() {
			_ = sleep.For(p.life, p.opts.Beat/looksPerBeat)
		}
	}
}

// updateAtLeader makes the change on the leader's config, again and again until nobody came between.
func (p *Pool) updateAtLeader(ctx context.Context, change func(*Config) error) error {
	for {
		if err := p.hearLeader(ctx, false); err != nil {
			return err
		}
		base := p.Config()
		next, err := base.clone()
		if err == nil {
			err = change(next)
		}
		if err == nil {
			_, err = propose.Call(ctx, p.opts.Team, RootCatalog, proposal{base.Version, next})
		}
		switch {
		case err == nil:
			return p.hearLeader(ctx, false)
		case errors.Is(err, errOutdated):
			if err := sleep.For(ctx, rand.N(p.opts.Beat/looksPerBeat)); err != nil {
				return err
			}
		case errors.Is(err, peer.ErrUnanswered):
			return errors.Join(err, ErrDown)
		default:
			return err
		}
	}
}

// Reaches reports whether a server of a catalog answers this gateway. One that went back counts, since only a leader can take it back.
func (p *Pool) Reaches(id xref.CatalogID) bool {
	return slices.ContainsFunc(p.partitionsOf(p.Config().Catalogs[id].On), func(part *Partition) bool { return part.Up() || part.WentBack() })
}

// AddBlanks takes in the blank exports that a gateway of a team was started with. It needs a leader.
func (p *Pool) AddBlanks(ctx context.Context) error {
	for _, url := range p.blanks {
		// Only the leader adds, or two gateways could label one export at once.
		if _, err := join.Call(ctx, p.opts.Team, RootCatalog, url); err != nil {
			return err
		}
		if err := p.hearLeader(ctx, false); err != nil {
			return err
		}
	}
	return nil
}

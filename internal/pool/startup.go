package pool

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/sleep"
)

// A gateway that has a pool needs one member to start. It waits for that one, and takes in the other servers as they come.

const (
	waitNoteInterval = 30 * time.Second
	maxLatePause     = 2 * time.Second // between tries of an export that has yet to join
)

// Await returns once Open has a member of the expected pool to start from, or nothing to wait for. It changes nothing.
func Await(ctx context.Context, opts Options) error {
	p := newPool(opts)
	defer p.Close(false)
	candidates, _, err := p.awaitPool(ctx)
	closeAll(candidates)
	return err
}

func closeAll(candidates []*candidate) {
	for _, c := range candidates {
		c.client.Close()
	}
}

// awaitPool surveys the candidates, again and again while the expected pool may be on one that is silent.
func (p *Pool) awaitPool(ctx context.Context) ([]*candidate, *Config, error) {
	for noted := (time.Time{}); ; {
		candidates, err := p.candidates()
		if err != nil {
			return candidates, nil, err
		}
		config := p.survey(ctx, candidates)
		if err := ctx.Err(); err != nil {
			return candidates, nil, err
		}
		silent := p.worthWaitingFor(config, candidates)
		if len(silent) == 0 {
			return candidates, config, nil
		}
		closeAll(candidates)
		if time.Since(noted) > waitNoteInterval {
			noted = time.Now()
			why := "no partition of this pool answers"
			if config != nil {
				why = "the partitions that answer have missed changes of this pool"
			}
			p.opts.Log.Warn(why+"; waiting for a server to start (name a new address with --partition, or use another --data for a new pool)",
				"silent", strings.Join(silent, " | "))
		}
		if err := sleep.For(ctx, p.opts.Beat/2); err != nil {
			return nil, nil, err
		}
	}
}

// outdated reports whether a config is not one to start from.
func (p *Pool) outdated(config *Config) bool { return config == nil || config.Version < p.opts.Floor }

// worthWaitingFor describes the silent candidates, if the start depends on one of them.
func (p *Pool) worthWaitingFor(config *Config, candidates []*candidate) (silent []string) {
	if p.opts.Expect == "" || !p.outdated(config) {
		return nil
	}
	for _, c := range candidates {
		switch known := c.among(p.opts.Hints); {
		case p.hasLeft(c):
		case config == nil && !known && c.named && !c.silent():
			return nil // the operator has named something else than this directory's pool, and must hear so
		case c.silent() && (known || config == nil):
			silent = append(silent, fmt.Sprintf("%s: %v", c.addr, c.err))
		}
	}
	return silent
}

// hasLeft reports whether a candidate is at an address that a member has left.
func (p *Pool) hasLeft(c *candidate) bool { return c.among(p.opts.Former) }

func (c *candidate) among(urls []string) bool {
	return slices.ContainsFunc(urls, func(url string) bool {
		addr, err := backend.ParseURL(url)
		addr.Protection = c.addr.Protection
		return err == nil && addr == c.addr
	})
}

// unmountedError is a failure to mount an export, as opposed to one to read it.
type unmountedError struct{ error }

func (e unmountedError) Unwrap() error { return e.error }

// silent reports whether the candidate's trouble is one that a server has while it starts. That
// includes refusing the mount, as long as its exports are not loaded, but not a quarrel about security.
func (c *candidate) silent() bool { return isSilence(c.err) }

func isSilence(err error) bool {
	_, unmounted := errors.AsType[unmountedError](err)
	obstacle := backend.ObstacleOf(err)
	return (unmounted || errors.Is(err, backend.ErrUnavailable)) && obstacle != backend.TLSTrouble && obstacle != backend.OtherSecurity
}

// leftBehind reports whether a candidate is the copy of a member that stayed at its former
// address: its label says that the member is there, and a newer config says that it has moved.
func (c *candidate) leftBehind(config *Config) bool {
	return c.label.Config.Version < config.Version && c.claimsItsAddress() && config.Member(c.label.Member).URL != c.addr.String()
}

// claimsItsAddress reports whether the candidate's own label has it as a member at this address.
func (c *candidate) claimsItsAddress() bool {
	return c.label.Config.Member(c.label.Member).URL == c.addr.String()
}

// latecomers are the exports that the operator named and that did not answer at the start.
type latecomers struct {
	awaiting sync.WaitGroup

	mu      sync.Mutex       // guards trouble
	trouble map[string]error // by URL
}

func (l *latecomers) set(url string, trouble error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.trouble == nil {
		l.trouble = map[string]error{}
	}
	if l.trouble[url] = trouble; trouble == nil {
		delete(l.trouble, url)
	}
}

// startWithout leaves a silent export that is no member for later.
func (p *Pool) startWithout(c *candidate) {
	p.opts.Log.Warn("the pool starts without this partition, which is not a member", "url", c.addr.String(), "err", c.err)
	if !p.opts.ReadOnly && !p.opts.Existing {
		p.late.set(c.addr.String(), c.refuse(c.err))
		p.late.awaiting.Go(func() { p.awaitLatecomer(c.addr.String()) })
	}
}

// Latecomers returns, by URL, why exports that the gateway was started with are not in the pool.
func (p *Pool) Latecomers() map[string]error {
	p.late.mu.Lock()
	defer p.late.mu.Unlock()
	return maps.Clone(p.late.trouble)
}

// awaitLatecomer takes in an export once it can, as the start would have.
func (p *Pool) awaitLatecomer(url string) {
	for pause, logged := reconnectDelay, false; sleep.For(p.life, pause) == nil; pause = min(2*pause, maxLatePause) {
		if !p.open.Load() {
			continue
		}
		err := p.admitLatecomer(url)
		if p.life.Err() != nil {
			return
		}
		p.late.set(url, err)
		if err != nil && !isSilence(err) && !logged {
			logged = true
			p.opts.Log.Warn("this partition answers now, but cannot be taken into the pool", "url", url, "err", err)
		}
		if err == nil || errors.Is(err, ErrOwnExport) || errors.Is(err, errForeign) {
			return
		}
	}
}

func (p *Pool) admitLatecomer(url string) error {
	c, err := p.examine(p.life, url)
	if err != nil {
		return err
	}
	c.client.Close()
	if config := p.Config(); c.label != nil && c.label.isMemberOf(config) && (c.leftBehind(config) || config.Member(c.label.Member).Role == Retired) {
		return nil
	}
	if p.opts.Team == nil {
		_, err = p.Join(p.life, url, Traits{})
	} else {
		_, err = join.Call(p.life, p.opts.Team, RootCatalog, url)
	}
	return err
}

// mayYetStart reports whether a member that could not be taken only lacks a server's answer, its own or another's.
func (p *Partition) mayYetStart() bool {
	trouble := p.Trouble()
	return errors.Is(trouble, backend.ErrUnavailable) || errors.Is(trouble, errUnbacked)
}

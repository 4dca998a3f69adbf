package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/backend"
)

const (
	connectTimeout = 5 * time.Second
	// Once the pool is found, its silent members are waited for this long before it starts without them.
	stragglerWait = 700 * time.Millisecond
)

// candidate is an export that may be, or become, a member.
type candidate struct {
	addr   backend.Address
	named  bool // by the operator
	client *backend.Client
	label  *label
	spent  string // the key of a label that no longer counts
	err    error  // errBlank, or why there is no label
}

func (c *candidate) files() directory { return directory{store: c.client, path: Dir} }

func (c *candidate) refuse(err error) error { return fmt.Errorf("partition %s: %w", c.addr, err) }

func (c *candidate) inspect(ctx context.Context) (*label, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := c.client.Connect(ctx); err != nil {
		return nil, unmountedError{errors.Unwrap(err)} // without the address, which refuse adds
	}
	l, err := readLabel(ctx, c.files())
	return l, explainRefusal(err)
}

// blank reports whether the export holds nothing of any pool.
func (c *candidate) blank() bool {
	return errors.Is(c.err, errBlank) || c.label != nil && (c.label.Forming || c.spent != "" && c.label.Key == c.spent)
}

func (p *Pool) newCandidate(addr backend.Address, named bool) *candidate {
	client := backend.New(addr, backend.Options{UID: p.opts.UID, GID: p.opts.GID, TLS: p.opts.TLS, Log: p.opts.Log})
	return &candidate{addr: addr, named: named, client: client, err: errNoAnswer}
}

var errNoAnswer = unmountedError{errors.New("it does not answer")}

// Open finds the pool that the partitions belong to, or forms one of blank
// partitions. On bad input it has changed nothing.
func Open(ctx context.Context, opts Options) (*Pool, error) {
	p := newPool(opts)
	if err := p.start(ctx); err != nil {
		p.Close(true)
		return nil, err
	}
	return p, nil
}

func (p *Pool) start(ctx context.Context) error {
	candidates, config, err := p.awaitPool(ctx)
	defer closeAll(candidates)
	if err != nil {
		return err
	}
	for _, c := range candidates {
		if config != nil && c.named && !c.silent() && config.memberAt(c.addr) == nil && !p.hasLeft(c) {
			if err := c.checkNotSelf(ctx, config); err != nil {
				return c.refuse(err)
			}
		}
	}
	found, blanks, err := p.classify(config, candidates)
	if err == nil && config == nil && p.opts.CheckNew != nil {
		err = p.opts.CheckNew(len(blanks))
	}
	if err == nil {
		err = probe(ctx, blanks)
	}
	formed := config == nil
	if err == nil && formed {
		config, err = p.form(ctx, blanks)
		blanks = nil
	}
	if err != nil {
		return err
	}
	p.adoptAt(config, found)
	p.stewardStopped = make(chan struct{})
	go p.steward()
	if err := p.awaitMembers(ctx); err != nil {
		return err
	}
	if p.opts.Team == nil {
		_ = p.exclusively(ctx, p.confirm) // without a quorum the pool opens in doubt, and the steward tries on
	}
	p.open.Store(true)
	if p.opts.Team != nil {
		p.serveTeam()
		for _, c := range blanks {
			p.blanks = append(p.blanks, c.addr.String())
		}
		return nil
	}
	if formed {
		p.compareDisks(ctx, 0)
	}
	for _, c := range blanks {
		if _, err := p.enrol(ctx, c, Traits{}); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) candidates() (all []*candidate, err error) {
	for i, url := range slices.Concat(p.opts.URLs, p.opts.Hints) {
		named := i < len(p.opts.URLs)
		addr, err := backend.ParseURL(url)
		repeated := slices.ContainsFunc(all, func(c *candidate) bool { return c.addr == addr })
		switch {
		case named && err != nil:
			return all, err
		case named && repeated:
			return all, fmt.Errorf("partition %s is given twice; name each export once", addr)
		case err == nil && !repeated:
			all = append(all, p.newCandidate(addr, named))
		}
	}
	if len(all) == 0 {
		return nil, errors.New("no partition is given; name one with --partition URL")
	}
	return all, nil
}

// survey reads the candidates' labels and returns the newest config of their pool, if they have one.
func (p *Pool) survey(ctx context.Context, candidates []*candidate) *Config {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		candidate *candidate
		label     *label
		err       error
	}
	results := make(chan result, len(candidates))
	waiting := map[*candidate]bool{}
	for _, c := range candidates {
		waiting[c] = true
		go func() {
			l, err := c.inspect(ctx)
			results <- result{c, l, err}
		}()
	}
	var config *Config
	patience := time.After(stragglerWait)
	for impatient := false; len(waiting) > 0; {
		select {
		case r := <-results:
			delete(waiting, r.candidate)
			r.candidate.label, r.candidate.err = r.label, r.err
			config = p.newestConfig(candidates)
		case <-patience:
			impatient = true
		}
		// A stranger is waited for, so that what is wrong with it can stop the start.
		if impatient && !p.outdated(config) && !slices.ContainsFunc(candidates, func(c *candidate) bool {
			return waiting[c] && c.named && config.memberAt(c.addr) == nil && !config.retiredAt(c.addr) && !p.hasLeft(c)
		}) {
			break
		}
	}
	return config
}

// newestConfig goes by the expected pool, or else by that of the first labelled candidate.
func (p *Pool) newestConfig(candidates []*candidate) (newest *Config) {
	id := p.opts.Expect
	for _, c := range candidates {
		if c.label == nil || c.label.Forming || id != "" && c.label.Config.Pool != id || p.hasLeft(c) && c.claimsItsAddress() {
			continue
		}
		if id = c.label.Config.Pool; newest == nil || c.label.Config.Version > newest.Version {
			newest = c.label.Config
		}
	}
	return newest
}

func (c *Config) memberAt(addr backend.Address) *Member {
	url := addr.String()
	return c.find(func(m Member) bool { return m.URL == url && m.Role != Retired })
}

func (c *Config) retiredAt(addr backend.Address) bool {
	url := addr.String()
	return c.find(func(m Member) bool { return m.URL == url && m.Role == Retired }) != nil
}

// classify sorts candidates into members, by where they were found, and blank exports.
func (p *Pool) classify(config *Config, candidates []*candidate) (found map[ID]backend.Address, blanks []*candidate, err error) {
	found = map[ID]backend.Address{}
	for _, c := range candidates {
		switch {
		case config != nil && c.label != nil && c.label.isMemberOf(config) && c.leftBehind(config):
			p.opts.Log.Warn("this is an old copy of a partition that has a new address, and is ignored", "url", c.addr.String())
		case config != nil && c.label != nil && c.label.isMemberOf(config):
			if first, twice := found[c.label.Member]; !twice {
				found[c.label.Member] = c.addr
			} else if c.named {
				return nil, nil, fmt.Errorf("partitions %s and %s are the same export, or copies of one; name it once", first, c.addr)
			}
		case errors.Is(c.err, errTooOld) && config != nil && config.memberAt(c.addr) != nil:
			return nil, nil, c.refuse(c.err) // the others were away when the pool was upgraded
		case !c.named:
		case config != nil && config.memberAt(c.addr) == nil && p.hasLeft(c):
			p.opts.Log.Warn("the pool no longer uses this address, which is ignored; `nfsq add` takes it in again", "url", c.addr.String())
		case c.label != nil && !c.label.Forming:
			return nil, nil, c.refuse(errForeign)
		case config != nil && config.memberAt(c.addr) != nil:
			// A member that is away or wiped. Its monitor says which.
		case config != nil && config.retiredAt(c.addr):
			p.opts.Log.Warn("this partition has left the pool, and is ignored; `nfsq add` takes it in again", "url", c.addr.String())
		case config != nil && c.silent():
			p.startWithout(c)
		case !c.blank():
			return nil, nil, c.refuse(c.err)
		case !p.opts.ReadOnly && !p.opts.Existing:
			blanks = append(blanks, c)
		}
	}
	if config == nil && (p.opts.Expect != "" || len(blanks) == 0) {
		return nil, nil, p.noPoolFound(candidates[0])
	}
	return found, blanks, nil
}

var errForeign = errors.New("it belongs to another pool; leave it out, or give that pool a gateway and data directory of its own")

func (p *Pool) noPoolFound(first *candidate) error {
	switch {
	case first.blank() && p.opts.Expect != "":
		return first.refuse(errors.New("it is blank, but this data directory has served a pool; " +
			"check that the server's disk is mounted, or use another data directory for a new pool"))
	case first.blank():
		return first.refuse(errors.New("it holds no pool; name a partition that a gateway has used"))
	case first.label != nil && p.hasLeft(first):
		return first.refuse(errors.New("this data directory's pool has left that address; name one of its partitions, or use another data directory"))
	case first.label != nil:
		return first.refuse(errForeign)
	}
	return first.refuse(first.err)
}

// awaitMembers waits until every member is taken, is refused, or is plainly not answering.
func (p *Pool) awaitMembers(ctx context.Context) error {
	tick := time.NewTicker(5 * time.Millisecond)
	defer tick.Stop()
	for start := time.Now(); ; {
		partitions := p.Partitions()
		leased := slices.ContainsFunc(partitions, (*Partition).held)
		busy := slices.ContainsFunc(partitions, func(part *Partition) bool {
			select {
			case <-part.settled:
				return false
			default:
				return !leased || part.watching.Load() || time.Since(start) < stragglerWait
			}
		})
		switch {
		case p.failed.Err() != nil:
			return context.Cause(p.failed)
		case busy:
		case slices.ContainsFunc(partitions, (*Partition).held):
			return nil
		case p.opts.Expect == "" || !slices.ContainsFunc(partitions, (*Partition).mayYetStart):
			return fmt.Errorf("partition %s: %w", partitions[0].client.Address(), partitions[0].Trouble())
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

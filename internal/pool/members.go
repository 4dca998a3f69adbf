package pool

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"nfsquared/internal/backend"
)

// This file has what an operator does to the members of a running pool.

// Named returns the partition with a name.
func (p *Pool) Named(name string) (*Partition, error) {
	var names []string
	for _, part := range p.Partitions() {
		if names = append(names, part.Name()); part.Name() == name {
			return part, nil
		}
	}
	return nil, fmt.Errorf("there is no partition %q; the pool has %s", name, strings.Join(names, ", "))
}

// Traits are what an operator says of a member. What is zero or nil stays as it is.
type Traits struct {
	Name     string            `json:"name,omitempty"`
	Labels   map[string]string `json:"labels,omitempty"`   // an empty value removes a label
	Capacity *uint64           `json:"capacity,omitempty"` // 0 means what the server says
}

var word = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]{0,62}$`)

const maxLabels, maxLabelValue = 64, 255

func (t Traits) apply(c *Config, m *Member) error {
	if t.Name != "" {
		if !word.MatchString(t.Name) {
			return fmt.Errorf("%q cannot name a partition; use up to 63 letters, digits, dots, dashes and underscores", t.Name)
		}
		if c.find(func(other Member) bool { return other.Name == t.Name && other.ID != m.ID && other.Role != Retired }) != nil {
			return fmt.Errorf("there is a partition %s already; choose another name", t.Name)
		}
		m.Name = t.Name
	}
	labels := map[string]string{}
	maps.Copy(labels, m.Labels)
	for key, value := range t.Labels {
		if !word.MatchString(key) || len(value) > maxLabelValue || !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl) {
			return fmt.Errorf("%q is no label; one is a word, \"=\", and up to %d bytes of text", key+"="+value, maxLabelValue)
		}
		if labels[key] = value; value == "" {
			delete(labels, key)
		}
	}
	if m.Labels = labels; len(labels) > maxLabels {
		return fmt.Errorf("a partition has at most %d labels", maxLabels)
	}
	if t.Capacity != nil {
		m.Capacity = *t.Capacity
	}
	return nil
}

// examine reads the label at a URL. The caller closes the candidate's client.
func (p *Pool) examine(ctx context.Context, url string) (*candidate, error) {
	addr, err := backend.ParseURL(url)
	if err != nil {
		return nil, err
	}
	c := p.newCandidate(addr, true)
	if c.label, c.err = c.inspect(ctx); !c.silent() {
		if err := c.checkNotSelf(ctx, p.Config()); err != nil {
			c.label, c.err = nil, err
		}
	}
	if c.label == nil && !c.blank() {
		c.client.Close()
		return nil, c.refuse(c.err)
	}
	return c, nil
}

// Add makes a blank export a member. One that was drained counts as blank.
func (p *Pool) Add(ctx context.Context, url string, traits Traits) (*Partition, error) {
	return p.admit(ctx, url, traits, false)
}

// Join is Add for a server that announces itself, again and again. A member is recognised by its label, wherever it is now.
func (p *Pool) Join(ctx context.Context, url string, traits Traits) (*Partition, error) {
	for _, part := range p.Partitions() {
		if part.Up() && part.client.Address().String() == url {
			return part, nil
		}
	}
	return p.admit(ctx, url, traits, true)
}

func (p *Pool) admit(ctx context.Context, url string, traits Traits, byItself bool) (*Partition, error) {
	var m Member
	if err := traits.apply(p.Config(), &m); err != nil && !byItself {
		return nil, err
	}
	if err := p.admitting.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer p.admitting.Release(1)
	c, err := p.examine(ctx, url)
	if err != nil {
		return nil, err
	}
	defer c.client.Close()
	config := p.Config()
	if c.label != nil && c.label.isMemberOf(config) {
		switch known := config.Member(c.label.Member); {
		case known.Role != Retired && byItself:
			return p.follow(ctx, c, false)
		case known.Role != Retired:
			return nil, c.refuse(fmt.Errorf("it is in the pool already, as %s; `nfsq set %[1]s --url` changes an address", known.Name))
		case known.Lost:
			return nil, c.refuse(fmt.Errorf("it was written off as %s; remove its directory %s to use it again", known.Name, Dir))
		case c.keptItsFiles(ctx):
			return nil, c.refuse(fmt.Errorf("it was drained as %s while its old files could not be removed; remove its directory %s to use it again", known.Name, Dir))
		case byItself:
			return nil, c.refuse(fmt.Errorf("it was drained as %s; `nfsq add` takes it in again", known.Name))
		}
		c.spent = c.label.Key
	}
	if !c.blank() {
		return nil, c.refuse(errForeign)
	}
	if known := config.memberAt(c.addr); known != nil {
		return nil, c.refuse(fmt.Errorf("it is blank, but %s was at this address; mount its disk, or write it off with `nfsq drain %[1]s --lost`", known.Name))
	}
	if err := probe(ctx, []*candidate{c}); err != nil {
		return nil, err
	}
	return p.enrol(ctx, c, traits)
}

// follow points a member at the address where its label was found. Unless a backup is expected there, it refuses one.
func (p *Pool) follow(ctx context.Context, c *candidate, backup bool) (*Partition, error) {
	part, err := p.Partition(c.label.Member)
	if err != nil {
		return nil, err
	}
	moved := part.client.Address() != c.addr
	if moved {
		if !backup {
			err = proveCurrent(ctx, part, c)
		}
		if err == nil && part.Up() {
			err = p.proveSame(ctx, part, c)
		}
		if err != nil {
			return nil, c.refuse(err)
		}
		part.client.SetAddress(c.addr)
		p.opts.Log.Info("partition has a new address", "partition", part.Name(), "url", c.addr.String())
	}
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	if backup {
		_ = part.client.Connect(ctx) // so that its marks have been looked at; the wait reports a failure
	}
	if err := p.await(ctx, func() bool { return part.Up() || part.WentBack() && (backup || !moved) }); err != nil {
		return nil, c.refuse(errors.Join(part.Trouble(), err))
	}
	if part.WentBack() {
		return part, nil // BeginRestore saves the address
	}
	if err := p.saveAddresses(ctx); err != nil && !errors.Is(err, errNoChange) && !errors.Is(err, ErrDown) {
		return nil, err // without a keeper, its monitor saves it later
	}
	return part, nil
}

// proveCurrent tells a member from a backup of it, which lacks this gateway's claim, the pool's last settings or a mark.
func proveCurrent(ctx context.Context, part *Partition, c *candidate) error {
	claimed, labelled := part.claimed.Load(), part.labelled.Load() // first, since both may go on growing
	if part.WentBack() {                                           // those were of the backup, and this may be its own disk
		claimed, labelled = 0, 0
	}
	there, err := readOwners(ctx, c.client)
	if err != nil {
		return err
	}
	behind, err := part.isBehindAt(ctx, c.client)
	if err != nil {
		return err
	}
	l, err := readLabel(ctx, c.files())
	if err == nil && (behind || there.highest < claimed || l.Config.Version < labelled) {
		err = fmt.Errorf("it is an old copy of %s; bring back the export that the pool last used, "+
			"or use this one with `nfsq set %[1]s --url URL --accept-restore`", part.Name())
	}
	return err
}

// proveSame tells a second address of a member that still answers from a copy of it.
func (p *Pool) proveSame(ctx context.Context, part *Partition, c *candidate) error {
	name := probeName()
	if err := c.client.Create(ctx, name); err != nil {
		return explainRefusal(err)
	}
	defer func() { _ = c.client.Remove(ctx, name) }()
	look, cancel := part.UnlessGone(ctx)
	defer cancel()
	if _, err := part.client.Stat(look, name); err != nil && !part.Gone() {
		return fmt.Errorf("it is a copy of %s, which still answers at %s", part.Name(), part.client.Address())
	}
	return nil
}

// Readdress tells the pool that a member is now at a URL.
func (p *Pool) Readdress(ctx context.Context, part *Partition, url string) error {
	return p.readdress(ctx, part, url, false)
}

// ReaddressToBackup is Readdress for an export that may have an earlier state of the member, which has then gone back.
func (p *Pool) ReaddressToBackup(ctx context.Context, part *Partition, url string) error {
	return p.readdress(ctx, part, url, true)
}

func (p *Pool) readdress(ctx context.Context, part *Partition, url string, backup bool) error {
	c, err := p.examine(ctx, url)
	if err != nil {
		return err
	}
	defer c.client.Close()
	if c.label == nil || !c.label.isMemberOf(p.Config()) || c.label.Member != part.ID {
		return c.refuse(fmt.Errorf("it does not carry the label of %s; check the export, or use `nfsq add` for a new one", part.Name()))
	}
	_, err = p.follow(ctx, c, backup)
	return err
}

// Set changes a member's traits and, unless that is nil, its role.
func (p *Pool) Set(ctx context.Context, id ID, traits Traits, role *Role) error {
	return p.Update(ctx, func(c *Config) error {
		m := c.Member(id)
		if m.Role == Retired {
			return fmt.Errorf("%s has left the pool", m.Name)
		}
		if role != nil {
			m.Role = *role
		}
		return traits.apply(c, m)
	})
}

// Retire takes a draining member out of the pool, once no catalog lies on it.
// It asks unused whether anything else needs the member, at a moment when its role cannot change.
func (p *Pool) Retire(ctx context.Context, id ID, unused func() error) error {
	part, err := p.Partition(id)
	if err != nil {
		return err
	}
	addr := part.client.Address()
	err = p.Update(ctx, func(c *Config) error {
		if c.Member(id).Role != Draining {
			return fmt.Errorf("%s is not being drained any more", part.Name())
		}
		if held := c.CatalogsOn(id); len(held) > 0 {
			return fmt.Errorf("catalog %d still lies on %s", held[0], part.Name())
		}
		c.Member(id).Role = Retired
		return unused()
	})
	if err != nil {
		return err
	}
	// Its label stays, and says what became of it.
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	c := p.newCandidate(addr, false)
	defer c.client.Close()
	if l, err := c.inspect(ctx); err == nil && l.Member == id && l.isMemberOf(p.Config()) {
		_ = removeTree(ctx, c.client, reserveDir)
		_ = removeTree(ctx, c.client, Dir+"/"+catalogsDir)
		removeEmpty(ctx, c.client, Dir+"/data")
	}
	return nil
}

func removeEmpty(ctx context.Context, store backend.Store, top string) {
	_ = walkTree(ctx, store, top, func(dir string, _ []string) error { _ = store.RemoveDir(ctx, dir); return nil })
}

// CheckTraits says why a member cannot be given some traits.
func (p *Pool) CheckTraits(id ID, traits Traits) error {
	return traits.apply(p.Config(), new(*p.Config().Member(id)))
}

// SetCopies sets how many mirrors each catalog is to have, and how many copies a file gets unless told otherwise.
func (p *Pool) SetCopies(ctx context.Context, copies int) error {
	return p.Update(ctx, func(c *Config) error { c.Copies = copies; return nil })
}

package pool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// enrolTimeout bounds the writes that make a blank export a member.
const enrolTimeout = time.Minute

// explainRefusal adds the cure to a server's refusal of the gateway's own files.
func explainRefusal(err error) error {
	switch {
	case errors.Is(err, nfs3.ErrROFS):
		return fmt.Errorf("the export is read-only; export it with rw (%w)", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the gateway may not write there; export it with rw and make its directory writable for the user "+
			"that the server maps the gateway to, or set --backend-uid (%w)", err)
	case IsFull(err):
		return fmt.Errorf("the export is full; free a few megabytes there (%w)", err)
	}
	return err
}

func probeName() string { return Dir + "/probe-" + rand.Text() }

// probe checks that blank exports can be written and that no two are the
// same, by making a file on each and looking for it on the others. It leaves nothing behind.
func probe(ctx context.Context, blanks []*candidate) error {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	name := probeName()
	for i, c := range blanks {
		if _, err := c.client.Stat(ctx, Dir); errors.Is(err, fs.ErrNotExist) {
			defer func() { _ = c.client.RemoveDir(ctx, Dir) }()
		}
		mark := make([]byte, 2)
		if n, _ := c.client.ReadAt(ctx, name, mark, 0); n == len(mark) {
			first := blanks[(int(mark[0])<<8|int(mark[1]))%len(blanks)]
			return fmt.Errorf("partitions %s and %s are the same export; name it once", first.addr, c.addr)
		}
		defer func() { _ = c.client.Remove(ctx, name) }()
		err := c.client.Create(ctx, name)
		if err == nil {
			_, err = c.client.Write(ctx, name, 0, []byte{byte(i >> 8), byte(i)}, nfs3.FileSync)
		}
		if err != nil {
			return c.refuse(explainRefusal(err))
		}
	}
	return nil
}

// add appends a member with a catalog of its own.
func (c *Config) add(m Member) (ID, error) {
	m.ID, m.Key = ID(len(c.Members)+1), rand.Text()
	if xref.CatalogID(m.ID) > xref.MaxCatalog {
		return 0, fmt.Errorf("a pool has at most %d partitions in its life", xref.MaxCatalog)
	}
	for n := m.ID; m.Name == ""; n++ {
		if name := fmt.Sprintf("p%d", n); c.find(func(m Member) bool { return m.Name == name }) == nil {
			m.Name = name
		}
	}
	c.Members = append(c.Members, m)
	c.Catalogs[xref.CatalogID(m.ID)] = Place{Home: m.ID, On: []ID{m.ID}}
	return m.ID, nil
}

// form makes a pool of blank exports. It exists once any label no longer says that it is forming.
func (p *Pool) form(ctx context.Context, blanks []*candidate) (*Config, error) {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	config := &Config{Pool: rand.Text(), Version: 1, Secret: make([]byte, 32), Catalogs: map[xref.CatalogID]Place{}}
	_, _ = rand.Read(config.Secret) // it never fails
	config.RaisedTo = stored.NewestFormat
	for _, c := range blanks {
		if _, err := config.add(Member{URL: c.addr.String()}); err != nil {
			return nil, err
		}
	}
	// The root must not lie on a server that never syncs. Catalog 1 changes places with the first that does.
	for i, c := range blanks {
		if id, all := xref.CatalogID(i+1), config.Catalogs; !c.client.NeverSyncs() {
			all[RootCatalog], all[id] = all[id], all[RootCatalog]
			break
		}
	}
	for _, step := range []func(*candidate, ID) error{
		func(c *candidate, id ID) error { return p.prepare(ctx, c, config, id) },
		func(c *candidate, id ID) error { return writeLabel(ctx, c.files(), config, id, false) },
	} {
		var group errgroup.Group
		for i, c := range blanks {
			group.Go(func() error {
				if err := step(c, ID(i+1)); err != nil {
					return c.refuse(explainRefusal(err))
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return nil, err
		}
	}
	return config, nil
}

// prepare gives a blank export a forming label and its empty catalog.
func (p *Pool) prepare(ctx context.Context, c *candidate, config *Config, id ID) error {
	// Another gateway may have set out to use the same export since it was inspected.
	if err := p.newClaim(c.client).take(ctx, &reserve{store: c.client}, p.announceWait); err != nil {
		return err
	}
	if c.label, c.err = readLabel(ctx, c.files()); c.label != nil && !c.blank() {
		return errForeign
	} else if !c.blank() {
		return c.err
	}
	if err := writeLabel(ctx, c.files(), config, id, true); err != nil {
		return err
	}
	return p.opts.Format(ctx, config.CatalogOn(id), directory{store: c.client, path: CatalogDir(config.CatalogOn(id))})
}

// enrol makes a blank export, which has been probed, a member of the running pool.
func (p *Pool) enrol(ctx context.Context, c *candidate, traits Traits) (part *Partition, err error) {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	m := Member{URL: c.addr.String()}
	err = p.Update(ctx, func(config *Config) (err error) {
		if err := traits.apply(config, &m); err != nil {
			return err
		}
		if m.ID, err = config.add(m); err != nil {
			return err
		}
		return explainRefusal(p.prepare(ctx, c, config, m.ID))
	})
	if err == nil {
		part, err = p.Partition(m.ID)
	}
	if err == nil {
		err = part.Await(ctx)
	}
	if err != nil {
		return nil, c.refuse(err)
	}
	p.compareDisks(ctx, 0)
	p.opts.Log.Info("partition added", "partition", part.Name(), "url", m.URL)
	return part, nil
}

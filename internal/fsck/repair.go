package fsck

import (
	"errors"
	"fmt"
	"strconv"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file has the repairs. Each is one atomic change, and fails if a client has changed its ground.

// put replaces a record, which is nil if it is missing.
func (p *pass) put(ref xref.Ref, change func(old *catalog.Record) (*catalog.Record, error)) error {
	c, err := p.engine.Catalogs.Get(ref.Home())
	if err != nil {
		return err
	}
	return c.Update(p.op(), func(tx *catalog.Txn) error {
		old, err := tx.Record(ref)
		if err != nil {
			return err
		}
		r, err := change(old)
		if err == nil {
			r.Ctime = tx.Now()
			tx.Put(old, r)
		}
		return err
	})
}

func (p *pass) editing(seen *catalog.Record, edit func(*catalog.Record)) func() error {
	return func() error {
		return p.put(seen.Ref, func(old *catalog.Record) (*catalog.Record, error) {
			if old == nil || old.Ctime != seen.Ctime {
				return nil, errChanged
			}
			r := old.Clone()
			edit(r)
			return r, nil
		})
	}
}

// dropping takes an entry away and leaves its object alone.
func (p *pass) dropping(dir xref.Ref, e stored.Entry) func() error {
	return func() error {
		_, err := p.engine.Catalogs.Execute(p.op(), 0, catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: e.Name, Old: e.Ref})
		return err
	}
}

// restore gives an entry a record in place of the one that was lost.
func (p *pass) restore(e danglingEntry, r *catalog.Record) error {
	r.Parent, r.Name = e.dir.Ref, e.Name
	return p.put(r.Ref, func(old *catalog.Record) (*catalog.Record, error) {
		if old != nil {
			return nil, errChanged
		}
		return r, nil
	})
}

func (p *pass) restoreRoot() error {
	root := catalog.NewRecord(catalog.Root, xref.Directory, 0o1777)
	return p.restore(danglingEntry{root, stored.Entry{Name: catalog.RootName}}, root)
}

// shelter gives an object that has no name one in lost+found: its number, and the last name that it had.
func (p *pass) shelter(r *catalog.Record) error {
	dir, err := p.findLostAndFound()
	if err != nil {
		return err
	}
	name := r.Ref.String() + "-" + r.Name
	name = name[:min(len(name), stored.MaxName)]
	// The next pass puts its link count right.
	_, err = p.engine.Catalogs.Execute(p.op(), 0,
		catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: name, Ref: r.Ref, Kind: r.Kind},
		catalog.Step{Action: catalog.Move, Ref: r.Ref, Dir: dir, Name: name})
	return err
}

// shelterNew stores a new record in lost+found.
func (p *pass) shelterNew(r *catalog.Record, name string) error {
	dir, err := p.findLostAndFound()
	if err != nil {
		return err
	}
	return p.create(dir, r, func() string { return r.Ref.String() + "-" + name })
}

func (p *pass) create(dir xref.Ref, r *catalog.Record, name func() string) error {
	op := p.op()
	if err := p.engine.Catalogs.View(op, dir, func(tx *catalog.Txn) error { r.Ref = tx.NewRef(); return nil }); err != nil {
		return err
	}
	r.Parent, r.Name = dir, name()
	_, err := p.engine.Catalogs.Execute(op, 0,
		catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: r.Name, Ref: r.Ref, Kind: r.Kind},
		catalog.Step{Action: catalog.Create, Ref: r.Ref, Record: r})
	return err
}

const lostAndFound = "lost+found"

// findLostAndFound returns a directory that only root can enter. Anyone may have taken the usual name.
func (p *pass) findLostAndFound() (xref.Ref, error) {
	for n := 0; p.lostAndFound == 0; n++ {
		name := lostAndFound
		if n > 0 {
			name += "." + strconv.Itoa(n)
		}
		made := catalog.NewRecord(0, xref.Directory, 0o700)
		err := p.create(catalog.Root, made, func() string { return name })
		if errors.Is(err, catalog.ErrConflict) {
			made, _, err = p.engine.FS.Lookup(p.engine.AsRoot(p.ctx), catalog.Root, name)
		}
		if err != nil {
			return 0, fmt.Errorf("make %s: %w", name, err)
		}
		if made.Kind == xref.Directory && made.UID == 0 && made.Mode&0o077 == 0 {
			p.lostAndFound = made.Ref
		}
	}
	return p.lostAndFound, nil
}

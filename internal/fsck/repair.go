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
	return p.ask(ref.Home(), func(op *catalog.Op, c *catalog.Catalog) error {
		return c.Update(op, func(tx *catalog.Txn) error {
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
	})
}

// edit makes a change that is right whatever clients have done.
func (p *pass) edit(ref xref.Ref, edit func(*catalog.Record)) error {
	return p.editIf(ref, func(*catalog.Record) bool { return true }, edit)
}

func (p *pass) editIf(ref xref.Ref, still func(*catalog.Record) bool, edit func(*catalog.Record)) error {
	return p.put(ref, func(old *catalog.Record) (*catalog.Record, error) {
		if old == nil || !still(old) {
			return nil, errChanged
		}
		r := old.CloneLayout()
		edit(r)
		return r, nil
	})
}

func (p *pass) editing(seen *catalog.Record, edit func(*catalog.Record)) func() error {
	return func() error {
		return p.editIf(seen.Ref, func(now *catalog.Record) bool { return now.Ctime == seen.Ctime }, edit)
	}
}

// editingBytes is editing for what rests on a file's backend files.
func (p *pass) editingBytes(seen *catalog.Record, edit func(*catalog.Record)) func() error {
	return func() error {
		return p.editIf(seen.Ref, func(now *catalog.Record) bool { return sameBytes(now, seen) }, edit)
	}
}

func (p *pass) execute(steps ...catalog.Step) error {
	for i := range steps {
		steps[i].Force = true // the books of allocations are put right afterwards
	}
	return p.ask(steps[0].Dir.Home(), func(op *catalog.Op, _ *catalog.Catalog) error {
		_, err := p.engine.Catalogs.Execute(op, 0, steps...)
		return err
	})
}

// dropping takes an entry away and leaves its object alone.
func (p *pass) dropping(dir xref.Ref, e stored.Entry) func() error {
	return func() error {
		return p.execute(catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: e.Name, Old: e.Ref})
	}
}

// restore stores a record in place of one that was lost.
func (p *pass) restore(r *catalog.Record) error {
	return p.put(r.Ref, func(old *catalog.Record) (*catalog.Record, error) {
		if old != nil {
			return nil, errChanged
		}
		return r.Clone(), nil
	})
}

// restoreFile gives an entry a record for the backend file that is left of it.
func (p *pass) restoreFile(s Stray, dir xref.Ref, e stored.Entry) error {
	if !p.homed(s.Of) {
		return p.create(dir, borrowing(s), e.Ref, func(xref.Ref) string { return e.Name })
	}
	r := s.Record()
	r.Parent, r.Name = dir, e.Name
	return p.restore(r)
}

// borrowing returns a record, with no reference yet, for a backend file that has another object's name.
func borrowing(s Stray) *catalog.Record {
	r := s.Record()
	r.Ref, r.Layout[0].Path = 0, s.Piece.File(s.Of)
	return r
}

// reattaching gives an object that has no name one. If its last directory has lost entries, it goes back there.
func (p *pass) reattaching(r *catalog.Record) (where string, mend func() error) {
	if !p.bereft[r.Parent] || r.Parent == r.Ref || !stored.ValidName(r.Name) {
		return "in " + lostAndFound, func() error { return p.shelter(r) }
	}
	return "back, if its name is free", func() error {
		if p.attach(r, r.Parent, r.Name) == nil {
			return nil
		}
		return p.shelter(r)
	}
}

// attach leaves the link count to the next pass.
func (p *pass) attach(r *catalog.Record, dir xref.Ref, name string) error {
	return p.execute(
		catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: name, Ref: r.Ref, Kind: r.Kind},
		catalog.Step{Action: catalog.Move, Ref: r.Ref, Dir: dir, Name: name})
}

func (p *pass) shelter(r *catalog.Record) error {
	dir, err := p.findLostAndFound(p.volumeOf(r))
	if err != nil {
		return err
	}
	return p.attach(r, dir, shelterName(r.Ref, r.Name))
}

// shelterName is an object's number, and the last name that it had.
func shelterName(ref xref.Ref, last string) string {
	name := ref.String() + "-" + last
	if name = name[:min(len(name), stored.MaxName)]; !stored.ValidName(name) {
		return ref.String()
	}
	return name
}

// shelterStray makes a file in lost+found of a backend file. No other file may come to use
// that backend file's name: the new one takes the number in it, or its owner passes over the serial.
func (p *pass) shelterStray(s Stray, owner *catalog.Record) error {
	dir, err := p.findLostAndFound(p.volumeOf(owner))
	r, last := borrowing(s), "orphan"
	switch {
	case err != nil:
	case owner != nil:
		last = owner.Name
		err = p.edit(s.Of, func(r *catalog.Record) { r.NextSerial = max(r.NextSerial, s.Piece.Serial) })
	case p.homed(s.Of):
		r = s.Record()
	}
	if err != nil {
		return err
	}
	return p.create(dir, r, 0, func(ref xref.Ref) string { return shelterName(ref, last) })
}

// create stores a record, under a name that must refer to old. One with no reference gets a new one.
func (p *pass) create(dir xref.Ref, r *catalog.Record, old xref.Ref, name func(xref.Ref) string) error {
	creation := catalog.Step{Action: catalog.Create, Record: r}
	if r.Ref == 0 {
		err := p.ask(dir.Home(), func(op *catalog.Op, c *catalog.Catalog) error {
			return c.View(op, func(tx *catalog.Txn) error { r.Ref, creation.Numbered = tx.NewRef(), tx.Epoch(); return nil })
		})
		if err != nil {
			return err
		}
	}
	r.Parent, r.Name, creation.Ref = dir, name(r.Ref), r.Ref
	p.noteBorrowed(r)
	return p.execute(catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: r.Name, Old: old, Ref: r.Ref, Kind: r.Kind}, creation)
}

const lostAndFound = "lost+found"

// findLostAndFound returns a directory that only root can enter. Anyone may have taken the usual name.
func (p *pass) findLostAndFound(root xref.Ref) (xref.Ref, error) {
	for n := 0; p.lostAndFound[root] == 0; n++ {
		name := lostAndFound
		if n > 0 {
			name += "." + strconv.Itoa(n)
		}
		made := catalog.NewRecord(0, xref.Directory, 0o700)
		err := p.create(root, made, 0, func(xref.Ref) string { return name })
		if errors.Is(err, catalog.ErrConflict) {
			made, _, err = p.engine.FS.Lookup(p.engine.AsRoot(p.ctx), root, name)
		}
		if err != nil {
			return 0, fmt.Errorf("make %s: %w", name, err)
		}
		if made.Kind == xref.Directory && made.UID == 0 && made.Mode&0o077 == 0 {
			p.lostAndFound[root] = made.Ref
		}
	}
	return p.lostAndFound[root], nil
}

package fsck

import (
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// tally holds four bytes for each object: how many entries refer to it, and for
// a directory whether it is known to hang from the root.
type tally map[tallyPage]*[table.ShardSize]uint32

type tallyPage struct {
	home  xref.CatalogID
	shard table.Shard
}

const rooted = 1 << 31

func (t tally) of(ref xref.Ref) *uint32 {
	key := tallyPage{ref.Home(), table.ShardOf(ref)}
	if t[key] == nil {
		t[key] = new([table.ShardSize]uint32)
	}
	return &t[key][ref.Seq()%table.ShardSize]
}

func (p *pass) eachRecord(visit func(*catalog.Record) error) error {
	for _, id := range p.catalogs {
		if err := p.orMissed(p.EachRecord(id, visit)); err != nil {
			return err
		}
	}
	return nil
}

// homed reports whether the pool has an object's catalog.
func (p *pass) homed(ref xref.Ref) bool { return p.engine.Pool.Config().HostOf(ref.Home()) != 0 }

// record returns an object's record, or nil. It reports false if that cannot be known.
func (p *pass) record(ref xref.Ref) (r *catalog.Record, known bool) {
	if !p.homed(ref) {
		return nil, !p.partial() // a partition that is down may have a newer config
	}
	r, err := p.Record(ref)
	if err != nil {
		p.missed(err)
	}
	return r, err == nil
}

const parallelStats = 16

// checkObjects looks at each object by itself, and tallies the entries.
func (p *pass) checkObjects() error {
	var stats errgroup.Group
	stats.SetLimit(parallelStats)
	err := p.eachRecord(func(r *catalog.Record) error {
		if p.objects++; p.objects%table.ShardSize == 1 {
			p.tell("checking objects")
		}
		switch p.books.noteObject(r); r.Kind {
		case xref.Directory:
			return p.checkDirectory(r)
		case xref.File:
			stats.Go(func() error { p.checkPieces(r); return nil })
		}
		return nil
	})
	return errors.Join(err, stats.Wait())
}

// counts are what a directory's record repeats of its entries.
type counts struct {
	entries uint64
	nlink   uint32
	next    stored.Cookie
}

func (p *pass) count(dir xref.Ref, visit func(stored.Entry) error) (c counts, err error) {
	c.nlink, c.next = 2, stored.FirstCookie
	listErr := p.EachEntry(dir, func(e stored.Entry) {
		if c.entries, c.next = c.entries+1, e.Cookie+1; e.Kind == xref.Directory {
			c.nlink++
		}
		if err == nil && visit != nil {
			err = visit(e)
		}
	})
	return c, errors.Join(err, listErr)
}

func (p *pass) checkDirectory(dir *catalog.Record) error {
	have, err := p.count(dir.Ref, func(e stored.Entry) error { return p.checkEntry(dir, e) })
	if Unreadable(err) {
		p.missed(err)
		p.found(Unavailable, p.PathOf(dir), fmt.Sprintf("it cannot be listed: %v", err), nil)
		return nil
	} else if err != nil {
		return err
	}
	if (have.entries != dir.Entries || have.nlink != dir.Nlink) && p.steady(dir) {
		p.bereft[dir.Ref] = p.bereft[dir.Ref] || have.entries < dir.Entries
		p.found(LinkCount, p.PathOf(dir),
			fmt.Sprintf("it counts %d entries and %d links, and has %d and %d", dir.Entries, dir.Nlink, have.entries, have.nlink),
			p.editing(dir, func(r *catalog.Record) { r.Entries, r.Nlink = have.entries, have.nlink }))
	}
	// This one cannot wait for a quiet moment: every new entry would replace an old one.
	if have.next > dir.NextCookie {
		if now, _ := p.record(dir.Ref); now != nil && have.next > now.NextCookie {
			p.found(LinkCount, p.PathOf(dir), "it would give a new entry the place of one that it has", func() error {
				return p.edit(dir.Ref, func(r *catalog.Record) { r.NextCookie = max(r.NextCookie, have.next) })
			})
		}
	}
	return nil
}

// holds reports whether a directory has this very entry now.
func (p *pass) holds(dir xref.Ref, name string, ref xref.Ref) (yes, known bool) {
	if !p.homed(dir) {
		return false, !p.partial()
	}
	err := p.ask(dir.Home(), func(op *catalog.Op, c *catalog.Catalog) error {
		return c.View(op, func(tx *catalog.Txn) error {
			e, err := tx.Entry(dir, name)
			yes = e.Ref == ref
			return err
		})
	})
	if err != nil {
		p.missed(err)
	}
	return yes, err == nil
}

// isHeld reports whether an object is where its record says.
func (p *pass) isHeld(r *catalog.Record) (yes, known bool) {
	if parent, known := p.record(r.Parent); parent == nil || r.Parent == r.Ref {
		return false, known
	}
	return p.holds(r.Parent, r.Name, r.Ref)
}

func (p *pass) checkEntry(dir *catalog.Record, e stored.Entry) error {
	*p.tally.of(e.Ref)++
	r, known := p.record(e.Ref)
	p.books.noteEntry(dir, e.Name, r)
	neverRight := e.Ref == dir.Ref || (r == nil || r.Kind == xref.Directory) && p.isRoot(e.Ref)
	if !known || !neverRight && r != nil && r.Kind == e.Kind && (r.Kind != xref.Directory || r.Parent == dir.Ref && r.Name == e.Name) {
		return nil
	}
	if still, _ := p.holds(dir.Ref, e.Name, e.Ref); !still {
		return nil
	}
	path := p.PathOf(dir) + "/" + e.Name
	switch {
	case neverRight:
		p.found(Parent, path, fmt.Sprintf("it is a second name of directory %d, in which it lies", e.Ref), p.dropping(dir.Ref, e))
	case r == nil:
		return p.checkDangling(dir.Ref, e, path)
	case !p.steady(r):
	case r.Kind != e.Kind:
		p.found(Reference, path, fmt.Sprintf("the entry is of a %s, but object %d is a %s", e.Kind, r.Ref, r.Kind), p.dropping(dir.Ref, e))
	default:
		if elsewhere, known := p.isHeld(r); elsewhere {
			p.found(Parent, path, "it is a second name of the directory "+p.PathOf(r), p.dropping(dir.Ref, e))
		} else if known {
			p.found(Parent, path, fmt.Sprintf("it takes itself for %q in directory %d", r.Name, r.Parent),
				p.editing(r, func(r *catalog.Record) { r.Parent, r.Name = dir.Ref, e.Name }))
		}
	}
	return nil
}

// checkDangling deals with an entry whose record is gone. It keeps the name if anything is left to name.
func (p *pass) checkDangling(dir xref.Ref, e stored.Entry, path string) error {
	detail := fmt.Sprintf("its record, %d, is missing", e.Ref)
	if e.Kind == xref.Directory && p.homed(e.Ref) {
		r := catalog.NewRecord(e.Ref, xref.Directory, 0o700)
		r.Parent, r.Name = dir, e.Name
		return p.checkLostDirectory(r, path)
	}
	var stray *Stray
	if e.Kind == xref.File {
		var err error
		stray, err = p.Remains(e.Ref)
		if errors.As(err, new(ScatteredError)) {
			p.found(Reference, path, fmt.Sprintf("%s; %v; a repair puts them in %s", detail, err, lostAndFound), p.dropping(dir, e))
			return nil
		} else if p.orMissed(err) != nil {
			return err
		}
	}
	switch {
	case stray != nil:
		p.dangling[e.Ref] = true
		p.found(Reference, path, fmt.Sprintf("%s; its %d bytes are in %s", detail, stray.Attr.Size, p.Where(e.Ref, stray.Piece)),
			func() error { return p.restoreFile(*stray, dir, e) })
	case p.partial():
		p.found(Reference, path, detail, p.dropping(dir, e))
	default:
		p.found(Reference, path, detail+", and nothing is left of its content", p.dropping(dir, e))
	}
	return nil
}

// checkLostDirectory goes on with a made-up record, since the directory's file may be whole.
func (p *pass) checkLostDirectory(dir *catalog.Record, path string) error {
	if p.dangling[dir.Ref] {
		return nil
	}
	p.dangling[dir.Ref], p.bereft[dir.Ref] = true, true
	have, err := p.count(dir.Ref, nil)
	if p.orMissed(err) != nil {
		return err
	}
	dir.Entries, dir.Nlink, dir.NextCookie = have.entries, have.nlink, have.next
	p.found(Reference, path, fmt.Sprintf("its record, %d, is missing", dir.Ref), func() error { return p.restore(dir) })
	_, err = p.count(dir.Ref, func(e stored.Entry) error { return p.checkEntry(dir, e) })
	return p.orMissed(err)
}

// checkNames compares each object with the entries that were tallied.
func (p *pass) checkNames() error {
	if p.tell("counting names"); p.partial() || p.repaired > 0 {
		return nil // the tally is not to be trusted
	}
	return p.eachRecord(func(r *catalog.Record) error {
		names := *p.tally.of(r.Ref) &^ rooted
		switch {
		case r.Kind == xref.Directory && p.isRoot(r.Ref), names == 0 && p.standsAlone(r):
		case names == 0:
			// An object gets its ctime a moment before its name, and the pass may have begun between.
			if held, known := p.isHeld(r); p.steady(r) && known && !held {
				where, mend := p.reattaching(r)
				p.found(Unreachable, p.PathOf(r), fmt.Sprintf("no directory holds %s %d; a repair puts it %s", r.Kind, r.Ref, where), mend)
			}
		case r.Kind == xref.Directory:
			p.checkRooted(r)
		case names != r.Nlink && p.steady(r):
			p.found(LinkCount, p.PathOf(r), fmt.Sprintf("it counts %d names and has %d", r.Nlink, names),
				p.editing(r, func(r *catalog.Record) { r.Nlink = names }))
		}
		return nil
	})
}

// checkRooted looks for a loop above a directory. Any other break is found where it is.
func (p *pass) checkRooted(dir *catalog.Record) {
	var chain []*catalog.Record
	onChain := map[xref.Ref]bool{}
	r := dir
	for ; r != nil && !p.isRoot(r.Ref) && r.Parent != r.Ref && *p.tally.of(r.Ref)&rooted == 0 && !onChain[r.Ref]; r, _ = p.record(r.Parent) {
		chain, onChain[r.Ref] = append(chain, r), true
	}
	looped := r != nil && onChain[r.Ref]
	for _, link := range chain {
		*p.tally.of(link.Ref) |= rooted
		looped = looped && p.steady(link)
	}
	if looped {
		p.found(Unreachable, "", fmt.Sprintf("directory %d, %q, lies within itself", r.Ref, r.Name), func() error {
			if err := p.dropping(r.Parent, stored.Entry{Name: r.Name, Ref: r.Ref})(); err != nil {
				return err
			}
			return p.shelter(r)
		})
	}
}

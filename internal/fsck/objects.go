package fsck

import (
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/catalog"
	"nfsquared/internal/pool"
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
	for _, c := range p.catalogs {
		if err := c.EachRecord(p.op(), visit, func(error) { p.partial = true }); err != nil {
			return err
		}
	}
	return nil
}

// record returns an object's record, or nil. It reports false if that cannot be known.
func (p *pass) record(ref xref.Ref) (r *catalog.Record, known bool) {
	if _, exists := p.engine.Pool.Config().Catalogs[ref.Home()]; !exists {
		return nil, !p.partial
	}
	if c, err := p.engine.Catalogs.Get(ref.Home()); err != nil || !c.Up() {
		return nil, false
	}
	r, err := p.engine.Catalogs.Record(p.op(), ref)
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
		switch r.Kind {
		case xref.Directory:
			return p.checkDirectory(r)
		case xref.File:
			p.notePaths(r)
			stats.Go(func() error { return p.checkPieces(r) })
		}
		return p.ctx.Err()
	})
	return errors.Join(err, stats.Wait())
}

// eachEntry visits a directory's entries, in order.
func eachEntry(op *catalog.Op, catalogs *catalog.Set, dir xref.Ref, visit func(stored.Entry)) error {
	c, err := catalogs.Get(dir.Home())
	for after := stored.Cookie(0); err == nil; {
		var page catalog.Listing
		page, err = c.List(op, dir, after, table.ShardSize)
		for _, e := range page.Entries {
			after = e.Cookie
			visit(e)
		}
		if page.EOF {
			break
		}
	}
	return err
}

func (p *pass) checkDirectory(dir *catalog.Record) error {
	entries, nlink, next := uint64(0), uint32(2), dir.NextCookie
	err := eachEntry(p.op(), p.engine.Catalogs, dir.Ref, func(e stored.Entry) {
		if entries, next = entries+1, max(next, e.Cookie+1); e.Kind == xref.Directory {
			nlink++
		}
		*p.tally.of(e.Ref)++
		p.checkEntry(dir, e)
	})
	if errors.Is(err, stored.ErrDamaged) || errors.Is(err, pool.ErrDown) {
		p.partial = true
		p.found(Unavailable, p.pathOf(dir), fmt.Sprintf("it cannot be listed: %v", err), nil)
		return nil
	}
	if err == nil && (entries != dir.Entries || nlink != dir.Nlink || next != dir.NextCookie) && p.steady(dir) {
		p.found(LinkCount, p.pathOf(dir),
			fmt.Sprintf("it counts %d entries and %d links, and has %d and %d", dir.Entries, dir.Nlink, entries, nlink),
			p.editing(dir, func(r *catalog.Record) { r.Entries, r.Nlink, r.NextCookie = entries, nlink, next }))
	}
	return err
}

// holds reports whether a directory has this very entry now.
func (p *pass) holds(dir xref.Ref, name string, ref xref.Ref) (yes, known bool) {
	if parent, known := p.record(dir); parent == nil {
		return false, known
	}
	err := p.engine.Catalogs.View(p.op(), dir, func(tx *catalog.Txn) error {
		e, err := tx.Entry(dir, name)
		yes = e.Ref == ref
		return err
	})
	return yes, err == nil
}

type danglingEntry struct {
	dir *catalog.Record
	stored.Entry
}

func (p *pass) checkEntry(dir *catalog.Record, e stored.Entry) {
	r, known := p.record(e.Ref)
	if !known || r != nil && r.Kind == e.Kind && (r.Kind != xref.Directory || r.Parent == dir.Ref && r.Name == e.Name && r.Ref != dir.Ref) {
		return
	}
	if still, _ := p.holds(dir.Ref, e.Name, e.Ref); !still {
		return
	}
	path := p.pathOf(dir) + "/" + e.Name
	switch {
	case r == nil && len(p.dangling) < MaxListed:
		p.dangling[e.Ref] = danglingEntry{dir, e}
	case r == nil:
		p.found(Reference, path, fmt.Sprintf("its record, %d, is missing", e.Ref), nil) // for the next pass
	case !p.steady(r):
	case r.Kind != e.Kind:
		p.found(Reference, path, fmt.Sprintf("the entry is of a %s, but object %d is a %s", e.Kind, r.Ref, r.Kind), p.dropping(dir.Ref, e))
	default:
		if elsewhere, known := p.holds(r.Parent, r.Name, r.Ref); elsewhere && r.Ref != dir.Ref || r.Parent == r.Ref {
			p.found(Parent, path, "it is a second name of the directory "+p.pathOf(r), p.dropping(dir.Ref, e))
		} else if known {
			p.found(Parent, path, fmt.Sprintf("it takes itself for %q in directory %d", r.Name, r.Parent),
				p.editing(r, func(r *catalog.Record) { r.Parent, r.Name = dir.Ref, e.Name }))
		}
	}
}

// checkDangling deals with the entries whose record is gone, once their backend files have been looked for.
func (p *pass) checkDangling() error {
	for ref, e := range p.dangling {
		path, detail := p.pathOf(e.dir)+"/"+e.Name, fmt.Sprintf("its record, %d, is missing", ref)
		switch _, homed := p.engine.Pool.Config().Catalogs[ref.Home()]; {
		case e.Kind == xref.Directory && homed:
			p.found(Reference, path, detail, func() error { return p.restore(e, catalog.NewRecord(ref, xref.Directory, 0o700)) })
		case p.allUp():
			p.found(Reference, path, detail+", and nothing is left of its content", p.dropping(e.dir.Ref, e.Entry))
		default:
			p.found(Reference, path, detail, nil)
		}
	}
	return nil
}

// checkNames compares each object with the entries that were tallied.
func (p *pass) checkNames() error {
	if p.tell("counting names"); p.partial || p.repaired > 0 {
		return nil // the tally is not to be trusted
	}
	if root, known := p.record(catalog.Root); known && root == nil {
		p.found(Reference, "/"+catalog.RootName, "the root's record is missing", p.restoreRoot)
		return nil
	}
	return p.eachRecord(func(r *catalog.Record) error {
		names := *p.tally.of(r.Ref) &^ rooted
		switch {
		case r.Parent == r.Ref:
		case names == 0:
			if p.steady(r) {
				p.found(Unreachable, p.pathOf(r), fmt.Sprintf("no directory holds %s %d", r.Kind, r.Ref), func() error { return p.shelter(r) })
			}
		case r.Kind == xref.Directory:
			p.checkRooted(r)
		case names != r.Nlink && p.steady(r):
			p.found(LinkCount, p.pathOf(r), fmt.Sprintf("it counts %d names and has %d", r.Nlink, names),
				p.editing(r, func(r *catalog.Record) { r.Nlink = names }))
		}
		return p.ctx.Err()
	})
}

// checkRooted looks for a loop above a directory. Any other break is found where it is.
func (p *pass) checkRooted(dir *catalog.Record) {
	var chain []*catalog.Record
	onChain := map[xref.Ref]bool{}
	r := dir
	for ; r != nil && r.Parent != r.Ref && *p.tally.of(r.Ref)&rooted == 0 && !onChain[r.Ref]; r, _ = p.record(r.Parent) {
		chain, onChain[r.Ref] = append(chain, r), true
	}
	looped := r != nil && onChain[r.Ref]
	for _, link := range chain {
		*p.tally.of(link.Ref) |= rooted
		looped = looped && p.steady(link)
	}
	if looped {
		p.found(Unreachable, r.Name, fmt.Sprintf("directory %d lies within itself", r.Ref), func() error {
			if err := p.dropping(r.Parent, stored.Entry{Name: r.Name, Ref: r.Ref})(); err != nil {
				return err
			}
			return p.shelter(r)
		})
	}
}

func (p *pass) pathOf(r *catalog.Record) string { return p.engine.PathOf(p.ctx, r) }

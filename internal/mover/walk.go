package mover

import (
	"errors"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/placer"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// found is a file or directory that a walk has come to.
type found struct {
	*catalog.Record
	dir     *catalog.Record // the directory that it is in
	dirPath string
	name    string
}

func (f found) path() string { return f.dirPath + "/" + f.name }

func (c *crew) object(ref xref.Ref) (r *catalog.Record, err error) {
	err = c.persist(func(op *catalog.Op) error {
		r, err = c.Catalogs.Record(op, ref)
		return err
	})
	return r, err
}

// walk visits a file, or a directory and then all below it. A file with several names is visited once, if it can tell.
func (c *crew) walk(top xref.Ref, visit func(found) error) error {
	r, err := c.object(top)
	if r == nil {
		return err
	}
	dir, err := c.object(r.Parent)
	if err != nil {
		return err
	}
	c.everywhere = r.Parent == top
	f := found{Record: r, dir: r, name: r.Name}
	if dir != nil && dir.Ref != r.Ref {
		f.dir = dir
		if f.dirPath, err = c.Placer.Path(c.ctx, dir.Ref); err != nil {
			f.dirPath = c.PathOf(c.ctx, dir) // as much of it as is in reach
		}
	}
	return c.descend(f, visit)
}

// spread returns the trees that work on the whole pool covers: /pool stands for every volume.
func (c *crew) spread(top xref.Ref) (tops []xref.Ref, err error) {
	if top != catalog.Root {
		return []xref.Ref{top}, nil
	}
	if _, err := c.object(top); err != nil { // the newest list comes with the root's partition
		return nil, err
	}
	exports, err := c.Volumes.List()
	if err != nil {
		return nil, err
	}
	for _, v := range exports.Volumes() {
		tops = append(tops, v.Root)
	}
	return tops, nil
}

// walkAll is walk, where /pool stands for every volume.
func (c *crew) walkAll(top xref.Ref, visit func(found) error) error {
	tops, err := c.spread(top)
	for i := 0; err == nil && i < len(tops); i++ {
		err = c.walk(tops[i], visit)
	}
	return err
}

// level is a directory that a walk is in.
type level struct {
	dir   *catalog.Record
	path  string
	after stored.Cookie  // of the last entry that was taken
	ahead []stored.Entry // listed, and not taken yet
	atEnd bool           // nothing follows those
}

// Deeper directories list their entries again when the walk comes back up to them.
const levelsWithEntries = 64

// descend keeps its own stack, since a tree may be deeper than a goroutine's allows.
func (c *crew) descend(top found, visit func(found) error) error {
	var levels []*level
	enter := func(f found) error {
		if f.Kind != xref.File && f.Kind != xref.Directory {
			return nil
		}
		f.Record = withoutFilling(f.Record)
		if err := visit(f); err != nil || f.Kind == xref.File {
			return err
		}
		dir, err := c.object(f.Ref) // the visit may have changed it
		if dir == nil {
			return err
		}
		if n := len(levels); n > levelsWithEntries {
			above := levels[n-1]
			above.ahead, above.atEnd = nil, above.atEnd && len(above.ahead) == 0
		}
		levels = append(levels, &level{dir: dir, path: placer.Below(f.dirPath, f.name)})
		return nil
	}
	err := enter(top)
	for err == nil && len(levels) > 0 {
		switch in := levels[len(levels)-1]; {
		case len(in.ahead) > 0:
			e := in.ahead[0]
			in.ahead, in.after = in.ahead[1:], e.Cookie
			var r *catalog.Record
			if r, err = c.object(e.Ref); r != nil && !c.meetsElsewhere(r, in.dir, e.Name) {
				err = enter(found{r, in.dir, in.path, e.Name})
			}
			err = errors.Join(c.ctx.Err(), err)
		case in.atEnd:
			levels = levels[:len(levels)-1]
		default:
			var page catalog.Listing
			page, err = c.entriesAfter(in.dir.Ref, in.after)
			in.ahead, in.atEnd = page.Entries, page.EOF
		}
	}
	return err
}

// withoutFilling hides a copy that is not finished, or that a crash has left, so that no job takes it for done.
func withoutFilling(r *catalog.Record) *catalog.Record {
	if !r.Filling() {
		return r
	}
	r = r.Clone()
	r.Layout = r.Layout.Only(func(p layout.Piece) bool { return p.State != layout.Filling })
	return r
}

// meetsElsewhere reports whether a walk that has come to a file under one name comes to it under its last name too.
func (c *crew) meetsElsewhere(r, dir *catalog.Record, name string) bool {
	if r.Nlink < 2 || r.Kind != xref.File || r.Parent == dir.Ref && r.Name == name || r.Parent != dir.Ref && !c.everywhere {
		return false
	}
	other, _, err := c.FS.Lookup(c.AsRoot(c.ctx), r.Parent, r.Name)
	return err == nil && other.Ref == r.Ref
}

func (c *crew) entriesAfter(dir xref.Ref, after stored.Cookie) (page catalog.Listing, err error) {
	err = c.persist(func(op *catalog.Op) error {
		home, err := c.Catalogs.Get(dir.Home())
		if err == nil {
			page, err = home.List(op, dir, after, 256)
		}
		return err
	})
	return page, err
}

func (c *crew) eachEntry(dir xref.Ref, visit func(stored.Entry) error) (err error) {
	var page catalog.Listing
	for after := stored.Cookie(0); !page.EOF; {
		page, err = c.entriesAfter(dir, after)
		for i := 0; err == nil && i < len(page.Entries); i++ {
			after, err = page.Entries[i].Cookie, errors.Join(c.ctx.Err(), visit(page.Entries[i]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// eachFile visits the files of a catalog, whatever becomes of their names meanwhile.
func (c *crew) eachFile(home *catalog.Catalog, visit func(*catalog.Record) error) error {
	var shards table.Shard
	err := c.persist(func(op *catalog.Op) (err error) {
		shards, err = home.Current().Shards(op)
		return err
	})
	for shard := table.Shard(0); err == nil && shard < shards; shard++ {
		var records []*catalog.Record
		err = c.persist(func(op *catalog.Op) (err error) {
			records, err = home.Current().Records(op, shard)
			return err
		})
		for i := 0; err == nil && i < len(records); i++ {
			if records[i].Kind == xref.File {
				err = visit(records[i])
			}
		}
	}
	return err
}

// weigh tells the job's progress how many bytes there are to copy, by a first walk.
func (c *crew) weigh(walk func(xref.Ref, func(found) error) error, top xref.Ref, bytes func(found) uint64) error {
	var total uint64
	c.note("counting")
	defer c.note("")
	err := walk(top, func(f found) error {
		if f.Kind == xref.File {
			total += bytes(f)
		}
		return nil
	})
	c.expect(total)
	return err
}

package fsck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// This file compares records with the backend files that hold their bytes.

// A partition that falls silent during a check ends the check after this long.
const callTimeout = time.Minute

func (p *pass) allUp() bool {
	return !slices.ContainsFunc(p.engine.Pool.Partitions(), func(part *pool.Partition) bool { return !part.Up() })
}

func (p *pass) stat(part *pool.Partition, path string) (nfs3.Attr, error) {
	ctx, cancel := context.WithTimeout(p.ctx, callTimeout)
	defer cancel()
	return part.Client().Stat(ctx, path)
}

func (p *pass) notePaths(r *catalog.Record) {
	for _, piece := range r.Layout {
		if strings.HasPrefix(piece.Path, layout.DataDir+"/") {
			p.byPath[backendFile{piece.Partition, piece.Path}] = true
		}
	}
}

func (p *pass) checkPieces(r *catalog.Record) error {
	for _, piece := range r.Layout {
		if !piece.Made {
			continue
		}
		where := p.engine.Pool.NameOf(piece.Partition) + ":" + piece.File(r.Ref)
		part, err := p.engine.Pool.Partition(piece.Partition)
		var attr nfs3.Attr
		switch {
		case err != nil:
			err = fs.ErrNotExist // its partition has left the pool
		case !part.Up():
			continue
		default:
			attr, err = p.stat(part, piece.File(r.Ref))
		}
		switch {
		case errors.Is(err, backend.ErrUnavailable):
			return fmt.Errorf("%s: %w", where, err)
		case err == nil && (r.Unsettled() || r.Fits(piece, attr.Size)) || !p.sameLayout(r):
		case errors.Is(err, fs.ErrNotExist):
			p.found(Missing, p.pathOf(r), "its backend file "+where+" is missing; put that back from a backup, or remove the file", nil)
		case err != nil:
			p.found(Missing, p.pathOf(r), fmt.Sprintf("its backend file %s cannot be used: %v", where, err), nil)
		default:
			p.found(Missing, p.pathOf(r), fmt.Sprintf("it has %d bytes, but its backend file %s has %d", r.Size, where, attr.Size),
				p.editing(r, func(r *catalog.Record) { r.Size = attr.Size }))
		}
	}
	return nil
}

// sameLayout is steady for a file's bytes. Moving and settling them leave the ctime alone.
func (p *pass) sameLayout(r *catalog.Record) bool {
	now, _ := p.record(r.Ref)
	if now != nil && now.Ctime == r.Ctime && now.Unsettled() == r.Unsettled() && slices.Equal(now.Layout, r.Layout) {
		return true
	}
	p.skip()
	return false
}

// eachDataFile visits the names in a partition's data directory.
func eachDataFile(ctx context.Context, store backend.Store, dir string, depth int, visit func(path string) error) error {
	listing, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	names, err := store.Names(listing, dir)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, nfs3.ErrNotDir) {
		return nil
	}
	slices.Sort(names)
	for i := 0; err == nil && i < len(names); i++ {
		if depth == 0 {
			err = visit(dir + "/" + names[i])
		} else {
			err = eachDataFile(ctx, store, dir+"/"+names[i], depth-1, visit)
		}
	}
	return err
}

const suspectBatch = 1 << 16

func (p *pass) checkOrphans() error {
	p.tell("looking for orphaned backend files")
	for _, part := range p.engine.Pool.Partitions() {
		if !part.Up() {
			continue
		}
		suspects := map[string]xref.Ref{}
		err := eachDataFile(p.ctx, part.Client(), layout.DataDir, layout.DataDepth, func(path string) error {
			if ref, ours := layout.OwnerOf(path); ours && !p.mayUse(ref, backendFile{part.ID, path}) {
				suspects[path] = ref
			}
			if len(suspects) < suspectBatch {
				return p.ctx.Err()
			}
			return p.judge(part, suspects)
		})
		if err == nil {
			err = p.judge(part, suspects)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", part.Name(), err)
		}
	}
	return nil
}

// mayUse reports whether an object uses a backend file, or cannot be asked.
func (p *pass) mayUse(ref xref.Ref, f backendFile) bool {
	r, known := p.record(ref)
	return !known || p.partial || p.byPath[f] || r != nil && slices.ContainsFunc(r.Layout, func(piece layout.Piece) bool {
		return piece.Partition == f.partition && piece.File(ref) == f.path
	})
}

// judge empties suspects. A backend file goes from a layout to the garbage list
// to nothing, so one that is in neither, looked for in that order, and still exists is an orphan.
func (p *pass) judge(part *pool.Partition, suspects map[string]xref.Ref) error {
	defer clear(suspects)
	for _, c := range p.catalogs {
		if len(suspects) > 0 {
			if err := c.EachGarbage(p.op(), part.ID, func(g catalog.Garbage) { delete(suspects, g.File) }); err != nil {
				return err
			}
		}
	}
	for path, ref := range suspects {
		attr, err := p.stat(part, path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		r := recordOf(layout.Piece{Partition: part.ID, Path: path, Made: true}, attr)
		detail := fmt.Sprintf("the backend file %s:%s, of %d bytes, belongs to no file", part.Name(), path, attr.Size)
		if e, named := p.dangling[ref]; named && e.Kind == xref.File {
			delete(p.dangling, ref)
			r.Ref = ref
			p.found(Reference, p.pathOf(e.dir)+"/"+e.Name, "its record is missing, and "+detail, func() error { return p.restore(e, r) })
		} else {
			p.found(Orphan, "", detail, func() error { return p.shelterNew(r, path[strings.LastIndexByte(path, '/')+1:]) })
		}
	}
	return nil
}

// recordOf makes up a record for a backend file. Only root may read it, since its owner is not known.
func recordOf(piece layout.Piece, attr nfs3.Attr) *catalog.Record {
	r := catalog.NewRecord(0, xref.File, 0o600)
	piece.Bytes = attr.Used
	r.Size, r.Used, r.Mtime, r.Layout = attr.Size, attr.Used, catalog.Time(attr.Mtime.Time().UnixNano()), layout.Layout{piece}
	r.NextSerial = 1 << 30 // past any that the lost record used
	return r
}

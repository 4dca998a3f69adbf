package fsck

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// This file finds the backend files that no record accounts for.

type backendFile struct {
	partition pool.ID
	path      string
}

// Stray is a backend file whose bytes no file shows. Its name says which object it was made for.
type Stray struct {
	Of    xref.Ref
	Piece layout.Piece
	Attr  nfs3.Attr
}

// Record makes up the lost record. Only root may read the file, since its owner is not known.
func (s Stray) Record() *catalog.Record {
	r := catalog.NewRecord(s.Of, xref.File, 0o600)
	s.Piece.Made, s.Piece.Bytes = true, s.Attr.Used
	r.Size, r.Used, r.Mtime, r.Layout = s.Attr.Size, s.Attr.Used, catalog.Time(s.Attr.Mtime.Time().UnixNano()), layout.Layout{s.Piece}
	r.NextSerial = s.Piece.Serial + catalog.LostSerials
	return r
}

// Where tells an operator where a piece's backend file is.
func (rd *Reader) Where(of xref.Ref, piece layout.Piece) string {
	return rd.engine.Pool.NameOf(piece.Partition) + ":" + piece.File(of)
}

func (rd *Reader) onStore(id pool.ID, do func(context.Context, backend.Store) error) error {
	part, err := rd.engine.Pool.Partition(id)
	if err != nil {
		return err
	}
	return rd.On([]pool.ID{id}, func(op *catalog.Op) error { return do(part.Fence(op.Ctx), part.Client()) })
}

// Stat returns the attributes of a piece's backend file.
func (rd *Reader) Stat(of xref.Ref, piece layout.Piece) (attr nfs3.Attr, err error) {
	err = rd.onStore(piece.Partition, func(ctx context.Context, store backend.Store) error {
		attr, err = store.Stat(ctx, piece.File(of))
		return err
	})
	return attr, err
}

// names lists a data directory, in order. One that is not there is empty.
func (rd *Reader) names(dir backendFile) (names []string, err error) {
	err = rd.onStore(dir.partition, func(ctx context.Context, store backend.Store) error {
		names, err = store.Names(ctx, dir.path)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, nfs3.ErrNotDir) {
		return nil, nil
	}
	slices.Sort(names)
	return names, err
}

// strayAt reports false for a stranger's file.
func strayAt(f backendFile) (s Stray, ours bool) {
	s.Of, ours = layout.OwnerOf(f.path)
	serial, _ := strconv.ParseUint(strings.TrimPrefix(path.Ext(f.path), "."), 10, 32) // OwnerOf has checked it
	s.Piece = layout.Piece{Partition: f.partition, Serial: uint32(serial)}
	return s, ours
}

func (rd *Reader) noteBorrowed(r *catalog.Record) {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	for _, piece := range r.Layout {
		if strings.HasPrefix(piece.Path, layout.DataDir+"/") {
			rd.borrowed[backendFile{piece.Partition, piece.Path}] = true
		}
	}
}

func (rd *Reader) isBorrowed(f backendFile) bool {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	return rd.borrowed[f]
}

// Remains returns the backend file that has the bytes of an object that has lost its record, or nil.
// If there are several and none has all, it returns a ScatteredError.
// With a partition that could not be searched, the error comes with the best that the others have.
func (rd *Reader) Remains(of xref.Ref) (*Stray, error) {
	all, unsearched := rd.straysOf(of)
	slices.SortFunc(all, func(a, b Stray) int { return cmp.Compare(b.Piece.Serial, a.Piece.Serial) })
	var scattered ScatteredError
	for _, s := range all {
		if whole, err := rd.hasAllOf(s, all); err != nil {
			return nil, err
		} else if whole {
			return &s, unsearched
		}
		scattered = append(scattered, rd.Where(of, s.Piece))
	}
	if len(scattered) > 0 {
		return nil, scattered
	}
	return nil, unsearched
}

func (rd *Reader) straysOf(of xref.Ref) (all []Stray, err error) {
	for _, part := range rd.engine.Pool.Partitions() {
		dir := backendFile{part.ID, path.Dir(layout.Piece{}.File(of))}
		names, cached := rd.listings.Get(dir)
		if !cached {
			var listErr error
			if names, listErr = rd.names(dir); listErr != nil {
				err = listErr
				continue
			}
			rd.listings.Put(dir, names)
		}
		suspects, prefix := map[string]Stray{}, of.String()+"."
		for i, _ := slices.BinarySearch(names, prefix); i < len(names) && strings.HasPrefix(names[i], prefix); i++ {
			f := backendFile{part.ID, dir.path + "/" + names[i]}
			if s, ours := strayAt(f); ours && !rd.isBorrowed(f) {
				suspects[f.path] = s
			}
		}
		err = cmp.Or(rd.judge(part.ID, suspects, func(s Stray) { all = append(all, s) }), err)
	}
	return all, err
}

const suspectsAtOnce = 1 << 16

// EachStray visits a partition's strays. A file whose record cannot be read counts as one.
// Every catalog must have been through EachRecord before.
func (rd *Reader) EachStray(partition pool.ID, visit func(Stray)) error {
	suspects := map[string]Stray{}
	err := rd.eachDataFile(backendFile{partition, layout.DataDir}, layout.DataDepth, func(f backendFile) error {
		if s, ours := strayAt(f); ours && !rd.isBorrowed(f) && !rd.shown(s) {
			suspects[f.path] = s
		}
		if len(suspects) < suspectsAtOnce {
			return rd.ctx.Err()
		}
		return rd.judge(partition, suspects, visit)
	})
	return cmp.Or(err, rd.judge(partition, suspects, visit))
}

func (rd *Reader) eachDataFile(dir backendFile, depth int, visit func(backendFile) error) error {
	names, err := rd.names(dir)
	for i := 0; err == nil && i < len(names); i++ {
		if f := (backendFile{dir.partition, dir.path + "/" + names[i]}); depth == 0 {
			err = visit(f)
		} else {
			err = rd.eachDataFile(f, depth-1, visit)
		}
	}
	return err
}

// shown reports whether a record accounts for a backend file. One that says the file was never made does not.
func (rd *Reader) shown(s Stray) bool {
	r, _ := rd.Record(s.Of)
	return r != nil && slices.ContainsFunc(r.Layout, func(piece layout.Piece) bool {
		return piece.Same(s.Piece) && piece.Path == "" && (piece.Made || !piece.Live() || r.Unsettled())
	})
}

// judge empties suspects. A backend file goes from a layout to the garbage list
// to nothing, so one that is in neither, looked for in that order, and still exists is a stray.
func (rd *Reader) judge(partition pool.ID, suspects map[string]Stray, visit func(Stray)) error {
	defer clear(suspects)
	if len(suspects) == 0 {
		return nil
	}
	for id := range rd.engine.Pool.Config().Catalogs {
		err := rd.OnCatalog(id, func(op *catalog.Op, c *catalog.Catalog) error {
			return c.EachGarbage(op, partition, func(g catalog.Garbage) { delete(suspects, g.File) })
		})
		if err != nil && !Unreadable(err) { // then its garbage passes for strays, which loses nothing
			return err
		}
	}
	for _, file := range slices.Sorted(maps.Keys(suspects)) {
		s := suspects[file]
		attr, err := rd.Stat(s.Of, s.Piece)
		if s.Attr = attr; err == nil && attr.Type == nfs3.TypeReg {
			visit(s)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

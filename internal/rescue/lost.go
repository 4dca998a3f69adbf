package rescue

import (
	"errors"
	"fmt"
	"io/fs"
	"path"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/xref"
)

// This file saves what the root does not lead to:
//
//	lost+found/N/NAME    an object whose last directory had the number N
//	lost+found/files/    backend files whose record and name are both lost

const straysDir = "files"

// inLostAndFound runs do with a directory of lost+found, and that directory's path in the output.
func (r *rescue) inLostAndFound(name string, at *place, do func(*folder, string)) {
	for n := 0; r.lostAndFound == nil; n++ {
		top := "lost+found"
		if n > 0 { // the pool has one of its own
			top = fmt.Sprintf("%s.%d", top, n)
		}
		err := r.out.top.mkdir(top)
		if err == nil {
			r.lostAndFound, err = r.out.top.open(top)
		}
		if !errors.Is(err, fs.ErrExist) && !r.check(at, err) {
			return
		}
	}
	if err := r.lostAndFound.mkdir(name); !errors.Is(err, fs.ErrExist) && !r.check(at, err) {
		return
	}
	if dir, err := r.lostAndFound.open(name); r.check(at, err) {
		do(dir, r.lostAndFound.name+"/"+name)
		dir.close()
	}
}

// saveUnreached takes directories first, since they may hold the true names of the files.
func (r *rescue) saveUnreached() {
	for _, directories := range []bool{true, false} {
		for _, id := range r.catalogs {
			err := r.reader.EachRecord(id, func(record *catalog.Record) error {
				for (record.Kind == xref.Directory) == directories && !r.saved.has(record.Ref) && r.ctx.Err() == nil {
					top := r.topOf(record)
					if r.holdsNothing(top) {
						break
					}
					r.shelter(top)
				}
				return nil
			})
			if err != nil && !directories {
				r.lose("", "catalog %d was not searched to its end: %v", id, err)
			}
		}
	}
}

// topOf returns the highest object that is not saved yet, from this one up.
func (r *rescue) topOf(record *catalog.Record) *catalog.Record {
	for climbed := map[xref.Ref]bool{record.Ref: true}; record.Parent.Valid() && !r.saved.has(record.Parent) && !climbed[record.Parent]; {
		above, _ := r.reader.Record(record.Parent)
		if above == nil || above.Kind != xref.Directory {
			break
		}
		record, climbed[above.Ref] = above, true
	}
	return record
}

func (r *rescue) shelter(record *catalog.Record) {
	at := &place{name: record.Name, lastPath: func() string { return r.reader.PathOf(record) }}
	r.inLostAndFound(record.Parent.String(), at, func(dir *folder, shown string) {
		if !r.wasRemoved(record.Ref) {
			r.lose(at.String(), "no directory holds it any more; look for it in %s", shown)
		}
		r.save(dir, record, at)
	})
	r.saved.add(record.Ref)
}

// saveRemains saves a file that has a name and no record.
func (r *rescue) saveRemains(into *folder, ref xref.Ref, at *place, cause string) {
	stray, err := r.reader.Remains(ref)
	switch {
	case errors.As(err, new(fsck.ScatteredError)):
		r.lose(at.String(), "%s; %v; look for them in lost+found/%s", cause, err, straysDir)
		return
	case stray == nil: // the partitions that are down are on the list already
		r.lose(at.String(), "%s, and no backend file of it was found", cause)
		return
	}
	doubt := ""
	if err != nil {
		doubt = "; if it was striped or had spilt, a partition that is down may have more"
	}
	r.lose(at.String(), "%s; its bytes are those of %s, without its mode and owner%s", cause, r.reader.Where(ref, stray.Piece), doubt)
	r.saved.add(ref)
	r.saveStray(into, *stray, at)
}

func (r *rescue) saveStrays() {
	for _, part := range r.engine.Pool.Partitions() {
		if !r.reader.Up(part.ID) {
			continue
		}
		err := r.reader.EachStray(part.ID, func(stray fsck.Stray) {
			if r.savedByName(stray) {
				return
			}
			where := r.reader.Where(stray.Of, stray.Piece)
			at := &place{name: part.Name() + "-" + path.Base(stray.Piece.File(stray.Of)), lastPath: func() string { return "" }}
			r.inLostAndFound(straysDir, at, func(dir *folder, shown string) {
				r.lose("", "the backend file %s has lost its name; look for it in %s", where, shown)
				r.saveStray(dir, stray, at)
			})
		})
		if err != nil {
			r.lose("", "%s was not searched to its end: %v", part.Name(), err)
		}
	}
}

// savedByName reports whether saveRemains has taken this very backend file.
func (r *rescue) savedByName(stray fsck.Stray) bool {
	if record, _ := r.reader.Record(stray.Of); record != nil || !r.saved.has(stray.Of) {
		return false
	}
	taken, _ := r.reader.Remains(stray.Of)
	return taken != nil && taken.Piece.Same(stray.Piece)
}

// saveStray gives a backend file a record in the engine's memory, so that it is
// read like any other file. A partition's strays take turns with one record.
func (r *rescue) saveStray(into *folder, stray fsck.Stray, at *place) {
	record, on := stray.Record(), stray.Piece.Partition
	record.Layout[0].Serial, record.Layout[0].Path = 0, stray.Piece.File(stray.Of)
	err := errors.New("no catalog is left to read it through; copy it from its partition")
	for i := 0; err != nil && i < len(r.catalogs); i++ {
		err = r.reader.OnCatalog(r.catalogs[i], func(op *catalog.Op, c *catalog.Catalog) error {
			return c.Update(op, func(tx *catalog.Txn) error {
				if r.standIns[on].Home() != c.ID {
					r.standIns[on] = tx.NewRef()
				}
				record.Ref = r.standIns[on]
				old, err := tx.Record(record.Ref)
				if err == nil {
					tx.Put(old, record)
				}
				return err
			})
		})
	}
	if r.check(at, err) {
		r.saved.add(record.Ref)
		r.saveFile(into, record, at)
	}
}

package mover

import (
	"context"
	"errors"
	"fmt"
	"path"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/config"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// intake reads a tree on a partition and makes records of it.
type intake struct {
	*crew
	adoption
	part   *pool.Partition
	copies int // that files are to get, by the repair that runs in the background

	bytesUsed uint64 // by the tree, as the survey found it

	batch     []catalog.Step
	batchSize int
}

const parallelChecks = 16

// maxAdoptedPath bounds a path on the export, which a file's record has to hold.
const maxAdoptedPath = 16 << 10

// list visits a backend directory, without the pool's own.
func (in *intake) list(dir string, visit func(at string, e backend.Entry) error) error {
	return in.part.Client().List(in.ctx, dir, func(e backend.Entry) error {
		if dir == "" && e.Name == pool.Dir {
			return nil
		}
		return visit(path.Join(dir, e.Name), e)
	})
}

// survey counts a tree, and checks that the backend identity may read and write all of it.
func (in *intake) survey(top string) (counted Adopted, err error) {
	in.note("checking")
	in.group.SetLimit(parallelChecks)
	ours, err := in.part.Client().Stat(in.ctx, pool.Dir) // its owner is who the server takes us for
	if err != nil {
		return counted, err
	}
	names := newNameCount(0, 1)
	var visit func(at string, e backend.Entry) error
	visit = func(at string, e backend.Entry) error {
		in.update(func() { in.progress.Done++ })
		switch {
		case at != top && !stored.ValidName(e.Name):
			in.fail("/"+at, errors.New("its name is too long"))
		case len(at) > maxAdoptedPath:
			in.fail("/"+at[:256]+"...", fmt.Errorf("it lies too deep: its path has over %d bytes; move it further up", maxAdoptedPath))
		case e.Attr.Type == nfs3.TypeReg:
			in.bytesUsed += e.Attr.Used / uint64(max(e.Attr.Nlink, 1))
			counted.Files, counted.Bytes = counted.Files+1, counted.Bytes+e.Attr.Size
			names.meet(e.Attr)
			need := uint32(nfs3.AccessRead | nfs3.AccessModify)
			if e.Attr.UID == ours.UID {
				need = nfs3.AccessRead // a server lets the owner write whatever the mode
			}
			in.group.Go(func() error { in.checkAccess(at, need); return nil })
		case e.Attr.Type != nfs3.TypeDir:
			counted.Others++
		case e.Name == pool.Dir && holdsLabel(in.ctx, in.part, at):
			in.fail("/"+at, errors.New("it holds the files of another partition"))
		case in.checkAccess(at, nfs3.AccessRead|nfs3.AccessLookup|nfs3.AccessModify):
			counted.Directories++
			return in.list(at, visit)
		}
		return in.ctx.Err()
	}
	err = visit(top, backend.Entry{Attr: nfs3.Attr{Type: nfs3.TypeDir}})
	if _ = in.group.Wait(); err == nil && in.summary.Failed == 0 {
		err = in.checkNames(top, names)
	}
	counted.Failed, counted.Failures = in.summary.Failed, in.summary.Failures
	if err == nil && counted.Failed > 0 {
		err = fmt.Errorf("nothing was adopted, because of %d of the files; the first is %s: %s", counted.Failed, counted.Failures[0].Path, counted.Failures[0].Cause)
	}
	in.update(func() { in.progress.Total, in.progress.Done, in.progress.Note = in.progress.Done, 0, "" })
	return counted, err
}

// checkCapacity refuses a tree that would take the pool's files on the partition past its set capacity.
func (in *intake) checkCapacity() error {
	if m, used := in.part.Member(), in.part.Used(); m.Capacity != 0 && in.bytesUsed > m.Capacity-min(used, m.Capacity) {
		return fmt.Errorf("the tree takes %v, and %s has a capacity of %v, of which %v is used; raise that with `nfsq set %[2]s --capacity`",
			config.Size(in.bytesUsed), m.Name, config.Size(m.Capacity), config.Size(used))
	}
	return nil
}

func holdsLabel(ctx context.Context, part *pool.Partition, dir string) bool {
	_, err := part.Client().Stat(ctx, dir+"/"+stored.TwinNames("label")[0])
	return err == nil
}

func (in *intake) checkAccess(at string, need uint32) bool {
	granted, err := in.part.Client().Access(in.ctx, at, need)
	if err == nil && granted&need != need {
		err = errors.New("the gateway may not read and write it; export it with no_root_squash, or set --backend-uid to its owner")
	}
	if err != nil {
		in.fail("/"+at, err)
	}
	return err == nil
}

func (in *intake) takeTree(top string) error {
	attr, err := in.part.Client().Stat(in.ctx, top)
	if err != nil {
		return err
	}
	return in.takeDirectory(top, attr, in.Tree)
}

func setAttributes(r *catalog.Record, attr nfs3.Attr) {
	r.Mode, r.UID, r.GID = attr.Mode&0o7777, attr.UID, attr.GID
	r.Atime, r.Mtime = catalog.Time(attr.Atime.Time().UnixNano()), catalog.Time(attr.Mtime.Time().UnixNano())
}

// takeDirectory passes over the entries that an earlier run has made.
func (in *intake) takeDirectory(dir string, attr nfs3.Attr, into xref.Ref) error {
	err := in.list(dir, func(at string, e backend.Entry) error {
		in.update(func() { in.progress.Done++ })
		ref, err := in.entry(into, e.Name)
		if err == nil && ref == 0 {
			ref, err = in.take(at, e, into)
		}
		if err == nil && e.Attr.Type == nfs3.TypeDir {
			err = in.takeDirectory(at, e.Attr, ref)
		}
		return err
	})
	if err == nil {
		err = in.flush()
	}
	if err != nil {
		return err
	}
	return in.transact(func(tx *catalog.Txn) error { // last, since entries move its mtime
		old, err := tx.Record(into)
		if old != nil {
			r := old.Clone()
			setAttributes(r, attr)
			tx.Put(old, r)
		}
		return err
	})
}

// outlivesOwner reports whether the job goes on when its catalog changes gateways, as one does that a lone gateway began.
func (in *intake) outlivesOwner() bool {
	return in.Pool.Team() != nil && in.Tree.Home() != pool.RootCatalog
}

// transact does not wait for the disk. The change that publishes the tree comes after all these in one journal.
func (in *intake) transact(do func(*catalog.Txn) error) error {
	home, err := in.Catalogs.Get(in.Tree.Home())
	if err != nil {
		return err
	}
	update := (*catalog.Catalog).UpdateLazily
	if in.outlivesOwner() { // a failover would lose changes
		update = (*catalog.Catalog).Update
	}
	return in.persist(func(op *catalog.Op) error { return update(home.Current(), op, do) })
}

func (in *intake) entry(dir xref.Ref, name string) (ref xref.Ref, err error) {
	err = in.transact(func(tx *catalog.Txn) error {
		e, err := tx.Entry(dir, name)
		ref = e.Ref
		return err
	})
	return ref, err
}

func (in *intake) take(at string, e backend.Entry, into xref.Ref) (ref xref.Ref, err error) {
	kind, inode := xref.Kind(e.Attr.Type), ""
	if !kind.Valid() || !stored.ValidName(e.Name) {
		return 0, fmt.Errorf("%q cannot be adopted", at)
	}
	if kind != xref.Directory && e.Attr.Nlink > 1 {
		inode = fmt.Sprintf("%x.%x", e.Attr.FSID, e.Attr.FileID)
		if ref, err = in.entry(in.Links, inode); err != nil || ref != 0 {
			return ref, errors.Join(err, in.add(len(at), named(into, e.Name, ref, kind), catalog.Step{Action: catalog.Link, Ref: ref, Dir: into, Name: e.Name}))
		}
	}
	r := catalog.NewRecord(0, kind, 0)
	setAttributes(r, e.Attr)
	switch r.Parent, r.Name = into, e.Name; kind {
	case xref.File:
		r.Size, r.Used = e.Attr.Size, e.Attr.Used
		r.Layout = layout.Layout{{Partition: in.part.ID, Path: at, Made: true, Bytes: e.Attr.Used}}
		in.Placer.Want(r, in.copies)
	case xref.Symlink:
		r.Target, err = in.part.Client().Readlink(in.ctx, at)
		r.Size = uint64(len(r.Target))
	case xref.BlockDevice, xref.CharDevice:
		r.Device = uint64(e.Attr.Rdev.Major)<<32 | uint64(e.Attr.Rdev.Minor)
	}
	if err == nil {
		err = in.transact(func(tx *catalog.Txn) error {
			if r.Ref = tx.NewRef(); in.outlivesOwner() {
				tx.Spend(r.Ref)
			}
			return nil
		})
	}
	if err != nil {
		return 0, err
	}
	steps := []catalog.Step{named(into, e.Name, r.Ref, kind), {Action: catalog.Create, Ref: r.Ref, Record: r}}
	if inode != "" {
		r.Nlink++
		steps = append(steps, named(in.Links, inode, r.Ref, kind))
	}
	if err = in.add(len(at)+len(r.Target), steps...); err == nil && inode != "" {
		err = in.flush() // its next name must find it
	}
	return r.Ref, err
}

func named(dir xref.Ref, name string, ref xref.Ref, kind xref.Kind) catalog.Step {
	return catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: name, Ref: ref, Kind: kind}
}

// A batch stays well within what one transaction holds.
const (
	batchLimit = 32 << 10
	stepSize   = 400
)

func (in *intake) add(size int, steps ...catalog.Step) error {
	in.batch, in.batchSize = append(in.batch, steps...), in.batchSize+2*size+len(steps)*stepSize
	if in.batchSize < batchLimit {
		return nil
	}
	return in.flush()
}

func (in *intake) flush() error {
	steps := in.batch
	in.batch, in.batchSize = nil, 0
	return in.transact(func(tx *catalog.Txn) error { _, err := tx.Take(steps...); return err })
}

// dropLinks takes away the names by inode, and their directory.
func (in *intake) dropLinks() error {
	err := in.eachEntry(in.Links, func(e stored.Entry) error {
		return in.add(4096, catalog.Step{Action: catalog.SetEntry, Dir: in.Links, Name: e.Name, Old: e.Ref}, catalog.Step{Action: catalog.Unlink, Ref: e.Ref})
	})
	if err == nil {
		err = in.add(0, catalog.Step{Action: catalog.Unlink, Ref: in.Links})
	}
	if err == nil {
		err = in.flush()
	}
	return err
}

// discard forgets an unfinished tree, and leaves its files on the export.
func (in *intake) discard() error {
	in.note("starting over")
	defer in.note("")
	for _, top := range []xref.Ref{in.Links, in.Tree} {
		if err := in.empty(top); err != nil {
			return err
		}
	}
	home, err := in.Catalogs.Get(in.Tree.Home())
	if err != nil {
		return err
	}
	return in.persist(func(op *catalog.Op) error { // durably, since the pool is about to forget them
		return home.Current().Update(op, func(tx *catalog.Txn) error {
			for _, top := range []xref.Ref{in.Links, in.Tree} {
				if r, err := tx.Record(top); err != nil {
					return err
				} else if r != nil {
					tx.Put(r, nil)
				}
			}
			return nil
		})
	})
}

func (in *intake) empty(dir xref.Ref) error {
	return in.eachEntry(dir, func(e stored.Entry) error {
		if e.Kind == xref.Directory {
			if err := in.empty(e.Ref); err != nil {
				return err
			}
		}
		return in.transact(func(tx *catalog.Txn) error {
			old, err := tx.Record(e.Ref)
			if err != nil {
				return err
			}
			if old != nil && old.Kind == xref.File && old.Nlink == 1 {
				tx.Put(old, disowned(old))
			}
			_, err = tx.Take(catalog.Step{Action: catalog.SetEntry, Dir: dir, Name: e.Name, Old: e.Ref}, catalog.Step{Action: catalog.Unlink, Ref: e.Ref})
			return err
		})
	})
}

// disowned says that the adopted backend file was never made, so that it is no garbage when the record goes.
func disowned(old *catalog.Record) *catalog.Record {
	r := old.CloneLayout()
	r.Writing, r.Resizing = 0, false
	for i, p := range r.Layout {
		if p.Path != "" {
			r.Layout[i].Made, r.Layout[i].State = false, layout.Current
		}
	}
	return r
}

package backend

import (
	"context"
	"errors"

	"nfsquared/internal/nfs3"
)

// Stat implements Store. It asks by name, because a handle can outlive it.
func (st *store) Stat(ctx context.Context, path string) (attr nfs3.Attr, err error) {
	err = st.run(ctx, "stat", path, func(o *op) (err error) {
		if path == "" {
			attr, err = o.getAttr(o.session.root)
			return err
		}
		where, err := o.locate(path, (*op).resolve)
		if err != nil {
			return err
		}
		_, known := o.cached(path)
		handle, found, err := o.lookup(path, where)
		if err == nil {
			attr, err = o.attrOr(found, handle)
		}
		if known {
			return goneIsStale(err)
		}
		return err
	})
	return attr, err
}

// Create implements Store.
func (st *store) Create(ctx context.Context, path string) error {
	// An UNCHECKED create would truncate the file on some servers.
	if err := st.CreateNew(ctx, path); !errors.Is(err, nfs3.ErrExist) || errors.Is(err, ErrUnavailable) {
		return err
	}
	return nil
}

// CreateNew implements Store.
func (st *store) CreateNew(ctx context.Context, path string) error {
	var created, modeSet bool
	return st.run(ctx, "create", path, func(o *op) error {
		if !created {
			// Where its store has no chmod, go-nfs makes the file and then fails
			// a CREATE that has a mode.
			modeSet = !o.session.goNFS
			if err := o.create(path, modeSet); err != nil {
				return err
			}
			created = true
		}
		if modeSet {
			return nil
		}
		err := o.setAttr(path, nfs3.SetAttr{Mode: nfs3.Some[uint32](fileMode)})
		if isPassing(err) || isStale(err) {
			return err
		}
		return nil // the file is there, with the only mode it can have
	})
}

func (o *op) create(path string, withMode bool) error {
	where, err := o.locate(path, (*op).ensureDir)
	if err != nil {
		return err
	}
	held, err := o.lock(pathLock{path: path, change: true})
	if err != nil {
		return err
	}
	defer held.Unlock()
	args := nfs3.CreateArgs{Where: where, Mode: nfs3.Guarded}
	if withMode {
		args.Attr.Mode = nfs3.Some[uint32](fileMode)
	}
	handles := &o.client.handles
	asked := handles.now()
	var res nfs3.CreateRes
	if err := o.callIn(where.Dir, nfs3.ProcCreate, &args, &res); err != nil {
		return goneIsStale(err)
	}
	if res.Handle.Set {
		handles.put(o.session, path, res.Handle.Value, asked)
	} else {
		handles.forget(o.session, path)
	}
	return nil
}

// Truncate implements Store.
func (st *store) Truncate(ctx context.Context, path string, size uint64) error {
	return st.run(ctx, "truncate", path, func(o *op) error {
		if err := checkRange(size, 0); err != nil {
			return err
		}
		return o.setAttr(path, nfs3.SetAttr{Size: nfs3.Some(size)})
	})
}

func (o *op) setAttr(path string, attr nfs3.SetAttr) error {
	handle, err := o.resolve(path)
	if err != nil {
		return err
	}
	return goneIsStale(o.call(nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: handle, Attr: attr}, new(nfs3.WccRes)))
}

// Remove implements Store.
func (st *store) Remove(ctx context.Context, path string) error {
	return st.run(ctx, "remove", path, func(o *op) error { return o.remove(path, nfs3.ProcRemove) })
}

// RemoveDir implements Store.
func (st *store) RemoveDir(ctx context.Context, path string) error {
	return st.run(ctx, "remove directory", path, func(o *op) error {
		err := o.remove(path, nfs3.ProcRmdir)
		if errors.Is(err, nfs3.ErrExist) { // POSIX allows this for NOTEMPTY
			return nfs3.ErrNotEmpty
		}
		if o.session.goNFS && errors.Is(err, nfs3.ErrIO) { // and go-nfs says this
			first := listing{dir: path}
			entries, readErr := first.readPage(o)
			if isPassing(readErr) || isStale(readErr) {
				return readErr
			}
			if len(entries) > 0 {
				return nfs3.ErrNotEmpty
			}
		}
		return err
	})
}

func (o *op) remove(path string, procedure uint32) error {
	where, err := o.locate(path, (*op).resolve)
	if err == nil {
		err = o.removeAt(path, where, procedure)
	}
	if errors.Is(err, nfs3.ErrNoEnt) {
		return nil
	}
	return err
}

func (o *op) removeAt(path string, where nfs3.DirOp, procedure uint32) error {
	held, err := o.lock(pathLock{path: path, change: true})
	if err != nil {
		return err
	}
	defer held.Unlock()
	defer o.client.handles.forget(o.session, path) // even a failed call may have run
	return o.callIn(where.Dir, procedure, &where, new(nfs3.WccRes))
}

// Readlink implements Store.
func (st *store) Readlink(ctx context.Context, path string) (string, error) {
	var res nfs3.ReadlinkRes
	err := st.run(ctx, "read link", path, func(o *op) error {
		handle, err := o.resolve(path)
		if err != nil {
			return err
		}
		return goneIsStale(o.call(nfs3.ProcReadlink, &nfs3.HandleArgs{Handle: handle}, &res))
	})
	return res.Target, err
}

// Access implements Store.
func (st *store) Access(ctx context.Context, path string, mask uint32) (uint32, error) {
	var res nfs3.AccessRes
	err := st.run(ctx, "check access to", path, func(o *op) error {
		handle, err := o.resolve(path)
		if err != nil {
			return err
		}
		return goneIsStale(o.call(nfs3.ProcAccess, &nfs3.AccessArgs{Handle: handle, Access: mask}, &res))
	})
	return res.Access & mask, err
}

// Space implements Store.
func (st *store) Space(ctx context.Context) (space Space, err error) {
	err = st.run(ctx, "measure", "", func(o *op) error {
		var res nfs3.FsstatRes
		if err := o.call(nfs3.ProcFsstat, &nfs3.HandleArgs{Handle: o.session.root}, &res); err != nil {
			return goneIsStale(err)
		}
		root, err := o.attrOr(res.Attr, o.session.root)
		space = Space{
			Total: res.TotalBytes, Free: res.AvailBytes,
			Files: res.TotalFiles, FreeFiles: res.AvailFiles,
			FSID: root.FSID, Unknown: res.TotalBytes >= goNFSSize,
		}
		return err
	})
	return space, err
}

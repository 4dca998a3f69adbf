package backend

import (
	"errors"
	"slices"

	"nfsquared/internal/keylock"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

const (
	dirMode  = 0o700
	fileMode = 0o600
)

// pathLock names a lock on a path. Nobody holds two, and none is kept from one
// attempt to the next.
//
// The lookup locks make concurrent callers share one LOOKUP; each lane has its
// own, so that a probe never waits for the main lane. The change lock shares
// one MKDIR likewise, and keeps two CREATEs apart: go-nfs checks and creates in
// two steps, and the loser would truncate the winner's file.
type pathLock struct {
	path   string
	change bool
	lane   laneID
}

func (o *op) lock(key pathLock) (keylock.Held[pathLock], error) {
	held, err := o.client.pathLocks.Lock(o.ctx, key)
	if err != nil {
		return held, passingError{o.client.stats.trouble()}
	}
	return held, nil
}

func (o *op) cached(path string) (nfs3.Handle, bool) { return o.client.handles.get(o.session, path) }

// resolve returns the handle of path.
func (o *op) resolve(path string) (nfs3.Handle, error) {
	if handle, ok := o.cached(path); ok {
		return handle, nil
	}
	where, err := o.locate(path, (*op).resolve)
	if err != nil {
		return nil, err
	}
	held, err := o.lock(pathLock{path: path, lane: o.lane})
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	if handle, ok := o.cached(path); ok {
		return handle, nil
	}
	handle, _, err := o.lookup(path, where)
	return handle, err
}

// locate returns the last name of path, and its directory as found by find.
func (o *op) locate(path string, find func(*op, string) (nfs3.Handle, error)) (nfs3.DirOp, error) {
	dir, name, err := splitPath(path)
	if err != nil {
		return nfs3.DirOp{}, err
	}
	handle, err := find(o, dir)
	return nfs3.DirOp{Dir: handle, Name: name}, err
}

// lookup asks the server for path, which is at where, and keeps the handle.
func (o *op) lookup(path string, where nfs3.DirOp) (nfs3.Handle, nfs3.Optional[nfs3.Attr], error) {
	asked := o.client.handles.now()
	var res nfs3.LookupRes
	if err := o.callIn(where.Dir, nfs3.ProcLookup, &where, &res); err != nil {
		return nil, res.Attr, err
	}
	o.client.handles.put(o.session, path, res.Handle, asked)
	if o.trial != nil && (!res.Attr.Set || res.Attr.Value.Type == nfs3.TypeDir) {
		o.session.pinned.Store(path, slices.Clone(res.Handle))
	}
	return res.Handle, res.Attr, nil
}

// ensureDir returns the handle of a directory, making it and its parents if
// they are missing.
func (o *op) ensureDir(path string) (nfs3.Handle, error) {
	if handle, ok := o.cached(path); ok {
		return handle, nil
	}
	where, err := o.locate(path, (*op).ensureDir)
	if err != nil {
		return nil, err
	}
	held, err := o.lock(pathLock{path: path, change: true})
	if err != nil {
		return nil, err
	}
	defer held.Unlock()
	if handle, ok := o.cached(path); ok {
		return handle, nil
	}
	handle, _, err := o.lookup(path, where)
	if !errors.Is(err, nfs3.ErrNoEnt) {
		return handle, err
	}
	asked := o.client.handles.now()
	args := nfs3.MkdirArgs{Where: where, Attr: nfs3.SetAttr{Mode: nfs3.Some[uint32](dirMode)}}
	var res nfs3.CreateRes
	err = o.callIn(where.Dir, nfs3.ProcMkdir, &args, &res)
	if err == nil && res.Handle.Set {
		o.client.handles.put(o.session, path, res.Handle.Value, asked)
		return res.Handle.Value, nil
	}
	if err == nil || errors.Is(err, nfs3.ErrExist) {
		handle, _, err = o.lookup(path, where)
	}
	return handle, goneIsStale(err)
}

// callIn is call for a procedure on a directory. The handles of go-nfs are
// paths, and it answers NOTDIR, ACCES or NOENT where others would say that the
// directory's handle is stale.
func (o *op) callIn(dir nfs3.Handle, procedure uint32, args xdr.Encodable, result xdr.Decodable) error {
	err := o.call(procedure, args, result)
	if err == nil || !o.session.goNFS {
		return err
	}
	if errors.Is(err, nfs3.ErrNotDir) || errors.Is(err, nfs3.ErrAccess) ||
		errors.Is(err, nfs3.ErrNoEnt) && procedure != nfs3.ProcLookup {
		if _, dirErr := o.getAttr(dir); isStale(dirErr) || isPassing(dirErr) {
			return dirErr
		}
	}
	return err
}

// goneIsStale is for calls that need nothing but a handle to exist. If one
// gets NOENT, then only a lookup on a newly verified server can tell whether
// the file has gone or the whole partition.
func goneIsStale(err error) error {
	if errors.Is(err, nfs3.ErrNoEnt) {
		return nfs3.ErrStale
	}
	return err
}

func (o *op) getAttr(handle nfs3.Handle) (nfs3.Attr, error) {
	var res nfs3.GetattrRes
	err := o.call(nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: handle}, &res)
	return res.Attr, goneIsStale(err)
}

// attrOr returns attr, or asks for it if the server left it out.
func (o *op) attrOr(attr nfs3.Optional[nfs3.Attr], handle nfs3.Handle) (nfs3.Attr, error) {
	if attr.Set {
		return attr.Value, nil
	}
	return o.getAttr(handle)
}

package namespace

import (
	"syscall"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/nfs3"
	"nfsquared/xref"
)

// file returns a regular file that the caller may use.
func (fs *FS) file(req *Request, ref xref.Ref, want Right) (*Record, error) {
	r, err := fs.object(req, ref)
	switch {
	case err != nil:
		return nil, err
	case r.Kind == xref.Directory:
		return nil, syscall.EISDIR
	case r.Kind != xref.File:
		return nil, syscall.EINVAL
	case want == Read && !mayRead(req.Identity, r), want == Write && !mayWrite(req.Identity, r):
		return nil, syscall.EACCES
	}
	return r, req.reachBytes(r)
}

// Read returns n bytes from off, or fewer at the end of the file.
func (fs *FS) Read(req *Request, ref xref.Ref, off uint64, n int) (data content.Data, err error) {
	r, err := fs.file(req, ref, Read)
	if err == nil {
		data, err = fs.content.Read(&req.Op, r, off, n, fs.placer.Site(req.Site))
	}
	if err == nil && !mayRead(req.Identity, data.File) { // the bytes may have been written after a chmod
		err = syscall.EACCES
	}
	if err = req.settled(err); err != nil {
		data.Owner.Release()
		return content.Data{}, err
	}
	if fs.placer.HeedsReads() {
		fs.noteRead(data.File)
	}
	return data, nil
}

// noteRead keeps a file's idle time right to a second, or for an old file to an hour. It never waits.
func (fs *FS) noteRead(r *Record) {
	now := catalog.Now()
	if time.Duration(now-max(r.Mtime, r.LastRead)) < min(time.Second+time.Duration(now-r.Mtime)/64, time.Hour) {
		return
	}
	_ = fs.catalogs.View(&catalog.Op{NoWait: true}, r.Ref, func(tx *catalog.Txn) error {
		old, err := tx.Record(r.Ref)
		if old != nil {
			r := old.Clone()
			r.LastRead = now
			tx.Put(old, r)
			tx.Unlogged()
		}
		return err
	})
}

// Write stores data at off, and returns the verifier under which it did.
func (fs *FS) Write(req *Request, ref xref.Ref, off uint64, data []byte, how nfs3.Stability) (w content.Written, verifier uint64, err error) {
	verifier = fs.content.Verifier()
	if req.UID != 0 { // nothing that root may do depends on the mode
		held, err := fs.writers.RLock(req.Ctx, ref)
		if err != nil {
			return w, verifier, err
		}
		defer held.Unlock()
	}
	r, err := fs.file(req, ref, Write)
	switch {
	case err != nil:
	case off > MaxFileSize-uint64(len(data)):
		err = syscall.EFBIG
	case len(data) == 0:
		w = content.Written{Effect: fs.certain(catalog.Effect{Before: r, After: r}), Stability: nfs3.FileSync}
	default:
		if req.UID != 0 && withoutPrivileges(req.Identity, r) != r.Mode {
			err = fs.dropPrivileges(req, ref)
		}
		if err == nil {
			w, err = fs.content.Write(&req.Op, ref, off, data, how)
		}
	}
	return w, verifier, req.settled(err)
}

// dropPrivileges is durable before the write that calls for it begins.
func (fs *FS) dropPrivileges(req *Request, ref xref.Ref) error {
	c, err := fs.home(req, ref)
	if err != nil {
		return err
	}
	// Lazily, for Update would keep a large write in memory for as long as the journal hangs.
	return req.settled(c.UpdateLazily(&req.Op, func(tx *catalog.Txn) error {
		old, err := tx.Record(ref)
		if old != nil {
			r := old.Clone()
			r.Mode, r.Ctime = withoutPrivileges(req.Identity, old), tx.Now()
			tx.Put(old, r)
		}
		return err
	}))
}

// Commit makes durable all the writes to a file that were made under the verifier that it returns.
func (fs *FS) Commit(req *Request, ref xref.Ref) (r *Record, verifier uint64, err error) {
	if r, err = fs.object(req, ref); err == nil && r.Writing != 0 {
		err = req.reachBytes(r)
	}
	if err == nil {
		r, err = fs.content.Commit(&req.Op, ref)
	}
	return fs.certain(catalog.Effect{After: r}).After, fs.content.Verifier(), req.settled(err)
}

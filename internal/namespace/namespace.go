// Package namespace is the pool as a POSIX file system. It decides what a caller
// may do and what it means; it knows no protocol. Refusals are syscall.Errno.
//
// Every operation follows one recipe: look, check, state the change as steps
// with what they expect, the modes and owners that were checked included, and
// execute them. If the steps find otherwise, it starts again. No lock is held between
// the look and the change, and no answer is given before all that it rests on is durable.
package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/keylock"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Record is an object's attributes.
type Record = catalog.Record

// Request is one operation of one caller.
type Request struct {
	catalog.Op
	access.Identity
	Client netip.Addr
	Site   string
	Gate   Gate // optional
	// OnFailure, if set, is given the error that an operation is about to return.
	OnFailure func(error)

	sightings [2]sighting
	sighted   int
	numbered  stored.Epoch // in which the new object's reference was given out
}

// sighting is an entry that an operation has looked at.
type sighting struct {
	dir    xref.Ref
	name   string
	entry  stored.Entry
	rights catalog.Rights // of dir
}

// FS is safe for concurrent use.
type FS struct {
	pool     *pool.Pool
	catalogs *catalog.Set
	content  *content.Store
	placer   *placer.Placer

	// parents guard which parent each directory has. Only pinPath takes them, before any other lock.
	parents keylock.Set[xref.Ref]
	// promising is held, in a team at the leader, to promise allocations more of the pool, after parents and before a file's lock.
	promising keylock.Set[struct{}]
	// writers is held shared from a write's permission check to its end, and alone to change
	// a file's mode, owner or group. Both run at the file's owner, and take it before the file's lock.
	writers keylock.Set[xref.Ref]
}

// New returns the file system of a pool.
func New(p *pool.Pool, catalogs *catalog.Set, store *content.Store, placer *placer.Placer) *FS {
	fs := &FS{pool: p, catalogs: catalogs, content: store, placer: placer}
	if p.Team() != nil {
		fs.serveTeam()
	}
	return fs
}

// errNothingToDo ends an attempt that succeeds without a change.
var errNothingToDo = errors.New("nothing to do")

// attempt runs try until it does not conflict with another change.
func (fs *FS) attempt(req *Request, try func() error) error {
	for {
		req.sighted = 0
		err := try()
		// A refusal may rest on several looks. It is true only if what was seen first still holds.
		if _, refused := errors.AsType[syscall.Errno](err); refused || errors.Is(err, errNothingToDo) {
			if stale := fs.recheck(req); stale != nil || errors.Is(err, errNothingToDo) {
				err = stale
			}
		}
		if !errors.Is(err, catalog.ErrConflict) {
			return req.settled(err)
		}
		if err := req.Ctx.Err(); err != nil {
			return err
		}
	}
}

// settled returns err once it is safe to tell the caller.
func (req *Request) settled(err error) error {
	if unsettled := req.Settle(); unsettled != nil {
		err = unsettled
	}
	if err != nil && req.OnFailure != nil {
		req.OnFailure(err)
	}
	return err
}

func (fs *FS) recheck(req *Request) error {
	for _, seen := range req.sightings[:req.sighted] {
		err := fs.view(req, seen.dir, func(tx *catalog.Txn) error {
			dir, err := tx.Record(seen.dir)
			if dir == nil {
				return cmp.Or(err, catalog.ErrConflict)
			}
			now, err := entryOf(tx, dir, seen.name)
			if err == nil && (now != seen.entry || dir.Rights() != seen.rights) {
				return catalog.ErrConflict
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// object returns the record of an object that a caller has a handle of.
func (fs *FS) object(req *Request, ref xref.Ref) (*Record, error) {
	r, err := fs.record(req, ref)
	if r == nil && err == nil {
		err = syscall.ESTALE
	}
	return r, err
}

// target returns the record that an entry refers to.
func (fs *FS) target(req *Request, e stored.Entry) (*Record, error) {
	r, err := fs.record(req, e.Ref)
	if r == nil && err == nil {
		err = fmt.Errorf("%w: the entry %q refers to object %d, which is missing; run `nfsq fsck`", syscall.EIO, e.Name, e.Ref)
	}
	return r, err
}

// look returns a directory that the caller may search, and its entry for a name, if it has one.
func (fs *FS) look(req *Request, ref xref.Ref, name string) (dir *Record, e stored.Entry, err error) {
	err = fs.view(req, ref, func(tx *catalog.Txn) error {
		dir, err = tx.Record(ref)
		switch {
		case err != nil:
			return err
		case dir == nil:
			return syscall.ESTALE
		case dir.Kind != xref.Directory:
			return syscall.ENOTDIR
		case !Permits(req.Identity, dir, Execute):
			return syscall.EACCES
		case len(name) > stored.MaxName:
			return syscall.ENAMETOOLONG
		case name == "" || strings.ContainsAny(name, "/\x00"):
			return syscall.EACCES // RFC 1813, 3.2
		}
		e, err = entryOf(tx, dir, name)
		return err
	})
	if err == nil {
		req.sightings[req.sighted] = sighting{ref, name, e, dir.Rights()}
		req.sighted++
	}
	return dir, e, err
}

func entryOf(tx *catalog.Txn, dir *Record, name string) (stored.Entry, error) {
	switch name {
	case ".":
		return stored.Entry{Name: name, Ref: dir.Ref, Kind: xref.Directory}, nil
	case "..":
		return stored.Entry{Name: name, Ref: dir.Parent, Kind: xref.Directory}, nil
	}
	return tx.Entry(dir.Ref, name)
}

func isDot(name string) bool { return name == "." || name == ".." }

// resent reports whether the request was already carried out, at an object's home, before a restart.
func (fs *FS) resent(req *Request, at xref.Ref) (made xref.Ref, done bool, err error) {
	if req.Request != 0 {
		err = fs.view(req, at, func(tx *catalog.Txn) error {
			made, done = tx.Resent()
			return nil
		})
	}
	// Told to try again, the client would make a new call of one that a former owner may have run.
	if fs.pool.Team() != nil && (errors.Is(err, pool.ErrDown) || err != nil && req.Ctx.Err() != nil) {
		err = catalog.ErrUnknownOutcome
	}
	return made, done, err
}

// certain drops what recovery may still change from an effect.
func (fs *FS) certain(e catalog.Effect) catalog.Effect {
	if e.After != nil && (fs.content.Uncertain(e.After) || e.After.Writing != 0 && fs.catalogs.IsFar(e.After.Ref)) {
		return catalog.Effect{}
	}
	return e
}

package namespace

import (
	"errors"
	"strings"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/placer"
	"nfsquared/xref"
)

// MaxTarget is the longest target of a symlink.
const MaxTarget = 4095

// IfExists says what Create does about a name that is taken.
type IfExists int

// The choices.
const (
	Refuse      IfExists = iota
	Reuse                // take the file that is there, and set its size if asked to
	ReuseIfSame          // take it if it was made with the same Verifier, and is still as it was made
)

// Spec describes a new object.
type Spec struct {
	Kind     xref.Kind
	Attrs    Attrs
	IfExists IfExists
	Verifier uint64
	Target   string
	Device   uint64

	allocation uint64 // the size of a directory that is one
}

// Created is the result of Create. Object is nil if it is not known, or gone again.
type Created struct {
	Ref    xref.Ref
	Object *Record
	Dir    catalog.Effect
}

// Create makes an object of any kind.
func (fs *FS) Create(req *Request, in xref.Ref, name string, spec Spec) (result Created, err error) {
	if made, done, err := fs.resent(req, in); done || err != nil {
		result.Ref = made
		if done {
			if r, err := fs.Stat(req, made); err == nil {
				result.Object = r
			}
		}
		return result, err
	}
	err = fs.attempt(req, func() error {
		dir, e, err := fs.look(req, in, name)
		if err != nil {
			return err
		}
		if result.Dir = (catalog.Effect{Before: dir, After: dir}); e.Ref != 0 {
			if spec.IfExists == Refuse || e.Kind != xref.File {
				return syscall.EEXIST
			}
			result.Ref = e.Ref
			result.Object, err = fs.reuse(req, e.Ref, spec)
			return err
		}
		made, err := fs.createIn(req, dir, name, spec)
		if err == nil {
			result = made
		}
		return err
	})
	return result, err
}

func (fs *FS) createIn(req *Request, dir *Record, name string, spec Spec) (made Created, err error) {
	r, err := fs.newRecord(req, dir, name, spec)
	if err == nil && spec.allocation == 0 {
		err = fs.mayAddName(req, dir)
	}
	if err != nil {
		return made, err
	}
	r.Holding = r.Need(r.Holding.In)
	creation := change{Made: r.Ref, Promised: spec.allocation, Steps: []catalog.Step{
		{Action: catalog.SetEntry, Dir: dir.Ref, Name: name, Ref: r.Ref, Kind: r.Kind, To: r.Holding, Checked: dir.Rights()},
		{Action: catalog.Create, Ref: r.Ref, Record: r, Numbered: req.numbered},
	}}
	effects, err := fs.taking(req, r.Holding.In, creation)
	if r.Holding.In != 0 && errors.Is(err, syscall.ENOSPC) { // the catalog's disk may be full of what the allocation has freed
		fs.content.FreeUp(req.Ctx)
		effects, err = fs.taking(req, r.Holding.In, creation)
	}
	return Created{r.Ref, r, effects.On(dir.Ref)}, err
}

func (fs *FS) reuse(req *Request, ref xref.Ref, spec Spec) (*Record, error) {
	r, err := fs.Stat(req, ref)
	if err != nil {
		return nil, err
	}
	_, truncated, err := fs.resent(req, ref) // the file's home need not be the directory's
	switch {
	case err != nil:
		return nil, err
	case spec.IfExists == ReuseIfSame && (!r.Exclusive || r.Verifier != spec.Verifier || r.Size != 0):
		return nil, syscall.EEXIST
	case !spec.Attrs.has(Size) || truncated:
		return r, nil
	}
	effect, err := fs.setAttr(req, ref, Attrs{Set: Size, Size: spec.Attrs.Size})
	return effect.After, err
}

func (fs *FS) newRecord(req *Request, dir *Record, name string, spec Spec) (*Record, error) {
	a := spec.Attrs
	switch {
	case !Permits(req.Identity, dir, Write):
		return nil, syscall.EACCES
	case (spec.Kind == xref.BlockDevice || spec.Kind == xref.CharDevice) && req.UID != 0:
		return nil, syscall.EPERM
	case len(spec.Target) > MaxTarget:
		return nil, syscall.ENAMETOOLONG
	case spec.Kind == xref.Symlink && (spec.Target == "" || strings.Contains(spec.Target, "\x00")):
		return nil, syscall.EINVAL
	case a.has(Size) && a.Size > MaxFileSize:
		return nil, syscall.EFBIG
	}
	r := catalog.NewRecord(0, spec.Kind, initialMode(spec))
	r.Parent, r.Name, r.UID, r.GID = dir.Ref, name, req.UID, req.GID
	r.Target, r.Size, r.Device = spec.Target, uint64(len(spec.Target)), spec.Device
	r.Holding = catalog.Holding{In: dir.Within(), Bytes: spec.allocation}
	r.Exclusive, r.Verifier = spec.IfExists == ReuseIfSame, spec.Verifier
	if dir.Mode&setgid != 0 {
		if r.GID = dir.GID; r.Kind == xref.Directory {
			r.Mode |= setgid
		}
	}
	// Some clients always send an owner and group. Those that the caller may not give are ignored.
	if a.has(UID) && req.UID == 0 {
		r.UID = a.UID
	}
	if a.has(GID) && mayUseGroup(req.Identity, a.GID) {
		r.GID = a.GID
	}
	if r.Kind != xref.Directory && r.Mode&groupExec != 0 && !mayUseGroup(req.Identity, r.GID) {
		r.Mode &^= setgid
	}
	if a.has(Size) && r.Kind == xref.File {
		r.Size = a.Size
	}
	a.setTimes(r, r.Ctime)
	return r, fs.place(req, r, dir.Shape)
}

func initialMode(spec Spec) uint32 {
	switch {
	case spec.Kind == xref.Symlink:
		return 0o777
	case spec.Attrs.has(Mode):
		return spec.Attrs.Mode & modeBits
	case spec.Kind == xref.Directory:
		return 0o700
	}
	return 0o600
}

// place gives a new record its home and reference, and a file its partition.
func (fs *FS) place(req *Request, r *Record, shape *layout.Shape) error {
	home, from := r.Parent.Home(), placer.Origin{Client: req.Client, Site: req.Site}
	switch r.Kind {
	case xref.Directory:
		// Within an allocation directories stay together, so that a charge seldom crosses catalogs.
		if r.Shape = shape; r.Holding.In == 0 {
			chosen := fs.placer.Directory(&req.Op, r, from)
			if c, err := fs.catalogs.Get(chosen); err != nil || !c.Full() { // a large table fills a catalog before its partition
				home = chosen
			}
		}
	case xref.File:
		if err := fs.lay(req, r, shape, from); err != nil {
			return err
		}
	}
	c, err := fs.catalog(req, home)
	if err == nil {
		err = c.View(&req.Op, func(tx *catalog.Txn) error { r.Ref = tx.NewRef(); req.numbered = tx.Epoch(); return nil })
	}
	return conflictIfGone(err) // if the home was written off meanwhile, the policy picks another
}

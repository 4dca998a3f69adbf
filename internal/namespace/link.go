package namespace

import (
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// MaxLinks is the most names that a file can have.
const MaxLinks = 1<<31 - 1

// Link gives an object one more name, and returns the effects on it and on the directory.
func (fs *FS) Link(req *Request, ref, in xref.Ref, name string) (object, dir catalog.Effect, err error) {
	if _, done, err := fs.resent(req, in); done || err != nil {
		return object, dir, err
	}
	err = fs.attempt(req, func() error {
		parent, e, err := fs.look(req, in, name)
		if err != nil {
			return err
		}
		r, err := fs.object(req, ref)
		switch {
		case err != nil:
			return err
		case e.Ref != 0:
			return syscall.EEXIST
		case !Permits(req.Identity, parent, Write):
			return syscall.EACCES
		case r.Kind == xref.Directory:
			return syscall.EISDIR
		case r.Nlink >= MaxLinks:
			return syscall.EMLINK
		case r.Holding.In != parent.Within():
			return syscall.EXDEV
		}
		if err := fs.mayAddName(req, parent); err != nil {
			return err
		}
		books := catalog.Holding{In: r.Holding.In}
		effects, err := fs.catalogs.Execute(&req.Op, 0,
			catalog.Step{Action: catalog.SetEntry, Dir: in, Name: name, Ref: ref, Kind: r.Kind, To: books, Checked: parent.Rights()},
			catalog.Step{Action: catalog.Link, Ref: ref, Dir: in, Name: name, From: books, To: books})
		if err == nil {
			object, dir = fs.certain(effects.On(ref)), effects.On(in)
		}
		return err
	})
	return object, dir, err
}

// Remove takes a name away: that of an empty directory if isDir is set, else that of anything but a directory.
func (fs *FS) Remove(req *Request, in xref.Ref, name string, isDir bool) (dir catalog.Effect, err error) {
	if _, done, err := fs.resent(req, in); done || err != nil {
		return dir, err
	}
	err = fs.attempt(req, func() error {
		parent, e, err := fs.look(req, in, name)
		switch {
		case err != nil:
			return err
		case e.Ref == 0:
			return syscall.ENOENT
		case isDir && name == ".":
			return syscall.EINVAL
		case isDir && name == "..":
			return syscall.ENOTEMPTY
		}
		r, err := fs.target(req, e)
		if err == nil {
			err = mayReplace(req, parent, r, isDir)
		}
		if err != nil {
			return err
		}
		req.Frees = r.IsLarge()
		effects, err := fs.catalogs.Execute(&req.Op, 0,
			catalog.Step{Action: catalog.SetEntry, Dir: in, Name: name, Old: e.Ref, Checked: parent.Rights()},
			catalog.Step{Action: catalog.Unlink, Ref: e.Ref, From: r.Frees(), Checked: r.Rights()})
		if err == nil {
			dir = effects.On(in)
		}
		return err
	})
	return dir, err
}

// mayReplace checks that victim can go from dir, on behalf of a directory or of something else.
func mayReplace(req *Request, dir, victim *Record, forDir bool) error {
	err := mayUnlink(req.Identity, dir, victim)
	switch isDir := victim.Kind == xref.Directory; {
	case err != nil:
		return err
	case forDir && !isDir:
		return syscall.ENOTDIR
	case isDir && !forDir:
		return syscall.EISDIR
	case victim.Entries > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

package namespace

import (
	"fmt"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/xref"
)

// Name is a place in the name space.
type Name struct {
	Dir  xref.Ref
	Name string
}

// Rename moves a name, replacing what is at the new one, and returns the effects on both directories.
func (fs *FS) Rename(req *Request, from, to Name) (fromDir, toDir catalog.Effect, err error) {
	if _, done, err := fs.resent(req, from.Dir); done || err != nil {
		return fromDir, toDir, err
	}
	err = fs.attempt(req, func() error {
		effects, err := fs.rename(req, from, to)
		if err == nil {
			fromDir, toDir = effects.On(from.Dir), effects.On(to.Dir)
		}
		return err
	})
	return fromDir, toDir, err
}

func (fs *FS) rename(req *Request, from, to Name) (catalog.Effects, error) {
	fromDir, source, err := fs.look(req, from.Dir, from.Name)
	if err != nil {
		return nil, err
	}
	toDir, old, err := fs.look(req, to.Dir, to.Name)
	switch {
	case err != nil:
		return nil, err
	case isDot(from.Name) || isDot(to.Name):
		return nil, syscall.EINVAL
	case source.Ref == 0:
		return nil, syscall.ENOENT
	case source.Ref == old.Ref:
		return nil, errNothingToDo // two names of one file both stay, as POSIX has it
	}
	isDir := source.Kind == xref.Directory
	reparents := isDir && from.Dir != to.Dir
	if reparents {
		if err := fs.reparenting.Acquire(req.Ctx, 1); err != nil {
			return nil, err
		}
		defer fs.reparenting.Release(1)
		if err := fs.checkOutside(req, source.Ref, to.Dir); err != nil {
			return nil, err
		}
	}
	moved, err := fs.target(req, source)
	if err == nil {
		err = mayUnlink(req.Identity, fromDir, moved)
	}
	if err != nil {
		return nil, err
	}
	// A directory's ".." changes with its parent, which takes write permission on it.
	if !Permits(req.Identity, toDir, Write) || reparents && !Permits(req.Identity, moved, Write) {
		return nil, syscall.EACCES
	}
	steps := append(make([]catalog.Step, 0, 4),
		catalog.Step{Action: catalog.SetEntry, Dir: from.Dir, Name: from.Name, Old: source.Ref},
		catalog.Step{Action: catalog.SetEntry, Dir: to.Dir, Name: to.Name, Old: old.Ref, Ref: source.Ref, Kind: source.Kind},
		catalog.Step{Action: catalog.Move, Ref: source.Ref, Dir: to.Dir, Name: to.Name})
	if old.Ref != 0 {
		victim, err := fs.target(req, old)
		if err == nil {
			err = mayReplace(req, toDir, victim, isDir)
		}
		if err != nil {
			return nil, err
		}
		steps = append(steps, catalog.Step{Action: catalog.Unlink, Ref: old.Ref})
	}
	effects, err := fs.catalogs.Execute(&req.Op, 0, steps...)
	if err == nil && isDir {
		fs.placer.PathsChanged()
	}
	return effects, err
}

// maxDepth ends the walk up a tree that damage has given a loop.
const maxDepth = 1 << 20

// checkOutside refuses to move a directory into itself.
func (fs *FS) checkOutside(req *Request, moved, into xref.Ref) error {
	for range maxDepth {
		if into == moved {
			return syscall.EINVAL
		}
		dir, err := fs.object(req, into)
		if err != nil || dir.Parent == into {
			return err
		}
		into = dir.Parent
	}
	return fmt.Errorf("%w: directory %d has no way to the root; run `nfsq fsck`", syscall.EIO, into)
}

package namespace

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/keylock"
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
		} else if fs.pool.Team() != nil { // a first run that was relayed may have ended only now
			if _, done, unknown := fs.resent(req, from.Dir); done || unknown != nil {
				return unknown
			}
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
	moved, err := fs.target(req, source)
	var path []xref.Ref
	if err == nil && reparents {
		var unpin func()
		path, unpin, err = fs.pinPath(req, source.Ref, from.Dir, to.Dir)
		defer unpin()
	}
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
		catalog.Step{Action: catalog.SetEntry, Dir: from.Dir, Name: from.Name, Old: source.Ref, Checked: fromDir.Rights()},
		catalog.Step{
			Action: catalog.SetEntry, Dir: to.Dir, Name: to.Name, Old: old.Ref, Ref: source.Ref, Kind: source.Kind,
			To: catalog.Holding{In: toDir.Within()}, Checked: toDir.Rights(),
		},
		catalog.Step{Action: catalog.Move, Ref: source.Ref, Dir: to.Dir, Name: to.Name, Checked: moved.Rights()})
	if old.Ref != 0 {
		victim, err := fs.target(req, old)
		if err == nil {
			err = mayReplace(req, toDir, victim, isDir)
		}
		if err != nil {
			return nil, err
		}
		steps = append(steps, catalog.Step{Action: catalog.Unlink, Ref: old.Ref, From: victim.Frees(), Checked: victim.Rights()})
	}
	if fs.pool.Team() != nil { // whose other gateways do not see pinPath's locks
		for i := 1; i < len(path); i++ {
			steps = append(steps, catalog.Step{Action: catalog.Pin, Ref: path[i-1], Dir: path[i]})
		}
	}
	effects, err := fs.carry(req, moved, toDir, steps)
	if err == nil && isDir {
		fs.placer.PathsChanged()
	}
	return effects, err
}

// pinPath makes sure that a directory can go from one parent into another
// without a loop, and keeps it so until unpin. It locks the directory's parent
// alone, and beside others those of the directories that it goes below. A rename
// that waits for a dead partition thus holds up only renames of these.
// It returns those directories, each before its parent, and then the last one's parent.
func (fs *FS) pinPath(req *Request, moved, from, into xref.Ref) (_ []xref.Ref, unpin func(), err error) {
	var held []keylock.Held[xref.Ref]
	unpin = func() {
		for _, lock := range held {
			lock.Unlock()
		}
	}
	path, top, err := fs.pathUp(req, moved, from, into)
	if err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.ESTALE) {
		return nil, unpin, err
	}
	// Everyone locks in order of reference.
	for _, ref := range slices.Compact(slices.Sorted(slices.Values(append(path, moved)))) {
		take := fs.parents.RLock
		if ref == moved {
			take = fs.parents.Lock
		}
		lock, err := take(req.Ctx, ref)
		if err != nil {
			return nil, unpin, err
		}
		held = append(held, lock)
	}
	// The first walk, refusal and all, counts only if nothing has moved since.
	pinned, pinnedTop, err := fs.pathUp(req, moved, from, into)
	if (err == nil || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.ESTALE)) && (pinnedTop != top || !slices.Equal(pinned, path)) {
		err = catalog.ErrConflict
	}
	return append(pinned, top), unpin, err
}

// maxDepth ends the walk up a tree that damage has given a loop.
const maxDepth = 1 << 20

// pathUp returns the directories from into upwards, as far as moved is not below them already,
// and where it stopped. It refuses to move a directory into itself.
func (fs *FS) pathUp(req *Request, moved, from, into xref.Ref) (path []xref.Ref, at xref.Ref, err error) {
	for at = into; at != from; {
		if at == moved {
			return path, at, syscall.EINVAL
		}
		if len(path) == maxDepth {
			return nil, at, fmt.Errorf("%w: directory %d has no way to the root; run `nfsq fsck`", syscall.EIO, into)
		}
		dir, err := fs.object(req, at)
		if err != nil || dir.Parent == at {
			return path, at, err
		}
		path, at = append(path, at), dir.Parent
	}
	return path, at, nil
}

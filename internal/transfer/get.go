package transfer

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Get copies a file or tree out of the pool as cp -r would: into localPath if
// that is a directory, else to that name. It keeps modes, mtimes and symlinks.
// It stops at the first error, and returns what it had copied by then.
func (s *Session) Get(poolPath, localPath string, progress Progress) (Summary, error) {
	source, err := s.resolve(poolPath, false)
	if err != nil {
		return Summary{}, at(poolPath, err)
	}
	if !source.isDir() && !source.isRegular() && !source.isSymlink() {
		return Summary{}, at(poolPath, errSpecial)
	}
	dir, name, err := localDestination(localPath, lastName(poolPath), source)
	if err != nil {
		return Summary{}, at(localPath, err)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return Summary{}, at(localPath, err)
	}
	defer func() { _ = root.Close() }()
	g := getter{copier{session: s, progress: progress}}
	if name == "" {
		err = g.contents(source, poolPath, root)
	} else {
		err = g.entry(source, poolPath, root, name)
	}
	return g.done, err
}

// localDestination returns the directory and the name that the copy gets. No
// name means that the source's contents go straight into the directory.
func localDestination(path, sourceName string, source node) (dir, name string, err error) {
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir():
		return path, sourceName, nil
	case err == nil && !info.Mode().IsRegular():
		return "", "", errOverDevice
	case err == nil && source.isRegular():
		path, err = filepath.EvalSymlinks(path) // the user named this link, so it is followed
	case errors.Is(err, fs.ErrNotExist) && lastName(path) != "" && (source.isDir() || !namesDirectory(path)):
		err = nil
	}
	return parentOf(path), lastName(path), err
}

// getter opens each directory as a root of its own and uses only single names
// in it, so that no symlink, old or just copied, can lead a write elsewhere.
type getter struct{ copier }

func localName(dir *os.Root, name string) string {
	return within(strings.TrimSuffix(dir.Name(), "/."), name)
}

// entry copies source to name in dir.
func (g *getter) entry(source node, poolPath string, dir *os.Root, name string) error {
	defer g.report()
	old, err := dir.Lstat(name)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
	case source.isDir():
		err = g.directory(source, poolPath, dir, name, old)
	case source.isRegular() || source.isSymlink():
		err = g.leaf(source, poolPath, dir, name, old)
	default:
		g.done.Skipped++
		return nil
	}
	return at(localName(dir, name), err)
}

func (g *getter) contents(source node, poolPath string, dir *os.Root) error {
	g.depth++
	defer func() { g.depth-- }()
	if g.depth > maxDepth {
		return at(poolPath, errTooDeep)
	}
	entries, err := g.session.readDir(source)
	if err != nil {
		return at(poolPath, err)
	}
	for _, e := range entries {
		if err := g.entry(e.node, within(poolPath, e.name), dir, e.name); err != nil {
			return err
		}
	}
	return nil
}

// directory copies a tree to name, where old, if not nil, is already.
func (g *getter) directory(source node, poolPath string, parent *os.Root, name string, old fs.FileInfo) error {
	// Another user's directory takes our files but keeps its mode and mtime.
	unlessForeign := func(err error) error {
		if old != nil && errors.Is(err, fs.ErrPermission) {
			return nil
		}
		return err
	}
	var err error
	switch {
	case old == nil:
		err = parent.Mkdir(name, privateDir)
	case !old.IsDir():
		err = errOverNonDir
	case old.Mode()&privateDir != privateDir:
		err = unlessForeign(parent.Chmod(name, old.Mode()|privateDir))
	}
	if err != nil {
		return err
	}
	dir, err := parent.OpenRoot(name)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	g.done.Directories++
	if err := g.contents(source, poolPath, dir); err != nil {
		return err
	}
	return unlessForeign(setLocalAttributes(parent, name, source))
}

// leaf copies a file or symlink to name, where old, if not nil, is already.
func (g *getter) leaf(source node, poolPath string, dir *os.Root, name string, old fs.FileInfo) error {
	switch {
	case old == nil || old.Mode().IsRegular() || old.Mode().Type() == fs.ModeSymlink:
	case old.IsDir():
		return errOverDir
	default:
		return errOverDevice
	}
	scratch, count := scratchName(), &g.done.Files
	var err error
	if source.isSymlink() {
		count, err = &g.done.Symlinks, g.symlink(source, poolPath, dir, scratch)
	} else {
		err = g.file(source, poolPath, dir, scratch, localName(dir, name), old != nil)
	}
	if err == nil {
		err = dir.Rename(scratch, name)
	}
	if err != nil {
		_ = dir.Remove(scratch) // if it came to exist
		return err
	}
	*count++
	return nil
}

// file copies a regular file to scratch. If it is to replace another it is
// synced, lest a power cut leave neither.
func (g *getter) file(source node, poolPath string, dir *os.Root, scratch, localPath string, replacing bool) error {
	f, err := dir.OpenFile(scratch, os.O_WRONLY|os.O_CREATE|os.O_EXCL, privateFile)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // on failure; success checks Close below
	var size int64
	err = g.session.readAll(source, func(data []byte) error {
		if !allZero(data) {
			if _, err := f.WriteAt(data, size); err != nil {
				return at(localPath, err)
			}
		}
		size += int64(len(data))
		g.done.Bytes += uint64(len(data))
		g.report()
		return nil
	})
	if err != nil {
		return at(poolPath, err)
	}
	if err := f.Truncate(size); err != nil {
		return err
	}
	if replacing {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	if err := f.Close(); err != nil {
		return err
	}
	return setLocalAttributes(dir, scratch, source)
}

func (g *getter) symlink(source node, poolPath string, dir *os.Root, name string) error {
	target, err := g.session.readlink(source)
	if err != nil {
		return at(poolPath, err)
	}
	if err := dir.Symlink(target, name); err != nil {
		return err
	}
	// os.Root cannot set the times of a link itself.
	d, err := dir.Open(".")
	if err != nil {
		return err
	}
	defer func() { _ = d.Close() }()
	mtime := unix.NsecToTimespec(source.attr.ModTime().UnixNano())
	return unix.UtimesNanoAt(int(d.Fd()), name, []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW)
}

func setLocalAttributes(dir *os.Root, name string, source node) error {
	if err := dir.Chtimes(name, time.Time{}, source.attr.ModTime()); err != nil {
		return err
	}
	return dir.Chmod(name, toFileMode(modeOfCopy(source.attr.FileMode, source.attr.UID, source.attr.GID, source.isDir())))
}

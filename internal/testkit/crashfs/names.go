package crashfs

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"
)

const maxName = 255

// slot is a place for a name.
type slot struct {
	dir  *inode
	name string
}

// occupant returns what has the name, or nil.
func (s slot) occupant() *inode { return s.dir.entries[s.name] }

// within reports whether the slot is somewhere under dir.
func (s slot) within(dir *inode) bool {
	return s.dir != nil && (s.dir == dir || s.dir.at.within(dir))
}

func components(name string) []string {
	return strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })
}

func (f *FS) walk(names []string) (*inode, error) {
	n := f.root
	for _, name := range names {
		if !n.mode.IsDir() {
			return nil, syscall.ENOTDIR
		}
		if n = n.entries[name]; n == nil {
			return nil, syscall.ENOENT
		}
	}
	return n, nil
}

func (f *FS) find(name string) (*inode, error) { return f.walk(components(name)) }

func (f *FS) findDir(names []string) (*inode, error) {
	n, err := f.walk(names)
	if err == nil && !n.mode.IsDir() {
		return nil, syscall.ENOTDIR
	}
	return n, err
}

func (f *FS) slot(name string) (slot, error) {
	names := components(name)
	if len(names) == 0 {
		return slot{}, syscall.EINVAL
	}
	last := names[len(names)-1]
	if len(last) > maxName {
		return slot{}, syscall.ENAMETOOLONG
	}
	dir, err := f.findDir(names[:len(names)-1])
	return slot{dir, last}, err
}

// apply carries out a name change and notes that it is not durable.
func (f *FS) apply(c nameChange) {
	now := f.now()
	if c.to.dir != nil {
		if c.replaced = c.to.occupant(); c.replaced != nil {
			f.unlink(c.to, now)
		}
		c.to.dir.entries[c.to.name] = c.node
		c.to.dir.modified(now)
		c.node.nlink++
		c.node.at, c.node.ctime = c.to, now
		if c.node.mode.IsDir() {
			c.to.dir.subdirs++
		}
	}
	if c.from.dir != nil {
		f.unlink(c.from, now)
	}
	f.pending = append(f.pending, c)
}

func (f *FS) unlink(s slot, now time.Time) {
	n := s.occupant()
	delete(s.dir.entries, s.name)
	s.dir.modified(now)
	n.ctime = now
	if n.mode.IsDir() {
		s.dir.subdirs--
	}
	if n.nlink--; n.nlink == 0 {
		f.used -= n.allocated()
	}
}

// add gives n a name that must be free.
func (f *FS) add(name string, n *inode) error {
	to, err := f.slot(name)
	if err != nil {
		return err
	}
	if to.occupant() != nil {
		return syscall.EEXIST
	}
	if f.maxFiles > 0 && f.root.names() >= f.maxFiles {
		return syscall.ENOSPC
	}
	f.apply(nameChange{node: n, to: to})
	return nil
}

// MkdirAll makes a directory and its missing parents.
func (f *FS) MkdirAll(name string, perm fs.FileMode) error {
	return f.change("mkdir", name, func() error {
		names := components(name)
		for i := range names {
			if _, err := f.findDir(names[:i+1]); err == nil {
				continue
			}
			if err := f.add(path.Join(names[:i+1]...), f.newInode(fs.ModeDir|perm.Perm())); err != nil {
				return err
			}
		}
		return nil
	})
}

// Symlink makes a symbolic link.
func (f *FS) Symlink(target, link string) error {
	return f.change("symlink", link, func() error {
		n := f.newInode(fs.ModeSymlink | 0o777)
		n.target = target
		return f.add(link, n)
	})
}

// Link makes a hard link.
func (f *FS) Link(oldname, newname string) error {
	return f.change("link", newname, func() error {
		n, err := f.find(oldname)
		if err != nil {
			return err
		}
		if n.mode.IsDir() {
			return syscall.EPERM
		}
		return f.add(newname, n)
	})
}

// Remove removes a file or an empty directory.
func (f *FS) Remove(name string) error {
	return f.change("remove", name, func() error {
		from, err := f.slot(name)
		if err != nil {
			return err
		}
		n := from.occupant()
		switch {
		case n == nil:
			return syscall.ENOENT
		case len(n.entries) > 0:
			return syscall.ENOTEMPTY
		}
		f.apply(nameChange{node: n, from: from})
		return nil
	})
}

// Rename is rename(2).
func (f *FS) Rename(oldname, newname string) error {
	return f.change("rename", oldname, func() error {
		from, err := f.slot(oldname)
		if err != nil {
			return err
		}
		to, err := f.slot(newname)
		if err != nil {
			return err
		}
		n, old := from.occupant(), to.occupant()
		switch {
		case n == nil:
			return syscall.ENOENT
		case n == old:
			return nil
		case to.within(n):
			return syscall.EINVAL
		case old == nil:
		case n.mode.IsDir() && !old.mode.IsDir():
			return syscall.ENOTDIR
		case !n.mode.IsDir() && old.mode.IsDir():
			return syscall.EISDIR
		case len(old.entries) > 0:
			return syscall.ENOTEMPTY
		}
		f.apply(nameChange{node: n, from: from, to: to})
		return nil
	})
}

// Lstat describes name. Sys returns a *billynfs.Inode.
func (f *FS) Lstat(name string) (info fs.FileInfo, err error) {
	err = f.locked("lstat", name, func() error {
		n, err := f.find(name)
		if err == nil {
			info = f.describe(name, n)
		}
		return err
	})
	return info, err
}

// Stat is Lstat.
func (f *FS) Stat(name string) (fs.FileInfo, error) { return f.Lstat(name) }

// ReadDir describes a directory's entries in order of name.
func (f *FS) ReadDir(name string) (infos []fs.FileInfo, err error) {
	err = f.locked("readdir", name, func() error {
		dir, err := f.findDir(components(name))
		if err != nil {
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(dir.entries)) {
			infos = append(infos, f.describe(name, dir.entries[name]))
		}
		return nil
	})
	return infos, err
}

// Readlink returns a symbolic link's target.
func (f *FS) Readlink(link string) (target string, err error) {
	err = f.locked("readlink", link, func() error {
		n, err := f.find(link)
		if err != nil {
			return err
		}
		if n.mode&fs.ModeSymlink == 0 {
			return syscall.EINVAL
		}
		target = n.target
		return nil
	})
	return target, err
}

func (f *FS) setAttributes(op, name string, set func(*attributes)) error {
	return f.change(op, name, func() error {
		n, err := f.find(name)
		if err != nil {
			return err
		}
		set(&n.attributes)
		n.ctime = f.now()
		if n.mode&fs.ModeSymlink != 0 { // It cannot be opened for a sync.
			n.durableAttributes = n.attributes
		}
		return nil
	})
}

// Chmod sets the mode.
func (f *FS) Chmod(name string, mode fs.FileMode) error {
	return f.setAttributes("chmod", name, func(a *attributes) { a.mode = a.mode.Type() | mode&^fs.ModeType })
}

// Lchown sets the owner; -1 leaves an id alone.
func (f *FS) Lchown(name string, uid, gid int) error {
	return f.setAttributes("chown", name, func(a *attributes) {
		if uid != -1 {
			a.uid = uint32(uid)
		}
		if gid != -1 {
			a.gid = uint32(gid)
		}
	})
}

// Chown is Lchown.
func (f *FS) Chown(name string, uid, gid int) error { return f.Lchown(name, uid, gid) }

// Chtimes sets the times.
func (f *FS) Chtimes(name string, atime, mtime time.Time) error {
	return f.setAttributes("chtimes", name, func(a *attributes) { a.atime, a.mtime = atime, mtime })
}

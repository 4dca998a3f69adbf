// Package diskfs is a billy store over a directory, with everything that
// package billynfs can use: syncs, hard links, usage and inode identity.
//
// No name leads outside the directory, since an os.Root resolves them all.
// Only Stat and Chown follow a symbolic link in a name's last component. Only
// regular files can be opened, so nothing blocks on a FIFO. Unlike billy's
// osfs, it makes no missing parent directories unasked.
package diskfs

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/util"
	"golang.org/x/sys/unix"

	"nfsquared/internal/billynfs"
)

// FS is a directory on disk. It is safe for concurrent use.
type FS struct {
	root *os.Root
	top  *os.File // the same directory, for system calls that os.Root lacks
}

var _ interface {
	billy.Filesystem
	billy.Change
	billynfs.Linker
	billynfs.DirOpener
	billynfs.UsageReporter
} = (*FS)(nil)

// Open returns the store in dir, which must exist.
func Open(dir string) (*FS, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	top, err := root.Open(".")
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return &FS{root: root, top: top}, nil
}

// Close releases the directory. Open files stay usable.
func (d *FS) Close() error { return errors.Join(d.top.Close(), d.root.Close()) }

// Root returns the directory as given to Open.
func (d *FS) Root() string { return d.root.Name() }

// Join joins path elements.
func (d *FS) Join(elem ...string) string { return path.Join(elem...) }

// Chroot is not supported: Open the subdirectory instead.
func (d *FS) Chroot(string) (billy.Filesystem, error) { return nil, billy.ErrNotSupported }

func (d *FS) openDir(name string) (*os.File, error) {
	// O_NONBLOCK spares package os four fcntl calls.
	return d.root.OpenFile(name, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NONBLOCK, 0)
}

// inParent calls do with the directory that holds name, and name's last component.
func (d *FS) inParent(op, name string, do func(dirfd int, base string) error) error {
	dir, base := path.Split(path.Clean(name))
	if base == ".." {
		return &fs.PathError{Op: op, Path: name, Err: billy.ErrCrossedBoundary}
	}
	parent := d.top
	if dir != "" {
		var err error
		if parent, err = d.openDir(path.Clean(dir)); err != nil {
			return err
		}
		defer func() { _ = parent.Close() }()
	}
	if err := withFD(parent, func(fd int) error { return do(fd, base) }); err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

// withFD calls do with f's descriptor, again if a signal interrupts it.
func withFD(f *os.File, do func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) {
		for err = do(int(fd)); errors.Is(err, unix.EINTR); {
			err = do(int(fd))
		}
	}); closed != nil {
		return closed
	}
	return err
}

// Create makes or empties a file, and opens it for reading and writing.
func (d *FS) Create(name string) (billy.File, error) {
	return d.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// Open opens a regular file for reading.
func (d *FS) Open(name string) (billy.File, error) { return d.OpenFile(name, os.O_RDONLY, 0) }

// TempFile creates a file with a new name in dir.
func (d *FS) TempFile(dir, prefix string) (billy.File, error) {
	return util.TempFile(d, path.Clean(dir), prefix)
}

// OpenFile opens a regular file.
func (d *FS) OpenFile(name string, flag int, perm fs.FileMode) (billy.File, error) {
	var opened billy.File
	err := d.inParent("open", name, func(dirfd int, base string) error {
		const careful = unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
		fd, err := unix.Openat(dirfd, base, flag|careful, uint32(perm.Perm()))
		if err != nil {
			return err
		}
		var st unix.Stat_t
		if err = unix.Fstat(fd, &st); err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
			err = unix.EINVAL
		}
		var gen uint32
		if err == nil {
			gen, err = generation(fd, "", &st)
		}
		if err != nil {
			_ = unix.Close(fd)
			return err
		}
		opened = &file{File: os.NewFile(uintptr(fd), name), generation: gen}
		return nil
	})
	return opened, err
}

// OpenDir opens a directory for syncing.
func (d *FS) OpenDir(name string) (billynfs.Dir, error) {
	dir, err := d.openDir(name)
	if err != nil {
		return nil, err
	}
	return dir, nil
}

// Stat describes what name leads to, without its identity.
func (d *FS) Stat(name string) (fs.FileInfo, error) { return d.root.Stat(name) }

// Lstat describes name itself. Sys returns a *billynfs.Inode.
func (d *FS) Lstat(name string) (info fs.FileInfo, err error) {
	err = d.inParent("lstat", name, func(dirfd int, base string) (err error) {
		info, err = lstatAt(dirfd, base)
		return err
	})
	return info, err
}

// ReadDir describes a directory's entries as Lstat does, in order of name.
func (d *FS) ReadDir(name string) ([]fs.FileInfo, error) {
	dir, err := d.openDir(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	names, err := dir.Readdirnames(0)
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	infos := make([]fs.FileInfo, 0, len(names))
	for _, base := range names {
		err := withFD(dir, func(fd int) error {
			info, err := lstatAt(fd, base)
			if err == nil {
				infos = append(infos, info)
			}
			return err
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, &fs.PathError{Op: "lstat", Path: path.Join(name, base), Err: err}
		}
	}
	return infos, nil
}

// Rename is rename(2): unlike os.Rename, it replaces an empty directory.
func (d *FS) Rename(from, to string) error {
	return d.inParent("rename", from, func(fromDir int, fromBase string) error {
		return d.inParent("to", to, func(toDir int, toBase string) error {
			return unix.Renameat(fromDir, fromBase, toDir, toBase)
		})
	})
}

// Remove removes a file or an empty directory.
func (d *FS) Remove(name string) error { return d.root.Remove(name) }

// MkdirAll makes a directory and its missing parents.
func (d *FS) MkdirAll(name string, perm fs.FileMode) error { return d.root.MkdirAll(name, perm.Perm()) }

// Symlink makes a symbolic link. Its target may be any text.
func (d *FS) Symlink(target, link string) error { return d.root.Symlink(target, link) }

// Readlink returns a symbolic link's target.
func (d *FS) Readlink(link string) (string, error) { return d.root.Readlink(link) }

// Link makes a hard link.
func (d *FS) Link(oldname, newname string) error { return d.root.Link(oldname, newname) }

// Chmod sets the mode of anything but a symbolic link.
func (d *FS) Chmod(name string, mode fs.FileMode) error {
	info, err := d.root.Lstat(name)
	if err != nil {
		return err
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		return &fs.PathError{Op: "chmod", Path: name, Err: unix.ELOOP}
	}
	return d.root.Chmod(name, mode)
}

// Chown sets the owner of what name leads to; -1 leaves an id alone.
func (d *FS) Chown(name string, uid, gid int) error { return d.root.Chown(name, uid, gid) }

// Lchown sets the owner of name itself; -1 leaves an id alone.
func (d *FS) Lchown(name string, uid, gid int) error { return d.root.Lchown(name, uid, gid) }

// Chtimes sets the times of name itself.
func (d *FS) Chtimes(name string, atime, mtime time.Time) error {
	times := []unix.Timespec{unix.NsecToTimespec(atime.UnixNano()), unix.NsecToTimespec(mtime.UnixNano())}
	return d.inParent("chtimes", name, func(dirfd int, base string) error {
		return unix.UtimesNanoAt(dirfd, base, times, unix.AT_SYMLINK_NOFOLLOW)
	})
}

// Usage describes the file system that holds the directory.
func (d *FS) Usage() (billynfs.Usage, error) {
	var st unix.Statfs_t
	var top unix.Stat_t
	err := withFD(d.top, func(fd int) error { return errors.Join(unix.Fstatfs(fd, &st), unix.Fstat(fd, &top)) })
	if err != nil {
		return billynfs.Usage{}, &fs.PathError{Op: "statfs", Path: d.Root(), Err: err}
	}
	// In the order that other servers use, so that a gateway sees when they export the same disk.
	id := uint64(uint32(st.Fsid.Val[1]))<<32 | uint64(uint32(st.Fsid.Val[0]))
	if id == 0 { // FUSE and NFS leave it out.
		id = wide(top.Dev)
	}
	block := blockSize(&st)
	return billynfs.Usage{
		FSID:       id,
		TotalBytes: st.Blocks * block, FreeBytes: st.Bfree * block, AvailBytes: st.Bavail * block,
		TotalFiles: st.Files, FreeFiles: st.Ffree,
	}, nil
}

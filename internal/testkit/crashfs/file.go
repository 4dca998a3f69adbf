package crashfs

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path"
	"syscall"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/billynfs"
)

// file is an open regular file or directory.
type file struct {
	fs     *FS
	node   *inode
	name   string
	flag   int
	offset int64
	closed bool
}

var _ interface {
	io.WriterAt
	billynfs.Syncer
	billynfs.Statter
} = (*file)(nil)

// Create makes or empties a file, and opens it for reading and writing.
func (f *FS) Create(name string) (billy.File, error) {
	return f.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// Open opens a regular file for reading.
func (f *FS) Open(name string) (billy.File, error) { return f.OpenFile(name, os.O_RDONLY, 0) }

// TempFile creates a file with a new name in dir.
func (f *FS) TempFile(dir, prefix string) (billy.File, error) {
	return util.TempFile(f, path.Clean(dir), prefix)
}

// OpenFile opens a regular file, which is also an io.WriterAt and a billynfs.Syncer.
func (f *FS) OpenFile(name string, flag int, perm fs.FileMode) (opened billy.File, err error) {
	run := f.change
	if flag == os.O_RDONLY {
		run = f.locked
	}
	err = run("open", name, func() error {
		n, err := f.find(name)
		switch {
		case errors.Is(err, syscall.ENOENT) && flag&os.O_CREATE != 0:
			n = f.newInode(perm.Perm())
			err = f.add(name, n)
		case err != nil:
		case flag&os.O_EXCL != 0:
			err = syscall.EEXIST
		case n.mode.IsDir():
			err = syscall.EISDIR
		case !n.mode.IsRegular():
			err = syscall.ELOOP
		case flag&os.O_TRUNC != 0:
			f.truncate(n, 0)
		}
		if err == nil {
			opened = &file{fs: f, node: n, name: name, flag: flag}
		}
		return err
	})
	return opened, err
}

// OpenDir opens a directory for syncing.
func (f *FS) OpenDir(name string) (opened billynfs.Dir, err error) {
	err = f.locked("open", name, func() error {
		n, err := f.findDir(components(name))
		if err == nil {
			opened = &file{fs: f, node: n, name: name}
		}
		return err
	})
	return opened, err
}

func (f *FS) truncate(n *inode, size int64) {
	before := n.allocated()
	n.resize(size)
	n.modified(f.now())
	if n.nlink > 0 {
		f.used += n.allocated() - before
	}
}

func (h *file) locked(op string, do func() error) error {
	return h.fs.locked(op, h.name, func() error {
		if h.closed {
			return fs.ErrClosed
		}
		return do()
	})
}

func (h *file) change(op string, do func() error) error {
	return h.locked(op, func() error {
		switch {
		case h.flag&(os.O_WRONLY|os.O_RDWR) == 0:
			return syscall.EBADF
		case h.fs.readOnly:
			return syscall.EROFS
		}
		return do()
	})
}

func (h *file) Name() string  { return h.name }
func (h *file) Lock() error   { return billy.ErrNotSupported }
func (h *file) Unlock() error { return billy.ErrNotSupported }

func (h *file) Close() error {
	return h.locked("close", func() error {
		h.closed = true
		return nil
	})
}

func (h *file) Stat() (info fs.FileInfo, err error) {
	err = h.locked("stat", func() error {
		info = h.fs.describe(h.name, h.node)
		return nil
	})
	return info, err
}

func (h *file) Sync() error     { return h.sync(true) }
func (h *file) Datasync() error { return h.sync(false) }

func (h *file) sync(withAttributes bool) error {
	if watch := h.fs.beforeSync.Load(); watch != nil {
		(*watch)()
	}
	return h.locked("sync", func() error { return h.fs.sync(h.node, withAttributes) })
}

func (h *file) Truncate(size int64) error {
	return h.change("truncate", func() error {
		if size < 0 {
			return syscall.EINVAL
		}
		h.fs.truncate(h.node, size)
		return nil
	})
}

func (h *file) Seek(offset int64, whence int) (int64, error) {
	err := h.locked("seek", func() error {
		switch whence {
		case io.SeekCurrent:
			offset += h.offset
		case io.SeekEnd:
			offset += h.node.size
		}
		if offset < 0 {
			return syscall.EINVAL
		}
		h.offset = offset
		return nil
	})
	return offset, err
}

func (h *file) Read(p []byte) (int, error) {
	n, err := h.read(p, &h.offset)
	if n > 0 {
		err = nil
	}
	return n, err
}

func (h *file) ReadAt(p []byte, offset int64) (int, error) { return h.read(p, &offset) }
func (h *file) Write(p []byte) (int, error)                { return h.write(p, &h.offset) }

func (h *file) WriteAt(p []byte, offset int64) (int, error) { return h.write(p, &offset) }

// read fills p from *offset, which it advances under the lock.
func (h *file) read(p []byte, offset *int64) (done int, err error) {
	err = h.locked("read", func() error {
		if *offset < 0 {
			return syscall.EINVAL
		}
		for done < len(p) && *offset < h.node.size {
			content := h.node.page(*offset / pageSize)
			rest := content[*offset%pageSize:]
			n := copy(p[done:], rest[:min(int64(len(rest)), h.node.size-*offset)])
			done += n
			*offset += int64(n)
		}
		return nil
	})
	if err == nil && done < len(p) {
		err = io.EOF
	}
	return done, err
}

// write stores p at *offset, which it advances under the lock.
func (h *file) write(p []byte, offset *int64) (done int, err error) {
	err = h.change("write", func() error {
		f, node := h.fs, h.node
		if h.flag&os.O_APPEND != 0 {
			*offset = node.size
		}
		if *offset < 0 || *offset > math.MaxInt64-int64(len(p)) {
			return syscall.EINVAL
		}
		now := f.now()
		for done < len(p) {
			index := *offset / pageSize
			if node.pages[index] == nil && node.nlink > 0 {
				if f.used+pageSize > f.capacity {
					return syscall.ENOSPC
				}
				f.used += pageSize
			}
			content := node.page(index)
			n := copy(content[*offset%pageSize:], p[done:])
			node.setPage(index, &content)
			done += n
			*offset += int64(n)
			node.size = max(node.size, *offset)
			node.modified(now)
		}
		return nil
	})
	return done, err
}

package share

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// host is the view.Source of all that lies below one directory. A Ref is a path from there, "" or "/a/b".
//
// It goes down one name at a time and follows no symlink at all, whatever is renamed meanwhile. os.Root would
// follow those that stay inside, and so could be led into what a spec has pruned.
type host struct {
	top *os.File
	dir string // the path of top, without symlinks

	secretPath string      // of a file that is never read, or ""
	secret     fs.FileInfo // what was there at the start, or nil
}

// isSecret looks again, since a token is renewed by putting another file in its place.
func (h *host) isSecret(info fs.FileInfo) bool {
	if h.secretPath == "" {
		return false
	}
	now, _ := os.Stat(h.secretPath) // nil is the same as no file
	return os.SameFile(info, h.secret) || os.SameFile(info, now)
}

// pseudoFS stands for every file system with no blocks, such as /proc. Their inode numbers do not last.
const pseudoFS = math.MaxUint64

func (h *host) Key() string { return "local:" + h.dir }

func (h *host) Root(context.Context) (view.Object, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(h.top.Fd()), &st)
	return view.Object{Attr: attrOf(&st)}, err
}

func (h *host) Lookup(_ context.Context, dir view.Object, name string) (o view.Object, err error) {
	err = h.in(dir.Ref, func(fd int) error {
		o, err = entryOf(fd, dir.Ref, name, isPseudo(fd))
		return err
	})
	return o, err
}

func (h *host) List(ctx context.Context, dir view.Object) (children []view.Child, err error) {
	f, err := h.open(dir.Ref+"/.", unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	fd := int(f.Fd())
	for pseudo := isPseudo(fd); ctx.Err() == nil; {
		names, err := f.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return children, nil
		} else if err != nil {
			return nil, err
		}
		for _, name := range names {
			if o, err := entryOf(fd, dir.Ref, name, pseudo); err == nil {
				children = append(children, view.Child{Name: name, Object: o})
			} else if !errors.Is(err, fs.ErrNotExist) { // such as another user's FUSE mount; Lookup says why
				children = append(children, view.Child{Name: name, Object: view.Object{Ref: dir.Ref + "/" + name}})
			}
		}
		if len(children) > view.MaxListing {
			return nil, view.ErrTooMany
		}
	}
	return nil, ctx.Err()
}

// in runs do with a descriptor of a directory.
func (h *host) in(dir string, do func(fd int) error) error {
	fd, err := unix.Openat(int(h.top.Fd()), ".", searchOnly|unix.O_CLOEXEC, 0)
	for name := range strings.SplitSeq(dir, "/") {
		if err == nil && name != "" {
			above := fd
			fd, err = unix.Openat(above, name, searchOnly|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
			_ = unix.Close(above)
		}
	}
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) { // it is no directory any more
		return unix.ENOENT
	} else if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	return do(fd)
}

// open does not wait, even if a FIFO or a device has just taken the name.
func (h *host) open(ref string, flags int) (f *os.File, err error) {
	dir, name := path.Split(ref)
	err = h.in(dir, func(dir int) error {
		fd, err := unix.Openat(dir, name, flags|unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		if err == nil {
			f = os.NewFile(uintptr(fd), ref)
		}
		return err
	})
	return f, err
}

// openFile opens the very file that o describes, which is a regular one.
func (h *host) openFile(o view.Object) (*os.File, error) {
	f, err := h.open(o.Ref, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENXIO) {
		return nil, nfs3.ErrStale
	} else if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	info, err := f.Stat()
	if err == nil {
		err = unix.Fstat(int(f.Fd()), &st)
	}
	switch {
	case err != nil:
	case !info.Mode().IsRegular(), o.Attr.FSID != pseudoFS && st.Ino != o.Attr.FileID:
		err = nfs3.ErrStale
	case h.isSecret(info):
		err = nfs3.ErrAccess
	default:
		return f, nil
	}
	_ = f.Close()
	return nil, err
}

func (h *host) readlink(o view.Object) (target string, err error) {
	dir, name := path.Split(o.Ref)
	err = h.in(dir, func(fd int) error {
		buf := make([]byte, maxPath)
		n, err := unix.Readlinkat(fd, name, buf)
		target = string(buf[:max(n, 0)])
		return err
	})
	return target, err
}

func isPseudo(dir int) bool {
	var st unix.Statfs_t
	return unix.Fstatfs(dir, &st) == nil && st.Blocks == 0
}

func entryOf(fd int, dir, name string, pseudo bool) (view.Object, error) {
	var st unix.Stat_t
	err := unix.Fstatat(fd, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	o := view.Object{Ref: dir + "/" + name, Attr: attrOf(&st)}
	if pseudo {
		o.Attr.FSID, o.Attr.FileID = pseudoFS, xxhash.Sum64String(o.Ref)
	}
	return o, err
}

var fileTypes = map[uint64]nfs3.FileType{
	unix.S_IFREG: nfs3.TypeReg, unix.S_IFDIR: nfs3.TypeDir, unix.S_IFLNK: nfs3.TypeLnk, unix.S_IFIFO: nfs3.TypeFifo,
	unix.S_IFSOCK: nfs3.TypeSock, unix.S_IFBLK: nfs3.TypeBlk, unix.S_IFCHR: nfs3.TypeChr,
}

func attrOf(st *unix.Stat_t) nfs3.Attr {
	return nfs3.Attr{
		Type: fileTypes[wide(st.Mode)&unix.S_IFMT], Mode: uint32(wide(st.Mode) & 0o7777), Nlink: uint32(wide(st.Nlink)),
		UID: st.Uid, GID: st.Gid, Size: wide(st.Size), Used: wide(st.Blocks) * 512, FSID: wide(st.Dev), FileID: st.Ino,
		Rdev:  nfs3.Device{Major: unix.Major(wide(st.Rdev)), Minor: unix.Minor(wide(st.Rdev))},
		Mtime: nfs3.TimeOf(time.Unix(st.Mtim.Unix())), Ctime: nfs3.TimeOf(time.Unix(st.Ctim.Unix())),
	}
}

// wide converts a field whose type depends on the platform.
func wide[T int32 | int64 | uint16 | uint32 | uint64](v T) uint64 { return uint64(v) }

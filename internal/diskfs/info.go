package diskfs

import (
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"nfsquared/internal/billynfs"
)

// info is an fs.FileInfo that carries the file's identity.
type info struct {
	name  string
	size  int64
	mode  fs.FileMode
	mtime time.Time
	inode billynfs.Inode
}

func (i *info) Name() string       { return i.name }
func (i *info) Size() int64        { return i.size }
func (i *info) Mode() fs.FileMode  { return i.mode }
func (i *info) ModTime() time.Time { return i.mtime }
func (i *info) IsDir() bool        { return i.mode.IsDir() }
func (i *info) Sys() any           { return &i.inode }

func lstatAt(dirfd int, name string) (fs.FileInfo, error) {
	var st unix.Stat_t
	if err := unix.Fstatat(dirfd, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return nil, err
	}
	gen, err := generation(dirfd, name, &st)
	if err != nil {
		return nil, err
	}
	return newInfo(name, &st, gen), nil
}

func newInfo(name string, st *unix.Stat_t, generation uint32) *info {
	return &info{
		name: name, size: st.Size, mode: fileMode(wide(st.Mode)), mtime: time.Unix(st.Mtim.Unix()),
		inode: billynfs.Inode{
			Identity: billynfs.Identity{Number: st.Ino, Generation: generation},
			Nlink:    uint32(wide(st.Nlink)), UID: st.Uid, GID: st.Gid,
			Major: unix.Major(wide(st.Rdev)), Minor: unix.Minor(wide(st.Rdev)),
			Used:  wide(st.Blocks) * 512,
			Atime: time.Unix(st.Atim.Unix()), Ctime: time.Unix(st.Ctim.Unix()),
		},
	}
}

// wide converts a field whose type depends on the platform.
func wide[T int32 | int64 | uint16 | uint32 | uint64](v T) uint64 { return uint64(v) }

func fileMode(raw uint64) fs.FileMode {
	mode := fs.FileMode(raw & 0o777)
	switch raw & unix.S_IFMT {
	case unix.S_IFDIR:
		mode |= fs.ModeDir
	case unix.S_IFLNK:
		mode |= fs.ModeSymlink
	case unix.S_IFIFO:
		mode |= fs.ModeNamedPipe
	case unix.S_IFSOCK:
		mode |= fs.ModeSocket
	case unix.S_IFBLK:
		mode |= fs.ModeDevice
	case unix.S_IFCHR:
		mode |= fs.ModeDevice | fs.ModeCharDevice
	}
	if raw&unix.S_ISUID != 0 {
		mode |= fs.ModeSetuid
	}
	if raw&unix.S_ISGID != 0 {
		mode |= fs.ModeSetgid
	}
	if raw&unix.S_ISVTX != 0 {
		mode |= fs.ModeSticky
	}
	return mode
}

package diskfs

import (
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"nfsquared/internal/billynfs"
)

// file is an open regular file.
type file struct {
	*os.File
	generation uint32
}

var _ interface {
	billynfs.Syncer
	billynfs.Statter
	billynfs.OSFiler
} = (*file)(nil)

func (f *file) OSFile() *os.File { return f.File }
func (f *file) Datasync() error  { return datasync(f.File) }
func (f *file) Lock() error      { return f.flock(unix.LOCK_EX) }
func (f *file) Unlock() error    { return f.flock(unix.LOCK_UN) }

func (f *file) flock(how int) error {
	return withFD(f.File, func(fd int) error { return unix.Flock(fd, how) })
}

func (f *file) Stat() (fs.FileInfo, error) {
	var st unix.Stat_t
	if err := withFD(f.File, func(fd int) error { return unix.Fstat(fd, &st) }); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	return newInfo(path.Base(f.Name()), &st, f.generation), nil
}

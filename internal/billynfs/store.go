package billynfs

import (
	"io/fs"
	"os"
	"time"
)

// This file lists what a store may offer beyond billy.Filesystem. The server
// also uses billy.Change for SETATTR, and io.WriterAt on files.

// Identity tells one file from every other that the store has ever held.
type Identity struct {
	Number     uint64 // the inode number
	Generation uint32 // differs between files that had the same Number
}

// Inode is what a store's fs.FileInfo.Sys returns, as a pointer. Without it a
// file's identity is its path: a rename makes its handles stale, and they come
// to name the next file of that name.
type Inode struct {
	Identity
	Nlink, UID, GID uint32
	Major, Minor    uint32 // of a device node
	Used            uint64 // bytes allocated
	Atime, Ctime    time.Time
}

// Usage describes the file system that holds a store.
type Usage struct {
	FSID                              uint64
	TotalBytes, FreeBytes, AvailBytes uint64
	TotalFiles, FreeFiles             uint64
}

// UsageReporter is a store that knows its file system's size.
type UsageReporter interface {
	Usage() (Usage, error)
}

// Linker is a store with hard links.
type Linker interface {
	Link(oldname, newname string) error
}

// DirOpener is a store whose directories need syncing. Opening is apart from
// syncing so that renames need not wait for the disk.
type DirOpener interface {
	OpenDir(name string) (Dir, error)
}

// Dir is an open directory.
type Dir interface {
	// Sync makes the directory's entries and attributes durable.
	Sync() error
	Close() error
}

// Syncer is a file that needs syncing. Any other is taken to be in memory.
type Syncer interface {
	// Sync makes the file's bytes and attributes durable.
	Sync() error
	// Datasync may leave out attributes that reading the bytes does not need.
	Datasync() error
}

// Statter is a file that reports its attributes without a path walk.
type Statter interface {
	Stat() (fs.FileInfo, error)
}

// OSFiler is a file that the kernel can send from.
type OSFiler interface {
	OSFile() *os.File
}

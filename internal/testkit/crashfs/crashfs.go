// Package crashfs is an in-memory billy store that knows what a power loss
// would forget, for crash tests.
//
// It promises as little as ext4 and XFS do. A file's writes, truncates and
// attributes are durable after its Sync, which also makes its own name and its
// ancestors durable. Other creates, removes and renames are durable once their
// directory is synced. A name change survives whole or not at all, and never
// without the earlier ones that it builds on.
//
// Files are sparse. Inode numbers are never reused. No method follows a
// symbolic link, checks a permission, or makes missing parents unasked.
package crashfs

import (
	"io/fs"
	"math/rand/v2"
	"path"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/billynfs"
)

const (
	defaultCapacity = 1 << 40
	totalFiles      = 1 << 30
)

// FS is one simulated disk. It is safe for concurrent use.
type FS struct {
	fsid    uint64
	numbers *atomic.Uint64 // the last inode number, shared with every copy

	mu sync.Mutex // guards the rest, every inode, and every open file
	settings
	root    *inode
	pending []nameChange // not yet durable, oldest first
	used    int64        // bytes in the pages of files that have a name
	clock   time.Time    // the last time handed out

	beforeSync atomic.Pointer[func()]
}

// settings are the faults that a test has asked for.
type settings struct {
	capacity   int64
	maxFiles   int // 0 is no limit
	readOnly   bool
	frozen     bool
	ignoreSync func(path string) bool
}

var _ interface {
	billy.Filesystem
	billy.Change
	billynfs.Linker
	billynfs.DirOpener
	billynfs.UsageReporter
} = (*FS)(nil)

// New returns an empty disk of 1 TiB with an FSID of its own.
func New() *FS {
	f := &FS{fsid: rand.Uint64() | 1, numbers: new(atomic.Uint64), settings: settings{capacity: defaultCapacity}}
	f.root = f.newInode(fs.ModeDir | 0o755)
	f.root.nlink = 1
	return f
}

// SetCapacity makes writes fail with ENOSPC at the first new 4 KiB block that
// would take Used past bytes. Only the bytes of files count.
func (f *FS) SetCapacity(bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.capacity = bytes
}

// SetMaxFiles makes a new file or directory fail with ENOSPC once Files has reached n. 0 lifts the limit.
func (f *FS) SetMaxFiles(n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.maxFiles = n
}

// Files returns how many names the disk has, its root included.
func (f *FS) Files() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.root.names()
}

func (n *inode) names() int {
	sum := 1
	for _, child := range n.entries {
		sum += child.names()
	}
	return sum
}

// Used returns the bytes allocated to files.
func (f *FS) Used() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.used
}

// SetReadOnly makes every change fail with EROFS, or work again.
func (f *FS) SetReadOnly(readOnly bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.readOnly = readOnly
}

// IgnoreSync makes syncs of the files and directories that match succeed
// without effect. Paths are current and look like "a/b", the root like ".".
// match must not call the FS; nil matches nothing.
func (f *FS) IgnoreSync(match func(path string) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ignoreSync = match
}

// FreezeSyncs makes every later sync fail with EIO and make nothing durable,
// so that PowerLoss can tear a stable write that is in progress.
func (f *FS) FreezeSyncs() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.frozen = true
}

// BeforeSync has watch run at the start of every sync, when a stable write is
// in the cache and not yet on the disk. watch may use the FS. Copies do not inherit it.
func (f *FS) BeforeSync(watch func()) { f.beforeSync.Store(&watch) }

// Usage follows SetCapacity, SetMaxFiles and what is in use.
func (f *FS) Usage() (billynfs.Usage, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	free := uint64(max(f.capacity-f.used, 0))
	files, freeFiles := uint64(totalFiles), totalFiles-f.numbers.Load()
	if f.maxFiles > 0 {
		files, freeFiles = uint64(f.maxFiles), uint64(max(f.maxFiles-f.root.names(), 0))
	}
	return billynfs.Usage{
		FSID:       f.fsid,
		TotalBytes: uint64(f.capacity), FreeBytes: free, AvailBytes: free,
		TotalFiles: files, FreeFiles: freeFiles,
	}, nil
}

// Root returns "/".
func (f *FS) Root() string { return "/" }

// Join joins path elements.
func (f *FS) Join(elem ...string) string { return path.Join(elem...) }

// Chroot is not supported.
func (f *FS) Chroot(string) (billy.Filesystem, error) { return nil, billy.ErrNotSupported }

// now never returns the same time twice.
func (f *FS) now() time.Time {
	now := time.Now().Round(0)
	if !now.After(f.clock) {
		now = f.clock.Add(time.Nanosecond)
	}
	f.clock = now
	return now
}

// locked runs do under the lock and labels its error.
func (f *FS) locked(op, name string, do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := do(); err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

// change is locked for an operation that a read-only disk refuses.
func (f *FS) change(op, name string, do func() error) error {
	return f.locked(op, name, func() error {
		if f.readOnly {
			return syscall.EROFS
		}
		return do()
	})
}

package index

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strconv"
	"sync"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

// Badger makes sparse files, maps them, and stores into them on goroutines of its own. If
// the disk is full by then, the store is a SIGBUS that nothing can recover from. No look at
// the free space rules that out, since another program may take it the next moment.
//
// So the blocks of each file are allocated just before it is mapped, and a full disk is an
// error of mmap, which Badger handles. Badger has no hook for that. It maps through
// unix.Mmap, which makes the system call through a variable, and that variable is wrapped
// here. Files outside an index are not affected. If a later x/sys is built differently,
// nothing is wrapped, only the headroom protects the process, and a test fails.

type mmapFunc = func(addr, length uintptr, prot, flags, fd int, offset int64) (uintptr, error)

// mmapper is the beginning of the type of that name in x/sys/unix.
type mmapper struct {
	_    sync.Mutex
	_    map[*byte][]byte
	mmap mmapFunc
}

//go:linkname mapper golang.org/x/sys/unix.mapper
var mapper *mmapper

// indexDirs has the real path of every directory in which an index was opened.
var indexDirs sync.Map

// This runs before any goroutine of the program can call unix.Mmap.
func init() {
	_ = contain(func() error {
		mmap := mapper.mmap
		if runtime.FuncForPC(reflect.ValueOf(mmap).Pointer()).Name() != "golang.org/x/sys/unix.mmap" {
			return nil
		}
		mapper.mmap = func(addr, length uintptr, prot, flags, fd int, offset int64) (uintptr, error) {
			if prot&unix.PROT_WRITE != 0 && inIndex(fd) {
				if err := allocate(fd, offset, int64(length)); err != nil {
					return 0, err
				}
			}
			return mmap(addr, length, prot, flags, fd, offset)
		}
		return nil
	})
}

// reserveBlocksIn has the files of a directory, which need not exist yet, allocated when they are mapped.
func reserveBlocksIn(dir string) {
	_ = os.MkdirAll(dir, 0o700) // Badger reports a failure
	absolute, _ := filepath.Abs(dir)
	if real, err := filepath.EvalSymlinks(absolute); err == nil {
		indexDirs.Store(real, true)
	}
	if parent, err := filepath.EvalSymlinks(filepath.Dir(absolute)); err == nil {
		indexDirs.Store(filepath.Join(parent, filepath.Base(absolute)), true)
	}
}

func inIndex(fd int) bool {
	path, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
	_, known := indexDirs.Load(filepath.Dir(path))
	return known
}

func allocate(fd int, offset, length int64) error {
	var file unix.Stat_t
	if unix.Fstat(fd, &file) == nil && file.Blocks*512 >= file.Size {
		return nil
	}
	for {
		switch err := unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, offset, length); {
		case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.ENOSYS):
			return nil
		case !errors.Is(err, unix.EINTR):
			return err
		}
	}
}

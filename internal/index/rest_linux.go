package index

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"golang.org/x/sys/unix"
)

// unmapPages takes the pages of Badger's tables out of this process. They stay in the kernel's cache.
func (d *diskStore) unmapPages() {
	dir, err := filepath.EvalSymlinks(d.db.Opts().Dir)
	if err == nil {
		dir, err = filepath.Abs(dir)
	}
	if err != nil {
		return
	}
	names := func() map[string]bool {
		all := map[string]bool{}
		for _, t := range d.db.Tables() {
			all[table.NewFilename(t.ID, dir)] = true
		}
		return all
	}
	// An iterator keeps the tables of its time mapped, so that their addresses cannot come to be other memory.
	before := names()
	_ = d.db.View(func(txn *badger.Txn) error {
		defer txn.NewIterator(badger.IteratorOptions{}).Close()
		after := names()
		pinned := func(name string) bool { return before[name] && after[name] }
		maps, _ := os.ReadFile("/proc/self/maps")
		for line := range strings.Lines(string(maps)) {
			var from, to uintptr
			if i := strings.IndexByte(line, '/'); i >= 0 && pinned(strings.TrimSuffix(line[i:], "\n")) {
				if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err == nil {
					_, _, _ = unix.Syscall(unix.SYS_MADVISE, from, to-from, unix.MADV_DONTNEED)
				}
			}
		}
		return nil
	})
}

package diskfs

import (
	"os"

	"golang.org/x/sys/unix"
)

// generation is constant: APFS never reuses an inode number, and the birth
// time is no help because setting an older mtime moves it.
func generation(int, string, *unix.Stat_t) (uint32, error) { return 0, nil }

// datasync is a full sync, since only F_FULLFSYNC empties the drive's cache.
func datasync(f *os.File) error { return f.Sync() }

func blockSize(st *unix.Statfs_t) uint64 { return wide(st.Bsize) }

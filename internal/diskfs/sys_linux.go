package diskfs

import (
	"errors"
	"hash/crc32"
	"os"

	"golang.org/x/sys/unix"
)

// generation tells apart the files that have had one inode number. It
// describes name in dirfd, or dirfd itself if name is empty.
//
// The kernel's own file handle holds the inode's generation. Birth time is
// second best: it is only as fine as the clock tick.
func generation(dirfd int, name string, _ *unix.Stat_t) (uint32, error) {
	handle, _, err := unix.NameToHandleAt(dirfd, name, unix.AT_EMPTY_PATH)
	if err == nil {
		return crc32.ChecksumIEEE(handle.Bytes()), nil
	}
	if !unavailable(err) {
		return 0, err
	}
	var st unix.Statx_t
	err = unix.Statx(dirfd, name, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BTIME, &st)
	if err != nil && !unavailable(err) {
		return 0, err
	}
	if st.Mask&unix.STATX_BTIME == 0 {
		return 0, nil
	}
	return uint32(st.Btime.Sec)*1e9 + st.Btime.Nsec, nil
}

// unavailable reports whether the file system, the kernel or a container
// lacks a system call.
func unavailable(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.EOVERFLOW)
}

func datasync(f *os.File) error { return os.NewSyscallError("fdatasync", withFD(f, unix.Fdatasync)) }

func blockSize(st *unix.Statfs_t) uint64 { return wide(st.Frsize) }

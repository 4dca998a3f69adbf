package rescue

import "golang.org/x/sys/unix"

// mknodat is not to be had without cgo.
func mknodat(int, string, uint32, uint64) error { return unix.ENOTSUP }

func syncAll(int) error { return unix.Sync() }

//go:build !linux

package share

import "golang.org/x/sys/unix"

const searchOnly = unix.O_RDONLY

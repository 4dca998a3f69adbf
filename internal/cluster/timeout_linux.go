package cluster

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitSilence ends a connection whose data goes unacknowledged, which keep-alives do not.
func limitSilence(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(maxSilence.Milliseconds())) // or else TCP takes its time
	})
}

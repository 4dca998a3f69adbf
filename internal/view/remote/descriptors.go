package remote

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

const expectedDescriptors = 4096

// growDescriptorTable has the kernel make room at once. Linux doubles the table of a threaded process
// only after a wait of tens of milliseconds, which a thousand new connections would meet five times.
var growDescriptorTable = sync.OnceFunc(func() {
	f, err := os.Open(os.DevNull)
	if err != nil {
		return
	}
	defer f.Close()
	if high, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, expectedDescriptors-1); err == nil {
		_ = unix.Close(high)
	}
})

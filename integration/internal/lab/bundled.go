package lab

import (
	"fmt"
	"strings"
)

// Bundled is a running nfsq partition.
type Bundled struct {
	Export
	*daemon
}

// StartBundled exports a new, empty directory to loopback clients.
func StartBundled(t T, flags ...string) *Bundled {
	t.Helper()
	return startBundled(t, "127.0.0.1", flags...)
}

// StartBundledForGuests exports a new, empty directory to guests.
func StartBundledForGuests(t T) *Bundled {
	t.Helper()
	Require(t)
	return startBundled(t, HostIP, "--allow", Network)
}

func startBundled(t T, host string, flags ...string) *Bundled {
	t.Helper()
	dir, port := Dir(t), Port(t)
	args := append([]string{"partition", "--dir", dir, "--listen", fmt.Sprintf("%s:%d", host, port)}, flags...)
	b := &Bundled{Export{Host: host, Path: "/", NFSPort: port, MountPort: port, Dir: dir}, newDaemon(t, Nfsq(args...))}
	b.Start()
	return b
}

// Start starts a stopped server again, on the same directory and port.
func (b *Bundled) Start() {
	b.t.Helper()
	b.start(func() bool { return strings.Contains(b.Stdout(), "nfs://") })
	if !strings.Contains(b.Stdout(), b.URL()) {
		b.t.Fatalf("nfsq partition printed %q, want the URL %s", b.Stdout(), b.URL())
	}
}

package lab

import (
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"sync/atomic"
	"time"
)

// Patience bounds every wait. It guards against hangs and measures nothing.
const Patience = 3 * time.Minute

// User is the uid and gid of the unprivileged user, on the host and in guests.
const User = 1234

// T is what the lab needs of a test. The benchmark has its own.
type T interface {
	Helper()
	Cleanup(func())
	Logf(format string, args ...any)
	Fatal(args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Skip(args ...any)
	Skipped() bool
}

// Must ends the test if err is not nil.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until done returns true.
func Eventually(t T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Dir returns a new directory that every user may write. It lasts until all the tests have ended.
func Dir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp(work, "")
	Must(t, err)
	Must(t, os.Chmod(dir, 0o777))
	return dir
}

// Ports come from below the kernel's ephemeral range, so that no outgoing connection takes one while its
// server is down. The random start keeps apart runs that share a network.
var (
	firstPort  = 10000 + rand.IntN(20000)
	portsTried atomic.Int32
)

// Port returns a free TCP port that no other test gets.
func Port(t T) int {
	t.Helper()
	var port int
	Eventually(t, "a free port", func() bool {
		port = firstPort + int(portsTried.Add(1))
		listener, err := net.Listen("tcp", Loopback(port))
		return err == nil && listener.Close() == nil
	})
	return port
}

// Loopback returns the address of a port on 127.0.0.1.
func Loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

package lab

import (
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"sync/atomic"
	"testing"
	"time"
)

// Patience bounds every wait. It guards against hangs and measures nothing.
const Patience = 3 * time.Minute

// User is the uid and gid of the unprivileged user, on the host and in guests.
const User = 1234

// Must ends the test if err is not nil.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until done returns true.
func Eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Dir returns a new directory that every user may write. It lasts until all the tests have ended.
func Dir(t *testing.T) string {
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
func Port(t *testing.T) int {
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

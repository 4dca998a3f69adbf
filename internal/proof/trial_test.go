package proof

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
)

var soak = flag.Bool("soak", false, "crash with every kind of loss and several seeds, and run longer histories")

// trial is a test within a test. It hands its failure back, so that a sweep can
// say where it crashed, and a test can require that a sweep fails.
type trial struct {
	testing.TB

	mu       sync.Mutex // guards the fields below
	log      bytes.Buffer
	failure  error
	cleanups []func()
}

// try runs do and its cleanups. The error includes what the pool logged.
func try(parent testing.TB, do func(testing.TB)) error {
	t := &trial{TB: parent}
	survive(func() { do(t) })
	for _, cleanup := range slices.Backward(t.cleanups) {
		survive(cleanup)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.failure == nil {
		return nil
	}
	return fmt.Errorf("%w\n%s", t.failure, t.log.Bytes())
}

// survive returns even if do ends its goroutine.
func survive(do func()) {
	var done sync.WaitGroup
	done.Go(do)
	done.Wait()
}

func (t *trial) Errorf(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.failure = errors.Join(t.failure, fmt.Errorf(format, args...))
}

func (t *trial) Fatalf(format string, args ...any) { t.Errorf(format, args...); runtime.Goexit() }
func (t *trial) Fatal(args ...any)                 { t.Error(args...); runtime.Goexit() }
func (t *trial) Helper()                           {}
func (t *trial) Output() io.Writer                 { return t }

func (t *trial) Error(args ...any) {
	for _, arg := range args {
		if err, ok := arg.(error); ok {
			t.Errorf("%w", err)
		} else {
			t.Errorf("%v", arg)
		}
	}
}

func (t *trial) Failed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.failure != nil
}

func (t *trial) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.log.Write(p)
}

func (t *trial) logged() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.log.String()
}

func (t *trial) Cleanup(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cleanups = append(t.cleanups, do)
}

// TempDir prefers memory, where an index opens several times as fast.
func (t *trial) TempDir() string {
	dir, err := os.MkdirTemp("/dev/shm", "nfsq-proof-")
	if err != nil {
		dir, err = os.MkdirTemp("", "nfsq-proof-")
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

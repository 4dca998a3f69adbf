package script

import (
	"errors"
	"fmt"
	"time"

	"go.starlark.net/starlark"
)

// Limits of a script, and of each run: its top level, or one call of place.
const (
	maxSource = 256 << 10
	maxSteps  = 250_000

	// One step can be slow, as a search of a long list is. A run that ends
	// before its first check never depends on the clock.
	maxTime       = time.Second
	stepsPerCheck = 1_000

	// Data is paid for in steps, so one limit bounds memory too: to some megabytes.
	bytesPerStep = 16
)

const stepLimit = "steps" // the key of a thread's limit

func newThread() *starlark.Thread { return NewThread(maxSteps, maxTime) }

// NewThread returns a thread for one run, which is cut off after some steps, no fewer than a policy's, or some time.
func NewThread(steps uint64, patience time.Duration) *starlark.Thread {
	var firstCheck time.Time
	thread := &starlark.Thread{
		Print: func(*starlark.Thread, string) {}, // a line for each create would drown the log
		OnMaxSteps: func(t *starlark.Thread) {
			switch {
			case t.Steps >= steps:
				t.Cancel(fmt.Sprintf("cut off after %d steps; look for a loop that does not end", steps))
			case firstCheck.IsZero():
				firstCheck = time.Now()
			case time.Since(firstCheck) > patience:
				t.Cancel(fmt.Sprintf("cut off after %v; look for a slow loop", patience))
			}
			t.SetMaxExecutionSteps(min(t.Steps+stepsPerCheck, steps))
		},
	}
	thread.SetMaxExecutionSteps(stepsPerCheck)
	if steps != maxSteps {
		thread.SetLocal(stepLimit, steps)
	}
	return thread
}

var errTooMuchData = errors.New("cut off: it builds too much data; look for a huge range, or a string or list that keeps growing")

// charge takes the price of some bytes from what is left of a run. They are a
// float so that no product of sizes can wrap.
func charge(thread *starlark.Thread, bytes float64) error {
	steps := max(bytes, 0) / bytesPerStep
	if steps >= 1 && float64(thread.Steps)+steps >= maxSteps {
		if limit, _ := thread.Local(stepLimit).(uint64); float64(thread.Steps)+steps >= float64(limit) {
			return errTooMuchData
		}
	}
	thread.Steps += uint64(steps)
	return nil
}

// sizeOf estimates the bytes of a value, without the values that it holds. A
// range counts as the list that it can become.
func sizeOf(v starlark.Value) float64 {
	const element, entry = 16, 64
	switch v := v.(type) {
	case starlark.String:
		return float64(len(v))
	case starlark.Bytes:
		return float64(len(v))
	case starlark.Int:
		if _, small := v.Int64(); !small {
			return float64(v.BigInt().BitLen() / 8)
		}
	case *starlark.Dict, *starlark.Set:
		return entry * float64(starlark.Len(v))
	case starlark.Sequence:
		return element * float64(v.Len())
	}
	return 0
}

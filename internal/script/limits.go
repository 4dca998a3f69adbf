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
	bytesPerCheck = 256 << 10

	// Data is paid for in steps, so one limit bounds memory too: to some megabytes.
	bytesPerStep = 16

	// No operation can be interrupted, so none may go through much more data than a run can build.
	workPerStep = 4 * bytesPerStep

	// Arithmetic on larger numbers takes more than linear time.
	maxIntBits = 1 << 14
)

// A size is in bytes. It is a float so that no product of sizes can wrap.
type size float64

var (
	errTooMuchData = errors.New("cut off: it builds too much data; look for a huge range, or a string or list that keeps growing")
	errTooMuchWork = errors.New("cut off: one operation goes through too much data; look for a value that holds the same large value many times")
	errHugeInt     = fmt.Errorf("cut off: a number has over %d bits", maxIntBits)
)

// budget is what one run may still spend.
type budget struct {
	thread     *starlark.Thread
	steps      uint64
	patience   time.Duration
	firstCheck time.Time
	unchecked  size // gone through since the clock was last read
}

const budgetKey = "budget"

func budgetOf(thread *starlark.Thread) *budget { return thread.Local(budgetKey).(*budget) }

func newThread() *starlark.Thread { return NewThread(maxSteps, maxTime) }

// NewThread returns a thread for one run, which is cut off after some steps or some time.
func NewThread(steps uint64, patience time.Duration) *starlark.Thread {
	b := &budget{steps: steps, patience: patience}
	b.thread = &starlark.Thread{
		Print: func(*starlark.Thread, string) {}, // a line for each create would drown the log
		OnMaxSteps: func(t *starlark.Thread) {
			if t.Steps >= steps {
				t.Cancel(fmt.Sprintf("cut off after %d steps; look for a loop that does not end", steps))
			} else if err := b.checkClock(); err != nil {
				t.Cancel(err.Error())
			}
			t.SetMaxExecutionSteps(min(t.Steps+stepsPerCheck, steps))
		},
	}
	b.thread.SetMaxExecutionSteps(stepsPerCheck)
	b.thread.SetLocal(budgetKey, b)
	return b.thread
}

// Charge has a run pay for bytes that a built-in function of the caller's keeps.
func Charge(thread *starlark.Thread, bytes int) error { return budgetOf(thread).charge(size(bytes)) }

func (b *budget) checkClock() error {
	b.unchecked = 0
	if b.firstCheck.IsZero() {
		b.firstCheck = time.Now()
	} else if time.Since(b.firstCheck) > b.patience {
		return fmt.Errorf("cut off after %v; look for a slow loop", b.patience)
	}
	return nil
}

// afford fails unless the run could pay for building some bytes.
func (b *budget) afford(bytes size) error {
	if steps := bytes / bytesPerStep; steps >= 1 && size(b.thread.Steps)+steps >= size(b.steps) {
		return errTooMuchData
	}
	return nil
}

// charge takes the price of building some bytes from what is left of the run.
func (b *budget) charge(bytes size) error {
	if err := b.afford(bytes); err != nil {
		return err
	}
	b.thread.Steps += uint64(max(bytes, 0) / bytesPerStep)
	return nil
}

func (b *budget) maxWork() size { return size(b.steps * workPerStep) }

// work permits one operation that goes through some bytes and keeps none.
func (b *budget) work(bytes size) error {
	if bytes > b.maxWork() {
		return errTooMuchWork
	}
	return b.tick(bytes)
}

// tick reads the clock once enough bytes have been gone through.
func (b *budget) tick(bytes size) error {
	if b.unchecked += bytes; b.unchecked < bytesPerCheck {
		return nil
	}
	return b.checkClock()
}

// pay charges for a value that was just made.
func (b *budget) pay(v starlark.Value) error {
	bytes := sizeOf(v)
	if _, isInt := v.(starlark.Int); isInt && bytes > maxIntBits/8 {
		return errHugeInt
	}
	return b.charge(bytes)
}

// What values take, roughly.
const (
	elementSize = 16
	entrySize   = 64
	tableSize   = 256 // an empty dict or set
)

// sizeOf estimates the bytes of a value, without the values that it holds. A
// range counts as the list that it can become.
func sizeOf(v starlark.Value) size {
	switch v := v.(type) {
	case starlark.String:
		return size(len(v))
	case starlark.Bytes:
		return size(len(v))
	case starlark.Int:
		if _, small := v.Int64(); !small {
			return size(v.BigInt().BitLen() / 8)
		}
	case *starlark.Dict, *starlark.Set:
		return tableSize + entrySize*size(starlark.Len(v))
	case starlark.Sequence:
		return elementSize * size(max(v.Len(), 0))
	}
	return 0
}

// lengthOf returns how many elements an iterable yields, and 0 for any other value.
func lengthOf(v starlark.Value) (n size) {
	iterable, ok := v.(starlark.Iterable)
	if !ok {
		return 0
	}
	if known := starlark.Len(v); known >= 0 {
		return size(known)
	}
	if v.Type() == "range" { // its length has overflowed, and it yields nothing
		return 0
	}
	for range starlark.Elements(iterable) { // a string's code points
		n++
	}
	return n
}

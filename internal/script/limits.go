package script

import (
	"fmt"

	"go.starlark.net/starlark"
)

const maxSource = 256 << 10

// limits bound one run of a script.
type limits struct {
	steps uint64
}

var (
	loadLimits = limits{steps: 1_000_000}
	callLimits = limits{steps: 100_000}
)

func newThread(l limits) *starlark.Thread {
	thread := &starlark.Thread{Print: func(*starlark.Thread, string) {}, OnMaxSteps: func(t *starlark.Thread) {
		t.Cancel(fmt.Sprintf("cut off after %d steps; look for a loop that does not end", t.Steps))
	}}
	thread.SetMaxExecutionSteps(l.steps)
	return thread
}

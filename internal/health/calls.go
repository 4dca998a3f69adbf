package health

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/config"
	"nfsquared/internal/tally"
)

// These warnings say what clients meet, whatever the cause. They catch what no other check knows of.
const (
	callsFailing Kind = "calls-failing"
	callsWaiting Kind = "calls-waiting"
)

func init() {
	register(callsFailing, Critical, failedCalls)
	register(callsWaiting, Critical, waitingCalls)
}

func (w Warning) isSymptom() bool { return w.Kind == callsFailing || w.Kind == callsWaiting }

const (
	// A failure is reported for remembered, so that a monitor sees it, unless a warning that named
	// a cause has gone since. Even then it is reported for shownAtLeast.
	remembered   = 30 * time.Second
	shownAtLeast = 2 * time.Second
	// A call that fails within lateEffect of a cure had begun before it.
	lateEffect = time.Second
)

// Failures remembers the last calls of clients that failed for a cause in the pool. It is safe for concurrent use.
type Failures struct {
	mu   sync.Mutex
	last [tally.Failed + 1]failure
}

type failure struct {
	at, explained time.Time
	procedure     string
	cause         error
}

// Note takes a call whose answer was sent. A refusal, which is the client's own affair, is ignored.
func (f *Failures) Note(how tally.Mishap, procedure string) {
	if how == tally.Full || how == tally.Delayed || how == tally.Failed {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.last[how].at, f.last[how].procedure = time.Now(), procedure
	}
}

// Explain takes the cause of a call's failure. It raises no warning, since the call may yet be run again elsewhere.
func (f *Failures) Explain(how tally.Mishap, cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.last[how].explained, f.last[how].cause = time.Now(), cause
}

func (f *Failures) latest(how tally.Mishap) failure {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last[how]
}

// warnOfEvent is warn for a failure in the past, which the cure of a critical warning may make moot.
func (l *look) warnOfEvent(at time.Time, subject, problem, cure string) {
	l.warn(subject, problem, cure)
	l.failedAt[key{l.class.Kind, subject}] = at
}

// noteCures sees whether a critical warning has gone since the last look, and then drops the symptoms that it explained.
func (l *look) noteCures() {
	critical := map[key]bool{}
	for _, w := range l.found {
		if w.Severity == Critical && !w.isSymptom() {
			critical[w.key()] = true
		}
	}
	for k := range l.critical {
		if !critical[k] {
			l.cured = l.now
		}
	}
	l.critical = critical
	l.found = slices.DeleteFunc(l.found, func(w Warning) bool {
		at, isFailure := l.failedAt[w.key()]
		return isFailure && at.Before(l.cured.Add(lateEffect)) && l.now.Sub(at) > shownAtLeast
	})
}

func failedCalls(l *look) {
	if l.opts.Failures == nil {
		return
	}
	for _, how := range []tally.Mishap{tally.Failed, tally.Full, tally.Delayed} {
		last := l.opts.Failures.latest(how)
		if l.now.Sub(last.at) >= remembered {
			continue
		}
		outcome, cure := "failed with an I/O error", "`nfsq fsck` checks the pool, and the gateway's log has each cause"
		switch reserved := l.Pool.Reserved(); {
		case how == tally.Delayed:
			outcome, cure = "was told to try again later", "see the other warnings and the gateway's log; `nfsq doctor URL` tries a server"
		case how == tally.Full && reserved > 0:
			outcome = fmt.Sprintf("found no space, while allocations are guaranteed %v of what is free", config.Size(reserved))
			cure = "remove files, add a partition with `nfsq add URL`, or shrink an allocation with `nfsq mkalloc PATH SIZE`"
		case how == tally.Full:
			outcome, cure = "found no space", "remove files, or add a partition with `nfsq add URL`"
		}
		problem := fmt.Sprintf("a client's %s %s, %v ago", last.procedure, outcome, max(l.now.Sub(last.at), 0).Round(time.Second))
		if l.now.Sub(last.explained) < remembered {
			problem += fmt.Sprintf(": %v", last.cause)
		}
		l.warnOfEvent(last.at, how.String(), problem, cure)
	}
}

func waitingCalls(l *look) {
	if l.opts.Waiting == nil {
		return
	}
	if n := l.opts.Waiting(l.opts.Patience); n > 0 {
		l.warn("", fmt.Sprintf("%s waited for over %v", count(n, "call of a client has", "calls of clients have"), l.opts.Patience),
			"see the other warnings and the gateway's log; `nfsq doctor URL` tries a server")
	}
}

package jobs

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
)

// A stored job must not keep a gateway from serving. One that cannot be read fails. One that kills the
// process, as by using up its memory, cannot be caught in the act: so each resumption is counted
// before the job runs, and a job that is resumed again and again first waits, and at last fails.

const (
	promptResumptions = 2
	maxResumptions    = 8
	// firstWait doubles with each further resumption. Meanwhile the gateway serves, and the job can be cancelled.
	firstWait = 3 * time.Second
	// A clean stop clears a job's count, and so does running for this long.
	provenAfter = time.Hour
	// A stop waits no longer than this to clear the counts.
	clearTimeout = time.Second
)

// stored is a job as the pool keeps it.
type stored struct {
	ID      ID              `json:"id"`
	Kind    string          `json:"kind"`
	Title   safetext.Name   `json:"title"`
	Started time.Time       `json:"started"`
	Args    json.RawMessage `json:"args"`
	Resumed int             `json:"resumed,omitempty"`
}

type ledger struct {
	Last ID       `json:"last"`
	Jobs []stored `json:"jobs"`
}

// readLedger leaves out what cannot be read, and returns an error for each such part.
func readLedger(c *pool.Config) (l ledger, unreadable []error) {
	var raw struct {
		Last ID                `json:"last"`
		Jobs []json.RawMessage `json:"jobs"`
	}
	if err := c.Setting(setting, &raw); err != nil {
		unreadable = append(unreadable, err)
	}
	l.Last = raw.Last
	for _, text := range raw.Jobs {
		var job stored
		if err := json.Unmarshal(text, &job); err != nil {
			unreadable = append(unreadable, err)
		} else {
			l.Last, l.Jobs = max(l.Last, job.ID), append(l.Jobs, job)
		}
	}
	return l, unreadable
}

func errUnreadable(cause error) error {
	return fmt.Errorf("the stored job cannot be read (%w); run its command again", cause)
}

func (m *Manager) store(ctx context.Context, change func(*ledger)) error {
	return m.pool.Update(ctx, func(c *pool.Config) error {
		l, _ := readLedger(c) // Resume has reported what is dropped here
		change(&l)
		return c.SetSetting(setting, l)
	})
}

// Resume starts the jobs that the pool has stored. It fails only if the manager is closed.
func (m *Manager) Resume() error {
	if m.starting.Acquire(m.life, 1) != nil {
		return errStopping
	}
	defer m.starting.Release(1)
	if m.life.Err() != nil {
		return errStopping
	}
	l, unreadable := readLedger(m.pool.Config())
	m.last = l.Last
	for _, job := range l.Jobs {
		m.log.Info("resuming a job", "job", job.ID, "title", job.Title)
		m.launch(job, true, func(ctx context.Context, r *run) (json.RawMessage, error) { return m.resume(ctx, r, job.Resumed) })
	}
	for i, cause := range unreadable {
		job := stored{ID: l.Last + ID(i+1), Kind: "unreadable", Title: "a stored job", Started: time.Now()}
		m.launch(job, true, func(context.Context, *run) (json.RawMessage, error) { return nil, errUnreadable(cause) })
	}
	return nil
}

// resume runs a job that has been resumed some times before.
func (m *Manager) resume(ctx context.Context, r *run, times int) (json.RawMessage, error) {
	if times >= maxResumptions {
		return nil, fmt.Errorf("the gateway died %d times in a row while this job ran, so it was given up; "+
			"look for the cause in the gateway's log and the kernel's, and then run its command again", times+1)
	}
	if times >= promptResumptions {
		wait := firstWait << (times - promptResumptions)
		m.log.Warn("the gateway keeps dying while a job runs; the job waits", "job", r.ID, "title", r.Title, "wait", wait)
		m.report(r, Progress{Note: fmt.Sprintf("waiting %v, since the gateway died %d times in a row while it ran; `nfsq jobs cancel %d` ends it", wait, times+1, r.ID)})
		if err := sleep.For(ctx, wait); err != nil {
			return nil, err
		}
	}
	for {
		err := m.setResumed(ctx, times+1, r.ID)
		if err == nil {
			break
		}
		m.report(r, Progress{Note: fmt.Sprintf("waiting: %v", err)})
		if err := sleep.For(ctx, time.Second); err != nil {
			return nil, err
		}
	}
	m.mu.Lock()
	r.Progress, r.counted = Progress{}, true
	m.mu.Unlock()
	m.workers.Go(func() {
		if sleep.For(ctx, provenAfter) == nil {
			_ = m.setResumed(ctx, 0, r.ID) // or else a clean stop clears it
		}
	})
	return m.do(ctx, r)
}

func (m *Manager) setResumed(ctx context.Context, times int, ids ...ID) error {
	return m.store(ctx, func(l *ledger) {
		for i, job := range l.Jobs {
			if slices.Contains(ids, job.ID) {
				l.Jobs[i].Resumed = times
			}
		}
	})
}

// clearCounts notes, at a clean stop, that the resumed jobs did no harm.
func (m *Manager) clearCounts() {
	var ids []ID
	m.mu.Lock()
	for _, r := range m.runs {
		if r.counted && r.State == Running {
			ids, r.counted = append(ids, r.ID), false
		}
	}
	m.mu.Unlock()
	if len(ids) > 0 {
		ctx, cancel := context.WithTimeout(context.Background(), clearTimeout)
		defer cancel()
		_ = m.setResumed(ctx, 0, ids...) // at worst they wait a little at the next start
	}
}

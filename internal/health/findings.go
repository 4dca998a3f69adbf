package health

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/pool"
)

// findings are what jobs have found out, and no check could find again without their work. They are one of
// the pool's settings, so they outlast a restart and reach the next leader. Every label holds them, so they are bounded.
type findings struct {
	Files  []damagedFile `json:"files,omitempty"`  // the first maxFiles
	Others []damage      `json:"others,omitempty"` // what is not among Files
	Trees  []tree        `json:"trees,omitempty"`
}

const (
	findingsSetting = "findings"

	maxFiles = 16
	maxTops  = 8
	maxText  = 200

	storeTimeout = 10 * time.Second
)

// unstored are the changes to the findings that the pool has not taken yet, as when it is full or has no quorum.
// Each must be safe to make twice, since a store that fails may still come into force.
type unstored struct {
	storing sync.Mutex // one store at a time

	mu      sync.Mutex // guards changes
	changes []func(*findings)
}

func (u *unstored) pending() []func(*findings) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.changes)
}

func findingsIn(config *pool.Config, changes []func(*findings)) (f findings) {
	_ = config.Setting(findingsSetting, &f) // if they cannot be read, the next check finds them again
	for _, change := range changes {
		change(&f)
	}
	return f
}

func (f findings) encode() []byte {
	raw, _ := json.Marshal(f) // numbers and strings always encode
	return raw
}

func (m *Monitor) findings() findings {
	changes := m.unstored.pending() // first, so that one that is stored meanwhile is not missed
	return findingsIn(m.Pool.Config(), changes)
}

// amend changes the findings at once, and stores them as soon as it can.
func (m *Monitor) amend(change func(*findings)) {
	f := m.findings()
	before := f.encode()
	if change(&f); bytes.Equal(before, f.encode()) {
		return
	}
	m.unstored.mu.Lock()
	m.unstored.changes = append(m.unstored.changes, change)
	m.unstored.mu.Unlock()
	m.storeFindings()
}

func (m *Monitor) storeFindings() {
	u := &m.unstored
	u.storing.Lock()
	defer u.storing.Unlock()
	changes := u.pending()
	if len(changes) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(m.life, storeTimeout)
	defer cancel()
	if store(ctx, m.Pool, changes) == nil {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.changes = slices.Delete(u.changes, 0, len(changes))
	}
}

func store(ctx context.Context, p *pool.Pool, changes []func(*findings)) error {
	return p.Update(ctx, func(c *pool.Config) error { return c.SetSetting(findingsSetting, findingsIn(c, changes)) })
}

package health

import (
	"fmt"
	"slices"

	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
)

func init() {
	register("drain-stopped", Degraded, drainStopped)
	register("lost-files", Critical, lostFiles)
}

// StartingDrain covers the moment between a drain's first step and the start of its job.
func (m *Monitor) StartingDrain() (started func()) {
	m.startingDrains.Add(1)
	return func() { m.startingDrains.Add(-1) }
}

// runningDrains reports false if this gateway cannot tell which there are.
func (l *look) runningDrains() ([]mover.DrainJob, bool) {
	manager := l.jobs.Load()
	if manager == nil || l.startingDrains.Load() > 0 {
		return nil, false
	}
	return jobs.RunningArgs[mover.DrainJob](manager, "drain"), true
}

func drainStopped(l *look) {
	// In this order, a drain that starts or ends meanwhile is not taken for one that has stopped.
	before := l.Pool.Config()
	running, known := l.runningDrains()
	for _, m := range before.Members {
		if known && m.Role == pool.Draining && l.Pool.Config().Member(m.ID).Role == pool.Draining &&
			!slices.ContainsFunc(running, func(job mover.DrainJob) bool { return job.Partition == m.ID }) {
			l.warn(m.Name, fmt.Sprintf("the drain of %s has stopped", m.Name),
				fmt.Sprintf("`nfsq drain %s` goes on with it, and `nfsq set %[1]s --open` calls it off", m.Name))
		}
	}
}

// lostFiles needs no stored finding: the catalogs count what refers to a partition, also once it has left.
func lostFiles(l *look) {
	members := l.Pool.Config().Members
	running, _ := l.runningDrains()
	for _, m := range members {
		if !m.Lost || !l.leads() {
			continue
		}
		usage := l.usageOn(m.ID)
		files := usage.Pieces - usage.Wanting
		if files <= 0 {
			continue
		}
		if i := slices.IndexFunc(running, func(job mover.DrainJob) bool { return job.Lost }); i >= 0 {
			l.warn(m.Name, fmt.Sprintf("%s was written off with bytes of %s, for which other copies are being sought", m.Name, count(files, "file", "files")),
				"`nfsq jobs` shows how far that is")
			continue
		}
		l.warn(m.Name, fmt.Sprintf("%s was written off with bytes of %s, which are lost unless they have another copy", m.Name, count(files, "file", "files")),
			"`nfsq fsck --repair` restores those that have one and lists the others; remove these, and restore them from a backup")
	}
}

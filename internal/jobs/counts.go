package jobs

import "maps"

// Class is the jobs of one kind in one state.
type Class struct {
	Kind  string
	State State
}

// Counts returns how many jobs are running and how many have ever ended, with zeros for every kind.
func (m *Manager) Counts() map[Class]uint64 {
	counts := map[Class]uint64{}
	for kind := range m.kinds {
		for _, state := range []State{Running, Done, Failed, Cancelled} {
			counts[Class{kind, state}] = 0
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.Copy(counts, m.ended)
	for _, r := range m.runs {
		if r.State == Running {
			counts[Class{r.Kind, Running}]++
		}
	}
	return counts
}

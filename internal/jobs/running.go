package jobs

import "encoding/json"

// RunningArgs returns the arguments of the running jobs of a kind.
func RunningArgs[Args any](m *Manager, kind string) (all []Args) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range m.runs {
		var args Args
		if r.State == Running && r.Kind == kind && json.Unmarshal(r.args, &args) == nil {
			all = append(all, args)
		}
	}
	return all
}

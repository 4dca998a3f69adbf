package proof

import "sync"

// moment is a state in which the gateway can die.
type moment struct {
	image
	name         string
	acknowledged bool
	seed         uint64 // stays the same while the calls only read
}

// recorder collects the moments of one run.
type recorder struct {
	capture func() image

	mu           sync.Mutex // guards the fields below
	call         string     // the one under way
	acknowledged bool
	seed         uint64
	moments      []moment
}

// note keeps the present state. Once one is acknowledged, all later ones are.
func (r *recorder) note(name string, acknowledged bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.acknowledged, r.call = r.acknowledged || acknowledged, ""
	r.moments = append(r.moments, moment{r.capture(), name, r.acknowledged, r.seed})
}

// calling is a watcher.
func (r *recorder) calling(at call) (after func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.call = at.text; writes(at.text) {
		r.seed++
	}
	return func() { r.note("after "+at.text, false) }
}

// syncing keeps the state in which a stable write can be torn.
func (r *recorder) syncing() {
	r.mu.Lock()
	call := r.call
	r.mu.Unlock()
	if call != "" {
		r.note("during "+call, false)
	}
}

func (r *recorder) stop() []moment {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.call = ""
	return r.moments
}

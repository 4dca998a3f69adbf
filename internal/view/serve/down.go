package serve

import (
	"context"

	"nfsquared/internal/view/remote"
)

// troubled returns the sources whose last attempt failed, in order. A view that nobody has used has none.
func (v *View) troubled() (sources []*remote.Source) {
	if e := v.evaluated.Load(); e != nil {
		for _, key := range sortedKeys(e.byKey) {
			if e.byKey[key].Trouble() != nil {
				sources = append(sources, e.byKey[key])
			}
		}
	}
	return sources
}

// Down says why each source that cannot be used cannot. It never waits.
func (v *View) Down() (troubles []error) {
	for _, s := range v.troubled() {
		if err := s.Trouble(); err != nil {
			troubles = append(troubles, err)
		}
	}
	return troubles
}

// RetryDown has the sources that are down tried again in the background.
func (v *View) RetryDown(ctx context.Context) {
	ctx, cancel := context.WithCancel(v.asOperator(ctx, false))
	cancel() // the attempt goes on without its caller
	for _, s := range v.troubled() {
		_ = s.Probe(ctx) // Down has the outcome
	}
}

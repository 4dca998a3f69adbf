package content

import (
	"context"
	"slices"
	"sync"

	"nfsquared/internal/layout"
	"nfsquared/xref"
)

// spans locks byte ranges of files that have several pieces, so that writes that overlap reach every copy in one order.
type spans struct {
	mu   sync.Mutex // guards held
	held map[xref.Ref][]*span
}

type span struct {
	layout.Range
	free chan struct{}
}

// lock waits for those that asked earlier and overlap.
func (s *spans) lock(ctx context.Context, ref xref.Ref, r layout.Range) (unlock func(), err error) {
	mine := &span{r, make(chan struct{})}
	s.mu.Lock()
	ahead := slices.DeleteFunc(slices.Clone(s.held[ref]), func(other *span) bool { return other.To <= r.From || r.To <= other.From })
	s.held[ref] = append(s.held[ref], mine)
	s.mu.Unlock()
	unlock = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.held[ref] = slices.DeleteFunc(s.held[ref], func(other *span) bool { return other == mine }); len(s.held[ref]) == 0 {
			delete(s.held, ref)
		}
		close(mine.free)
	}
	for _, other := range ahead {
		select {
		case <-other.free:
		case <-ctx.Done():
			unlock()
			return nil, ctx.Err()
		}
	}
	return unlock, nil
}

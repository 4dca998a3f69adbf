package placer

import (
	"sync"

	"nfsquared/xref"
)

// shortfalls are the directories in which new files got fewer copies than were asked for, for lack of partitions.
type shortfalls struct {
	mu    sync.Mutex // guards asked
	asked map[xref.Ref]int
}

// maxShortfalls bounds the memory when nobody takes them.
const maxShortfalls = 4096

func (s *shortfalls) note(dir xref.Ref, copies int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.asked == nil {
		s.asked = map[xref.Ref]int{}
	}
	if len(s.asked) < maxShortfalls {
		s.asked[dir] = max(s.asked[dir], copies)
	}
}

// TakeShortfalls returns the directories in which, since the last call, a shape or a policy has asked for
// more copies than the pool has partitions, and how many. The pool's own number of copies is left out.
func (p *Placer) TakeShortfalls() map[xref.Ref]int {
	p.shortfalls.mu.Lock()
	defer p.shortfalls.mu.Unlock()
	asked := p.shortfalls.asked
	p.shortfalls.asked = nil
	return asked
}

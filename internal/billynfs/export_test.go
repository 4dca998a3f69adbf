package billynfs

import (
	"net"

	"github.com/go-git/go-billy/v5"
)

// StartCramped is Start with room for only a few nodes and open files.
func StartCramped(store billy.Filesystem, l net.Listener, options Options) (*Server, error) {
	limits := defaultLimits()
	limits.nodes, limits.gone, limits.openFiles = 4, 4, 2
	return start(store, l, options, limits)
}

// Cached counts the files that the server knows the place of, and has open.
func (s *Server) Cached() (nodes, openFiles int) {
	s.nodes.mu.Lock()
	defer s.nodes.mu.Unlock()
	s.files.mu.Lock()
	defer s.files.mu.Unlock()
	return len(s.nodes.places), s.files.recent.Len()
}

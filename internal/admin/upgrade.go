package admin

import (
	"context"

	"nfsquared/internal/stored"
)

// Upgraded gives the pool's format before and after an upgrade.
type Upgraded struct {
	From stored.Format `json:"from"`
	To   stored.Format `json:"to"`
}

func (s *Server) upgrade(ctx context.Context, _ None) (Upgraded, error) {
	was, err := s.engine.Pool.Upgrade(ctx)
	return Upgraded{was, s.engine.Pool.Config().Format()}, err
}

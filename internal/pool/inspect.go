package pool

import (
	"context"
	"errors"

	"nfsquared/internal/backend"
)

// Membership is what an export's label and owner files say of it.
type Membership struct {
	Pool, Name string
	Retired    bool
	Gateway    string // the host of a gateway that has not let go of it, or ""
}

// Inspect returns nil for an export that a pool would take as blank. It writes nothing.
func Inspect(ctx context.Context, store backend.Store) (*Membership, error) {
	l, err := readLabel(ctx, directory{store: store, path: Dir})
	if errors.Is(err, errBlank) || err == nil && l.Forming {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	member := l.Config.Member(l.Member)
	m := &Membership{Pool: l.Config.Pool, Name: member.Name, Retired: member.Role == Retired}
	owners, err := readOwners(ctx, store)
	if last := owners.current(); !last.Released {
		m.Gateway = last.Host
	}
	return m, err
}

// Overhead returns how much of an export's free space a pool keeps from files.
func Overhead(s backend.Space) uint64 { return floor(s.Total) + reserveFiles*reserveSize }

package admin

import (
	"context"
	"fmt"
	"math"
	"net/netip"

	"nfsquared/internal/catalog"
	"nfsquared/internal/nlm"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Locks is what clients hold and wait for.
type Locks struct {
	Locks []Lock `json:"locks"`
	// After a restart, the Awaited clients have GraceSeconds more to reclaim.
	Awaited      []LockHost `json:"awaited"`
	GraceSeconds int        `json:"grace_seconds"`
}

// LockHost is a client.
type LockHost struct {
	Address netip.Addr    `json:"address"`
	Name    safetext.Name `json:"name"`
}

// Lock is a range of a file, or a share.
type Lock struct {
	Path   safetext.Name `json:"path"`
	Object xref.Ref      `json:"object"`
	LockHost
	Kind    string `json:"kind"` // read, write or share
	Waiting bool   `json:"waiting"`
	Owner   int32  `json:"owner"` // the client's number for the process
	Offset  uint64 `json:"offset"`
	Length  uint64 `json:"length"` // 0 reaches past any end
	Access  string `json:"access,omitempty"`
	Deny    string `json:"deny,omitempty"`
}

// FreeLocksArgs name a client, by address or name.
type FreeLocksArgs struct {
	Host safetext.Name `json:"host"`
}

// FreedLocks counts what a client held.
type FreedLocks struct {
	Freed int `json:"freed"`
}

func lockHost(h nlm.Host) LockHost { return LockHost{h.Address, safetext.Name(h.Name)} }

func (s *Server) listLocks(ctx context.Context, _ None) (Locks, error) {
	listing, err := s.opts.Locks.List(ctx)
	all := Locks{[]Lock{}, []LockHost{}, int(math.Ceil(listing.GraceLeft.Seconds()))}
	for _, h := range listing.Awaited {
		all.Awaited = append(all.Awaited, lockHost(h))
	}
	var path safetext.Name
	for i, e := range listing.Entries {
		if i == 0 || e.File != listing.Entries[i-1].File {
			path = safetext.Name(s.lockedPath(ctx, e.File))
		}
		l := Lock{
			Path: path, Object: e.File, LockHost: lockHost(e.Host), Kind: "read",
			Waiting: e.Waiting, Owner: e.Process, Offset: e.Offset, Length: e.Length,
		}
		if e.Share {
			l.Kind, l.Access, l.Deny = "share", e.Access.String(), e.Deny.String()
		} else if e.Exclusive {
			l.Kind = "write"
		}
		all.Locks = append(all.Locks, l)
	}
	return all, err
}

// lockedPath shows a file that is removed or out of reach as a number.
func (s *Server) lockedPath(ctx context.Context, ref xref.Ref) string {
	if c, err := s.engine.Catalogs.Get(ref.Home()); err == nil && c.Up() {
		if r, _ := s.engine.Catalogs.Record(&catalog.Op{Ctx: ctx}, ref); r != nil {
			return s.engine.PathOf(ctx, r)
		}
	}
	return fmt.Sprintf("(file %d)", ref)
}

func (s *Server) freeLocks(ctx context.Context, args FreeLocksArgs) (FreedLocks, error) {
	freed, err := s.opts.Locks.Free(ctx, string(args.Host))
	return FreedLocks{freed}, err
}

package nlm

import (
	"context"
	"crypto/sha256"
	"net/netip"

	"nfsquared/xref"
)

// sharer is who has a file open. The hash keeps it small whatever the client sends.
type sharer struct {
	host   *host
	called netip.Addr // as for an owner
	owner  [sha256.Size]byte
}

// share is a DOS open mode. It binds other shares only: not ranges, reads or writes.
type share struct{ access, deny Access }

func (s share) conflicts(other share) bool { return s.access&other.deny|s.deny&other.access != 0 }

type heldShare struct {
	share
	state State // of the host, when it took the share
}

// Share takes a share, in place of any that its owner has of the file.
func (m *Manager) Share(ctx context.Context, from Route, ref xref.Ref, args *ShareArgs) Status {
	id, want := sha256.Sum256(args.Owner), share{args.Access, args.Deny}
	return m.acquire(ctx, acquisition{
		from: from, name: args.Host, reclaim: args.Reclaim,
		held: func(h *host) bool {
			has, ok := m.fileOf(ref).shares[sharer{h, from.Local, id}]
			return ok && has.share == want
		},
		take: func(h *host) Status { return m.share(m.fileOf(ref), sharer{h, from.Local, id}, want) },
	})
}

func (m *Manager) share(f *file, s sharer, want share) Status {
	for other, has := range f.shares {
		if other != s && has.conflicts(want) {
			return Denied
		}
	}
	if _, has := f.shares[s]; !has {
		if !m.hasRoom(s.host, 1) {
			return m.exhausted(s.host.address, "locks")
		}
		m.count(s.host, 1)
	}
	if f.shares == nil {
		f.shares = map[sharer]heldShare{}
	}
	f.shares[s] = heldShare{want, s.host.state}
	m.settle(f)
	return Granted
}

// Unshare gives up the owner's share, if it has one.
func (m *Manager) Unshare(from Route, ref xref.Ref, args *ShareArgs) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.fileOf(ref)
	m.unshare(f, sharer{m.findHost(from.Peer, args.Host), from.Local, sha256.Sum256(args.Owner)})
	m.settle(f)
}

func (m *Manager) unshare(f *file, s sharer) {
	if _, has := f.shares[s]; has {
		delete(f.shares, s)
		m.count(s.host, -1)
	}
}

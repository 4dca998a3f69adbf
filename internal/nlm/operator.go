package nlm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"nfsquared/xref"
)

// Host names a client.
type Host struct {
	Address netip.Addr
	Name    string
}

func (h *host) id() Host { return Host{h.address, h.name} }

func (h Host) compare(other Host) int {
	return cmp.Or(h.Address.Compare(other.Address), cmp.Compare(h.Name, other.Name))
}

// Entry is a range that is held or waited for, or a share.
type Entry struct {
	File xref.Ref
	Host Host

	Holder
	Waiting bool

	Share        bool
	Access, Deny Access
}

// Listing is all that a Manager holds.
type Listing struct {
	// Entries are in order of file. Of each, the waiters come last, in their order.
	Entries []Entry
	// Awaited are the hosts for which the grace period lasts GraceLeft longer.
	Awaited   []Host
	GraceLeft time.Duration
}

var errNotLoaded = errors.New("the list of clients with locks cannot be read yet; see `nfsq status` for partitions that are down")

// List returns what is held and waited for.
func (m *Manager) List(ctx context.Context) (Listing, error) {
	if !m.awaitLoaded(ctx) {
		return Listing{}, errNotLoaded
	}
	l, waiting := m.gather()
	slices.SortFunc(l.Awaited, Host.compare)
	slices.SortFunc(l.Entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), a.Host.compare(b.Host), cmp.Compare(a.Process, b.Process))
	})
	l.Entries = append(l.Entries, waiting...)
	slices.SortStableFunc(l.Entries, func(a, b Entry) int { return cmp.Compare(a.File, b.File) })
	return l, nil
}

func (m *Manager) gather() (l Listing, waiting []Entry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for ref, f := range m.files {
		entry := func(o owner, s span, waits bool) Entry {
			return Entry{File: ref, Host: o.host.id(), Holder: Holder{s.exclusive, o.process, s.first, s.length()}, Waiting: waits}
		}
		for o, held := range f.held {
			for _, s := range held {
				l.Entries = append(l.Entries, entry(o, s, false))
			}
		}
		for by, s := range f.shares {
			l.Entries = append(l.Entries, Entry{File: ref, Host: by.host.id(), Share: true, Access: s.access, Deny: s.deny})
		}
		for _, w := range f.waiters {
			waiting = append(waiting, entry(w.owner, w.want, true))
		}
	}
	for h := range m.allHosts() {
		if h.mayReclaim {
			l.Awaited, l.GraceLeft = append(l.Awaited, h.id()), m.grace.length
		}
	}
	if len(l.Awaited) > 0 && !m.grace.ends.IsZero() {
		l.GraceLeft = max(time.Until(m.grace.ends), 0)
	}
	return l, waiting
}

// Free takes everything from the host with an address or name, and returns how many locks that was.
// The host is not told.
func (m *Manager) Free(ctx context.Context, who string) (int, error) {
	if !m.awaitLoaded(ctx) {
		return 0, errNotLoaded
	}
	freed, err := m.free(who)
	if err != nil {
		return 0, err
	}
	if err := m.save(ctx); err != nil {
		return freed, fmt.Errorf("the locks are freed, but a restart now would still wait for that client: %w", err)
	}
	return freed, nil
}

func (m *Manager) free(who string) (freed int, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	address, _ := netip.ParseAddr(strings.Trim(who, "[]"))
	found := slices.Clone(m.hosts[address.Unmap()])
	for h := range m.allHosts() {
		if !address.IsValid() && strings.EqualFold(h.name, who) {
			found = append(found, h)
		}
	}
	if len(found) == 0 {
		return 0, fmt.Errorf("no client %q holds locks; `nfsq locks` lists those that do", who)
	}
	if i := slices.IndexFunc(found, func(h *host) bool { return h.address != found[0].address }); i > 0 {
		return 0, fmt.Errorf("both %s and %s call themselves %q; give the address", found[0].address, found[i].address, who)
	}
	for _, h := range found {
		freed += h.locks
		m.strip(h, "the operator asked for that")
		m.forget(h)
	}
	return freed, nil
}

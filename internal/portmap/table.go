package portmap

import (
	"slices"
	"sync"
)

// As in rpcbind, a caller from a reserved port is the superuser.
const (
	superuser   = "superuser"
	unknownUser = "unknown"
)

// maxGuests bounds what other programs can register.
const maxGuests = 256

// table holds the registrations of our own portmapper.
type table struct {
	own mappings // never changes

	mu     sync.Mutex // guards guests
	guests mappings
}

const (
	lockProgram = 100021 // NLM
	// Our NSM only stands in for rpc.statd, which NFS mounts on this host need, and gives way to it.
	monitorProgram = 100024
)

func (t *table) all() mappings {
	t.mu.Lock()
	defer t.mu.Unlock()
	own := slices.DeleteFunc(slices.Clone(t.own), func(m mapping) bool { return t.guests.has(m.program) })
	return append(own, t.guests...)
}

func (t *table) hasGuest(program uint32) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.guests.has(program)
}

// find returns a program's mapping, or the zero value. Unless exact is set, one of
// another version will do: the caller then learns from the program which versions it has.
func (t *table) find(wanted key, exact bool) (found mapping) {
	for _, m := range t.all() {
		if m.key == wanted {
			return m
		}
		if !exact && m.program == wanted.program && m.netID == wanted.netID {
			found = m
		}
	}
	return found
}

func (t *table) set(m mapping) bool {
	if t.own.has(m.program) && (m.program != monitorProgram || m.owner != superuser) {
		// A mount on this host starts the kernel's lock manager, and fails if that
		// cannot register. It is told yes, but clients go on finding ours.
		return m.program == lockProgram
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := slices.IndexFunc(t.guests, func(other mapping) bool { return other.key == m.key }); i >= 0 {
		return t.guests[i].same(m)
	}
	if _, _, ok := m.endpoint(); !ok || len(t.guests) == maxGuests {
		return false
	}
	t.guests = append(t.guests, m)
	return true
}

// unset removes a guest's mapping, or with no netid those of all transports.
func (t *table) unset(m mapping) (done bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	done = true
	t.guests = slices.DeleteFunc(t.guests, func(other mapping) bool {
		named := other.program == m.program && other.version == m.version && (m.netID == "" || other.netID == m.netID)
		allowed := m.owner == superuser || m.owner == other.owner
		done = done && (allowed || !named)
		return named && allowed
	})
	return done
}

// Package volume keeps a pool's exports: their names, ids and access rules.
//
// A volume is a directory that is its own parent, listed in the pool's settings.
// No name leads from one volume into another. An export's id is in every handle
// that it gives out, and is never used again.
//
// The list and the root cannot change in one step, so the list says beforehand
// what is under way, and Finish ends whatever a crash left:
//
//	create:       root made, Making, size and policy set, Live
//	remove:       Closing, root removed, unlisted
//	with force:   Removing, tree and root removed, unlisted
//
// A crash right after the first step leaves an empty root, which Collect removes.
package volume

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/xref"
)

// First is the id of /pool.
const First handle.Export = 1

// State says how far an export is in its life. The values are stored.
type State string

// The states.
const (
	Making   State = "making" // not exported yet
	Live     State = ""
	Closing  State = "closing"  // exported for as long as its root exists
	Removing State = "removing" // not exported, and never again
)

// Entry is an export as the pool stores it.
type Entry struct {
	ID    handle.Export `json:"id"`
	Name  string        `json:"name"`
	Root  xref.Ref      `json:"root,omitempty"`
	Allow []string      `json:"allow,omitempty"` // with none, the gateway's rules apply
	State State         `json:"state,omitempty"`
	// Kind is empty for a volume. An export of another kind has no Root, and Spec is its own.
	Kind string          `json:"kind,omitempty"`
	Spec json.RawMessage `json:"spec,omitempty"`
}

// Exported reports whether the entry holds its name, and clients may use it.
func (e Entry) Exported() bool { return e.State == Live || e.State == Closing }

// Rules returns who may use the export, given the gateway's own rules. With an error, nobody may.
func (e Entry) Rules(gateways access.Rules) (access.Rules, error) {
	if len(e.Allow) == 0 {
		return gateways, nil
	}
	return access.ParseRules(e.Allow)
}

// List is the exports of one moment. One that Set has handed out is never changed.
type List struct {
	Last    handle.Export `json:"last"`
	Entries []Entry       `json:"exports"` // by id, so /pool is the first
}

const setting = "exports"

func readList(c *pool.Config) (*List, error) {
	l := new(List)
	if err := c.Setting(setting, l); err != nil {
		return nil, err
	}
	if len(l.Entries) == 0 {
		l.Last, l.Entries = First, []Entry{{ID: First, Name: catalog.RootName, Root: catalog.Root}}
	}
	return l, nil
}

func (l *List) find(match func(Entry) bool) *Entry {
	if i := slices.IndexFunc(l.Entries, match); i >= 0 {
		return &l.Entries[i]
	}
	return nil
}

// Named returns the export of a name, or nil.
func (l *List) Named(name string) *Entry {
	return l.find(func(e Entry) bool { return e.Name == name && e.Exported() })
}

// RootedAt returns the volume, in any state, whose root a directory is, or nil.
func (l *List) RootedAt(dir xref.Ref) *Entry {
	return l.find(func(e Entry) bool { return e.Root == dir && e.Kind == "" })
}

func (l *List) withID(id handle.Export) *Entry {
	return l.find(func(e Entry) bool { return e.ID == id })
}

// IsMaking reports whether an export has yet to be published.
func (l *List) IsMaking(id handle.Export) bool {
	e := l.withID(id)
	return e != nil && e.State == Making
}

// Volumes returns the volumes that are exported.
func (l *List) Volumes() []Entry {
	return slices.DeleteFunc(slices.Clone(l.Entries), func(e Entry) bool { return e.Kind != "" || !e.Exported() })
}

var nameSyntax = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CheckName refuses a name that some client could not mount.
func CheckName(name string) error {
	if !nameSyntax.MatchString(name) {
		return fmt.Errorf("%q cannot name a volume or a view: use up to 64 letters, digits, dots, dashes and underscores, and start with a letter or digit", name)
	}
	return nil
}

// Set is the exports of an open pool. It is safe for concurrent use.
type Set struct {
	pool     *pool.Pool
	catalogs *catalog.Set
	fs       *namespace.FS
	placer   *placer.Placer

	last atomic.Pointer[reading]
	// changing is held while a volume is Making or Closing, or has a root and no entry. So whoever
	// holds it knows that any other such volume was left by a failure.
	changing *semaphore.Weighted
}

// reading is what one config says.
type reading struct {
	config *pool.Config
	list   *List
	err    error
}

// New returns the exports of a pool.
func New(p *pool.Pool, catalogs *catalog.Set, fs *namespace.FS, placer *placer.Placer) *Set {
	return &Set{pool: p, catalogs: catalogs, fs: fs, placer: placer, changing: semaphore.NewWeighted(1)}
}

// List returns the exports now. Until they change it returns the same List, at the cost of two loads.
func (s *Set) List() (*List, error) {
	old, config := s.last.Load(), s.pool.Config()
	if old != nil && old.config == config {
		return old.list, old.err
	}
	next := &reading{config: config}
	if old != nil && bytes.Equal(old.config.Settings[setting], config.Settings[setting]) {
		next.list, next.err = old.list, old.err
	} else {
		next.list, next.err = readList(config)
	}
	s.last.Store(next)
	return next.list, next.err
}

// Doubt is nil unless a newer list may lie on a partition that is down.
func (s *Set) Doubt() error {
	if !s.pool.HasNewest() {
		return fmt.Errorf("the root's %w", pool.ErrDown)
	}
	return s.pool.Doubt()
}

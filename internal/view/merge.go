package view

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"
)

// Member is one of the trees of a merge. Its label names its versions in groups, and must be a valid name.
type Member struct {
	Label string
	Tree  *Tree
}

// Version is what one member of a merge has at some path.
type Version struct {
	Label string
	*Node
}

// Merge returns the paths of all the members. Where several have one path, conflict decides. Absent members are left out.
func Merge(members []Member, conflict *Conflict) *Tree {
	t := &Tree{sum: conflict.sum, weight: 1, certain: true}
	for _, m := range members {
		t.sum, t.weight = mix(mixText(t.sum, m.Label), m.Tree.sum), t.weight+m.Tree.weight
	}
	t.open = func(ctx context.Context) *Node {
		roots := make([]Version, len(members))
		InParallel(len(members), func(i int) {
			m := members[i]
			roots[i] = Version{m.Label, asDirectory(m.Tree.name, m.Tree.open(ctx))}
		})
		return mergeDirs("", present(roots), conflict)
	}
	return t
}

func present(versions []Version) []Version {
	return slices.DeleteFunc(versions, func(v Version) bool { return v.Node == nil })
}

// mergeDirs takes directories, and unknown nodes that may be.
func mergeDirs(path string, dirs []Version, conflict *Conflict) *Node {
	if len(dirs) == 1 {
		return dirs[0].Node
	}
	from, salt := make([]*Node, len(dirs)), conflict.sum
	for i, v := range dirs {
		from[i], salt = v.Node, mixText(salt, v.Label)
	}
	n := compose(&merged{path: path, dirs: dirs, conflict: conflict}, salt, from...)
	n.shifting = n.shifting || conflict.custom
	return n
}

// merged is a directory that several members have.
type merged struct {
	path     string
	dirs     []Version
	conflict *Conflict
	listed   atomic.Pointer[listing]
}

// listing is a merged directory as one caller sees it.
type listing struct {
	*fixed
	caller uint64
	err    error
}

func (m *merged) lookup(ctx context.Context, name string) *Node {
	if m.conflict.custom { // it may have given any name to anything
		return m.lookupInListing(ctx, name)
	}
	versions := make([]Version, len(m.dirs))
	InParallel(len(m.dirs), func(i int) { versions[i] = Version{m.dirs[i].Label, m.dirs[i].lookup(ctx, name)} })
	switch versions = present(versions); {
	case len(versions) == 1:
		return versions[0].Node
	case len(versions) == 0 && m.conflict == Rename && isNumbered(name):
		return m.lookupInListing(ctx, name)
	case len(versions) == 0:
		return nil
	}
	if entries := m.resolve(ctx, name, versions); entries[0].Name == name {
		return entries[0].Node
	}
	return nil
}

func (m *merged) lookupInListing(ctx context.Context, name string) *Node {
	l := m.listing(ctx)
	if n := l.lookup(ctx, name); n != nil || l.err == nil {
		return n
	}
	return unknown(l.err)
}

// resolve takes two or more versions.
func (m *merged) resolve(ctx context.Context, name string, versions []Version) []Entry {
	return m.conflict.resolve(ctx, m.path+"/"+name, versions)
}

func (m *merged) list(ctx context.Context) ([]Entry, error) {
	l := m.listing(ctx)
	return l.entries, l.err
}

func (m *merged) listing(ctx context.Context) *listing {
	caller := CallerOf(ctx).Sum()
	if l := m.listed.Load(); l != nil && l.caller == caller {
		return l
	}
	byName, err := m.gather(ctx)
	entries, unnamed := m.settle(ctx, byName)
	l := &listing{fixed: newFixed(entries), caller: caller, err: cmp.Or(err, unnamed)}
	if l.err == nil && ctx.Err() == nil {
		m.listed.Store(l)
	}
	return l
}

// gather returns the versions of every name. A member that cannot be listed has an unknown version of each.
func (m *merged) gather(ctx context.Context) (byName map[string][]Version, err error) {
	lists, failures := make([][]Entry, len(m.dirs)), make([]error, len(m.dirs))
	var total atomic.Int64
	InParallel(len(m.dirs), func(i int) {
		if total.Load() <= MaxListing {
			lists[i], failures[i] = m.dirs[i].list(ctx)
			failures[i] = cmp.Or(failures[i], m.dirs[i].Doubt)
			total.Add(int64(len(lists[i])))
		}
	})
	if total.Load() > MaxListing {
		return nil, ErrTooMany
	}
	byName = map[string][]Version{}
	if err = cmp.Or(failures...); err != nil {
		for _, e := range slices.Concat(lists...) {
			byName[e.Name] = nil
		}
	}
	for i, entries := range lists {
		label := m.dirs[i].Label
		for _, e := range entries {
			byName[e.Name] = append(byName[e.Name], Version{label, e.Node})
		}
		if failures[i] == nil {
			continue
		}
		if total.Add(int64(len(byName))) > MaxListing {
			return nil, err
		}
		missing := Version{label, unknown(failures[i])}
		for name, versions := range byName {
			if len(versions) == 0 || versions[len(versions)-1].Label != label {
				byName[name] = append(versions, missing)
			}
		}
	}
	return byName, err
}

// settle hides nothing: a new name that is taken gets tildes until it is not. The error is that of a version on which names depend.
func (m *merged) settle(ctx context.Context, byName map[string][]Version) (_ []Entry, err error) {
	entries, shared := make([]Entry, 0, len(byName)), []string{}
	for name, versions := range byName {
		if len(versions) == 1 {
			entries = append(entries, Entry{name, versions[0].Node})
		} else {
			shared = append(shared, name)
		}
	}
	slices.Sort(shared)
	given := map[string]bool{}
	for _, name := range shared {
		mayRename := m.conflict.custom || m.conflict == Rename && slices.ContainsFunc(byName[name], func(v Version) bool { return !v.IsDir() })
		if failed := firstUnknown(byName[name]); failed != nil && mayRename {
			err = failed.Err
		}
		for _, e := range m.resolve(ctx, name, byName[name]) {
			if e.Name != name {
				e.Name = freeName(e.Name, func(name string) bool { return given[name] || byName[name] != nil })
				given[e.Name] = true
			}
			entries = append(entries, e)
		}
	}
	return entries, err
}

// freeName shortens a name that is too long at the front, since what tells it from others is at the end.
func freeName(name string, taken func(string) bool) string {
	for ; ; name += "~" {
		if name = name[max(len(name)-MaxName, 0):]; !taken(name) || strings.Trim(name, "~") == "" && len(name) == MaxName {
			return name
		}
	}
}

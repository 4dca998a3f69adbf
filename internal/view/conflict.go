package view

import (
	"context"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// Conflict decides what becomes of a path that several members of a merge have.
type Conflict struct {
	sum    uint64
	custom bool
	// decide returns the entries that take the path's place.
	decide func(ctx context.Context, path string, versions []Version) []Entry
}

// The conflict functions that are built in. With each, directories of one path become one directory.
var (
	// Overlay keeps the first version.
	Overlay = &Conflict{sum: 1, decide: overlay}
	// Rename keeps every version, as name.0, name.1 and so on.
	Rename = &Conflict{sum: 2, decide: rename}
	// Group makes a directory that has every version under its member's label. Groups of one path become one group.
	Group = &Conflict{sum: 3, decide: group}
)

// Custom returns a user's conflict function. It is called only when every version is known. If it keeps
// one of the directories that it is given under the shared name, that is merged with the others.
func Custom(name string, decide func(ctx context.Context, path string, versions []Version) ([]Entry, error)) *Conflict {
	return &Conflict{sum: xxhash.Sum64String(name), custom: true, decide: func(ctx context.Context, at string, versions []Version) []Entry {
		if failed := firstUnknown(versions); failed != nil {
			return []Entry{{path.Base(at), failed}}
		}
		entries, err := decide(ctx, at, versions)
		if err != nil {
			return []Entry{{path.Base(at), unknown(err)}}
		}
		return entries
	}}
}

// Decide returns the entries that take the place of a path with one or more versions, before directories are merged.
func (c *Conflict) Decide(ctx context.Context, at string, versions []Version) []Entry {
	return c.decide(ctx, at, versions)
}

// resolve is Decide, after which the directory that stays at the path is merged with the others.
func (c *Conflict) resolve(ctx context.Context, at string, versions []Version) []Entry {
	for i, v := range versions {
		if v.lone != nil && c != Group { // nothing is built on what may be no directory
			versions[i].Node = unknown(v.Doubt)
		}
	}
	entries := c.decide(ctx, at, versions)
	for i, e := range entries {
		kept := slices.IndexFunc(versions, func(v Version) bool { return v.Node == e.Node })
		if kept < 0 || !e.Node.IsDir() || e.Name != path.Base(at) {
			continue
		}
		dirs := slices.DeleteFunc(slices.Clone(versions), func(v Version) bool {
			movedAside := func(other Entry) bool { return other.Node == v.Node && other.Name != e.Name }
			return !v.IsDir() && v.Err == nil || v.Node != e.Node && slices.ContainsFunc(entries, movedAside)
		})
		entries[i].Node = mergeDirs(at, dirs, c)
	}
	return entries
}

// firstUnknown also counts a directory in doubt, which may turn out not to be there.
func firstUnknown(versions []Version) *Node {
	if i := slices.IndexFunc(versions, func(v Version) bool { return v.failure() != nil }); i >= 0 {
		return unknown(versions[i].failure())
	}
	return nil
}

// onlyDirs returns the first version that is known, if all those are directories that pass the test.
func onlyDirs(versions []Version, passes func(*Node) bool) (first *Node) {
	for _, v := range versions {
		switch {
		case v.Err != nil:
		case !v.IsDir() || !passes(v.Node):
			return nil
		case first == nil:
			first = v.Node
		}
	}
	return first
}

func overlay(_ context.Context, at string, versions []Version) []Entry {
	return []Entry{{path.Base(at), versions[0].Node}}
}

func rename(_ context.Context, at string, versions []Version) []Entry {
	name := path.Base(at)
	if dir := onlyDirs(versions, func(*Node) bool { return true }); dir != nil {
		return []Entry{{name, dir}}
	}
	if failed := firstUnknown(versions); failed != nil {
		return []Entry{{name, failed}}
	}
	entries := make([]Entry, len(versions))
	for i, v := range versions {
		entries[i] = Entry{name + "." + strconv.Itoa(i), v.Node}
	}
	return entries
}

// isNumbered reports whether rename can have made a name.
func isNumbered(name string) bool {
	return isNumber(strings.TrimRight(name[strings.LastIndexByte(name, '.')+1:], "~"))
}

func isNumber(name string) bool { return name != "" && strings.Trim(name, "0123456789.") == "" }

// group lists a member that has not answered, so that the rest can be used and none seems missing.
func group(ctx context.Context, at string, versions []Version) []Entry {
	name := path.Base(at)
	if dir := onlyDirs(versions, func(n *Node) bool { return !IsGroup(n.Attr) }); dir != nil {
		return []Entry{{name, dir}}
	}
	known := slices.DeleteFunc(slices.Clone(versions), func(v Version) bool { return v.Err != nil })
	if len(known) == 0 {
		return []Entry{{name, firstUnknown(versions)}}
	}
	members := membersOf(ctx, versions)
	if len(members) > MaxListing {
		return []Entry{{name, unknown(ErrTooMany)}}
	}
	n := compose(newFixed(members), sumOf(members))
	if failed := firstUnknown(versions); failed != nil {
		n.Doubt = failed.Err
	}
	if n.Attr.Mode = GroupMode; len(known) == 1 && len(versions) > 1 && !known[0].IsDir() {
		n.lone = known[0].Node
	}
	return []Entry{{name, n}}
}

// membersOf puts the members of a group in its place. One whose name is a number, or is taken, gets its group's label in front.
func membersOf(ctx context.Context, versions []Version) []Entry {
	members, groups := make([]Entry, 0, len(versions)), []Version{}
	for _, v := range versions {
		if IsGroup(v.Attr) {
			groups = append(groups, v)
		} else {
			members = append(members, Entry{v.Label, v.Node})
		}
	}
	if len(groups) == 0 {
		return members
	}
	inner := make([][]Entry, len(groups))
	InParallel(len(groups), func(i int) {
		entries, err := groups[i].list(ctx)
		if inner[i] = slices.SortedFunc(slices.Values(entries), byName); err != nil {
			inner[i] = []Entry{{"", unknown(err)}}
		}
	})
	taken := map[string]bool{}
	for _, m := range members {
		taken[m.Name] = true
	}
	for i, entries := range inner {
		for _, e := range entries {
			if e.Name == "" {
				e.Name = groups[i].Label
			} else if isNumber(e.Name) || taken[e.Name] {
				e.Name = groups[i].Label + "." + e.Name
			}
			e.Name = freeName(e.Name, func(name string) bool { return taken[name] })
			members, taken[e.Name] = append(members, e), true
		}
	}
	return members
}

func byName(a, b Entry) int { return strings.Compare(a.Name, b.Name) }

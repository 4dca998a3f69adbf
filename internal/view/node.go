package view

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"sync"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/nfs3"
)

// Node is a file or directory of an open tree. It is never changed. There are three kinds:
//
//   - whole: Source is set, and the node is that source's Object with all that is below it
//   - composed: a directory that the tree's operations have made
//   - unknown: Err is set. Attr.Type is TypeDir if the node cannot be anything else, and else 0
type Node struct {
	Object
	Source Source
	Err    error
	// Doubt is why a composed directory may be other than it seems.
	Doubt error

	path     string // of a whole node, in its source
	lone     *Node  // of a group that may be none: its one version that is known
	composed directory
	shifting bool // its entries can change while its times do not
}

// Entry is a node with its name.
type Entry struct {
	Name string
	Node *Node
}

// directory is what makes the entries of a composed node.
type directory interface {
	// lookup returns nil if there is no such entry.
	lookup(ctx context.Context, name string) *Node
	// list returns, with an error, the entries that are known all the same.
	list(ctx context.Context) ([]Entry, error)
}

// IsDir reports whether the node is known to be a directory.
func (n *Node) IsDir() bool { return n.Attr.Type == nfs3.TypeDir }

func unknown(err error) *Node { return &Node{Err: err} }

func unknownDir(err error) *Node { return &Node{Err: err, Object: Object{Attr: plainDir()}} }

// plainDir has a link count of 1, which tells find(1) not to count on it.
func plainDir() nfs3.Attr {
	return nfs3.Attr{Type: nfs3.TypeDir, Mode: 0o555, Nlink: 1, Size: 4096, Used: 4096}
}

// compose returns a directory with the owner and mode of the first known one among those that it is made
// from. Its times are their latest to the second. The nanoseconds are a sum of them all and of salt, so
// that clients see every change, whatever the sources' clocks say.
func compose(d directory, salt uint64, from ...*Node) *Node {
	n := &Node{composed: d, Object: Object{Attr: plainDir()}}
	a, owned := &n.Attr, false
	for _, part := range from {
		if n.Doubt == nil {
			n.Doubt = part.failure()
		}
		if n.shifting = n.shifting || part.shifting; part.Err != nil {
			salt = mix(salt, 0)
			continue
		}
		if !owned {
			a.UID, a.GID, a.Mode, owned = part.Attr.UID, part.Attr.GID, part.Attr.Mode&0o555, true
		}
		a.Mtime.Sec = max(a.Mtime.Sec, part.Attr.Mtime.Sec)
		salt = mix(mix(mix(salt, part.Attr.FileID), timeSum(part.Attr.Mtime)), timeSum(part.Attr.Ctime))
	}
	stamp(a, salt)
	return n
}

func (n *Node) failure() error {
	if n.Err != nil {
		return n.Err
	}
	return n.Doubt
}

func timeSum(t nfs3.Time) uint64 { return uint64(t.Sec)<<32 | uint64(t.Nsec) }

func stamp(a *nfs3.Attr, sum uint64) {
	a.Mtime.Nsec = uint32(sum % 1e9)
	a.Atime, a.Ctime = a.Mtime, a.Mtime
}

// lookup returns nil if there is no such entry, as in a file.
func (n *Node) lookup(ctx context.Context, name string) *Node {
	switch {
	case n.Err != nil:
		return unknown(n.Err)
	case !n.IsDir():
		return nil
	case !CallerOf(ctx).May(&n.Attr, Execute):
		return unknown(nfs3.ErrAccess)
	case n.composed != nil:
		if found := n.composed.lookup(ctx, name); found != nil || n.Doubt == nil || !IsGroup(n.Attr) {
			return found
		}
		return unknown(n.Doubt) // the member that failed may stand for a group
	}
	switch o, err := n.Source.Lookup(ctx, n.Object, name); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return unknown(err)
	default:
		return n.below(name, o)
	}
}

func (n *Node) below(name string, o Object) *Node {
	return &Node{Object: o, Source: n.Source, path: n.path + "/" + name}
}

func (n *Node) list(ctx context.Context) ([]Entry, error) {
	switch {
	case n.Err != nil:
		return nil, n.Err
	case !n.IsDir():
		return nil, nfs3.ErrNotDir
	case !CallerOf(ctx).May(&n.Attr, Read):
		return nil, nfs3.ErrAccess
	case n.composed != nil:
		return n.composed.list(ctx)
	}
	children, err := n.Source.List(ctx, n.Object)
	if err != nil {
		return nil, err
	}
	searchable := CallerOf(ctx).May(&n.Attr, Execute)
	entries := make([]Entry, 0, len(children))
	for _, c := range children {
		switch {
		case !ValidName(c.Name):
		case c.Err != nil:
			entries = append(entries, Entry{c.Name, unknown(c.Err)})
		case searchable:
			entries = append(entries, Entry{c.Name, n.below(c.Name, c.Object)})
		default:
			entries = append(entries, Entry{c.Name, unknown(nfs3.ErrAccess)})
		}
	}
	return entries, nil
}

func (n *Node) walk(ctx context.Context, p Path) *Node {
	for i := 0; n != nil && i < len(p); i++ {
		n = n.lookup(ctx, p[i])
	}
	return n
}

// fixed is a directory whose entries are known.
type fixed struct {
	entries []Entry
	index   func() map[string]*Node
}

func newFixed(entries []Entry) *fixed {
	return &fixed{entries, sync.OnceValue(func() map[string]*Node {
		index := make(map[string]*Node, len(entries))
		for _, e := range entries {
			index[e.Name] = e.Node
		}
		return index
	})}
}

func (f *fixed) lookup(_ context.Context, name string) *Node { return f.index()[name] }
func (f *fixed) list(context.Context) ([]Entry, error)       { return f.entries, nil }

// sumOf changes when the entries do, in whatever order they come.
func sumOf(entries []Entry) (sum uint64) {
	for _, e := range entries {
		sum += mix(xxhash.Sum64String(e.Name), e.Node.identity())
	}
	return sum
}

// identity is 0 unless the node is whole.
func (n *Node) identity() uint64 {
	if n.Source == nil {
		return 0
	}
	return mix(mix(xxhash.Sum64String(n.Source.Key()), n.Attr.FSID), n.Attr.FileID)
}

// mix is part of the stored format, since clients keep the ids that it makes.
func mix(a, b uint64) uint64 {
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], a)
	binary.BigEndian.PutUint64(both[8:], b)
	return xxhash.Sum64(both[:])
}

func mixText(a uint64, text string) uint64 { return mix(a, xxhash.Sum64String(text)) }

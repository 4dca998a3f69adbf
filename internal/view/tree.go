package view

import (
	"context"
	"slices"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/nfs3"
)

// Tree describes a name space. It may turn out to be absent, as the subtree at a missing path is.
type Tree struct {
	name    string
	sum     uint64 // of the description
	weight  int
	certain bool // it is never absent
	// open returns nil if the tree is absent.
	open func(context.Context) *Node
	edit *edit // set if the last operation was graft or prune
}

// Name returns the name by which the tree's root was reached, or "/".
func (t *Tree) Name() string {
	if t.name == "" {
		return "/"
	}
	return t.name
}

// Weight is how many operations opening the tree may take. A tree that is used twice counts twice.
func (t *Tree) Weight() int { return t.weight }

// Empty returns a directory with nothing in it.
func Empty() *Tree {
	return &Tree{weight: 1, certain: true, open: func(context.Context) *Node { return compose(newFixed(nil), 0) }}
}

// Of returns all that a source has.
func Of(s Source) *Tree {
	return &Tree{sum: xxhash.Sum64String(s.Key()), weight: 1, certain: true, open: func(ctx context.Context) *Node {
		root, err := s.Root(ctx)
		if err != nil {
			return unknownDir(err)
		}
		return &Node{Object: root, Source: s}
	}}
}

// Tree returns the tree that starts at a node. Its root stays as it is now.
func (e Entry) Tree() *Tree {
	sum := e.Node.identity()
	if e.Node.Source == nil {
		sum = timeSum(e.Node.Attr.Mtime)
	}
	return &Tree{name: e.Name, sum: sum, weight: 1, certain: true, open: func(context.Context) *Node { return e.Node }}
}

// Subtree returns what is at a path. If that is a file, it returns a directory with only that file in it.
// As with a bind mount, callers need no rights to the directories above.
func Subtree(t *Tree, p Path) *Tree {
	name := t.name
	if len(p) > 0 {
		name = p[len(p)-1]
	}
	return &Tree{name: name, sum: mixText(t.sum, p.String()), weight: t.weight + 1, open: func(ctx context.Context) *Node {
		ctx = As(ctx, nil)
		return asDirectory(name, t.open(ctx).walk(ctx, p))
	}}
}

func asDirectory(name string, n *Node) *Node {
	switch {
	case n == nil || n.IsDir():
		return n
	case n.Err != nil:
		return unknownDir(n.Err)
	}
	entries := []Entry{{name, n}}
	return compose(newFixed(entries), sumOf(entries))
}

// Prune returns t without what is at a path.
func Prune(t *Tree, p Path) *Tree {
	if len(p) == 0 {
		return Empty()
	}
	return edited(t, p, nil)
}

// Extend returns t below a path.
func Extend(t *Tree, p Path) *Tree { return Graft(Empty(), t, p) }

// Graft returns t with branch in the place of whatever is at a path. It makes the directories above that are missing.
func Graft(t, branch *Tree, p Path) *Tree {
	if len(p) == 0 {
		return branch
	}
	return edited(t, p, branch)
}

// edit is a graft, or with no branch a prune.
type edit struct {
	of     *Tree
	at     Path
	branch *Tree
}

func edited(of *Tree, at Path, branch *Tree) *Tree {
	t := &Tree{name: of.name, sum: mixText(^of.sum, at.String()), weight: of.weight + len(at), certain: of.certain, edit: &edit{of, at, branch}}
	if branch != nil {
		t.sum, t.weight, t.certain = mix(t.sum, branch.sum), t.weight+branch.weight, true
	}
	// A run of edits is applied as one, or a directory of n grafts would take n² steps to list.
	t.open = func(ctx context.Context) *Node {
		var edits []*edit
		base := t
		for ; base.edit != nil; base = base.edit.of {
			edits = append(edits, base.edit)
		}
		all := &changes{sum: t.sum}
		for _, e := range slices.Backward(edits) {
			all.add(e)
		}
		return all.apply(ctx, asDirectory(base.name, base.open(ctx)))
	}
	return t
}

// changes is what a run of edits does at one path and below it.
type changes struct {
	sum      uint64
	replaced bool  // what was here is gone
	branch   *Tree // and this, if set, has its place
	made     bool  // a graft below needs a directory here
	below    map[string]*changes
}

func (c *changes) add(e *edit) {
	for _, name := range e.at {
		c.made = c.made || e.branch != nil
		if c.below == nil {
			c.below = map[string]*changes{}
		}
		if c.below[name] == nil {
			c.below[name] = &changes{sum: c.sum}
		}
		c = c.below[name]
	}
	*c = changes{sum: c.sum, replaced: true, branch: e.branch}
}

// apply returns what becomes of a node. Either may be nil.
func (c *changes) apply(ctx context.Context, n *Node) *Node {
	if c.replaced {
		if n = nil; c.branch != nil {
			n = c.branch.open(ctx)
		}
	}
	var from []*Node
	switch {
	case len(c.below) == 0:
		return n
	case n != nil && (n.IsDir() || n.Err != nil && c.made):
		from = []*Node{n}
	case c.made:
		n = nil
	default:
		return n
	}
	dir := compose(&changed{c, n}, c.sum, from...)
	for _, child := range c.below {
		dir.shifting = dir.shifting || child.branch != nil && !child.branch.certain
	}
	return dir
}

// changed is a directory with changes to its entries.
type changed struct {
	*changes
	base *Node // nil if the directory was made for them
}

func (d *changed) lookup(ctx context.Context, name string) (n *Node) {
	c := d.below[name]
	if d.base != nil && (c == nil || !c.replaced) {
		n = d.base.lookup(ctx, name)
	}
	if c == nil {
		return n
	}
	return c.apply(ctx, n)
}

func (d *changed) list(ctx context.Context) (entries []Entry, err error) {
	var old []Entry
	if d.base != nil {
		old, err = d.base.list(ctx)
	}
	if len(old)+len(d.below) > MaxListing {
		return nil, ErrTooMany
	}
	entries = make([]Entry, 0, len(old)+len(d.below))
	before := map[string]*Node{}
	for _, e := range old {
		if d.below[e.Name] == nil {
			entries = append(entries, e)
		} else {
			before[e.Name] = e.Node
		}
	}
	kept := len(entries)
	for name := range d.below {
		if before[name] == nil && err != nil {
			before[name] = unknown(err)
		}
		entries = append(entries, Entry{name, before[name]})
	}
	InParallel(len(d.below), func(i int) {
		e := &entries[kept+i]
		e.Node = d.below[e.Name].apply(ctx, e.Node)
	})
	return slices.DeleteFunc(entries, func(e Entry) bool { return e.Node == nil }), err
}

// Open starts a look at a tree. The error is nfs3.ErrNoEnt if it is absent. A file is put in a directory, as by Subtree.
func Open(ctx context.Context, t *Tree) (*Place, error) {
	n := asDirectory(t.name, t.open(ctx))
	if n == nil {
		return nil, nfs3.ErrNoEnt
	}
	return rootPlace(n), nil
}

// Top returns the root of a tree as it is, file or directory, or nil if the tree is absent.
func Top(ctx context.Context, t *Tree) *Place {
	if n := t.open(ctx); n != nil {
		return rootPlace(n)
	}
	return nil
}

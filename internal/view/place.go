package view

import (
	"context"
	"path"
	"slices"
	"strings"

	"nfsquared/internal/nfs3"
)

// Place is a node, and where it is in an open tree. It is never changed.
type Place struct {
	*Node
	Parent *Place // nil at the root, and for what Detached returns
	Name   string
	// ID is the file id. It is the same in every process that opens the tree.
	ID uint64
	// Shift tells apart the places at which a tree shows one source, as mounts are told apart. It has ShiftBits bits.
	Shift uint32
	// ByName is set if the place goes by its path, whatever is there. The others go by their source's object,
	// wherever that is moved: files, and the directories inside a whole one.
	ByName bool

	path string
}

// ShiftBits is the width of Place.Shift.
const ShiftBits = 24

// RootID is the ID of every root.
const RootID = 1

func rootPlace(n *Node) *Place {
	return &Place{Node: n, ID: RootID, ByName: true, Shift: shiftOf("", n.path)}
}

// shiftOf is equal for all the paths that one move takes from a source into a tree.
func shiftOf(inTree, inSource string) uint32 {
	for inTree != "" && inSource != "" && path.Base(inTree) == path.Base(inSource) {
		inTree, inSource = inTree[:strings.LastIndexByte(inTree, '/')], inSource[:strings.LastIndexByte(inSource, '/')]
	}
	return uint32(mixText(mixText(0, inTree), inSource) >> (64 - ShiftBits))
}

// Detached returns the place of a source's object, which was reached with some shift, without the way there.
func Detached(s Source, o Object, shift uint32) *Place {
	p := &Place{Node: &Node{Object: o, Source: s}, Shift: shift}
	p.ID = p.ObjectID()
	return p
}

// ObjectID is the ID that a whole node has unless it goes by name.
func (p *Place) ObjectID() uint64 { return max(mix(p.identity(), uint64(p.Shift)), RootID+1) }

// Path returns the way from the root, which is "" for the root itself.
func (p *Place) Path() string { return p.path }

func (p *Place) child(name string, n *Node) *Place {
	c := &Place{Node: n, Parent: p, Name: name, Shift: p.Shift, path: p.path + "/" + name}
	if p.Source == nil && n.Source != nil {
		c.Shift = shiftOf(c.path, n.path)
	}
	if c.ByName = n.Source == nil || p.Source == nil && n.IsDir(); c.ByName {
		c.ID = max(mixText(p.ID, name), RootID+1)
	} else {
		c.ID = c.ObjectID()
	}
	return c
}

// Below returns the place of an object that the source of a whole directory has in it.
func (p *Place) Below(name string, o Object) *Place { return p.child(name, p.below(name, o)) }

// Lookup returns an entry. The error is nfs3.ErrNoEnt if there is none, as for "." and "..". A directory
// whose source has failed is returned, with Err set, since it is known to be there.
func (p *Place) Lookup(ctx context.Context, name string) (*Place, error) {
	switch {
	case p.Err == nil && !p.IsDir():
		return nil, nfs3.ErrNotDir
	case len(name) > MaxName:
		return nil, nfs3.ErrNameTooLong
	case !ValidName(name):
		return nil, nfs3.ErrNoEnt
	}
	switch n := p.lookup(ctx, name); {
	case n == nil:
		return nil, nfs3.ErrNoEnt
	case n.Err != nil && !n.IsDir():
		return nil, n.Err
	default:
		return p.child(name, n), nil
	}
}

// Walk is Lookup for each name of a path.
func (p *Place) Walk(ctx context.Context, names Path) (_ *Place, err error) {
	for i := 0; err == nil && i < len(names); i++ {
		p, err = p.Lookup(ctx, names[i])
	}
	return p, err
}

// List returns the entries by name. Some may have Err set. With an error the list is not all there is.
func (p *Place) List(ctx context.Context) ([]*Place, error) {
	entries, err := p.list(ctx)
	places := make([]*Place, len(entries))
	for i, e := range entries {
		places[i] = p.child(e.Name, e.Node)
	}
	slices.SortFunc(places, func(a, b *Place) int { return strings.Compare(a.Name, b.Name) })
	return places, err
}

// Stat returns Attr, with ID as the file id. The times of a composed directory change whenever its entries do.
func (p *Place) Stat(ctx context.Context) nfs3.Attr {
	a := p.Attr
	if a.FileID = p.ID; p.shifting {
		entries, _ := p.list(ctx) // the times change again once all are known
		stamp(&a, mix(uint64(a.Mtime.Nsec), sumOf(entries)))
	}
	return a
}

// Breadth is about how many nodes the place keeps in memory.
func (p *Place) Breadth() int {
	switch d := p.composed.(type) {
	case *fixed:
		return 1 + len(d.entries)
	case *merged:
		return 1 + len(d.dirs)
	case *changed:
		return 1 + len(d.below)
	}
	return 1
}

// Shifting reports whether Stat has to list the directory.
func (n *Node) Shifting() bool { return n.shifting }

// With returns a whole place with newer attributes.
func (p *Place) With(a nfs3.Attr) *Place {
	place, node := *p, *p.Node
	place.Node, node.Attr = &node, a
	return &place
}

// Failed returns a directory as it is while its source does not answer.
func (p *Place) Failed(err error) *Place {
	place := *p
	place.Node = unknownDir(err)
	return &place
}

// Lone returns nil unless the place is a group only because sources have not said whether they
// have the file too. It then returns the place as it would be if they did not.
func (p *Place) Lone() *Place {
	if p.lone == nil || p.Parent == nil {
		return nil
	}
	return p.Parent.child(p.Name, p.lone)
}

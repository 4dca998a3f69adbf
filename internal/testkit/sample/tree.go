package sample

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"path"
	"slices"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Object is what a copy of an object must have.
type Object struct {
	Kind           xref.Kind
	Mode, UID, GID uint32
	Nlink          uint32 // 0 for a directory
	Mtime          catalog.Time
	Device         uint64
	Content        string // Digest of a file, or a symlink's target
}

// Tree holds objects by path. The root is ".".
type Tree map[string]Object

// Digest stands for a file's bytes.
func Digest(b []byte) string { return fmt.Sprintf("%d bytes, %.12x", len(b), sha256.Sum256(b)) }

// Tree reads the whole pool.
func (p Pool) Tree() Tree {
	p.T.Helper()
	tree := Tree{}
	p.read(tree, ".", catalog.Root)
	return tree
}

func (p Pool) read(tree Tree, at string, ref xref.Ref) {
	p.T.Helper()
	r, err := p.FS.Stat(p.Root(), ref)
	p.Must(err)
	o := Object{r.Kind, r.Mode, r.UID, r.GID, r.Nlink, r.Mtime, r.Device, r.Target}
	if r.Kind == xref.File {
		var content []byte
		for uint64(len(content)) < r.Size {
			data, err := p.FS.Read(p.Root(), ref, uint64(len(content)), 1<<20)
			p.Must(err)
			content = append(content, data.Bytes...)
			data.Owner.Release()
		}
		o.Content = Digest(content)
	}
	var page catalog.Listing
	for after := stored.FirstCookie - 1; r.Kind == xref.Directory && !page.EOF; {
		page, err = p.FS.List(p.Root(), ref, after, 100)
		p.Must(err)
		for _, e := range page.Entries {
			after = e.Cookie
			p.read(tree, path.Join(at, e.Name), e.Ref)
		}
		o.Nlink = 0
	}
	if _, twice := tree[at]; twice {
		p.T.Errorf("%q is listed twice", at)
	}
	tree[at] = o
}

// Edited returns a copy in which edit has changed each object. It drops those for which edit returns false.
func (tree Tree) Edited(edit func(at string, o *Object) bool) Tree {
	edited := Tree{}
	for at, o := range tree {
		if edit(at, &o) {
			edited[at] = o
		}
	}
	return edited
}

// Bare returns the tree with only its names, kinds and contents.
func (tree Tree) Bare() Tree {
	return tree.Edited(func(_ string, o *Object) bool { *o = Object{Kind: o.Kind, Content: o.Content}; return true })
}

// Find returns the paths that have some content, in order.
func (tree Tree) Find(content string) []string {
	return slices.Sorted(maps.Keys(tree.Edited(func(_ string, o *Object) bool { return o.Content == content })))
}

// MustEqual fails the test for each difference.
func (tree Tree) MustEqual(t testing.TB, want Tree) {
	t.Helper()
	for at, o := range want {
		if got, there := tree[at]; !there {
			t.Errorf("%q is missing", at)
		} else if got != o {
			t.Errorf("%q is %+v, want %+v", at, got, o)
		}
	}
	for at, o := range tree {
		if _, wanted := want[at]; !wanted {
			t.Errorf("%q, %+v, should not be there", at, o)
		}
	}
}

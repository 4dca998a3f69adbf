// Package view composes name spaces, after the FINAL paper of Brim, Miller and Zandy.
//
// A Tree is an immutable description, and building one asks no source anything.
// Open starts a look at it: a Place, from which Lookup and List lead to others.
// Each asks only the sources that it needs, all at once. A Place shows its
// sources as they were when it was reached, so open the tree again to follow them.
//
// A source that fails is never taken to lack something. What rests on its answer
// has its error, and the rest of the tree goes on.
package view

import (
	"context"
	"fmt"
	"strings"

	"nfsquared/internal/nfs3"
)

const (
	// MaxName is the length of the longest name.
	MaxName = 255
	// MaxListing bounds a directory that has to be held in memory to be composed.
	MaxListing = 1 << 20
	// GroupMode tells a group from other directories, also over plain NFS.
	GroupMode = 0o1555
)

// ErrTooMany is the error of a directory with more than MaxListing names.
var ErrTooMany = fmt.Errorf("a directory of over %d names cannot be composed", MaxListing)

// Object is a file or directory of a Source. Attr.FSID and Attr.FileID tell it from the source's others.
type Object struct {
	Ref  string // whatever the source finds it by
	Attr nfs3.Attr
}

// Child is an entry of a source's directory.
type Child struct {
	Name string
	Object
	Err error // set in place of Object if only the name is known
}

// Source is a file service. It must be safe for concurrent use, and follow no symbolic link.
type Source interface {
	// Key names the source for life. File ids and handles are made from it.
	Key() string
	// Root returns a directory.
	Root(ctx context.Context) (Object, error)
	// Lookup is given only valid names. Its error matches fs.ErrNotExist if, and only if, there is no such entry.
	Lookup(ctx context.Context, dir Object, name string) (Object, error)
	// List returns all the entries, in any order.
	List(ctx context.Context, dir Object) ([]Child, error)
}

// IsGroup reports whether attributes are those of a group.
func IsGroup(a nfs3.Attr) bool { return a.Type == nfs3.TypeDir && a.Mode&0o7777 == GroupMode }

// ValidName reports whether a directory can hold an entry of this name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxName && !strings.ContainsAny(name, "/\x00")
}

// Path is the names that lead from a root. Each is valid.
type Path []string

// ParsePath takes a path from the root, with or without the first slash.
func ParsePath(text string) (Path, error) {
	var p Path
	for name := range strings.SplitSeq(text, "/") {
		switch {
		case name == "" || name == ".":
		case name == "..":
			return nil, fmt.Errorf(`the path %.80q has ".." in it; write it from the tree's root`, text)
		case !ValidName(name):
			return nil, fmt.Errorf("the path %.80q has a name with a NUL or of over %d bytes", text, MaxName)
		default:
			p = append(p, name)
		}
	}
	return p, nil
}

func (p Path) String() string { return "/" + strings.Join(p, "/") }

// KindOf returns "file", "dir", "group", "symlink", "special", or "unknown" if there is no type.
func KindOf(a nfs3.Attr) string {
	switch {
	case a.Type == 0:
		return "unknown"
	case IsGroup(a):
		return "group"
	case a.Type == nfs3.TypeDir:
		return "dir"
	case a.Type == nfs3.TypeReg:
		return "file"
	case a.Type == nfs3.TypeLnk:
		return "symlink"
	}
	return "special"
}

// Package memsource has sources of views that lie in memory, for tests and benchmarks.
package memsource

import (
	"context"
	"path"
	"slices"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// Source is a view.Source whose Refs are paths.
type Source struct {
	// Err, if set, is the answer to everything. It must not change during a call.
	Err error

	key  string
	dirs map[string][]view.Child
}

// New returns a source of files, by path and size. A path that ends in a slash is a directory.
func New(key string, files map[string]uint64) *Source {
	s := &Source{key: key, dirs: map[string][]view.Child{"/": nil}}
	for at, size := range files {
		s.add(path.Clean("/"+at), strings.HasSuffix(at, "/"), size)
	}
	return s
}

func object(at string, isDir bool, size uint64) view.Object {
	a := nfs3.Attr{Type: nfs3.TypeReg, Mode: 0o644, Nlink: 1, Size: size}
	for _, c := range []byte(at) {
		a.FileID = a.FileID*131 + uint64(c)
	}
	if isDir {
		a.Type, a.Mode = nfs3.TypeDir, 0o755
	}
	return view.Object{Ref: at, Attr: a}
}

func (s *Source) add(at string, isDir bool, size uint64) {
	if _, known := s.dirs[at]; known {
		return
	}
	if s.add(path.Dir(at), true, 0); isDir {
		s.dirs[at] = nil
	}
	s.dirs[path.Dir(at)] = append(s.dirs[path.Dir(at)], view.Child{Name: path.Base(at), Object: object(at, isDir, size)})
}

// Key implements view.Source.
func (s *Source) Key() string { return s.key }

// Root implements view.Source.
func (s *Source) Root(context.Context) (view.Object, error) { return object("/", true, 0), s.Err }

// Lookup implements view.Source.
func (s *Source) Lookup(ctx context.Context, dir view.Object, name string) (view.Object, error) {
	children, err := s.List(ctx, dir)
	if err != nil {
		return view.Object{}, err
	}
	if i := slices.IndexFunc(children, func(c view.Child) bool { return c.Name == name }); i >= 0 {
		return children[i].Object, nil
	}
	return view.Object{}, nfs3.ErrNoEnt
}

// List implements view.Source.
func (s *Source) List(_ context.Context, dir view.Object) ([]view.Child, error) {
	return s.dirs[dir.Ref], s.Err
}

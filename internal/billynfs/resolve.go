package billynfs

import (
	"errors"
	"io/fs"
	"strings"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/nfs3"
)

// Everything here but snapshot needs Server.tree held.

const maxName = 255

// object is a file as just seen in the store. Its path has only real
// directories before the last component, for as long as Server.tree is held.
type object struct {
	node *node
	path string
	info fs.FileInfo
}

func (o object) join(name string) string {
	if o.path == "." {
		return name
	}
	return o.path + "/" + name
}

// identify returns the identity of the file that info describes.
func identify(path string, info fs.FileInfo) Identity {
	if inode, ok := info.Sys().(*Inode); ok {
		return inode.Identity
	}
	return Identity{Number: xxhash.Sum64String(path)}
}

func isStale(err error) bool { return errors.Is(err, nfs3.ErrStale) }

// staleIfMissing turns a path's failure to lead anywhere into STALE.
func staleIfMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nfs3.ErrStale
	}
	return err
}

// inspect returns n's file if it is still there.
func (s *Server) inspect(n *node) (object, error) {
	path := s.nodes.path(n)
	info, err := s.store.Lstat(path)
	if err != nil {
		// A symbolic link in place of an ancestor fails in many ways.
		if parent := s.nodes.parent(n); parent != n && !errors.Is(err, fs.ErrNotExist) {
			if _, above := s.inspect(parent); above != nil {
				err = above
			}
		}
		return object{}, staleIfMissing(err)
	}
	if identify(path, info) != n.id || info.IsDir() != n.isDir {
		return object{}, nfs3.ErrStale
	}
	return object{n, path, info}, nil
}

// checkName refuses what is not one component of a path.
func checkName(name string) error {
	switch {
	case len(name) > maxName:
		return nfs3.ErrNameTooLong
	case name == "" || strings.ContainsAny(name, "/\x00"):
		return nfs3.ErrAccess
	}
	return nil
}

func isDots(name string) bool { return name == "." || name == ".." }

// child returns what has a name in dir.
func (s *Server) child(dir object, name string) (object, error) {
	if !dir.info.IsDir() {
		return object{}, nfs3.ErrNotDir
	}
	if err := checkName(name); err != nil {
		return object{}, err
	}
	switch name {
	case ".":
		return dir, nil
	case "..":
		return s.inspect(s.nodes.parent(dir.node))
	}
	path := dir.join(name)
	info, err := s.store.Lstat(path)
	if err != nil {
		return object{}, err
	}
	return object{s.nodes.remember(dir.node, name, identify(path, info), info.IsDir()), path, info}, nil
}

// snapshot is resolve for a caller that will not use the path.
func (s *Server) snapshot(h nfs3.Handle) (object, error) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	return s.resolve(h)
}

// resolve finds the file that h names: in the table, else by h's hints, else
// under a directory that has moved.
func (s *Server) resolve(h nfs3.Handle) (object, error) {
	loc, err := parseHandle(h)
	if err != nil {
		return object{}, err
	}
	places, gone := s.nodes.find(loc.id)
	for _, n := range places {
		if found, err := s.inspect(n); !isStale(err) {
			return found, err
		}
		s.nodes.forget(n, false)
	}
	if gone || loc.depth == 0 {
		return object{}, nfs3.ErrStale
	}
	if found, err := s.searchFrom(s.nodes.root, 0, loc); !isStale(err) {
		return found, err
	}
	for _, dir := range s.nodes.movedDirs() {
		for depth := 1; depth <= hintCount(loc.depth); depth++ {
			if !loc.admits(depth, dir.id.Number) {
				continue
			}
			if found, err := s.searchFrom(dir, depth, loc); !isStale(err) {
				return found, err
			}
		}
	}
	return object{}, nfs3.ErrStale
}

func (s *Server) searchFrom(start *node, depth int, loc locator) (object, error) {
	dir, err := s.inspect(start)
	if err != nil {
		return object{}, err
	}
	return s.search(dir, depth, loc)
}

// search looks for a file under dir, taken to be its ancestor at a depth. It
// scans dir only if an older listing does not lead to the file.
func (s *Server) search(dir object, depth int, loc locator) (object, error) {
	if old := s.listings.get(dir.node.id); old != nil {
		if found, err := s.searchListing(dir, old, depth, loc); !isStale(err) || old.current(dir) {
			return found, err
		}
	}
	fresh, err := s.scan(dir, func(l *listing) bool { return l.current(dir) })
	if err != nil {
		return object{}, staleIfMissing(err)
	}
	return s.searchListing(dir, fresh, depth, loc)
}

func (s *Server) searchListing(dir object, l *listing, depth int, loc locator) (object, error) {
	depth++
	var candidates []string
	if depth == loc.depth {
		candidates = l.namesOf(loc.id.Number)
	} else {
		candidates = l.subdirsWhere(func(number uint64) bool { return loc.admits(depth, number) })
	}
	var failure error = nfs3.ErrStale
	for _, name := range candidates {
		found, err := s.child(dir, name)
		if err == nil && depth < loc.depth && found.info.IsDir() {
			found, err = s.search(found, depth, loc)
		}
		if err == nil && found.node.id == loc.id {
			return found, nil
		}
		if err != nil && !isStale(staleIfMissing(err)) {
			failure = err // The file may be there, so it is not known to be stale.
		}
	}
	return object{}, failure
}

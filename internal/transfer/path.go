package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
)

const maxSymlinks = 40

// Export returns the export that a pool path lies in: "/pool" for "/pool/a/b".
func Export(path string) (string, error) {
	names := split(path)
	if !strings.HasPrefix(path, "/") || len(names) == 0 || names[0] == ".." {
		return "", fmt.Errorf("%q is not a pool path; start it with the export, as in /pool/a/b", path)
	}
	return "/" + names[0], nil
}

// split returns the names in a path, without "" and ".".
func split(path string) []string {
	return slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
}

// lastName returns the name under which cp -r puts path in a directory. For a
// path that ends in "." or ".." it is "", and the contents go straight in.
func lastName(path string) string {
	path = strings.TrimRight(path, "/")
	if name := path[strings.LastIndexByte(path, '/')+1:]; name != "." && name != ".." {
		return name
	}
	return ""
}

// parentOf returns the directory of a path that has a lastName. Unlike
// path.Dir it keeps "..", whose meaning depends on symlinks.
func parentOf(path string) string {
	path = strings.TrimRight(path, "/")
	return path[:strings.LastIndexByte(path, '/')+1] + "."
}

// within joins a directory and a name, for messages.
func within(dir, name string) string { return strings.TrimRight(dir, "/") + "/" + name }

// namesDirectory reports whether path is written so that it must be one.
func namesDirectory(path string) bool { return strings.HasSuffix(path, "/") || lastName(path) == "" }

// inExport returns the names that lead from the export's root to a pool path.
func (s *Session) inExport(path string) ([]string, error) {
	names, export := split(path), split(s.export)
	if !strings.HasPrefix(path, "/") || len(names) < len(export) || !slices.Equal(names[:len(export)], export) {
		return nil, s.errOutside()
	}
	return names[len(export):], nil
}

func (s *Session) errOutside() error {
	return fmt.Errorf("leads outside the export %s", safetext.Line(s.export))
}

// resolve finds a pool path. It follows symlinks on the way, and one at the
// end if told to. An absolute target is read as a pool path.
func (s *Session) resolve(path string, followLast bool) (node, error) {
	names, err := s.inExport(path)
	if err != nil {
		return node{}, err
	}
	followLast = followLast || namesDirectory(path)
	trail := []node{s.root}
	for links := 0; len(names) > 0; {
		dir, name := trail[len(trail)-1], names[0]
		names = names[1:]
		if !dir.isDir() {
			return node{}, nfs3.ErrNotDir
		}
		if name == ".." {
			if trail = trail[:len(trail)-1]; len(trail) == 0 {
				return node{}, s.errOutside()
			}
			continue
		}
		n, err := s.lookup(dir.child(name))
		if err != nil {
			return node{}, err
		}
		if !n.isSymlink() || len(names) == 0 && !followLast {
			trail = append(trail, n)
			continue
		}
		if links++; links > maxSymlinks {
			return node{}, errors.New("too many levels of symbolic links")
		}
		target, err := s.readlink(n)
		if err != nil {
			return node{}, err
		}
		onward := split(target)
		if strings.HasPrefix(target, "/") {
			if onward, err = s.inExport(target); err != nil {
				return node{}, fmt.Errorf("a link to %s %w", safetext.Line(target), err)
			}
			trail = trail[:1]
		}
		names = append(onward, names...)
	}
	n := trail[len(trail)-1]
	if namesDirectory(path) && !n.isDir() {
		return node{}, nfs3.ErrNotDir
	}
	if len(trail) == 1 { // the root's attributes date from the mount
		err = s.call(nfs3.ProcGetattr, n.handle, &n.attr)
	}
	return n, err
}

// pathError is a cause and the path that it concerns, fit for a terminal.
type pathError struct {
	path  string
	cause error
}

func (e *pathError) Error() string { return safetext.Line(e.path) + ": " + e.cause.Error() }
func (e *pathError) Unwrap() error { return e.cause }

// at attributes err to path, unless it is nil or attributed already. It drops
// the paths in errors of package os, which are partial and not escaped.
func at(path string, err error) error {
	var known *pathError
	if err == nil || errors.As(err, &known) {
		return err
	}
	if local, ok := errors.AsType[*fs.PathError](err); ok {
		err = local.Err
	} else if local, ok := errors.AsType[*os.LinkError](err); ok {
		err = local.Err
	}
	return &pathError{path, err}
}

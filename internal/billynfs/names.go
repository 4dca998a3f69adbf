package billynfs

import (
	"errors"
	"io/fs"
	"strings"
	"sync"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// changeDir is the recipe of every procedure that changes one directory:
// resolve, lock, change, unlock, sync. tree is Server.tree or its read side.
func (s *Server) changeDir(tree sync.Locker, where nfs3.DirOp, change func(dir object) error) (nfs3.Wcc, error) {
	tree.Lock()
	before, after, err := s.changeDirLocked(where, change)
	tree.Unlock()
	if err == nil {
		err = s.syncDir(before.node)
	}
	return s.wcc(before, after), err
}

func (s *Server) changeDirLocked(where nfs3.DirOp, change func(dir object) error) (before, after object, err error) {
	if before, err = s.resolveDir(where); err != nil {
		return before, before, err
	}
	n := before.node
	n.entries.Lock()
	defer n.entries.Unlock()
	if before, err = s.inspect(n); err != nil {
		return before, before, err
	}
	err = change(before)
	return before, s.changed(n), err
}

// resolveDir returns the directory of a well-formed name.
func (s *Server) resolveDir(where nfs3.DirOp) (object, error) {
	dir, err := s.resolve(where.Dir)
	if err != nil {
		return dir, err
	}
	if !dir.info.IsDir() {
		return dir, nfs3.ErrNotDir
	}
	return dir, checkName(where.Name)
}

// changed outdates a directory's listing and returns its new state, if it can.
func (s *Server) changed(dir *node) object {
	dir.changes.Add(1)
	after, _ := s.inspect(dir)
	return after
}

// unlinked notes that o has lost its name. It returns the file if that was
// open and is now gone, for the caller to release outside any lock.
func (s *Server) unlinked(o object) *openFile {
	gone := o.info.IsDir() || linkCount(o.info) <= 1
	s.nodes.forget(o.node, gone)
	if !gone {
		return nil
	}
	return s.files.take(o.node.id)
}

func (s *Server) remove(c *oncrpc.Call, args *nfs3.DirOp) { s.unlink(c, *args, false) }
func (s *Server) rmdir(c *oncrpc.Call, args *nfs3.DirOp)  { s.unlink(c, *args, true) }

func (s *Server) unlink(c *oncrpc.Call, where nfs3.DirOp, isDir bool) {
	tree := s.tree.RLocker()
	if isDir {
		tree = &s.tree
	}
	var removed *openFile
	wcc, err := s.changeDir(tree, where, func(dir object) error {
		victim, err := s.child(dir, where.Name)
		switch {
		case err != nil:
			return err
		case victim.info.IsDir() && !isDir:
			return nfs3.ErrIsDir
		case !victim.info.IsDir() && isDir:
			return nfs3.ErrNotDir
		case isDots(where.Name):
			return nfs3.ErrInval
		}
		if err := s.store.Remove(victim.path); err != nil {
			return err
		}
		removed = s.unlinked(victim)
		return nil
	})
	removed.release()
	res := nfs3.WccRes{Status: s.status(c, err), Wcc: wcc}
	res.Encode(&c.Reply)
}

func (s *Server) link(c *oncrpc.Call, args *nfs3.LinkArgs) {
	var linked object
	wcc, err := s.changeDir(&s.tree, args.Link, func(dir object) error {
		store, ok := s.store.(Linker)
		if !ok {
			return nfs3.ErrNotSupp
		}
		old, err := s.resolve(args.Handle)
		if err != nil {
			return err
		}
		if old.info.IsDir() {
			return nfs3.ErrIsDir
		}
		if err := s.vacant(dir, args.Link.Name); err != nil {
			return err
		}
		if err := store.Link(old.path, dir.join(args.Link.Name)); err != nil {
			return err
		}
		if linked, err = s.child(dir, args.Link.Name); err != nil {
			return err
		}
		if s.nodes.parent(old.node) != dir.node { // Either name may outlast the other.
			s.nodes.pin(old.node)
			s.nodes.pin(linked.node)
		}
		return nil
	})
	res := nfs3.LinkRes{Status: s.status(c, err), Attr: s.attr(linked), DirWcc: wcc}
	res.Encode(&c.Reply)
}

func (s *Server) rename(c *oncrpc.Call, args *nfs3.RenameArgs) {
	var res nfs3.RenameRes
	var to object
	var replaced *openFile
	s.tree.Lock()
	from, err := s.resolveDir(args.From)
	if err == nil {
		to, err = s.resolveDir(args.To)
	}
	if err == nil {
		replaced, err = s.move(from, args.From.Name, to, args.To.Name)
		res.FromWcc, res.ToWcc = s.wcc(from, s.changed(from.node)), s.wcc(to, s.changed(to.node))
	}
	s.tree.Unlock()
	replaced.release()
	if err == nil {
		err = s.syncDir(to.node)
	}
	if err == nil && from.node != to.node {
		err = s.syncDir(from.node)
	}
	res.Status = s.status(c, err)
	res.Encode(&c.Reply)
}

// move renames, and returns what unlinked does for the file that it replaces.
func (s *Server) move(from object, fromName string, to object, toName string) (*openFile, error) {
	if isDots(fromName) || isDots(toName) {
		return nil, nfs3.ErrInval
	}
	source, err := s.child(from, fromName)
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(to.join(toName), source.path+"/") {
		return nil, nfs3.ErrInval
	}
	victim, err := s.child(to, toName)
	replaces := err == nil
	if !replaces && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if replaces && victim.node.id == source.node.id {
		return nil, nil // POSIX leaves two links to one file alone.
	}
	if err := s.store.Rename(source.path, to.join(toName)); err != nil {
		return nil, err
	}
	s.nodes.rename(source.node, to.node, toName)
	if !replaces {
		return nil, nil
	}
	return s.unlinked(victim), nil
}

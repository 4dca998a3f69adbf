package billynfs

import (
	"errors"
	"io/fs"
	"math"
	"time"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

func (s *Server) setattr(c *oncrpc.Call, args *nfs3.SetattrArgs) {
	before, after, err := s.setAttributes(args)
	res := nfs3.WccRes{Status: s.status(c, err), Wcc: s.wcc(before, after)}
	res.Encode(&c.Reply)
}

// setAttributes changes a file's attributes durably.
func (s *Server) setAttributes(args *nfs3.SetattrArgs) (before, after object, err error) {
	if before, err = s.snapshot(args.Handle); err != nil {
		return before, after, err
	}
	n := before.node
	n.setattr.Lock()
	defer n.setattr.Unlock()
	if before, err = s.snapshot(args.Handle); err != nil {
		return before, after, err
	}
	if args.Guard.Set && args.Guard.Value != nfs3.TimeOf(changeTime(before.info)) {
		return before, before, nfs3.ErrNotSync
	}

	var f *openFile
	if args.Attr.Size.Set || before.info.Mode().IsRegular() {
		if f, err = s.open(args.Handle, args.Attr.Size.Set); err != nil {
			return before, before, err
		}
		defer f.release()
	}
	if err = s.applyAttributes(args.Handle, f, args.Attr); err != nil {
		return before, after, err
	}
	switch {
	case s.lazyNames:
	case f != nil:
		err = s.syncFile(f, true)
	case n.isDir:
		if err = s.syncDir(n); !errors.Is(err, fs.ErrPermission) {
			break
		}
		fallthrough
	default: // It cannot be opened, and its directory is the nearest thing.
		err = s.syncDir(s.nodes.parent(n))
	}
	if err == nil {
		after, err = s.snapshot(args.Handle)
	}
	return before, after, err
}

func (s *Server) applyAttributes(h nfs3.Handle, f *openFile, set nfs3.SetAttr) error {
	if set.Size.Set {
		if set.Size.Value > math.MaxInt64 {
			return nfs3.ErrFBig
		}
		if err := f.file.Truncate(int64(set.Size.Value)); err != nil {
			return err
		}
	}
	setsOwner := set.UID.Set || set.GID.Set
	setsTimes := set.Atime.How != nfs3.DontChange || set.Mtime.How != nfs3.DontChange
	if !setsOwner && !setsTimes && !set.Mode.Set {
		return nil
	}
	store, ok := s.store.(billy.Change)
	if !ok {
		return nfs3.ErrNotSupp
	}

	s.tree.Lock()
	defer s.tree.Unlock()
	obj, err := s.resolve(h)
	if err == nil && setsOwner {
		err = store.Lchown(obj.path, ownerID(set.UID), ownerID(set.GID))
	}
	// A symbolic link's mode means nothing, and chmod would follow it.
	if err == nil && set.Mode.Set && obj.info.Mode()&fs.ModeSymlink == 0 {
		err = store.Chmod(obj.path, safeMode(set.Mode.Value, obj.info.IsDir()))
	}
	if err == nil && setsTimes {
		now, old := time.Now(), s.attr(obj).Value
		err = store.Chtimes(obj.path, newTime(set.Atime, old.Atime, now), newTime(set.Mtime, old.Mtime, now))
	}
	return err
}

func ownerID(id nfs3.Optional[uint32]) int {
	if !id.Set {
		return -1
	}
	return int(id.Value)
}

func newTime(set nfs3.SetTime, old nfs3.Time, now time.Time) time.Time {
	switch set.How {
	case nfs3.SetToServerTime:
		return now
	case nfs3.SetToClientTime:
		return set.Time.Time()
	}
	return old.Time()
}

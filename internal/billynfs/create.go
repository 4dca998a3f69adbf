package billynfs

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

const maxTarget = 4095 // PATH_MAX, less the NUL

// vacant refuses a name that is taken. billy's MkdirAll would not.
func (s *Server) vacant(dir object, name string) error {
	_, err := s.child(dir, name)
	switch {
	case err == nil:
		return nfs3.ErrExist
	case errors.Is(err, fs.ErrNotExist):
		return nil
	}
	return err
}

// makeObject answers CREATE, MKDIR and SYMLINK. build runs as changeDir's
// change, and returns the object and the attributes that it is yet to get.
func (s *Server) makeObject(c *oncrpc.Call, where nfs3.DirOp, build func(dir object) (object, nfs3.SetAttr, error)) {
	var made object
	var set nfs3.SetAttr
	var res nfs3.CreateRes
	var err error
	res.DirWcc, err = s.changeDir(s.tree.RLocker(), where, func(dir object) (err error) {
		made, set, err = build(dir)
		return err
	})
	if err == nil {
		made.node.durable.Store(true)
		res.Handle = nfs3.Some(s.nodes.handle(made.node))
		if set = s.stillToSet(made, set); set != (nfs3.SetAttr{}) {
			_, made, err = s.setAttributes(&nfs3.SetattrArgs{Handle: res.Handle.Value, Attr: set})
		}
	}
	res.Status, res.Attr = s.status(c, err), s.attr(made)
	res.Encode(&c.Reply)
}

// stillToSet drops the initial attributes that o has or cannot have. What a
// client makes belongs to the server, as under all_squash.
func (s *Server) stillToSet(o object, set nfs3.SetAttr) nfs3.SetAttr {
	var left nfs3.SetAttr
	mode := o.info.Mode()
	if set.Size.Set && mode.IsRegular() && set.Size.Value != uint64(o.info.Size()) {
		left.Size = set.Size
	}
	if _, ok := s.store.(billy.Change); !ok {
		return left
	}
	left.Atime, left.Mtime = set.Atime, set.Mtime
	if set.Mode.Set && mode&fs.ModeSymlink == 0 {
		if mode.IsDir() {
			set.Mode.Value |= wireMode(mode & fs.ModeSetgid) // inherited
		}
		if safeMode(set.Mode.Value, mode.IsDir()) != mode&^fs.ModeType {
			left.Mode = set.Mode
		}
	}
	return left
}

func initialPerm(set nfs3.SetAttr, otherwise fs.FileMode) fs.FileMode {
	if set.Mode.Set {
		return fs.FileMode(set.Mode.Value).Perm()
	}
	return otherwise
}

// verifierAsTimes stores an exclusive create's verifier where it outlives a
// restart (RFC 1813, 3.3.8). Some file systems keep only 31 bits of a time.
func verifierAsTimes(v nfs3.Verifier) nfs3.SetAttr {
	asTime := func(half []byte) nfs3.SetTime {
		return nfs3.SetTime{How: nfs3.SetToClientTime, Time: nfs3.Time{Sec: binary.BigEndian.Uint32(half) &^ (1 << 31)}}
	}
	return nfs3.SetAttr{Atime: asTime(v[:4]), Mtime: asTime(v[4:])}
}

func (s *Server) create(c *oncrpc.Call, args *nfs3.CreateArgs) {
	set := args.Attr
	if args.Mode == nfs3.Exclusive {
		set = verifierAsTimes(args.Verifier)
	}
	var opened *openFile
	s.makeObject(c, args.Where, func(dir object) (object, nfs3.SetAttr, error) {
		if _, ok := s.store.(billy.Change); !ok && args.Mode == nfs3.Exclusive {
			return object{}, set, nfs3.ErrNotSupp
		}
		if isDots(args.Where.Name) {
			return object{}, set, nfs3.ErrExist
		}
		file, err := s.store.OpenFile(dir.join(args.Where.Name), os.O_RDWR|os.O_CREATE|os.O_EXCL, initialPerm(set, 0o644))
		if errors.Is(err, fs.ErrExist) {
			return s.createExisting(dir, args, set)
		}
		if err != nil {
			return object{}, set, err
		}
		made, err := s.created(dir, args.Where.Name, file)
		if err != nil {
			return object{}, set, errors.Join(err, file.Close())
		}
		s.files.take(made.node.id).release() // of a namesake, in a store that reuses identities
		opened = s.files.add(file, made.node, true)
		return made, set, nil
	})
	opened.release()
	s.trimFiles()
}

// created is child for a file that is at hand.
func (s *Server) created(dir object, name string, file billy.File) (object, error) {
	statter, ok := file.(Statter)
	if !ok {
		return s.child(dir, name)
	}
	info, err := statter.Stat()
	if err != nil {
		return object{}, err
	}
	path := dir.join(name)
	return object{s.nodes.remember(dir.node, name, identify(path, info), false), path, info}, nil
}

func (s *Server) createExisting(dir object, args *nfs3.CreateArgs, set nfs3.SetAttr) (object, nfs3.SetAttr, error) {
	old, err := s.child(dir, args.Where.Name)
	if err != nil {
		return old, set, err
	}
	attr := s.attr(old).Value
	resent := args.Mode == nfs3.Exclusive && attr.Atime == set.Atime.Time && attr.Mtime == set.Mtime.Time
	if attr.Type != nfs3.TypeReg || args.Mode != nfs3.Unchecked && !resent {
		return old, set, nfs3.ErrExist
	}
	return old, nfs3.SetAttr{Size: set.Size}, nil // As with open(2), the mode stays.
}

// makeByPath is makeObject for what the store makes in one step.
func (s *Server) makeByPath(c *oncrpc.Call, where nfs3.DirOp, set nfs3.SetAttr, build func(path string) error) {
	s.makeObject(c, where, func(dir object) (made object, _ nfs3.SetAttr, err error) {
		if err = s.vacant(dir, where.Name); err == nil {
			err = build(dir.join(where.Name))
		}
		if err == nil {
			made, err = s.child(dir, where.Name)
		}
		return made, set, err
	})
}

func (s *Server) mkdir(c *oncrpc.Call, args *nfs3.MkdirArgs) {
	s.makeByPath(c, args.Where, args.Attr, func(path string) error {
		return s.store.MkdirAll(path, initialPerm(args.Attr, 0o755))
	})
}

func (s *Server) symlink(c *oncrpc.Call, args *nfs3.SymlinkArgs) {
	s.makeByPath(c, args.Where, args.Attr, func(path string) error {
		switch {
		case len(args.Target) > maxTarget:
			return nfs3.ErrNameTooLong
		case args.Target == "" || strings.Contains(args.Target, "\x00"):
			return nfs3.ErrInval
		}
		return s.store.Symlink(args.Target, path)
	})
}

// mknod makes nothing: a device node would lead out of the store, and billy
// has no sockets or FIFOs.
func (s *Server) mknod(c *oncrpc.Call, args *nfs3.MknodArgs) {
	res := nfs3.CreateRes{Status: nfs3.ErrBadType}
	switch args.Type {
	case nfs3.TypeBlk, nfs3.TypeChr, nfs3.TypeSock, nfs3.TypeFifo:
		res.Status = nfs3.ErrNotSupp
	default:
	}
	res.Encode(&c.Reply)
}

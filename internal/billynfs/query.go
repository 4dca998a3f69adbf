package billynfs

import (
	"io/fs"
	"math"

	"github.com/cespare/xxhash/v2"
	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

func (s *Server) getattr(c *oncrpc.Call, args *nfs3.HandleArgs) {
	obj, err := s.snapshot(args.Handle)
	res := nfs3.GetattrRes{Status: s.status(c, err), Attr: s.attr(obj).Value}
	res.Encode(&c.Reply)
}

func (s *Server) lookup(c *oncrpc.Call, args *nfs3.DirOp) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	var found object
	dir, err := s.resolve(args.Dir)
	if err == nil {
		found, err = s.child(dir, args.Name)
	}
	res := nfs3.LookupRes{Status: s.status(c, err), DirAttr: s.attr(dir), Attr: s.attr(found)}
	if err == nil {
		res.Handle = s.nodes.handle(found.node)
	}
	res.Encode(&c.Reply)
}

func (s *Server) access(c *oncrpc.Call, args *nfs3.AccessArgs) {
	obj, err := s.snapshot(args.Handle)
	res := nfs3.AccessRes{Status: s.status(c, err), Attr: s.attr(obj)}
	res.Access = args.Access & s.rights.over(res.Attr.Value)
	res.Encode(&c.Reply)
}

func (s *Server) readlink(c *oncrpc.Call, args *nfs3.HandleArgs) {
	s.tree.RLock()
	defer s.tree.RUnlock()
	var target string
	obj, err := s.resolve(args.Handle)
	switch {
	case err != nil:
	case obj.info.Mode()&fs.ModeSymlink == 0:
		err = nfs3.ErrInval
	default:
		target, err = s.store.Readlink(obj.path)
	}
	res := nfs3.ReadlinkRes{Status: s.status(c, err), Attr: s.attr(obj), Target: target}
	res.Encode(&c.Reply)
}

// usage gives all sizes as zero, which means unknown, if the store does not tell.
func (s *Server) usage() (Usage, error) {
	if store, ok := s.store.(UsageReporter); ok {
		return store.Usage()
	}
	return Usage{FSID: xxhash.Sum64String(s.store.Root())}, nil
}

func (s *Server) fsstat(c *oncrpc.Call, args *nfs3.HandleArgs) {
	var u Usage
	obj, err := s.snapshot(args.Handle)
	if err == nil {
		u, err = s.usage()
	}
	res := nfs3.FsstatRes{
		Status: s.status(c, err), Attr: s.attr(obj),
		TotalBytes: u.TotalBytes, FreeBytes: u.FreeBytes, AvailBytes: u.AvailBytes,
		TotalFiles: u.TotalFiles, FreeFiles: u.FreeFiles, AvailFiles: u.FreeFiles,
	}
	res.Encode(&c.Reply)
}

func (s *Server) fsinfo(c *oncrpc.Call, args *nfs3.HandleArgs) {
	const block = 4096
	obj, err := s.snapshot(args.Handle)
	res := nfs3.FsinfoRes{
		Status: s.status(c, err), Attr: s.attr(obj),
		ReadMax: maxTransfer, ReadPref: maxTransfer, ReadMult: block,
		WriteMax: maxTransfer, WritePref: maxTransfer, WriteMult: block,
		DirPref: maxDirReply, MaxFileSize: math.MaxInt64, TimeDelta: nfs3.Time{Nsec: 1},
		Properties: nfs3.FSSymlink | nfs3.FSHomogeneous,
	}
	if _, ok := s.store.(Linker); ok {
		res.Properties |= nfs3.FSLink
	}
	if _, ok := s.store.(billy.Change); ok {
		res.Properties |= nfs3.FSCanSetTime
	}
	res.Encode(&c.Reply)
}

func (s *Server) pathconf(c *oncrpc.Call, args *nfs3.HandleArgs) {
	obj, err := s.snapshot(args.Handle)
	res := nfs3.PathconfRes{
		Status: s.status(c, err), Attr: s.attr(obj),
		LinkMax: 1, NameMax: maxName, NoTrunc: true, ChownRestricted: true, CasePreserving: true,
	}
	if _, ok := s.store.(Linker); ok {
		res.LinkMax = 32000 // What every common file system allows.
	}
	res.Encode(&c.Reply)
}

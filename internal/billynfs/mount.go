package billynfs

import (
	"context"
	"path"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

const maxMountPath = 1024 // MNTPATHLEN

// serveMount keeps no list of mounts, which is only advisory (RFC 1813, 5.2.2).
func (s *Server) serveMount(_ context.Context, c *oncrpc.Call) error {
	switch c.Procedure {
	case nfs3.MountProcNull, nfs3.MountProcUmnt, nfs3.MountProcUmntAll:
	case nfs3.MountProcMnt:
		return procedure((*Server).mount)(s, c)
	case nfs3.MountProcDump:
		new(nfs3.DumpRes).Encode(&c.Reply)
	case nfs3.MountProcExport:
		var res nfs3.ExportRes
		if s.admits(c.Peer) {
			res.Exports = []nfs3.Export{{Path: "/"}}
		}
		res.Encode(&c.Reply)
	default:
		return oncrpc.ErrProcUnavail
	}
	return nil
}

func (s *Server) mount(c *oncrpc.Call, args *nfs3.MountArgs) {
	res := nfs3.MountRes{Status: nfs3.MountErrAccess, AuthFlavors: []uint32{uint32(oncrpc.AuthSys), uint32(oncrpc.AuthNone)}}
	if s.admits(c.Peer) {
		var err error
		res.Handle, err = s.mountPoint(args.Path)
		switch status := s.status(c, err); status {
		case nfs3.OK, nfs3.ErrPerm, nfs3.ErrNoEnt, nfs3.ErrAccess, nfs3.ErrNotDir, nfs3.ErrInval, nfs3.ErrNameTooLong:
			res.Status = nfs3.MountStatus(status)
		default:
			res.Status = nfs3.MountErrIO
		}
	}
	res.Encode(&c.Reply)
}

func (s *Server) mountPoint(name string) (nfs3.Handle, error) {
	if len(name) > maxMountPath {
		return nil, nfs3.ErrNameTooLong
	}
	s.tree.RLock()
	defer s.tree.RUnlock()
	dir, err := s.inspect(s.nodes.root)
	for component := range strings.SplitSeq(path.Clean("/"+name), "/") {
		if err == nil && component != "" {
			dir, err = s.child(dir, component)
		}
	}
	if err != nil {
		return nil, err
	}
	if !dir.info.IsDir() {
		return nil, nfs3.ErrNotDir
	}
	return s.nodes.handle(dir.node), nil
}

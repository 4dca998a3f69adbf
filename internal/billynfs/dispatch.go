package billynfs

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

const maxTransfer = 1 << 20

// procedures has every NFS procedure but NULL, each of which writes its reply.
var procedures = [nfs3.ProcCount]func(*Server, *oncrpc.Call) error{
	nfs3.ProcGetattr:     procedure((*Server).getattr),
	nfs3.ProcSetattr:     procedure((*Server).setattr),
	nfs3.ProcLookup:      procedure((*Server).lookup),
	nfs3.ProcAccess:      procedure((*Server).access),
	nfs3.ProcReadlink:    procedure((*Server).readlink),
	nfs3.ProcRead:        procedure((*Server).read),
	nfs3.ProcWrite:       procedure((*Server).write),
	nfs3.ProcCreate:      procedure((*Server).create),
	nfs3.ProcMkdir:       procedure((*Server).mkdir),
	nfs3.ProcSymlink:     procedure((*Server).symlink),
	nfs3.ProcMknod:       procedure((*Server).mknod),
	nfs3.ProcRemove:      procedure((*Server).remove),
	nfs3.ProcRmdir:       procedure((*Server).rmdir),
	nfs3.ProcRename:      procedure((*Server).rename),
	nfs3.ProcLink:        procedure((*Server).link),
	nfs3.ProcReaddir:     procedure((*Server).readdir),
	nfs3.ProcReaddirplus: procedure((*Server).readdirplus),
	nfs3.ProcFsstat:      procedure((*Server).fsstat),
	nfs3.ProcFsinfo:      procedure((*Server).fsinfo),
	nfs3.ProcPathconf:    procedure((*Server).pathconf),
	nfs3.ProcCommit:      procedure((*Server).commit),
}

// procedure decodes the arguments for run.
func procedure[Args any, P interface {
	*Args
	xdr.Decodable
}](run func(*Server, *oncrpc.Call, P)) func(*Server, *oncrpc.Call) error {
	return func(s *Server, c *oncrpc.Call) error {
		args := P(new(Args))
		if args.Decode(&c.Args); c.Args.Err() != nil {
			return oncrpc.ErrGarbageArgs
		}
		run(s, c, args)
		return nil
	}
}

func (s *Server) serveNFS(_ context.Context, c *oncrpc.Call) error {
	switch {
	case c.Procedure == nfs3.ProcNull:
		return nil
	case c.Procedure >= nfs3.ProcCount:
		return oncrpc.ErrProcUnavail
	case !s.admits(c.Peer) || !s.protected(c):
		c.DontCache()
		return oncrpc.ErrAuthTooWeak
	}
	return procedures[c.Procedure](s, c)
}

func runsOnce(procedure uint32) bool {
	return procedure == nfs3.ProcSetattr || procedure >= nfs3.ProcCreate && procedure <= nfs3.ProcLink
}

func replySize(c *oncrpc.Call) int {
	const head = 256
	args := xdr.NewDecoder(c.Args.Rest())
	switch c.Procedure {
	case nfs3.ProcRead:
		var read nfs3.ReadArgs
		read.Decode(&args)
		return head + int(min(read.Count, maxTransfer))
	case nfs3.ProcReaddir, nfs3.ProcReaddirplus:
		return head + maxDirReply
	}
	return 0
}

// statuses is searched in order: an Errno also matches the errors of io/fs.
var statuses = []struct {
	cause  error
	status nfs3.Status
}{
	{syscall.EPERM, nfs3.ErrPerm},
	{syscall.ENOTEMPTY, nfs3.ErrNotEmpty},
	{fs.ErrNotExist, nfs3.ErrNoEnt},
	{fs.ErrExist, nfs3.ErrExist},
	{fs.ErrPermission, nfs3.ErrAccess},
	{syscall.ENOSPC, nfs3.ErrNoSpc},
	{syscall.EDQUOT, nfs3.ErrDQuot},
	{syscall.EROFS, nfs3.ErrROFS},
	{syscall.EFBIG, nfs3.ErrFBig},
	{syscall.ENOTDIR, nfs3.ErrNotDir},
	{syscall.EISDIR, nfs3.ErrIsDir},
	{syscall.EXDEV, nfs3.ErrXDev},
	{syscall.EMLINK, nfs3.ErrMLink},
	{syscall.ENAMETOOLONG, nfs3.ErrNameTooLong},
	{syscall.EINVAL, nfs3.ErrInval},
	{syscall.ELOOP, nfs3.ErrInval},
	{syscall.ENXIO, nfs3.ErrNXIO},
	{syscall.ENODEV, nfs3.ErrNoDev},
	{syscall.ESTALE, nfs3.ErrStale},
	{syscall.EMFILE, nfs3.ErrJukebox},
	{syscall.ENFILE, nfs3.ErrJukebox},
	{syscall.ENOMEM, nfs3.ErrJukebox},
	{syscall.EAGAIN, nfs3.ErrJukebox},
	{errors.ErrUnsupported, nfs3.ErrNotSupp},
	{billy.ErrNotSupported, nfs3.ErrNotSupp},
	{billy.ErrReadOnly, nfs3.ErrROFS},
	{billy.ErrCrossedBoundary, nfs3.ErrAccess},
}

// StatusOf returns the status for an error of a file system.
func StatusOf(err error) nfs3.Status {
	if status, ok := errors.AsType[nfs3.Status](err); ok {
		return status
	}
	for _, known := range statuses {
		if errors.Is(err, known.cause) {
			return known.status
		}
	}
	return nfs3.ErrIO
}

// status returns what to answer c with, and logs what is the server's trouble.
func (s *Server) status(c *oncrpc.Call, err error) nfs3.Status {
	if err == nil {
		return nfs3.OK
	}
	status := StatusOf(err)
	if status == nfs3.ErrIO || status == nfs3.ErrJukebox {
		s.failures.Do(func() { s.log.Error("the store failed", "error", err) })
	}
	if status == nfs3.ErrJukebox {
		c.DontCache()
	}
	return status
}

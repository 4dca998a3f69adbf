package gateway

import (
	"context"
	"errors"
	"syscall"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/internal/tally"
)

var refusals = map[syscall.Errno]nfs3.Status{
	syscall.EPERM:        nfs3.ErrPerm,
	syscall.ENOENT:       nfs3.ErrNoEnt,
	syscall.EACCES:       nfs3.ErrAccess,
	syscall.EEXIST:       nfs3.ErrExist,
	syscall.EXDEV:        nfs3.ErrXDev,
	syscall.ENOTDIR:      nfs3.ErrNotDir,
	syscall.EISDIR:       nfs3.ErrIsDir,
	syscall.EINVAL:       nfs3.ErrInval,
	syscall.EFBIG:        nfs3.ErrFBig,
	syscall.ENOSPC:       nfs3.ErrNoSpc,
	syscall.EROFS:        nfs3.ErrROFS,
	syscall.EMLINK:       nfs3.ErrMLink,
	syscall.ENAMETOOLONG: nfs3.ErrNameTooLong,
	syscall.ENOTEMPTY:    nfs3.ErrNotEmpty,
	syscall.EDQUOT:       nfs3.ErrDQuot,
	syscall.ESTALE:       nfs3.ErrStale,
	namespace.ErrChanged: nfs3.ErrNotSync,
}

// status turns an operation's error into its answer.
//
// Only a bare Errno is a refusal. One inside another error is a socket's or a
// server's, and must never tell a client that its file is gone.
func (q *request) status(err error) nfs3.Status {
	if err == nil {
		return nfs3.OK
	}
	if errno, bare := err.(syscall.Errno); bare && refusals[errno] != nfs3.OK { //nolint:errorlint // see above
		return refusals[errno]
	}
	switch {
	case errors.Is(err, handle.ErrMalformed):
		return nfs3.ErrBadHandle
	case errors.Is(err, handle.ErrControl):
		return nfs3.ErrAccess
	case errors.Is(err, handle.ErrForeign):
		return nfs3.ErrStale
	case errors.Is(err, catalog.ErrWouldWait), errors.Is(err, catalog.ErrUnknownOutcome), errors.Is(err, peer.ErrNotHere):
		q.unanswered = true // the client resends, and whoever serves then knows what became of it
		return nfs3.ErrJukebox
	case errors.Is(err, pool.ErrDown), errors.Is(err, backend.ErrUnavailable),
		errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		q.call.DontCache()
		q.explainDelay(err)
		return nfs3.ErrJukebox
	}
	q.call.DontCache()
	q.server.failures.Explain(tally.Failed, err)
	q.server.complaints.Do(func() {
		q.server.log.Error("a request failed", "procedure", nfs3.ProcName(q.call.Procedure), "client", q.call.Peer.Addr(), "err", err)
	})
	return nfs3.ErrIO
}

package backend

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
)

// ErrUnavailable means that the partition cannot be used for now. It says
// nothing about the file that was asked for.
var ErrUnavailable = errors.New("partition unavailable")

var (
	errClosed = errors.New("the client is closed")
	errMoved  = errors.New("the partition has a new address")
	errSilent = errors.New("the server does not answer")
)

// unavailableError matches ErrUnavailable and its causes. It has no Unwrap, so
// that a missing label, say, cannot pass for the caller's file being missing.
type unavailableError struct {
	text   string
	causes []error
}

func (e *unavailableError) Error() string { return e.text }

func (e *unavailableError) Is(target error) bool {
	return target == ErrUnavailable ||
		!errors.Is(target, fs.ErrNotExist) && errors.Is(errors.Join(e.causes...), target)
}

// unavailable reports giving up because of cause. ctxErr may be nil.
func unavailable(cause, ctxErr error) error {
	return &unavailableError{fmt.Sprintf("%v: %v", ErrUnavailable, cause), []error{cause, ctxErr}}
}

// passingError marks a failure that trying again may cure.
type passingError struct{ error }

func (e passingError) Unwrap() error { return e.error }

func isPassing(err error) bool {
	_, ok := errors.AsType[passingError](err)
	return ok
}

func isStale(err error) bool {
	return errors.Is(err, nfs3.ErrStale) || errors.Is(err, nfs3.ErrBadHandle)
}

// misbehaved reports a reply that breaks the protocol.
func misbehaved(format string, args ...any) error {
	return fmt.Errorf("%w: the server %s", nfs3.ErrIO, fmt.Sprintf(format, args...))
}

// fromRejection says what an RPC-level refusal means for an NFS call.
func fromRejection(r *oncrpc.RejectedError) error {
	switch {
	case r.Auth != oncrpc.AuthOK, r.Accept == oncrpc.ProgUnavail, r.Accept == oncrpc.ProgMismatch:
		// The export or the server has changed; mounting again finds out how.
		return fmt.Errorf("%w: %w", nfs3.ErrStale, r)
	case r.Accept == oncrpc.ProcUnavail:
		return fmt.Errorf("%w: %w", nfs3.ErrNotSupp, r)
	case r.Accept == oncrpc.GarbageArgs: // also go-nfs's number for SYSTEM_ERR
		return fmt.Errorf("%w: %w", nfs3.ErrIO, r)
	}
	return passingError{r}
}

// opError names the operation and the path, and a cure where one is known.
func opError(name, path string, err error, s *session) error {
	cure := ""
	switch {
	case errors.Is(err, ErrUnavailable):
	case errors.Is(err, nfs3.ErrROFS):
		cure = "; export it read-write (rw)"
	case errors.Is(err, fs.ErrPermission):
		cure = fmt.Sprintf("; let uid %d, or the user it is squashed to, read and write the export, or give uid= and gid= in its URL", s.link.cred.UID)
	}
	return fmt.Errorf("%s %q: %w%s", name, path, err, cure)
}

// splitPath returns the directory and the last name of a path below the root.
// The directory is checked when it is split in its turn.
func splitPath(path string) (dir, name string, err error) {
	slash := strings.LastIndexByte(path, '/')
	dir, name = path[:max(slash, 0)], path[slash+1:]
	if slash == 0 || !validName(name) {
		return "", "", fmt.Errorf("%w: not a clean relative path", nfs3.ErrInval)
	}
	return dir, name, nil
}

func validName(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}

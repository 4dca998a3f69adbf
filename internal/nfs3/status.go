package nfs3

import (
	"io/fs"
	"strconv"
)

// Status is the outcome of an NFS procedure. Any but OK serves as an error.
type Status uint32

// The statuses of RFC 1813 section 2.6.
const (
	OK             Status = 0
	ErrPerm        Status = 1
	ErrNoEnt       Status = 2
	ErrIO          Status = 5
	ErrNXIO        Status = 6
	ErrAccess      Status = 13
	ErrExist       Status = 17
	ErrXDev        Status = 18
	ErrNoDev       Status = 19
	ErrNotDir      Status = 20
	ErrIsDir       Status = 21
	ErrInval       Status = 22
	ErrFBig        Status = 27
	ErrNoSpc       Status = 28
	ErrROFS        Status = 30
	ErrMLink       Status = 31
	ErrNameTooLong Status = 63
	ErrNotEmpty    Status = 66
	ErrDQuot       Status = 69
	ErrStale       Status = 70
	ErrRemote      Status = 71
	ErrBadHandle   Status = 10001
	ErrNotSync     Status = 10002
	ErrBadCookie   Status = 10003
	ErrNotSupp     Status = 10004
	ErrTooSmall    Status = 10005
	ErrServerFault Status = 10006
	ErrBadType     Status = 10007
	ErrJukebox     Status = 10008
)

var statusText = map[Status]string{
	OK:             "success",
	ErrPerm:        "operation not permitted",
	ErrNoEnt:       "no such file or directory",
	ErrIO:          "input/output error",
	ErrNXIO:        "no such device or address",
	ErrAccess:      "permission denied",
	ErrExist:       "file exists",
	ErrXDev:        "cross-device link",
	ErrNoDev:       "no such device",
	ErrNotDir:      "not a directory",
	ErrIsDir:       "is a directory",
	ErrInval:       "invalid argument",
	ErrFBig:        "file too large",
	ErrNoSpc:       "no space left on device",
	ErrROFS:        "read-only file system",
	ErrMLink:       "too many links",
	ErrNameTooLong: "file name too long",
	ErrNotEmpty:    "directory not empty",
	ErrDQuot:       "disk quota exceeded",
	ErrStale:       "stale file handle",
	ErrRemote:      "object is on another server",
	ErrBadHandle:   "malformed file handle",
	ErrNotSync:     "file changed since it was last seen",
	ErrBadCookie:   "stale directory cookie",
	ErrNotSupp:     "operation not supported",
	ErrTooSmall:    "reply buffer too small",
	ErrServerFault: "server fault",
	ErrBadType:     "file type not supported",
	ErrJukebox:     "server is not ready, try again later",
}

// Error describes the status in words.
func (s Status) Error() string {
	if text, ok := statusText[s]; ok {
		return text
	}
	return "unknown NFS status " + strconv.FormatUint(uint64(s), 10)
}

// Err returns nil for OK, and s otherwise.
func (s Status) Err() error {
	if s == OK {
		return nil
	}
	return s
}

// Is lets errors.Is match fs.ErrNotExist, fs.ErrExist and fs.ErrPermission.
func (s Status) Is(target error) bool {
	switch target {
	case fs.ErrNotExist:
		return s == ErrNoEnt
	case fs.ErrExist:
		return s == ErrExist
	case fs.ErrPermission:
		return s == ErrPerm || s == ErrAccess
	}
	return false
}

// MountStatus is the outcome of MNT. Its values mean what the same values of
// Status do.
type MountStatus uint32

// The statuses of RFC 1813 section 5.1.5.
const (
	MountOK             MountStatus = 0
	MountErrPerm        MountStatus = 1
	MountErrNoEnt       MountStatus = 2
	MountErrIO          MountStatus = 5
	MountErrAccess      MountStatus = 13
	MountErrNotDir      MountStatus = 20
	MountErrInval       MountStatus = 22
	MountErrNameTooLong MountStatus = 63
	MountErrNotSupp     MountStatus = 10004
	MountErrServerFault MountStatus = 10006
)

// Error describes the status in words.
func (s MountStatus) Error() string { return Status(s).Error() }

// Err returns nil for MountOK, and s otherwise.
func (s MountStatus) Err() error {
	if s == MountOK {
		return nil
	}
	return s
}

// Is matches what Status.Is does.
func (s MountStatus) Is(target error) bool { return Status(s).Is(target) }

package namespace

import (
	"syscall"

	"nfsquared/internal/access"
	"nfsquared/xref"
)

// Right is a set of permission bits.
type Right uint32

// The rights, as in a mode.
const (
	Execute Right = 1 << iota
	Write
	Read
)

const (
	setuid    = 0o4000
	setgid    = 0o2000
	sticky    = 0o1000
	groupExec = 0o010
	modeBits  = 0o7777
)

// Permits reports whether an object's mode gives a caller all of some rights.
func Permits(id access.Identity, r *Record, want Right) bool {
	mode := r.Mode
	switch {
	case id.UID == 0:
		return want&Execute == 0 || r.Kind == xref.Directory || mode&0o111 != 0
	case id.UID == r.UID:
		mode >>= 6
	case id.InGroup(r.GID):
		mode >>= 3
	}
	return Right(mode)&want == want
}

func owns(id access.Identity, r *Record) bool { return id.UID == 0 || id.UID == r.UID }

// A server cannot tell whether a file was opened before its mode changed, or
// whether a read is for running it. So the owner may always read and write,
// and execute permission allows reading (RFC 1813, 4.4).
func mayRead(id access.Identity, r *Record) bool {
	return owns(id, r) || Permits(id, r, Read) || Permits(id, r, Execute)
}

func mayWrite(id access.Identity, r *Record) bool { return owns(id, r) || Permits(id, r, Write) }

// mayUnlink checks the removal of a name of r from dir.
func mayUnlink(id access.Identity, dir, r *Record) error {
	switch {
	case !Permits(id, dir, Write):
		return syscall.EACCES
	case dir.Mode&sticky != 0 && !owns(id, dir) && !owns(id, r):
		return syscall.EPERM
	}
	return nil
}

func mayUseGroup(id access.Identity, gid uint32) bool { return id.UID == 0 || id.InGroup(gid) }

// withoutPrivileges returns the mode that a file keeps when it is written or given away.
// Setgid without group execute means mandatory locking, and stays for members of the group.
func withoutPrivileges(id access.Identity, r *Record) uint32 {
	if r.Mode&groupExec != 0 || !mayUseGroup(id, r.GID) {
		return r.Mode &^ (setuid | setgid)
	}
	return r.Mode &^ setuid
}

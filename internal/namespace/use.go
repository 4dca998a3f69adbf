package namespace

import (
	"syscall"

	"nfsquared/xref"
)

// MayUse returns nil if the caller could read an object's bytes, write them, or both. It needs only the record.
func (fs *FS) MayUse(req *Request, ref xref.Ref, want Right) error {
	r, err := fs.object(req, ref)
	if err == nil && (want&Read != 0 && !mayRead(req.Identity, r) || want&Write != 0 && !mayWrite(req.Identity, r)) {
		err = syscall.EACCES
	}
	return req.settled(err)
}

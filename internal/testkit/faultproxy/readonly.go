package faultproxy

import "nfsquared/internal/nfs3"

// ReadOnly refuses every change, and COMMIT too, as knfsd does on a file system that is mounted read-only.
func ReadOnly() Hook {
	return Always(Action{Status: nfs3.ErrROFS}, nfs3.ProcSetattr, nfs3.ProcWrite, nfs3.ProcCreate, nfs3.ProcMkdir, nfs3.ProcSymlink,
		nfs3.ProcMknod, nfs3.ProcRemove, nfs3.ProcRmdir, nfs3.ProcRename, nfs3.ProcLink, nfs3.ProcCommit)
}

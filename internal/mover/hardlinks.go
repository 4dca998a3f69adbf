package mover

import (
	"errors"
	"hash/maphash"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
)

// A file that has a name outside its tree cannot be adopted: the pool's writes would
// show under that name, and adopting that too would give two files the same bytes.

type inode struct{ fileSystem, number uint64 }

// nameCount finds the files whose names a walk does not all meet. It follows
// one of several classes of inodes, so that a few walks can do with bounded memory.
type nameCount struct {
	class, classes uint64
	unmet          map[inode]uint32 // nil once there were too many
}

var (
	maxUnmet  = 1 << 19
	inodeSeed = maphash.MakeSeed()
)

func newNameCount(class, classes uint64) *nameCount {
	return &nameCount{class, classes, map[inode]uint32{}}
}

func (n *nameCount) meet(attr nfs3.Attr) {
	file := inode{attr.FSID, attr.FileID}
	if attr.Nlink < 2 || n.unmet == nil || maphash.Comparable(inodeSeed, file)%n.classes != n.class {
		return
	}
	switch left := n.unmet[file]; {
	case left == 1:
		delete(n.unmet, file)
	case left > 1:
		n.unmet[file] = left - 1
	case len(n.unmet) < maxUnmet:
		n.unmet[file] = attr.Nlink - 1
	default:
		n.unmet = nil
	}
}

var errNamedOutside = errors.New("it has a hard link outside the tree; adopt a directory that holds all its names, or replace it with a copy")

// checkNames lists as failures the files whose names a walk of the tree has not all met.
func (in *intake) checkNames(top string, names *nameCount) error {
	if len(names.unmet) > 0 {
		return in.eachBackendFile(top, func(at string, attr nfs3.Attr) {
			if names.unmet[inode{attr.FSID, attr.FileID}] > 0 {
				in.fail("/"+at, errNamedOutside)
			}
		})
	}
	for half := uint64(0); names.unmet == nil && half < 2; half++ {
		fewer := newNameCount(names.class+half*names.classes, 2*names.classes)
		if err := in.eachBackendFile(top, func(_ string, attr nfs3.Attr) { fewer.meet(attr) }); err != nil {
			return err
		}
		if err := in.checkNames(top, fewer); err != nil {
			return err
		}
	}
	return nil
}

func (in *intake) eachBackendFile(dir string, visit func(at string, attr nfs3.Attr)) error {
	return in.list(dir, func(at string, e backend.Entry) error {
		if e.Attr.Type == nfs3.TypeDir {
			return in.eachBackendFile(at, visit)
		}
		if e.Attr.Type == nfs3.TypeReg {
			visit(at, e.Attr)
		}
		return nil
	})
}

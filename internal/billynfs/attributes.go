package billynfs

import (
	"io/fs"
	"os"
	"slices"
	"time"

	"nfsquared/internal/nfs3"
)

func changeTime(info fs.FileInfo) time.Time {
	if inode, ok := info.Sys().(*Inode); ok {
		return inode.Ctime
	}
	return info.ModTime()
}

func linkCount(info fs.FileInfo) uint32 {
	if inode, ok := info.Sys().(*Inode); ok {
		return inode.Nlink
	}
	return 1
}

// attr converts o's attributes. The zero object has none.
func (s *Server) attr(o object) nfs3.Optional[nfs3.Attr] {
	if o.info == nil {
		return nfs3.Optional[nfs3.Attr]{}
	}
	size, mtime := uint64(o.info.Size()), nfs3.TimeOf(o.info.ModTime())
	a := nfs3.Attr{
		Type: fileType(o.info.Mode()), Mode: wireMode(o.info.Mode()), Nlink: 1, UID: s.rights.uid, GID: s.rights.gid,
		Size: size, Used: size, FSID: s.fsid, FileID: o.node.id.Number, Atime: mtime, Mtime: mtime, Ctime: mtime,
	}
	if inode, ok := o.info.Sys().(*Inode); ok {
		a.Nlink, a.UID, a.GID, a.Used = inode.Nlink, inode.UID, inode.GID, inode.Used
		a.Rdev = nfs3.Device{Major: inode.Major, Minor: inode.Minor}
		a.Atime, a.Ctime = nfs3.TimeOf(inode.Atime), nfs3.TimeOf(inode.Ctime)
	}
	return nfs3.Some(a)
}

func (s *Server) wcc(before, after object) nfs3.Wcc {
	attr := s.attr(before)
	return nfs3.Wcc{Before: nfs3.Optional[nfs3.WccAttr]{Set: attr.Set, Value: attr.Value.WccAttr()}, After: s.attr(after)}
}

func fileType(mode fs.FileMode) nfs3.FileType {
	switch {
	case mode.IsDir():
		return nfs3.TypeDir
	case mode&fs.ModeSymlink != 0:
		return nfs3.TypeLnk
	case mode&fs.ModeNamedPipe != 0:
		return nfs3.TypeFifo
	case mode&fs.ModeSocket != 0:
		return nfs3.TypeSock
	case mode&fs.ModeCharDevice != 0:
		return nfs3.TypeChr
	case mode&fs.ModeDevice != 0:
		return nfs3.TypeBlk
	}
	return nfs3.TypeReg
}

var specialBits = [...]struct {
	wire uint32
	mode fs.FileMode
}{{0o4000, fs.ModeSetuid}, {0o2000, fs.ModeSetgid}, {0o1000, fs.ModeSticky}}

func wireMode(mode fs.FileMode) uint32 {
	wire := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			wire |= bit.wire
		}
	}
	return wire
}

// safeMode converts a mode that a client asks for. Only a directory may be
// set-id, or any client could plant a program that runs as the server.
func safeMode(wire uint32, isDir bool) fs.FileMode {
	mode := fs.FileMode(wire).Perm()
	for _, bit := range specialBits {
		if wire&bit.wire != 0 {
			mode |= bit.mode
		}
	}
	if !isDir {
		mode &^= setID
	}
	return mode
}

// rights are those of the server's process.
type rights struct {
	uid, gid uint32
	groups   []int
}

func processRights() rights {
	groups, _ := os.Getgroups() // Without them ACCESS only understates.
	return rights{uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()), groups: groups}
}

// over returns the ACCESS bits that r has on a file.
func (r rights) over(a nfs3.Attr) (access uint32) {
	const read, write, execute = 4, 2, 1
	isDir := a.Type == nfs3.TypeDir
	rwx := a.Mode
	switch {
	case r.uid == 0 && (isDir || a.Mode&0o111 != 0):
		rwx = read | write | execute
	case r.uid == 0:
		rwx = read | write
	case r.uid == a.UID:
		rwx >>= 6
	case r.gid == a.GID || slices.Contains(r.groups, int(a.GID)):
		rwx >>= 3
	}
	writing, executing := uint32(nfs3.AccessModify|nfs3.AccessExtend), uint32(nfs3.AccessExecute)
	if isDir {
		writing, executing = writing|nfs3.AccessDelete, nfs3.AccessLookup
	}
	if rwx&read != 0 {
		access |= nfs3.AccessRead
	}
	if rwx&write != 0 {
		access |= writing
	}
	if rwx&execute != 0 {
		access |= executing
	}
	return access
}

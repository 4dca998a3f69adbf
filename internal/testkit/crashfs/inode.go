package crashfs

import (
	"io/fs"
	"os"
	"path"
	"time"

	"nfsquared/internal/billynfs"
)

const (
	pageSize   = 4096
	sectorSize = 512
)

// A page is never changed once stored, so copies of an FS share them.
type page [pageSize]byte

// attributes are what a sync makes durable apart from bytes and names.
type attributes struct {
	mode                fs.FileMode
	uid, gid            uint32
	atime, mtime, ctime time.Time
}

type inode struct {
	number uint64
	attributes
	durableAttributes attributes
	nlink             uint32 // names that lead here
	at                slot   // the latest of them; zero for the root

	target string // of a symbolic link

	entries, durableEntries map[string]*inode // of a directory
	subdirs                 uint32

	size, durableSize int64           // of a regular file
	pages             map[int64]*page // all zero past size
	undo              map[int64]*page // durable content of changed pages; nil is a hole
}

func (f *FS) newInode(mode fs.FileMode) *inode {
	now := f.now()
	attrs := attributes{mode: mode, uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()), atime: now, mtime: now, ctime: now}
	n := &inode{number: f.numbers.Add(1), attributes: attrs, durableAttributes: attrs}
	if mode.IsDir() {
		n.entries, n.durableEntries = map[string]*inode{}, map[string]*inode{}
	} else {
		n.pages, n.undo = map[int64]*page{}, map[int64]*page{}
	}
	return n
}

func (n *inode) path() string {
	if n.at.dir == nil {
		return "."
	}
	return path.Join(n.at.dir.path(), n.at.name)
}

func (n *inode) allocated() int64 { return int64(len(n.pages)) * pageSize }

func (n *inode) modified(now time.Time) { n.mtime, n.ctime = now, now }

// page returns a copy of a page.
func (n *inode) page(index int64) page { return orHole(n.pages[index]) }

func orHole(p *page) page {
	if p == nil {
		return page{}
	}
	return *p
}

// setPage replaces a page; nil makes a hole.
func (n *inode) setPage(index int64, p *page) {
	if _, saved := n.undo[index]; !saved {
		n.undo[index] = n.pages[index]
	}
	if p == nil {
		delete(n.pages, index)
	} else {
		n.pages[index] = p
	}
}

func (n *inode) resize(size int64) {
	n.size = size
	for index := range n.pages {
		switch keep := size - index*pageSize; {
		case keep <= 0:
			n.setPage(index, nil)
		case keep < pageSize:
			p := n.page(index)
			if clear(p[keep:]); p != *n.pages[index] {
				n.setPage(index, &p)
			}
		}
	}
}

// info is a snapshot of an inode.
type info struct {
	name  string
	size  int64
	attrs attributes
	inode billynfs.Inode
}

func (i *info) Name() string       { return i.name }
func (i *info) Size() int64        { return i.size }
func (i *info) Mode() fs.FileMode  { return i.attrs.mode }
func (i *info) ModTime() time.Time { return i.attrs.mtime }
func (i *info) IsDir() bool        { return i.attrs.mode.IsDir() }
func (i *info) Sys() any           { return &i.inode }

func (f *FS) describe(name string, n *inode) fs.FileInfo {
	nlink := n.nlink
	if n.mode.IsDir() {
		nlink += 1 + n.subdirs
	}
	return &info{
		name: path.Base(name), size: n.size + int64(len(n.target)), attrs: n.attributes,
		inode: billynfs.Inode{
			// The generation makes one disk's handles stale on another.
			Identity: billynfs.Identity{Number: n.number, Generation: uint32(f.fsid)},
			Nlink:    nlink, UID: n.uid, GID: n.gid, Used: uint64(n.allocated()),
			Atime: n.atime, Ctime: n.ctime,
		},
	}
}

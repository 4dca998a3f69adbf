package transfer

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/willscott/go-nfs-client/nfs"

	"nfsquared/internal/nfs3"
)

// node is a file in the pool.
type node struct {
	handle []byte
	attr   nfs.Fattr
}

func (n node) isDir() bool     { return n.attr.Type == nfs.NF3Dir }
func (n node) isSymlink() bool { return n.attr.Type == nfs.NF3Lnk }
func (n node) isRegular() bool { return n.attr.Type == nfs.NF3Reg }

// child names an entry of the directory n.
func (n node) child(name string) nfs.Diropargs3 { return nfs.Diropargs3{FH: n.handle, Filename: name} }

// describe makes a node, asking for the attributes if a reply left them out.
func (s *Session) describe(handle []byte, attr nfs.PostOpAttr) (node, error) {
	n := node{handle, attr.Attr}
	if attr.IsSet {
		return n, nil
	}
	err := s.call(nfs3.ProcGetattr, handle, &n.attr)
	return n, err
}

func (s *Session) lookup(where nfs.Diropargs3) (node, error) {
	var handle []byte
	var attr nfs.PostOpAttr
	if err := s.call(nfs3.ProcLookup, where, &handle, &attr); err != nil {
		return node{}, err
	}
	return s.describe(handle, attr)
}

// complete makes a node of a reply whose handle and attributes are optional.
func (s *Session) complete(where nfs.Diropargs3, handle nfs.PostOpFH3, attr nfs.PostOpAttr) (node, error) {
	if !handle.IsSet {
		return s.lookup(where)
	}
	return s.describe(handle.FH, attr)
}

// makeNode runs CREATE, MKDIR or SYMLINK. how is what follows the name.
func (s *Session) makeNode(procedure uint32, where nfs.Diropargs3, how any) (node, error) {
	args := struct {
		Where nfs.Diropargs3
		How   any
	}{where, how}
	var handle nfs.PostOpFH3
	var attr nfs.PostOpAttr
	if err := s.call(procedure, args, &handle, &attr); err != nil {
		return node{}, err
	}
	return s.complete(where, handle, attr)
}

func withMode(mode uint32) nfs.Sattr3 { return nfs.Sattr3{Mode: nfs.SetMode{SetIt: true, Mode: mode}} }

// create makes a file that only its owner can use.
func (s *Session) create(where nfs.Diropargs3) (node, error) {
	return s.makeNode(nfs3.ProcCreate, where, struct {
		Mode nfs3.CreateMode
		Attr nfs.Sattr3
	}{nfs3.Guarded, withMode(privateFile)})
}

// mkdir makes a directory that only its owner can use.
func (s *Session) mkdir(where nfs.Diropargs3) (node, error) {
	return s.makeNode(nfs3.ProcMkdir, where, withMode(privateDir))
}

func (s *Session) symlink(where nfs.Diropargs3, target string) (node, error) {
	return s.makeNode(nfs3.ProcSymlink, where, struct {
		Attr   nfs.Sattr3
		Target string
	}{withMode(0o777), target})
}

func (s *Session) setattr(n node, attr nfs.Sattr3) error {
	return s.call(nfs3.ProcSetattr, struct {
		Handle  []byte
		Attr    nfs.Sattr3
		Guarded bool
	}{n.handle, attr, false})
}

func (s *Session) rename(from, to nfs.Diropargs3) error {
	return s.call(nfs3.ProcRename, struct{ From, To nfs.Diropargs3 }{from, to})
}

func (s *Session) readlink(n node) (target string, err error) {
	err = s.call(nfs3.ProcReadlink, n.handle, new(nfs.PostOpAttr), &target)
	return target, err
}

// extent is the arguments of READ and COMMIT, and the start of WRITE's.
type extent struct {
	Handle []byte
	Offset uint64
	Count  uint32
}

// readAll passes the bytes of a file to take, in order.
func (s *Session) readAll(n node, take func([]byte) error) error {
	for offset, eof := uint64(0), false; !eof; {
		var count uint32
		var data []byte
		err := s.call(nfs3.ProcRead, extent{n.handle, offset, s.readSize}, new(nfs.PostOpAttr), &count, &eof, &data)
		if err != nil {
			return err
		}
		if int(count) != len(data) || count == 0 && !eof {
			return errMalformed
		}
		if err := take(data); err != nil {
			return err
		}
		offset += uint64(count)
	}
	return nil
}

type writeResult struct {
	Wcc       nfs.WccData
	Count     uint32
	Committed nfs3.Stability
	Verifier  uint64
}

// write writes at least one byte of data.
func (s *Session) write(n node, offset uint64, data []byte, stable nfs3.Stability) (res writeResult, err error) {
	err = s.call(nfs3.ProcWrite, struct {
		Extent extent
		Stable nfs3.Stability
		Data   []byte
	}{extent{n.handle, offset, uint32(len(data))}, stable, data}, &res)
	if err == nil && (res.Count == 0 || int(res.Count) > len(data)) {
		err = errMalformed
	}
	return res, err
}

func (s *Session) commit(n node) (verifier uint64, err error) {
	err = s.call(nfs3.ProcCommit, extent{Handle: n.handle}, new(nfs.WccData), &verifier)
	return verifier, err
}

// dirent is a node and its name in a directory.
type dirent struct {
	name string
	node
}

// readDir returns a directory's entries by name, without "." and "..". Each
// name is a single path element.
func (s *Session) readDir(dir node) ([]dirent, error) {
	listing, err := s.readListing(dir)
	if err != nil {
		return nil, err
	}
	entries := make([]dirent, 0, len(listing))
	for _, e := range listing {
		if e.FileName == "." || e.FileName == ".." {
			continue
		}
		if e.FileName == "" || strings.ContainsAny(e.FileName, "/\x00") {
			return nil, fmt.Errorf("the server sent %q, which is not a file name", e.FileName)
		}
		n, err := s.complete(dir.child(e.FileName), e.Handle, e.Attr)
		if errors.Is(err, nfs3.ErrNoEnt) {
			continue // removed since it was listed
		}
		if err != nil {
			return nil, err
		}
		entries = append(entries, dirent{e.FileName, n})
	}
	slices.SortFunc(entries, func(a, b dirent) int { return strings.Compare(a.name, b.name) })
	return entries, nil
}

func (s *Session) readListing(dir node) ([]nfs.EntryPlus, error) {
	const pageSize = 64 << 10
	args := struct {
		Dir                []byte
		Cookie, Verifier   uint64
		DirCount, MaxCount uint32
	}{Dir: dir.handle, DirCount: pageSize, MaxCount: pageSize}
	var listing []nfs.EntryPlus
	for asked, eof := map[uint64]bool{}, false; !eof; {
		if asked[args.Cookie] {
			return nil, errors.New("the server's listing goes round in circles")
		}
		asked[args.Cookie] = true
		reply, err := s.await(nfs3.Program, nfs3.ProcReaddirplus, args)
		if err != nil {
			return nil, err
		}
		var more bool
		err = decode(reply, new(nfs.PostOpAttr), &args.Verifier, &more)
		for err == nil && more {
			var entry nfs.EntryPlus
			err = decode(reply, &entry, &more)
			listing, args.Cookie = append(listing, entry), entry.Cookie
		}
		if err != nil || decode(reply, &eof) != nil {
			return nil, errMalformed
		}
	}
	return listing, nil
}

// scratchName names a file while it is being written.
func scratchName() string { return ".nfsq-" + rand.Text() }

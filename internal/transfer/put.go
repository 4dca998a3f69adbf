package transfer

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/willscott/go-nfs-client/nfs"

	"nfsquared/internal/nfs3"
)

// Put copies a file or tree into the pool as cp -r would: into poolPath if
// that is a directory, else to that name. It keeps modes, mtimes and symlinks.
// A symlink in a file's place is replaced, not followed.
// It stops at the first error, and returns what it had copied by then.
func (s *Session) Put(localPath, poolPath string, progress Progress) (Summary, error) {
	source, err := os.Lstat(localPath)
	if err != nil {
		return Summary{}, at(localPath, err)
	}
	if isSpecial(source) {
		return Summary{}, at(localPath, errSpecial)
	}
	p := putter{copier{session: s, progress: progress}, make([]byte, s.writeSize)}
	dir, err := s.resolve(poolPath, true)
	name := lastName(poolPath)
	switch {
	case err == nil && dir.isDir():
		if name = lastName(localPath); name == "" {
			err = p.contents(localPath, dir, poolPath)
			return p.done, err
		}
		poolPath = within(poolPath, name)
	case err == nil, errors.Is(err, nfs3.ErrNoEnt) && name != "" && (source.IsDir() || !namesDirectory(poolPath)):
		dir, err = s.resolve(parentOf(poolPath), true)
	}
	if err != nil {
		return Summary{}, at(poolPath, err)
	}
	err = p.entry(localPath, source, dir.child(name), poolPath)
	return p.done, err
}

func isSpecial(info fs.FileInfo) bool { return info.Mode().Type()&^(fs.ModeDir|fs.ModeSymlink) != 0 }

type putter struct {
	copier
	block []byte
}

// entry copies what is at localPath to where, whose path is poolPath.
func (p *putter) entry(localPath string, source fs.FileInfo, where nfs.Diropargs3, poolPath string) error {
	defer p.report()
	if isSpecial(source) {
		p.done.Skipped++
		return nil
	}
	var old *node
	if n, err := p.session.lookup(where); err == nil {
		old = &n
	} else if !errors.Is(err, nfs3.ErrNoEnt) {
		return at(poolPath, err)
	}
	if source.IsDir() {
		return at(poolPath, p.directory(localPath, source, where, poolPath, old))
	}
	return at(poolPath, p.leaf(localPath, source, where, old))
}

func (p *putter) contents(localPath string, dir node, poolPath string) error {
	p.depth++
	defer func() { p.depth-- }()
	if p.depth > maxDepth {
		return at(localPath, errTooDeep)
	}
	entries, err := os.ReadDir(localPath)
	if err != nil {
		return at(localPath, err)
	}
	for _, e := range entries {
		path := within(localPath, e.Name())
		source, err := e.Info()
		if err != nil {
			return at(path, err)
		}
		if err := p.entry(path, source, dir.child(e.Name()), within(poolPath, e.Name())); err != nil {
			return err
		}
	}
	return nil
}

// directory copies a tree to where, at which old, if not nil, is already.
func (p *putter) directory(localPath string, source fs.FileInfo, where nfs.Diropargs3, poolPath string, old *node) error {
	// Another user's directory takes our files but keeps its mode and mtime.
	unlessForeign := func(err error) error {
		if old != nil && errors.Is(err, fs.ErrPermission) {
			return nil
		}
		return err
	}
	var dir node
	var err error
	switch {
	case old == nil:
		dir, err = p.session.mkdir(where)
	case !old.isDir():
		err = errOverNonDir
	default:
		if dir = *old; dir.attr.FileMode&privateDir != privateDir {
			err = unlessForeign(p.session.setattr(dir, withMode(dir.attr.FileMode&modeBits|privateDir)))
		}
	}
	if err != nil {
		return err
	}
	p.done.Directories++
	if err := p.contents(localPath, dir, poolPath); err != nil {
		return err
	}
	return unlessForeign(p.session.setattr(dir, attributesOfCopy(source)))
}

// leaf copies a file or symlink to where, at which old, if not nil, is already.
func (p *putter) leaf(localPath string, source fs.FileInfo, where nfs.Diropargs3, old *node) error {
	first := where
	switch {
	case old == nil:
	case old.isRegular() || old.isSymlink():
		first.Filename = scratchName()
	case old.isDir():
		return errOverDir
	default:
		return errOverDevice
	}
	write, count := p.file, &p.done.Files
	if !source.Mode().IsRegular() {
		write, count = p.symlink, &p.done.Symlinks
	}
	made, err := write(localPath, source, first)
	if err == nil && old != nil {
		err = p.session.rename(first, where)
	}
	if err == nil {
		*count++
	} else if made {
		_ = p.session.call(nfs3.ProcRemove, first) // err says more than this can
	}
	return err
}

func (p *putter) symlink(localPath string, source fs.FileInfo, where nfs.Diropargs3) (made bool, err error) {
	target, err := os.Readlink(localPath)
	if err != nil {
		return false, at(localPath, err)
	}
	link, err := p.session.symlink(where, target)
	if err != nil {
		return false, err
	}
	err = p.session.setattr(link, nfs.Sattr3{Mtime: attributesOfCopy(source).Mtime})
	if errors.Is(err, nfs3.ErrNotSupp) || errors.Is(err, nfs3.ErrInval) {
		return true, nil // not every server can set the time of a link
	}
	return true, err
}

func (p *putter) file(localPath string, source fs.FileInfo, where nfs.Diropargs3) (made bool, err error) {
	f, err := os.Open(localPath)
	if err != nil {
		return false, at(localPath, err)
	}
	defer func() { _ = f.Close() }()
	n, err := p.session.create(where)
	if err != nil {
		return false, err
	}
	stable := nfs3.Unstable
	if source.Size() <= int64(len(p.block)) {
		stable = nfs3.FileSync // saves the COMMIT
	}
	before := p.done.Bytes
	if err = p.upload(f, n, stable); errors.Is(err, errWritesLost) {
		p.done.Bytes = before
		err = p.upload(f, n, nfs3.FileSync)
	}
	if err != nil {
		return true, err
	}
	return true, p.session.setattr(n, attributesOfCopy(source))
}

var errWritesLost = errors.New("the server lost data that it had taken, as when it restarts; try again")

// upload writes all of f to n durably. It leaves blocks of zeros as holes.
func (p *putter) upload(f *os.File, n node, stable nfs3.Stability) error {
	w := durableWriter{session: p.session, file: n, stable: stable}
	var offset, written int64
	for eof := false; !eof; {
		count, err := f.ReadAt(p.block, offset)
		if eof = errors.Is(err, io.EOF); err != nil && !eof {
			return at(f.Name(), err)
		}
		if block := p.block[:count]; count > 0 && !allZero(block) {
			if err := w.writeAt(block, offset); err != nil {
				return err
			}
			written = offset + int64(count)
		}
		offset += int64(count)
		p.done.Bytes += uint64(count)
		p.report()
	}
	if written < offset { // it ends in a hole
		if err := w.writeAt([]byte{0}, offset-1); err != nil {
			return err
		}
	}
	return w.commit()
}

// durableWriter writes to a file, and fails with errWritesLost if the verifier
// changes while some writes are uncommitted (RFC 1813 section 3.3.7).
type durableWriter struct {
	session     *Session
	file        node
	stable      nfs3.Stability
	uncommitted bool
	verifier    uint64 // of the uncommitted writes
}

func (w *durableWriter) writeAt(data []byte, offset int64) error {
	for len(data) > 0 {
		res, err := w.session.write(w.file, uint64(offset), data, w.stable)
		if err != nil {
			return err
		}
		if w.uncommitted && res.Verifier != w.verifier {
			return errWritesLost
		}
		if res.Committed != nfs3.FileSync {
			w.uncommitted, w.verifier = true, res.Verifier
		}
		data, offset = data[res.Count:], offset+int64(res.Count)
	}
	return nil
}

func (w *durableWriter) commit() error {
	if !w.uncommitted {
		return nil
	}
	verifier, err := w.session.commit(w.file)
	if err == nil && verifier != w.verifier {
		return errWritesLost
	}
	return err
}

func attributesOfCopy(source fs.FileInfo) nfs.Sattr3 {
	mode := uint32(source.Mode().Perm())
	if stat, ok := source.Sys().(*syscall.Stat_t); ok {
		mode = modeOfCopy(fromFileMode(source.Mode()), stat.Uid, stat.Gid, source.IsDir())
	}
	mtime := nfs3.TimeOf(source.ModTime())
	attr := withMode(mode)
	attr.Mtime = nfs.SetTime{SetIt: nfs.SetToClientTime, Time: nfs.NFS3Time{Seconds: mtime.Sec, Nseconds: mtime.Nsec}}
	return attr
}

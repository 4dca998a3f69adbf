package billynfs

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"sync"
	"sync/atomic"

	"github.com/go-git/go-billy/v5"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"nfsquared/internal/nfs3"
)

// openFile is a regular file, shared by the calls that use it.
type openFile struct {
	file     billy.File
	node     *node
	writable bool

	users    atomic.Int32 // calls, and the cache; the last one closes the file
	dirty    atomic.Bool  // written since the last sync began
	failures atomic.Uint32
	flusher  flusher
	position sync.Mutex // guards the offset of a file that lacks WriteAt
}

func (f *openFile) release() {
	if f != nil && f.users.Add(-1) == 0 {
		_ = f.file.Close() // Only a sync promises anything.
	}
}

// releaseWithoutBlocking is for callers that cannot wait while the last close
// of a removed file frees its blocks.
func (f *openFile) releaseWithoutBlocking() {
	if f.users.Add(-1) == 0 {
		go func() { _ = f.file.Close() }()
	}
}

func (f *openFile) writeAt(data []byte, offset int64) (int, error) {
	defer f.dirty.Store(true)
	if file, ok := f.file.(io.WriterAt); ok {
		return file.WriteAt(data, offset)
	}
	f.position.Lock()
	defer f.position.Unlock()
	if _, err := f.file.Seek(offset, io.SeekStart); err != nil {
		return 0, err
	}
	return f.file.Write(data)
}

// openFiles spares READ and WRITE the path walk and the open.
type openFiles struct {
	limit int

	mu     sync.Mutex // guards recent, and a cached file's gaining users
	recent *simplelru.LRU[Identity, *openFile]
}

func newOpenFiles(limit int) *openFiles {
	return &openFiles{limit: limit, recent: newLRU[Identity, *openFile](math.MaxInt, nil)}
}

// get returns a file for the caller to release, or nil.
func (c *openFiles) get(id Identity, write bool) *openFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	f, ok := c.recent.Get(id)
	if !ok || write && !f.writable {
		return nil
	}
	f.users.Add(1)
	return f
}

// add caches a file just opened. It returns that or an equal that was quicker,
// for the caller to release.
func (c *openFiles) add(file billy.File, n *node, writable bool) *openFile {
	use := &openFile{file: file, node: n, writable: writable}
	use.users.Store(1)
	c.mu.Lock()
	spare, ok := c.recent.Get(n.id)
	if ok && (spare.writable || !writable) {
		use, spare = spare, use
	}
	use.users.Add(1)
	c.recent.Add(n.id, use)
	c.mu.Unlock()
	spare.release()
	return use
}

// take removes a file from the cache, for the caller to release. It may be nil.
func (c *openFiles) take(id Identity) *openFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	f, _ := c.recent.Peek(id)
	c.recent.Remove(id)
	return f
}

// surplus picks the least used file of an overfull cache, for the caller to
// evict. It may be nil.
func (c *openFiles) surplus() *openFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.recent.Len() <= c.limit {
		return nil
	}
	id, f, _ := c.recent.GetOldest()
	c.recent.Get(id) // The next caller picks another.
	f.users.Add(1)
	return f
}

// evict releases f, and closes it unless it is dirty or someone else uses it.
func (c *openFiles) evict(f *openFile) {
	c.mu.Lock()
	if cached, _ := c.recent.Peek(f.node.id); cached == f && f.users.Load() == 2 && !f.dirty.Load() {
		c.recent.Remove(f.node.id)
		f.users.Add(-1)
	}
	c.mu.Unlock()
	f.release()
}

func (c *openFiles) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.recent.Values() {
		f.release()
	}
	c.recent.Purge()
}

// trimFiles makes up for one added file, and tries a second in case an earlier
// caller met a busy one. A dirty file is synced first, since the kernel may
// forget a write-back error once nobody has the file open.
func (s *Server) trimFiles() {
	for range 2 {
		f := s.files.surplus()
		if f == nil {
			return
		}
		if f.dirty.Load() {
			_ = s.flushFile(f, false) // A failure shows in the verifier.
		}
		s.files.evict(f)
	}
}

// open returns the regular file that h names, for the caller to release.
func (s *Server) open(h nfs3.Handle, write bool) (*openFile, error) {
	loc, err := parseHandle(h)
	if err != nil {
		return nil, err
	}
	if f := s.files.get(loc.id, write); f != nil {
		return f, nil
	}
	s.tree.RLock()
	f, err := s.openAsIs(h, write)
	s.tree.RUnlock()
	if errors.Is(err, fs.ErrPermission) {
		f, err = s.openWithChmod(h, write)
	}
	s.trimFiles()
	return f, err
}

const setID = fs.ModeSetuid | fs.ModeSetgid

func (s *Server) openAsIs(h nfs3.Handle, write bool) (*openFile, error) {
	obj, err := s.resolve(h)
	switch {
	case err != nil:
		return nil, err
	case obj.info.IsDir():
		return nil, nfs3.ErrIsDir
	case !obj.info.Mode().IsRegular():
		return nil, nfs3.ErrInval
	case write && obj.info.Mode()&setID != 0:
		return nil, fs.ErrPermission
	}
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	file, err := s.store.OpenFile(obj.path, flag, 0)
	if err != nil {
		return nil, staleIfMissing(err)
	}
	if statter, ok := file.(Statter); ok { // The name may have gone to another file.
		info, err := statter.Stat()
		if err == nil && identify(obj.path, info) != obj.node.id {
			err = nfs3.ErrStale
		}
		if err != nil {
			return nil, errors.Join(err, file.Close())
		}
	}
	return s.files.add(file, obj.node, write), nil
}

// openWithChmod opens a file whose mode is in the way. Its owner may use it
// whatever the mode (RFC 1813, 4.4). A file to be written loses its set-id
// bits, which the kernel would leave to a server that runs as root.
func (s *Server) openWithChmod(h nfs3.Handle, write bool) (*openFile, error) {
	s.tree.Lock()
	defer s.tree.Unlock()
	obj, err := s.resolve(h)
	if err != nil {
		return nil, err
	}
	mode := obj.info.Mode()
	if write {
		mode &^= setID
	}
	store, ok := s.store.(billy.Chmod)
	if !ok || !mode.IsRegular() || store.Chmod(obj.path, mode&^setID|0o600) != nil {
		return nil, nfs3.ErrAccess
	}
	f, err := s.openAsIs(h, write)
	if err = errors.Join(err, store.Chmod(obj.path, mode)); err != nil {
		f.release()
		return nil, err
	}
	return f, nil
}

// stat describes an open file, or finds that it has been removed.
func (s *Server) stat(f *openFile) (object, error) {
	file, ok := f.file.(Statter)
	if !ok {
		return s.snapshot(s.nodes.handle(f.node))
	}
	info, err := file.Stat()
	if err != nil {
		return object{}, err
	}
	if linkCount(info) == 0 {
		s.files.take(f.node.id).release()
		return object{}, nfs3.ErrStale
	}
	return object{node: f.node, info: info}, nil
}

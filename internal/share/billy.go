package share

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net"
	"path"
	"time"

	"github.com/go-git/go-billy/v5"
	gonfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/file"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// scene is the file system and the handler that go-nfs gets for one call. All that the call needs has been
// found beforehand, because go-nfs reports any failure of a lookup as a missing file, and recovers from no panic.
type scene struct {
	readOnly
	subject string // the path that the call's handle stands for
	files   map[string]*fileInfo
	handle  nfs3.Handle // for LOOKUP
	target  string      // for READLINK
	content io.ReaderAt // for READ
}

var (
	_ billy.Filesystem = (*scene)(nil)
	_ gonfs.Handler    = (*scene)(nil)
)

func (s *scene) show(p *view.Place, attr nfs3.Attr) {
	s.files[s.Join(p.Path())] = &fileInfo{p.Name, attr}
}

func (s *scene) Join(names ...string) string { return path.Join(append([]string{"/"}, names...)...) }

func (s *scene) Lstat(name string) (fs.FileInfo, error) {
	if info, ok := s.files[name]; ok {
		return info, nil
	}
	return nil, fs.ErrNotExist
}

func (s *scene) Stat(name string) (fs.FileInfo, error) { return s.Lstat(name) }
func (s *scene) Readlink(string) (string, error)       { return s.target, nil }

func (s *scene) Open(name string) (billy.File, error) {
	return &openFile{SectionReader: io.NewSectionReader(s.content, 0, s.files[name].Size()), name: name}, nil
}

func (s *scene) FromHandle([]byte) (billy.Filesystem, []string, error) {
	names, err := view.ParsePath(s.subject)
	return s, names, err
}

func (s *scene) ToHandle(billy.Filesystem, []string) []byte      { return s.handle }
func (s *scene) InvalidateHandle(billy.Filesystem, []byte) error { return nil }
func (s *scene) HandleLimit() int                                { return 1 }
func (s *scene) Change(billy.Filesystem) billy.Change            { return nil }

func (s *scene) FSStat(_ context.Context, _ billy.Filesystem, stat *gonfs.FSStat) error {
	*stat = gonfs.FSStat{} // not the 4 EiB that go-nfs makes up
	return nil
}

func (s *scene) Mount(context.Context, net.Conn, gonfs.MountRequest) (gonfs.MountStatus, billy.Filesystem, []gonfs.AuthFlavor) {
	return gonfs.MountStatusErrNotSupp, s, nil
}

// readOnly refuses what no call that reaches go-nfs needs.
type readOnly struct{}

func (readOnly) Capabilities() billy.Capability              { return billy.ReadCapability | billy.SeekCapability }
func (readOnly) Root() string                                { return "/" }
func (readOnly) Create(string) (billy.File, error)           { return nil, billy.ErrReadOnly }
func (readOnly) TempFile(string, string) (billy.File, error) { return nil, billy.ErrReadOnly }
func (readOnly) Rename(string, string) error                 { return billy.ErrReadOnly }
func (readOnly) Remove(string) error                         { return billy.ErrReadOnly }
func (readOnly) MkdirAll(string, fs.FileMode) error          { return billy.ErrReadOnly }
func (readOnly) Symlink(string, string) error                { return billy.ErrReadOnly }
func (readOnly) ReadDir(string) ([]fs.FileInfo, error)       { return nil, errors.ErrUnsupported }
func (readOnly) Chroot(string) (billy.Filesystem, error)     { return nil, errors.ErrUnsupported }
func (readOnly) OpenFile(string, int, fs.FileMode) (billy.File, error) {
	return nil, billy.ErrReadOnly
}

type openFile struct {
	*io.SectionReader
	name string
}

func (f *openFile) Name() string              { return f.name }
func (f *openFile) Close() error              { return nil }
func (f *openFile) Write([]byte) (int, error) { return 0, billy.ErrReadOnly }
func (f *openFile) Truncate(int64) error      { return billy.ErrReadOnly }
func (f *openFile) Lock() error               { return errors.ErrUnsupported }
func (f *openFile) Unlock() error             { return errors.ErrUnsupported }

type fileInfo struct {
	name string
	attr nfs3.Attr
}

// go-nfs sends a FileMode's bits as they are, so it gets the protocol's, and only those of Go's that it needs.
var typeBits = map[nfs3.FileType]fs.FileMode{
	nfs3.TypeLnk: fs.ModeSymlink, nfs3.TypeChr: fs.ModeCharDevice, nfs3.TypeBlk: fs.ModeDevice,
	nfs3.TypeSock: fs.ModeSocket, nfs3.TypeFifo: fs.ModeNamedPipe,
}

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Size() int64        { return int64(i.attr.Size) }
func (i *fileInfo) Mode() fs.FileMode  { return fs.FileMode(i.attr.Mode) | typeBits[i.attr.Type] }
func (i *fileInfo) ModTime() time.Time { return i.attr.Mtime.Time() }
func (i *fileInfo) IsDir() bool        { return i.attr.Type == nfs3.TypeDir }

func (i *fileInfo) Sys() any {
	a := &i.attr
	return &file.FileInfo{Nlink: a.Nlink, UID: a.UID, GID: a.GID, Major: a.Rdev.Major, Minor: a.Rdev.Minor, Fileid: a.FileID}
}

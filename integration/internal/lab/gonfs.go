package lab

import (
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/osfs"
	nfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"
)

// goNFSHandles is how many handles go-nfs remembers before the oldest go stale.
const goNFSHandles = 1024

func init() {
	// go-nfs logs every lookup of a missing name as an error.
	nfs.Log.SetLevel(nfs.PanicLevel)
}

// StartGoNFS exports a new, empty directory with go-nfs, from this process.
func StartGoNFS(t T) Export {
	t.Helper()
	dir, port := Dir(t), Port(t)
	listener, err := net.Listen("tcp", Loopback(port))
	Must(t, err)
	served := make(chan struct{})
	go func() {
		_ = ServeGoNFS(listener, dir, goNFSHandles) // always an error: that the listener was closed
		close(served)
	}()
	t.Cleanup(func() {
		listener.Close()
		<-served
	})
	return Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port, Dir: dir}
}

// ServeGoNFS exports dir with go-nfs, which remembers so many handles, until the listener is closed.
func ServeGoNFS(listener net.Listener, dir string, handles int) error {
	return nfs.Serve(listener, helpers.NewCachingHandler(helpers.NewNullAuthHandler(attributeFS{osfs.New(dir)}), handles))
}

// attributeFS adds billy.Change, which go-nfs needs for SETATTR and osfs lacks.
type attributeFS struct{ billy.Filesystem }

func (fs attributeFS) path(name string) string { return filepath.Join(fs.Root(), name) }

func (fs attributeFS) Chmod(name string, mode os.FileMode) error {
	return os.Chmod(fs.path(name), mode)
}

func (fs attributeFS) Chown(name string, uid, gid int) error {
	return os.Chown(fs.path(name), uid, gid)
}

func (fs attributeFS) Lchown(name string, uid, gid int) error {
	return os.Lchown(fs.path(name), uid, gid)
}

func (fs attributeFS) Chtimes(name string, atime, mtime time.Time) error {
	return os.Chtimes(fs.path(name), atime, mtime)
}

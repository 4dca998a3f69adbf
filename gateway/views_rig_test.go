package gateway

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/go-git/go-billy/v5/osfs"
	"github.com/go-git/go-billy/v5/util"
	nfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"

	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

// newViewRig has a small pool, since views are about other things.
func newViewRig(t *testing.T) *rig {
	t.Parallel()
	return startRig(t, 1, Config{})
}

func (r *rig) url(path string) string {
	port := r.gateway.addrPort().Port()
	return fmt.Sprintf("nfs://127.0.0.1%s?nfsport=%d&mountport=%[2]d", path, port)
}

func (r *rig) tryView(name, spec string) error {
	args := admin.AddViewArgs{Name: name, ViewSpec: admin.ViewSpec{File: name + ".star", Source: spec}, Replace: true}
	_, err := admin.AddView.Call(r.t.Context(), admin.Local(r.config.Data), args)
	return err
}

// view adds or replaces a view, and mounts it.
func (r *rig) view(name, format string, args ...any) nfs3.Handle {
	r.t.Helper()
	testpool.Must(r.t, r.tryView(name, fmt.Sprintf(format, args...)))
	mounted := r.Mount("/" + name)
	testpool.Must(r.t, mounted.Status.Err())
	return mounted.Handle
}

// await repeats a call that is told to try again, as any may be on a loaded machine.
func (r *rig) await(call func() nfs3.Status) (status nfs3.Status) {
	r.t.Helper()
	testpool.Eventually(r.t, "the sources answer", func() bool { status = call(); return status != nfs3.ErrJukebox })
	return status
}

func (r *rig) find(h nfs3.Handle, path string) nfs3.Handle {
	r.t.Helper()
	for name := range strings.SplitSeq(path, "/") {
		var res nfs3.LookupRes
		if status := r.await(func() nfs3.Status { res = r.Lookup(h, name); return res.Status }); status != nfs3.OK {
			r.t.Fatalf("%s in %s: %v", name, path, status)
		}
		h = res.Handle
	}
	return h
}

func (r *rig) content(h nfs3.Handle) string {
	r.t.Helper()
	var res nfs3.ReadRes
	r.ok(r.await(func() nfs3.Status { res = r.Read(h, 0, 100); return res.Status }))
	return string(res.Data)
}

func (r *rig) names(dir nfs3.Handle) string {
	r.t.Helper()
	var entries []nfs3.EntryPlus
	r.ok(r.await(func() (status nfs3.Status) { entries, status = r.List(dir, 4096); return status }))
	var names []string
	for _, e := range entries {
		if e.Name != "." && e.Name != ".." {
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// plant makes files in the pool, each of which holds its path.
func (r *rig) plant(paths string) {
	r.t.Helper()
	for path := range strings.FieldsSeq(paths) {
		dir, names := r.root, strings.Split(path, "/")
		for _, name := range names[:len(names)-1] {
			r.Mkdir(dir, name, mode(0o777))
			dir = r.find(dir, name)
		}
		r.put(r.file(dir, names[len(names)-1], nfsclient.User{}, 0o666), 0, []byte(path))
	}
}

// foreign starts an NFS server that takes no notice of credentials. Each of its files holds its path.
func foreign(t testing.TB, paths string) *testpool.Server {
	disk := crashfs.New()
	for path := range strings.FieldsSeq(paths) {
		testpool.Must(t, disk.MkdirAll(filepath.Dir(path), 0o777))
		testpool.Must(t, util.WriteFile(disk, path, []byte(path), 0o644))
	}
	return testpool.Serve(t, disk)
}

var quietGoNFS = sync.OnceFunc(func() { nfs.Log.SetLevel(nfs.PanicLevel) })

// goNFS is a go-nfs server, which forgets its handles when it starts again.
type goNFS struct {
	*faultproxy.Proxy
	t   testing.TB
	dir string
}

func startGoNFS(t testing.TB, paths string) *goNFS {
	quietGoNFS()
	s := &goNFS{t: t, dir: t.TempDir()}
	for path := range strings.FieldsSeq(paths) {
		testpool.Must(t, os.MkdirAll(filepath.Join(s.dir, filepath.Dir(path)), 0o777))
		testpool.Must(t, os.WriteFile(filepath.Join(s.dir, path), []byte(path), 0o644))
	}
	s.Proxy = faultproxy.New(t, s.boot())
	return s
}

func (s *goNFS) boot() string {
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	testpool.Must(s.t, err)
	s.t.Cleanup(func() { _ = l.Close() })
	go func() { _ = nfs.Serve(l, helpers.NewCachingHandler(helpers.NewNullAuthHandler(osfs.New(s.dir)), 1024)) }()
	return l.Addr().String()
}

func (s *goNFS) restart() {
	s.SetTarget(s.boot())
	s.DropConnections()
}

// countCalls counts the calls of some procedures that reach a server, which are then treated as another hook says.
func countCalls(p *faultproxy.Proxy, then faultproxy.Hook, procedures ...uint32) *atomic.Int32 {
	n := new(atomic.Int32)
	p.SetHook(func(c *faultproxy.Call) (a faultproxy.Action) {
		if c.Is(procedures...) {
			n.Add(1)
		}
		if then != nil {
			a = then(c)
		}
		return a
	})
	return n
}

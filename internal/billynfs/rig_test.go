package billynfs_test

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/diskfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/xdr"
)

// rig is a server and a client of it.
type rig struct {
	*testing.T
	store  billy.Filesystem
	server *billynfs.Server
	addr   string
	client *oncrpc.Client
	root   nfs3.Handle
}

type starter func(billy.Filesystem, net.Listener, billynfs.Options) (*billynfs.Server, error)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func connect(t *testing.T, start starter, store billy.Filesystem, options billynfs.Options) *rig {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	options.Log = slog.New(slog.DiscardHandler)
	r := &rig{T: t, store: store, server: must(start(store, l, options)), addr: l.Addr().String()}
	r.client = oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", r.addr)
	}})
	t.Cleanup(func() {
		r.client.Close()
		r.check(r.server.Close())
	})
	r.root = r.mount("/").Handle
	return r
}

func serve(t *testing.T, store billy.Filesystem) *rig {
	return connect(t, billynfs.Start, store, billynfs.Options{})
}

func serveCramped(t *testing.T, store billy.Filesystem) *rig {
	return connect(t, billynfs.StartCramped, store, billynfs.Options{})
}

func disk(t *testing.T, dir string) billy.Filesystem {
	store := must(diskfs.Open(dir))
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func onEachStore(t *testing.T, test func(*testing.T, billy.Filesystem)) {
	t.Run("disk", func(t *testing.T) { test(t, disk(t, t.TempDir())) })
	t.Run("memory", func(t *testing.T) { test(t, crashfs.New()) })
}

func (r *rig) restart() *rig {
	r.check(r.server.Close())
	return serve(r.T, r.store)
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) ok(status nfs3.Status) {
	r.Helper()
	r.check(status.Err())
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) rpc(program, procedure uint32, args xdr.Encodable, res xdr.Decodable) error {
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	return r.client.Call(ctx, program, 3, procedure, args, res)
}

func call[Res any, P interface {
	*Res
	xdr.Decodable
}](r *rig, procedure uint32, args xdr.Encodable) (res Res) {
	r.Helper()
	r.check(r.rpc(nfs3.Program, procedure, args, P(&res)))
	return res
}

func (r *rig) mount(path string) (res nfs3.MountRes) {
	r.check(r.rpc(nfs3.MountProgram, nfs3.MountProcMnt, &nfs3.MountArgs{Path: path}, &res))
	return res
}

func at(dir nfs3.Handle, name string) nfs3.DirOp { return nfs3.DirOp{Dir: dir, Name: name} }

func (r *rig) getattr(h nfs3.Handle) nfs3.GetattrRes {
	return call[nfs3.GetattrRes](r, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: h})
}

func (r *rig) setattr(h nfs3.Handle, set nfs3.SetAttr) nfs3.WccRes {
	return call[nfs3.WccRes](r, nfs3.ProcSetattr, &nfs3.SetattrArgs{Handle: h, Attr: set})
}

func (r *rig) lookup(dir nfs3.Handle, name string) nfs3.LookupRes {
	return call[nfs3.LookupRes](r, nfs3.ProcLookup, new(at(dir, name)))
}

// find looks up a path that must exist.
func (r *rig) find(path string) nfs3.Handle {
	r.Helper()
	h := r.root
	for name := range strings.SplitSeq(path, "/") {
		res := r.lookup(h, name)
		r.ok(res.Status)
		h = res.Handle
	}
	return h
}

func (r *rig) made(procedure uint32, args xdr.Encodable) nfs3.Handle {
	r.Helper()
	res := call[nfs3.CreateRes](r, procedure, args)
	r.ok(res.Status)
	return res.Handle.Value
}

func (r *rig) create(dir nfs3.Handle, name string) nfs3.Handle {
	r.Helper()
	return r.made(nfs3.ProcCreate, &nfs3.CreateArgs{Where: at(dir, name), Mode: nfs3.Guarded})
}

func (r *rig) mkdir(dir nfs3.Handle, name string) nfs3.Handle {
	r.Helper()
	return r.made(nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: at(dir, name)})
}

func (r *rig) symlink(dir nfs3.Handle, name, target string) nfs3.Handle {
	r.Helper()
	return r.made(nfs3.ProcSymlink, &nfs3.SymlinkArgs{Where: at(dir, name), Target: target})
}

func (r *rig) remove(dir nfs3.Handle, name string) nfs3.Status {
	return call[nfs3.WccRes](r, nfs3.ProcRemove, new(at(dir, name))).Status
}

func (r *rig) rmdir(dir nfs3.Handle, name string) nfs3.Status {
	return call[nfs3.WccRes](r, nfs3.ProcRmdir, new(at(dir, name))).Status
}

func (r *rig) rename(from, to nfs3.DirOp) nfs3.Status {
	return call[nfs3.RenameRes](r, nfs3.ProcRename, &nfs3.RenameArgs{From: from, To: to}).Status
}

func (r *rig) link(h nfs3.Handle, to nfs3.DirOp) nfs3.LinkRes {
	return call[nfs3.LinkRes](r, nfs3.ProcLink, &nfs3.LinkArgs{Handle: h, Link: to})
}

func (r *rig) write(h nfs3.Handle, offset uint64, data string, stable nfs3.Stability) nfs3.WriteRes {
	return call[nfs3.WriteRes](r, nfs3.ProcWrite, &nfs3.WriteArgs{Handle: h, Offset: offset, Data: []byte(data), Stable: stable})
}

func (r *rig) commit(h nfs3.Handle) nfs3.CommitRes {
	return call[nfs3.CommitRes](r, nfs3.ProcCommit, &nfs3.CommitArgs{Handle: h})
}

func (r *rig) read(h nfs3.Handle, offset uint64, count uint32) nfs3.ReadRes {
	return call[nfs3.ReadRes](r, nfs3.ProcRead, &nfs3.ReadArgs{Handle: h, Offset: offset, Count: count})
}

func (r *rig) content(h nfs3.Handle) string {
	r.Helper()
	res := r.read(h, 0, 1<<20)
	r.ok(res.Status)
	return string(res.Data)
}

// fileWith makes a file that holds its own name.
func (r *rig) fileWith(dir nfs3.Handle, name string) nfs3.Handle {
	r.Helper()
	h := r.create(dir, name)
	r.ok(r.write(h, 0, name, nfs3.Unstable).Status)
	return h
}

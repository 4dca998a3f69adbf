package backend_test

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"sync/atomic"
	"testing"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

func serveRPC(t *testing.T, l net.Listener, programs ...oncrpc.Program) uint16 {
	server := oncrpc.NewServer(oncrpc.ServerOptions{}, programs...)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { server.Close() })
	return uint16(l.Addr().(*net.TCPAddr).Port)
}

func nullProgram(number, version uint32) oncrpc.Program {
	return oncrpc.Program{Number: number, Version: version, Serve: func(context.Context, *oncrpc.Call) error { return nil }}
}

// mountd refuses every mount, and lists the exports.
func mountd(status nfs3.MountStatus, exports ...nfs3.Export) oncrpc.Program {
	return oncrpc.Program{Number: nfs3.MountProgram, Version: 3, Serve: func(_ context.Context, c *oncrpc.Call) error {
		if c.Procedure == nfs3.MountProcExport {
			(&nfs3.ExportRes{Exports: exports}).Encode(&c.Reply)
		} else {
			(&nfs3.MountRes{Status: status, Handle: []byte("h"), AuthFlavors: []uint32{390003}}).Encode(&c.Reply)
		}
		return nil
	}}
}

func TestConnectNamesCauseAndCure(t *testing.T) {
	v3 := nullProgram(nfs3.Program, 3)
	srv := nfs3.Export{Path: "/srv", Groups: []string{"192.0.2.0/24"}}
	for name, c := range map[string]struct {
		path     string
		programs []oncrpc.Program
		phrases  []string
	}{
		"version 4 only":    {"/srv", []oncrpc.Program{nullProgram(nfs3.Program, 4)}, []string{"no NFSv3", "enable version 3"}},
		"not NFS":           {"/srv", []oncrpc.Program{mountd(0)}, []string{"not the NFS service", "nfsport="}},
		"not MOUNT":         {"/srv", []oncrpc.Program{v3}, []string{"not the MOUNT service", "mountport="}},
		"no such export":    {"/srv2", []oncrpc.Program{v3, mountd(nfs3.MountErrAccess, srv)}, []string{"no such export", `"/srv"`}},
		"no exports":        {"/srv", []oncrpc.Program{v3, mountd(nfs3.MountErrAccess)}, []string{"offers none to this host (127.0.0.1)"}},
		"no such directory": {"/srv/x", []oncrpc.Program{v3, mountd(nfs3.MountErrNoEnt, srv)}, []string{`make "/srv/x"`}},
		"refused":           {"/srv", []oncrpc.Program{v3, mountd(nfs3.MountErrAccess, srv)}, []string{"refused to this host (127.0.0.1)", "192.0.2.0/24"}},
		"kerberos":          {"/srv", []oncrpc.Program{v3, mountd(nfs3.MountOK)}, []string{"sec=sys"}},
	} {
		t.Run(name, func(t *testing.T) {
			port := serveRPC(t, listen(t), c.programs...)
			client := backend.New(backend.Address{Host: "127.0.0.1", Path: c.path, NFSPort: port, MountPort: port}, backend.Options{})
			defer client.Close()
			err := client.Connect(t.Context())
			if wantLine(t, err, append(c.phrases, client.Address().String())...); errors.Is(err, backend.ErrUnavailable) {
				t.Error("a refusal matches ErrUnavailable")
			}
		})
	}
}

func TestConnectWhenNobodyAnswers(t *testing.T) {
	r := newRig(t, impatient)
	for _, silence := range []func(){r.proxy.Freeze, func() { r.proxy.Refuse(true) }, r.proxy.Close} {
		silence()
		err := r.Connect(r.ctx)
		wantError(t, err, backend.ErrUnavailable)
		wantLine(t, err, "no NFS server answers on port", "check that it is running")
	}
}

func TestPortmapperIsAskedAtEachReconnect(t *testing.T) {
	var port atomic.Uint32
	portmapper := oncrpc.Program{Number: 100000, Version: 2, Serve: func(_ context.Context, c *oncrpc.Call) error {
		c.Reply.Uint32(port.Load())
		return nil
	}}
	server := serve(t, crashfs.New())
	ctx := t.Context()
	c := backend.New(address(t, "127.0.0.1:/"), backend.Options{})
	defer c.Close()

	dead := faultproxy.New(t, server)
	dead.Refuse(true)
	c.SetPortmapperPort(dead.Addr().Port())
	err := c.Connect(ctx)
	wantError(t, err, backend.ErrUnavailable)
	wantLine(t, err, "no portmapper", "nfsport=")

	c.SetPortmapperPort(serveRPC(t, listen(t), portmapper))
	wantLine(t, c.Connect(ctx), "not registered")

	for range 2 {
		proxy := faultproxy.New(t, server)
		port.Store(uint32(proxy.Addr().Port()))
		check(t, c.Create(ctx, "f"))
		proxy.Close()
	}
}

func TestReservedPorts(t *testing.T) {
	r := newRig(t)
	r.proxy.SetHook(faultproxy.RefuseHighPorts())
	probe, err := net.Listen("tcp", "127.0.0.1:664")
	if err != nil {
		wantLine(t, r.Connect(r.ctx), "needs a reserved port", "CAP_NET_BIND_SERVICE", "`insecure`")
		return
	}
	check(t, probe.Close())
	for range 150 { // more connections than there are reserved ports
		c := backend.New(r.Address(), backend.Options{})
		err := c.Connect(r.ctx)
		c.Close()
		check(t, err)
	}
}

func TestIdentityAndRefusals(t *testing.T) {
	r := newRig(t, func(o *backend.Options) { o.UID, o.GID = 10, 20 })
	r.SetAddress(address(t, r.proxy.URL()+"&uid=11"))
	calls := r.spy(
		faultproxy.Always(faultproxy.Action{Status: nfs3.ErrAccess}, nfs3.ProcCreate),
		faultproxy.Always(faultproxy.Action{Status: nfs3.ErrROFS}, nfs3.ProcMkdir))
	err := r.Create(r.ctx, "f\n")
	wantError(t, err, fs.ErrPermission)
	wantLine(t, err, `create "f\n"`, "uid 11")
	wantLine(t, r.Create(r.ctx, "d/f"), "read-write")
	for _, c := range calls() {
		if c.UID != 11 || c.GID != 20 {
			t.Errorf("%s came from %d:%d", nfs3.ProcName(c.Procedure), c.UID, c.GID)
		}
	}
}

func TestExportsOfOneDiskHaveOneFSID(t *testing.T) {
	r := newRig(t)
	r.put("sub/f", nil)
	r.proxy.SetHook(faultproxy.NoOptionals())
	root, err := r.Stat(r.ctx, "")
	check(t, err)
	addr := r.Address()
	addr.Path = "/sub"
	r.SetAddress(addr)
	if space, err := r.Space(r.ctx); err != nil || space.FSID != root.FSID || space.Unknown {
		t.Errorf("space %+v, %v; want FSID %d", space, err, root.FSID)
	}
}

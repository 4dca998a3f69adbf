package gateway

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/testca"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/partition"
)

func (r *rig) tlsClient(config *tls.Config) *oncrpc.Client {
	client := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		socket, err := net.Dial("tcp", r.gateway.Addr().String())
		if err != nil {
			return nil, err
		}
		return oncrpc.StartTLS(ctx, socket, nfs3.Program, nfs3.Version, config)
	}})
	r.t.Cleanup(client.Close)
	return client
}

func TestRulesHoldCallsToTheirTransports(t *testing.T) {
	t.Parallel()
	ca := testca.New(t)
	r := startRig(t, 1, Config{TLS: ca.Server()})
	const yes, no = nfs3.OK, nfs3.ErrAccess
	for xprtsec, want := range map[string][3]nfs3.Status{
		"none:tls:mtls": {yes, yes, yes}, "none": {yes, no, no}, "tls": {no, yes, no}, "mtls": {no, no, yes},
	} {
		r.allow("127.0.0.1(rw,insecure,xprtsec=" + xprtsec + ")")
		equal(t, xprtsec+": MNT", r.Mount("/pool").Status, nfs3.MountOK)
		var got [3]nfs3.Status
		for i, caller := range []oncrpc.Caller{r.Client, r.tlsClient(ca.Anonymous()), r.tlsClient(ca.Client())} {
			var res nfs3.GetattrRes
			testpool.Must(t, caller.Call(t.Context(), nfs3.Program, nfs3.Version, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: r.root}, &res))
			got[i] = res.Status
		}
		equal(t, xprtsec+": plain, TLS and mutual", got, want)
		equal(t, xprtsec+": in the mount command", strings.Contains(r.gateway.MountCommand(), "xprtsec="+xprtsec), want[0] == no)
		if want[0] == no {
			for name, call := range handleCalls(r.Client, r.root) {
				r.want(xprtsec+": "+name, call(r.root), no)
			}
		}
	}
}

func TestSettingsThatNeedCertificates(t *testing.T) {
	noClients := testca.New(t).Server()
	noClients.ClientCAs = nil
	for want, config := range map[string]Config{
		"needs TLS; give the gateway --tls-cert": {Allow: []string{"*(ro)", "127.0.0.1(rw,xprtsec=tls:mtls)"}},
		"their CA with --tls-ca":                 {Allow: []string{"*(rw,xprtsec=mtls)"}, TLS: noClients},
		"--admin-tls needs a certificate":        {AdminTLS: true},
	} {
		config.Data, config.Listen, config.Admin = t.TempDir(), "127.0.0.1:0", "127.0.0.1:0"
		g, err := Start(t.Context(), config)
		if err == nil {
			t.Fatalf("started in spite of %q, and closed with %v", want, g.Close())
		}
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q does not say %q", err, want)
		}
	}
}

func TestAnOldURLDoesNotTurnTLSOff(t *testing.T) {
	t.Parallel()
	ca, data := testca.New(t), t.TempDir()
	server, err := partition.Start(partition.Config{Dir: t.TempDir(), TLS: ca.Server()})
	testpool.Must(t, err)
	defer server.Close()
	for _, step := range []struct{ given, want string }{{"&xprtsec=tls", "tls"}, {"", "tls"}, {"&xprtsec=none", "none"}} {
		g, err := Start(t.Context(), Config{
			Data: data, Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Cache: 8 << 20, Log: testpool.Log(t),
			Partitions: []string{server.URL() + step.given}, BackendTLS: ca.Anonymous(),
		})
		testpool.Must(t, err)
		equal(t, "after a start with "+step.given, string(g.engine.Pool.Partitions()[0].Client().Address().Protection), step.want)
		testpool.Must(t, g.Close())
	}
}

func TestMountOverUDP(t *testing.T) {
	r := newRig(t)
	client := oncrpc.UDPClient{Server: r.gateway.addrPort()}
	var res nfs3.MountRes
	testpool.Must(t, client.Call(t.Context(), nfs3.MountProgram, nfs3.MountVersion, nfs3.MountProcMnt, &nfs3.MountArgs{Path: "/pool"}, &res))
	equal(t, "the handle", string(res.Handle), string(r.root))
	if err := client.Call(t.Context(), nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil); err == nil || !strings.Contains(err.Error(), "does not serve") {
		t.Errorf("NFS over UDP: %v", err)
	}
	equal(t, "the mount command", r.gateway.MountCommand(),
		fmt.Sprintf("mount -t nfs -o vers=3,tcp,port=%d,mountport=%[1]d,nolock 127.0.0.1:/pool /mnt", client.Server.Port()))
}

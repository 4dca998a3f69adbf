package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/testca"
)

func wantWarning(t *testing.T, g *lab.Gateway, says string) {
	t.Helper()
	if warnings := lab.JSON[lab.ClusterStatus](g, "status").Warnings; !strings.Contains(strings.Join(warnings, "\n"), says) {
		t.Errorf("the warnings are %q, want one that says %q", warnings, says)
	}
}

// wantRefusal runs nfsq serve, which must end with one line.
func wantRefusal(t *testing.T, partitions []lab.Export, says string, flags ...string) {
	t.Helper()
	args := []string{"serve", "--data", filepath.Join(lab.Dir(t), "data"), "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--portmap", "off"}
	result := lab.Nfsq(slices.Concat(args, lab.PartitionFlags(partitions...), flags)...).Try(t)
	if result.Code != 1 || !strings.Contains(result.Stderr, says) || strings.Count(result.Stderr, "\n") != 1 {
		t.Errorf("nfsq serve %v: %+v, want one line that says %q", flags, result, says)
	}
}

func wantTree(t *testing.T, g *lab.Gateway, path, source string) {
	t.Helper()
	out := filepath.Join(lab.Dir(t), "out")
	g.Run("get", path, out)
	takeSnapshot(t, out).mustEqual(t, takeSnapshot(t, source))
}

func threeBundled(t *testing.T) []lab.Export {
	return []lab.Export{lab.StartBundled(t).Export, lab.StartBundled(t).Export, lab.StartBundled(t).Export}
}

func TestClusterFromOneGatewayAndBack(t *testing.T) {
	t.Parallel()
	partitions, source := threeBundled(t), plainTree(t, 20)
	inCluster := []string{"--etcd", lab.StartEtcd(t, nil).Endpoint}
	lone := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin})
	lone.Run("put", source, "/pool/before")
	wantRefusal(t, partitions, "it runs without --etcd", inCluster...)
	lone.Stop()

	var members []*lab.Gateway
	for i := range 3 { // one partition leads to the others
		members = append(members, lab.StartGateway(t, lab.GatewayOptions{
			Partitions: partitions[i : i+1], Flags: slices.Concat(inCluster, roundRobin), Unchecked: true,
		}))
	}
	wantRefusal(t, partitions, "give this one the same --etcd")
	wantTree(t, members[2], "/pool/before", source)
	members[1].Run("put", source, "/pool/during")
	members[0].Stop()
	wantRefusal(t, partitions, "give this one the same --etcd")
	var stopping sync.WaitGroup // together, so that each could take the other for the last
	stopping.Go(members[1].Stop)
	stopping.Go(members[2].Stop)
	stopping.Wait()

	lone.Start()
	if strings.Contains(lone.Stderr(), "did not let go") {
		t.Error("the last gateway of the cluster did not release the partitions")
	}
	wantTree(t, lone, "/pool/during", source)
}

func TestClusterTakesCommandsAtAnyGateway(t *testing.T) {
	t.Parallel()
	inCluster, source := append([]string{"--etcd", lab.StartEtcd(t, nil).Endpoint}, roundRobin...), plainTree(t, 10)
	partitions, blank := threeBundled(t), lab.StartBundled(t)
	leader := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions[:2], Flags: slices.Concat(inCluster, []string{"--copies", "2"})})
	other := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: inCluster})
	other.Run("add", blank.URL())
	if got := leader.Status().Partitions; len(got) != 4 {
		t.Fatalf("the partitions are %+v, want the four", got)
	}
	other.Run("volume", "create", "second")
	leader.Run("put", source, "/second/tree")
	if out := other.Run("status"); !strings.Contains(out, "leader") || !strings.Contains(out, "member (this one)") {
		t.Errorf("nfsq status does not list the gateways:\n%s", out)
	}
	for of, admitted := range map[*lab.Gateway]bool{leader: false, other: true} {
		client, err := admin.Remote(other.Admin, strings.TrimSpace(of.Run("token")), nil)
		lab.Must(t, err)
		if _, err := admin.ListJobs.Call(t.Context(), client, admin.None{}); (err == nil) != admitted {
			t.Errorf("a call with the token of %s: %v, want admitted %v", of.Admin, err, admitted)
		}
	}

	// The job is too slow to end under the first leader.
	job := lab.JSON[struct{ ID int }](other, "drain", "p2", "--rate", "1K", "--detach")
	leader.Stop()
	if out := other.Run("jobs"); !strings.Contains(out, "drain") || !strings.Contains(other.Stderr(), "resuming a job") {
		t.Errorf("the next leader has not resumed the drain:\n%s", out)
	}
	other.Run("jobs", "cancel", fmt.Sprint(job.ID))
	leader.Start()
	leader.Run("drain", "p2")
	wantTree(t, other, "/second/tree", source)
}

// Every gateway is loopback to the others, and admits that. Only the client's own address can make the volume read-only.
func TestClusterRulesSeeTheClient(t *testing.T) {
	t.Parallel()
	flags, partitions := append([]string{"--etcd", lab.StartEtcd(t, nil).Endpoint}, roundRobin...), threeBundled(t)
	lab.Require(t)
	leader := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: flags})
	entry := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: slices.Concat(flags, []string{"--listen", ":12049", "--allow", "*(rw,insecure)"})})
	wantWarning(t, leader, "differ in --allow")
	entry.Run("volume", "set", "pool", "--allow", "127.0.0.1(rw,insecure)", "--allow", lab.HostIP+"(ro,insecure)")
	for host, want := range map[string]error{"127.0.0.1": nil, lab.HostIP: nfs3.ErrROFS} {
		c := dialRaw(t, lab.Export{Host: host, Path: "/pool", NFSPort: 12049, MountPort: 12049})
		if _, err := c.create(t.Context(), nfs3.DirOp{Dir: c.root, Name: host}, false); !errors.Is(err, want) {
			t.Errorf("a create from %s: %v, want %v", host, err, want)
		}
	}
}

func TestClusterPeerPortGivesStrangersNothing(t *testing.T) {
	t.Parallel()
	address := lab.Loopback(lab.Port(t))
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: threeBundled(t), Flags: []string{"--etcd", lab.StartEtcd(t, nil).Endpoint, "--peer", address}})
	if got := lab.JSON[lab.ClusterStatus](g, "status").Gateways; len(got) != 1 || got[0].Peer != address {
		t.Fatalf("the gateways are %+v, want one at %s", got, address)
	}
	anonymous := &tls.Config{InsecureSkipVerify: true}
	certified := &tls.Config{InsecureSkipVerify: true, Certificates: testca.New(t).Client().Certificates}
	for name, dial := range map[string]func(context.Context, string, string) (net.Conn, error){
		"without TLS":              new(net.Dialer).DialContext,
		"without a certificate":    (&tls.Dialer{Config: anonymous}).DialContext,
		"with another certificate": (&tls.Dialer{Config: certified}).DialContext,
	} {
		stranger := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) { return dial(ctx, "tcp", address) }})
		// A gateway would be told that there is no such program.
		if err := stranger.Call(t.Context(), nfs3.Program, nfs3.Version, nfs3.ProcNull, nil, nil); !errors.Is(err, oncrpc.ErrConnection) {
			t.Errorf("a call %s: %v, want the connection closed", name, err)
		}
		stranger.Close()
	}
}

// requirePassword gives etcd the user nfsq, who may use only the keys that docs/cluster.md names.
func requirePassword(t *testing.T, endpoint string, trust *tls.Config, password string) {
	trust.MinVersion = tls.VersionTLS12
	client, err := etcd.New(etcd.Config{Endpoints: []string{endpoint}, TLS: trust, Logger: zap.NewNop()})
	lab.Must(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	must := func(_ any, err error) { lab.Must(t, err) }
	for _, name := range []string{"root", "nfsq"} {
		must(client.RoleAdd(ctx, name))
		must(client.UserAdd(ctx, name, password))
		must(client.UserGrantRole(ctx, name, name))
	}
	must(client.RoleGrantPermission(ctx, "nfsq", "nfsq/", etcd.GetPrefixRangeEnd("nfsq/"), etcd.PermissionType(etcd.PermReadWrite)))
	must(client.AuthEnable(ctx))
}

func TestClusterOnEtcdWithTLSAndPassword(t *testing.T) {
	t.Parallel()
	ca, partitions, dir := testca.New(t), threeBundled(t), lab.Dir(t)
	files := ca.Issue()
	server := lab.StartEtcd(t, nil, "--cert-file", files.Cert, "--key-file", files.Key, "--trusted-ca-file", ca.File, "--client-cert-auth")
	requirePassword(t, server.Endpoint, ca.Client(), "open sesame")
	for name, text := range map[string]string{"right": "open sesame\n", "wrong": "shut\n"} {
		lab.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	flags := func(password string) []string {
		return append(tlsFlags("--etcd-tls", ca.Issue()), "--etcd", server.Endpoint, "--etcd-user", "nfsq", "--etcd-password-file", filepath.Join(dir, password))
	}
	wantRefusal(t, partitions, "check --etcd-user and --etcd-password-file", flags("wrong")...)
	wantRefusal(t, partitions, "its TLS settings", "--etcd", server.Endpoint)
	wantRefusal(t, nil, "--etcd needs --partition", flags("right")...)

	first := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: flags("right")})
	second := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: flags("right")})
	source := plainTree(t, 3)
	first.Run("put", source, "/pool/tree")
	server.Kill() // and with it the gateways' tokens
	server.Start()
	first.Stop()
	wantTree(t, second, "/pool/tree", source)
}

func TestClusterBehindAFloatingAddress(t *testing.T) {
	t.Parallel()
	lab.Require(t, "keepalived", "curl")
	const floating = "192.0.2.250"
	c := lab.StartCluster(t, 2)
	for _, g := range c.Gateways {
		config := shownInManual(t, "keepalived", "192.0.2.10", floating, "127.0.0.1", g.Host)
		lab.Command{Args: []string{"keepalived", "--dont-fork", "--log-console", "--vrrp", "-f", config}}.On(g.Machine()).Start(t, func() bool { return true })
	}
	var holder *lab.Gateway
	lab.Eventually(t, "a gateway to have the address", func() bool {
		time.Sleep(200 * time.Millisecond)
		for _, g := range c.Gateways {
			if strings.Contains(g.Machine().Run("ip", "addr"), floating) {
				holder = g
			}
		}
		return holder != nil
	})
	export := holder.Export
	export.Host = floating
	client := dialRaw(t, export)
	dir, err := client.create(t.Context(), nfs3.DirOp{Dir: client.root, Name: "before"}, true)
	lab.Must(t, err)
	holder.Kill()
	_, err = client.create(t.Context(), nfs3.DirOp{Dir: dir, Name: "after"}, false)
	lab.Must(t, err)
	holder.Start()
}

package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/certs"
	"nfsquared/internal/testkit/testca"
)

func tlsFlags(prefix string, files certs.Files) []string {
	return []string{prefix + "-cert", files.Cert, prefix + "-key", files.Key, prefix + "-ca", files.CA}
}

func wantFailure(t *testing.T, command lab.Command, says string) {
	t.Helper()
	if result := command.Try(t); result.Code != 1 || !strings.Contains(result.Stderr, says) {
		t.Errorf("%s: %+v, want a failure that says %q", command, result, says)
	}
}

func TestPartitionsOverTLS(t *testing.T) {
	t.Parallel()
	ca := testca.New(t)
	server := lab.StartBundled(t, append(tlsFlags("--tls", ca.Issue()), "--xprtsec", "mtls")...)
	url := strings.TrimSpace(server.Stdout())
	if url != server.URL()+"&xprtsec=mtls" {
		t.Fatalf("nfsq partition prints %q", url)
	}
	// The other two do not offer TLS, and must bear being asked.
	others := []lab.Export{lab.StartGanesha(t, lab.GaneshaOptions{}).Export, lab.StartGoNFS(t)}
	identity := tlsFlags("--backend-tls", ca.Issue())
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: others, Flags: slices.Concat(identity, roundRobin, []string{"--partition", url})})
	source := plainTree(t, 6)
	gateway.Run("put", source, "/pool/tree")
	checkThreePartitionsUp(t, gateway)
	gateway.Stop()

	out := lab.Dir(t)
	lab.Nfsq(append([]string{"fsck", "--partition", url}, identity...)...).Run(t)
	lab.Nfsq(append([]string{"rescue", "--partition", url, "--out", out}, identity...)...).Run(t)
	takeSnapshot(t, filepath.Join(out, "tree")).mustEqual(t, takeSnapshot(t, source))

	wantFailure(t, lab.Nfsq("fsck", "--partition", server.URL()), "offers TLS and may require it")
	wantFailure(t, lab.Nfsq("fsck", "--partition", url), "give --backend-tls-cert")
	wantFailure(t, lab.Nfsq(append([]string{"fsck", "--partition", others[0].URL() + "&xprtsec=tls"}, identity...)...), "does not offer TLS")
}

func TestAdminAndJoinOverTLS(t *testing.T) {
	t.Parallel()
	ca := testca.New(t)
	own := ca.Issue()
	gateway := lab.StartGateway(t, lab.GatewayOptions{Unchecked: true, Flags: append(tlsFlags("--tls", own), "--admin-tls", "--backend-tls-ca", ca.File)})
	token := filepath.Join(lab.Dir(t), "token")
	writeFile(t, token, []byte(gateway.Run("token")))
	status := func(url string, flags ...string) lab.Command {
		return lab.Nfsq(append([]string{"status", "--gateway", url, "--token-file", token}, flags...)...)
	}
	status(gateway.Admin, "--tls-ca", ca.File).Run(t)
	plain := strings.Replace(gateway.Admin, "https", "http", 1)
	wantFailure(t, status(gateway.Admin), "give the gateway's CA with --tls-ca")
	wantFailure(t, status(plain), "https://")
	wantFailure(t, status(plain, "--tls-ca", ca.File), "in the clear")

	join := []string{"--join", gateway.Admin, "--token-file", token}
	wantFailure(t, lab.Nfsq(append([]string{"partition", "--dir", lab.Dir(t), "--tls-ca", testca.New(t).File}, join...)...), "--tls-ca")
	lab.StartBundled(t, slices.Concat(join, tlsFlags("--tls", ca.Issue()), []string{"--xprtsec", "tls"})...)
	lab.Eventually(t, "the partition has joined", func() bool {
		all := gateway.Status().Partitions
		return len(all) == 4 && all[3].State == "up" && strings.HasSuffix(all[3].URL, "xprtsec=tls")
	})
	gateway.Run("fsck")
	gateway.Stop()

	key, err := os.ReadFile(own.Key)
	lab.Must(t, err)
	if strings.Contains(gateway.Stdout()+gateway.Stderr(), strings.Split(string(key), "\n")[1]) {
		t.Error("the key is in the gateway's output")
	}
}

func TestBundledPartitionsAdmitOnlyTheirOwner(t *testing.T) {
	t.Parallel()
	lab.Require(t, "nfs-ls")
	for _, ownedByUser := range []bool{false, true} {
		url := lab.StartGateway(t, lab.GatewayOptions{NonRoot: ownedByUser}).Status().Partitions[0].URL
		for _, askedByUser := range []bool{false, true} {
			result := lab.Command{Args: []string{"nfs-ls", strings.Replace(url, "/?", "/nfsq?", 1)}, NonRoot: askedByUser}.Try(t)
			if admitted := strings.Contains(result.Stdout, "label"); admitted != (ownedByUser || !askedByUser) {
				t.Errorf("owned by a user: %v, asked by that user: %v: %+v", ownedByUser, askedByUser, result)
			}
		}
	}
}

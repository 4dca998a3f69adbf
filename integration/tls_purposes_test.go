package integration

import (
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/testkit/testca"
)

func TestClusterOnCertificatesForRPCAlone(t *testing.T) {
	t.Parallel()
	ca, source := testca.New(t), plainTree(t, 3)
	server := lab.StartBundled(t, append(tlsFlags("--tls", ca.IssueFor(testca.RPCServer)), "--xprtsec", "mtls")...)
	url := strings.TrimSpace(server.Stdout())
	flags := slices.Concat(
		tlsFlags("--tls", ca.IssueFor(testca.RPCServer)), tlsFlags("--backend-tls", ca.IssueFor(testca.RPCClient)),
		[]string{"--partition", url, "--etcd", lab.StartEtcd(t, nil).Endpoint, "--allow", "127.0.0.1(rw,insecure,xprtsec=none:mtls)"},
	)
	first, second := lab.StartGateway(t, lab.GatewayOptions{Flags: flags}), lab.StartGateway(t, lab.GatewayOptions{Flags: flags})
	second.Run("put", source, "/pool/tree")
	wantTree(t, first, "/pool/tree", source)

	wrongEnd := tlsFlags("--backend-tls", ca.IssueFor(testca.RPCServer))
	wantFailure(t, lab.Nfsq(append([]string{"fsck", "--partition", url}, wrongEnd...)...), "certificate")
}

package integration

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// firstRelease is the commit whose gateways speak version 1 of their protocol.
const firstRelease = "7aae26b"

func buildFirstRelease(t *testing.T) string {
	lab.RequirePrograms(t, "git", "tar")
	dir := lab.Dir(t)
	archive := lab.Command{Args: []string{"git", "-C", "..", "archive", "-o", filepath.Join(dir, "source.tar"), firstRelease}}
	if result := archive.Try(t); result.Code != 0 {
		t.Skipf("needs a git clone with the commit %s: %s", firstRelease, result.Stderr)
	}
	lab.Command{Dir: dir, Args: []string{"tar", "xf", "source.tar"}}.Run(t)
	lab.Command{Dir: dir, Args: []string{"go", "build", "-buildvcs=false", "-o", "nfsq", "./cmd/nfsq"}}.Run(t)
	return filepath.Join(dir, "nfsq")
}

func TestClusterRefusesAnotherVersion(t *testing.T) {
	t.Parallel()
	etcd, partitions, source := lab.StartEtcd(t, nil), threeBundled(t), plainTree(t, 5)
	released, inCluster := buildFirstRelease(t), []string{"--etcd", etcd.Endpoint}
	old := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: inCluster, Binary: released, Unchecked: true})
	old.Run("put", source, "/pool/tree")
	wantRefusal(t, partitions, "stop all gateways of the pool, install one version of nfsq on each", inCluster...)
	wantTree(t, old, "/pool/tree", source)
	old.Stop()

	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: inCluster})
	wantReleasedRefused := func(flags ...string) {
		t.Helper()
		args := []string{released, "serve", "--data", filepath.Join(lab.Dir(t), "data"), "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--portmap", "off"}
		result := lab.Command{Args: slices.Concat(args, lab.PartitionFlags(partitions...), flags)}.Try(t)
		if result.Code != 1 || !strings.Contains(result.Stderr, "upgrade nfsq here") {
			t.Errorf("the released nfsq serve %v: %+v, want to be told to upgrade", flags, result)
		}
	}
	wantReleasedRefused(inCluster...)
	wantReleasedRefused()

	// Without etcd, and while they wait after it was wiped, gateways hold no partition. They still run.
	etcd.Kill()
	lab.Eventually(t, "the gateway to stop serving", func() bool { return !g.Healthy() })
	wantReleasedRefused()
	etcd.Wipe()
	etcd.Start()
	wantReleasedRefused(inCluster...)
	wantTree(t, g, "/pool/tree", source)

	g.Stop() // and the way back is open
	old.Start()
	wantTree(t, old, "/pool/tree", source)
	old.Stop()
}

package integration

import (
	"fmt"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func warningsOf(gateway *lab.Gateway) string {
	return fmt.Sprint(lab.JSON[mirrorStatus](gateway, "status").Warnings)
}

func TestKernelServerTurnsReadOnly(t *testing.T) {
	t.Parallel()
	knfsd, ganesha := lab.StartKnfsd(t), lab.StartGanesha(t, lab.GaneshaOptions{})
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{knfsd.Export, ganesha.Export}, Flags: roundRobin})
	source := plainTree(t, 8)
	gateway.Run("put", source, "/pool/before")
	awaitReadOnly := func(want bool) {
		t.Helper()
		lab.Eventually(t, fmt.Sprint("status says that p1 is read-only: ", want), func() bool {
			return strings.Contains(warningsOf(gateway), "p1 is read-only") == want
		})
	}
	export := func(mode string) string {
		return "exportfs -o " + mode + ",sync,fsid=1,no_subtree_check " + lab.Network + ":" + knfsd.Path
	}

	knfsd.Guest.Run(lab.Root, export("ro"))
	awaitReadOnly(true)
	checkTree(t, gateway, source, "/pool/before")
	gateway.Run("put", source, "/pool/during")
	knfsd.Guest.Run(lab.Root, export("rw"))
	awaitReadOnly(false)
	lab.Eventually(t, "the root is home", func() bool { return gateway.Where("/pool").Home == "p1" })
	gateway.Run("move", "/pool/during", "--to", "p1")

	// The server keeps files open for a while, and a remount waits for that.
	gateway.Kill()
	knfsd.Guest.Run(lab.Root, "until exportfs -f; mount -o remount,ro "+knfsd.Path+"; do sleep 0.2; done")
	gateway.Start()
	awaitReadOnly(true)
	checkTree(t, gateway, source, "/pool/during")
	gateway.Run("drain", "p1")
	knfsd.Guest.Run(lab.Root, "rpc.nfsd 0")
	gateway.Replace()
	checkTree(t, gateway, source, "/pool/before")
	checkTree(t, gateway, source, "/pool/during")
}

func TestOwnExportIsNoPartition(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	if result := gateway.Command("add", gateway.URL()).Try(t); result.Code == 0 || !strings.Contains(result.Stderr, "own export") {
		t.Errorf("nfsq add: %+v", result)
	}
	checkThreePartitionsUp(t, gateway)
}

func TestAnotherGatewayOfTheClusterIsNoPartition(t *testing.T) {
	t.Parallel()
	cluster := lab.StartCluster(t, 2)
	leader := cluster.Owner("p1")
	other := cluster.Others(leader)[0]
	if result := leader.Command("add", other.URL()).Try(t); result.Code == 0 || !strings.Contains(result.Stderr, "own export") {
		t.Errorf("nfsq add: %+v", result)
	}
}

func TestBundledServerStartsOnAReadOnlyDisk(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	failing, sound := lab.StartBundled(t), lab.StartBundled(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{failing.Export, sound.Export}, Flags: roundRobin})
	source := plainTree(t, 8)
	gateway.Run("put", source, "/pool/before")

	failing.Kill()
	lab.Command{Args: []string{"sh", "-ec", `mount --bind "$0" "$0"; mount -o remount,bind,ro "$0"`, failing.Dir}}.Run(t)
	failing.Start()
	lab.Eventually(t, "status says that p1 is read-only", func() bool { return strings.Contains(warningsOf(gateway), "p1 is read-only") })
	checkTree(t, gateway, source, "/pool/before")
	gateway.Run("drain", "p1")
	failing.Stop()
	lab.Command{Args: []string{"umount", failing.Dir}}.Run(t)
	checkTree(t, gateway, source, "/pool/before")
}

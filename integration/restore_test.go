package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// backUp copies what a pool has on a server.
func backUp(t *testing.T, server lab.Export) (backup string) {
	backup = filepath.Join(lab.Dir(t), "nfsq")
	lab.Command{Args: []string{"cp", "-a", filepath.Join(server.Dir, "nfsq"), backup}}.Run(t)
	return backup
}

// restore puts a backup in the place of what a stopped server has.
func restore(t *testing.T, server lab.Export, backup string) {
	lab.Must(t, os.RemoveAll(filepath.Join(server.Dir, "nfsq")))
	lab.Command{Args: []string{"cp", "-a", backup, server.Dir}}.Run(t)
}

// versionedFiles are files in /pool that are overwritten in place, with FILE_SYNC.
type versionedFiles struct {
	t       *testing.T
	client  *rawClient
	handles []nfs3.Handle
}

const versionedSize = 40_000

func newVersionedFiles(t *testing.T, gateway *lab.Gateway, n int) *versionedFiles {
	v := &versionedFiles{t: t, client: dialRaw(t, gateway.Export)}
	for i := range n {
		handle, err := v.client.create(t.Context(), nfs3.DirOp{Dir: v.client.root, Name: fmt.Sprint("f", i)}, false)
		lab.Must(t, err)
		v.handles = append(v.handles, handle)
	}
	return v
}

func (v *versionedFiles) write(version string) {
	for i, handle := range v.handles {
		lab.Must(v.t, v.client.write(v.t.Context(), handle, 0, noise(fmt.Sprint(version, i), versionedSize), nfs3.FileSync))
	}
}

// without returns the paths of the files that do not have a version.
func (v *versionedFiles) without(version string) (paths []string) {
	for i, handle := range v.handles {
		got, err := v.client.readAll(v.t.Context(), handle)
		if lab.Must(v.t, err); !bytes.Equal(got, noise(fmt.Sprint(version, i), versionedSize)) {
			paths = append(paths, fmt.Sprint("/pool/f", i))
		}
	}
	return paths
}

func awaitAllWell(t *testing.T, gateway *lab.Gateway) {
	t.Helper()
	lab.Eventually(t, "status has no warning", func() bool { return gateway.Command("status", "--check").Try(t).Code == 0 })
}

func TestRestoredGaneshaHealsFromCopies(t *testing.T) {
	t.Parallel()
	servers, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: append([]string{"--copies", "2"}, roundRobin...)})
	awaitTwoCopies(t, gateway)
	files := newVersionedFiles(t, gateway, 24)
	files.write("first")
	gateway.Stop()
	backup := backUp(t, partitions[1])
	gateway.Start()

	for _, running := range []bool{false, true} {
		version := fmt.Sprint("written for a restore under a running gateway: ", running)
		if files.write(version); !running {
			gateway.Stop()
		}
		servers[1].Kill()
		restore(t, partitions[1], backup)
		if servers[1].Start(); !running {
			gateway.Start()
		}
		if stale := files.without(version); len(stale) > 0 {
			t.Fatalf("these files have old bytes: %v", stale)
		}
		lab.Eventually(t, "p2 has been healed", func() bool { return strings.Contains(gateway.Stderr(), "in service again") })
		awaitAllWell(t, gateway)
		awaitTwoCopies(t, gateway)
		gateway.Run("scrub")
		gateway.Stop() // so that the next round has a log of its own
		gateway.Start()
	}
	files.write("last")
	gateway.Run("drain", "p1")
	if stale := files.without("last"); len(stale) > 0 {
		t.Errorf("after a drain these files have old bytes: %v", stale)
	}
}

func TestRestoreOfAnOnlyCopyIsAcceptedOnAnotherServer(t *testing.T) {
	t.Parallel()
	first, second, spare := lab.StartBundled(t), lab.StartBundled(t), lab.StartBundled(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{first.Export, second.Export}, Flags: roundRobin})
	files := newVersionedFiles(t, gateway, 8)
	files.write("first")
	gateway.Stop()
	backup := backUp(t, first.Export) // which has the root
	gateway.Start()
	files.write("second")
	wantRefusal := func(says string, args ...string) {
		t.Helper()
		if got := gateway.Command(args...).Try(t); got.Code == 0 || !strings.Contains(got.Stdout+got.Stderr, says) {
			t.Errorf("nfsq %v does not fail with %q: %+v", args, says, got)
		}
	}
	wantRefusal("nothing to accept", "set", "p1", "--accept-restore")

	first.Kill()
	spare.Stop()
	restore(t, spare.Export, backup)
	spare.Start()
	awaitDown(t, gateway, "p1")
	wantRefusal("--accept-restore", "set", "p1", "--url", spare.URL())
	report := lab.JSON[struct {
		Partitions []struct{ Name string }
		Problems   []struct{ Kind, Path string }
	}](gateway, "set", "p1", "--url", spare.URL(), "--accept-restore")
	if len(report.Partitions) != 1 || report.Partitions[0].Name != "p1" {
		t.Errorf("the report is %+v", report)
	}
	if lost := files.without("second"); len(lost) == 0 || len(files.without("first")) != len(files.handles)-len(lost) {
		t.Errorf("these files lack their last version: %v, and these their first: %v", lost, files.without("first"))
	}
	awaitAllWell(t, gateway)

	// The other server holds bytes alone, so the pool can tell just which files have lost something.
	gateway.Stop()
	backup = backUp(t, second.Export)
	gateway.Start()
	files.write("third")
	gateway.Stop()
	second.Stop()
	restore(t, second.Export, backup)
	second.Start()
	gateway.Start()
	wantRefusal("`nfsq set p2 --accept-restore`", "status", "--check")
	wantRefusal("p2 has gone back", "fsck")
	wantRefusal("--accept-restore", "drain", "p2")
	said := gateway.Run("set", "p2", "--accept-restore")
	lost := files.without("third")
	for i := range files.handles {
		if path := fmt.Sprint("/pool/f", i); strings.Contains(said, path+": it was written after") != slices.Contains(lost, path) {
			t.Errorf("%v have old bytes, and the command says:\n%s", lost, said)
		}
	}
	_, list, _ := strings.Cut(strings.TrimSuffix(said, ".\n"), "The whole list is in ")
	if len(lost) == 0 || !strings.HasPrefix(list, "/pool/lost+found/restored-p2-") {
		t.Errorf("%v have old bytes, and the command says:\n%s", lost, said)
	}
	awaitAllWell(t, gateway)
}

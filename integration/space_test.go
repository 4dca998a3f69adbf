package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"nfsquared/integration/internal/lab"
)

// ownFileSystem mounts a new tmpfs, and returns its directory.
func ownFileSystem(t *testing.T, options string) string {
	lab.Require(t)
	dir := lab.Dir(t)
	lab.Command{Args: []string{"mount", "-t", "tmpfs", "-o", options, "small", dir}}.Run(t)
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	return dir
}

func bundledOn(t *testing.T, dir string) lab.Export {
	port := lab.Port(t)
	export := lab.Export{Host: "127.0.0.1", Path: "/", NFSPort: port, MountPort: port, Dir: dir}
	lab.Nfsq("partition", "--dir", dir, "--listen", lab.Loopback(port)).Start(t, func() bool {
		return !strings.Contains(lab.Nfsq("doctor", export.URL()).Try(t).Stdout, "no NFS server")
	})
	return export
}

func TestOnePartitionOfThreeRunsOutOfInodes(t *testing.T) {
	t.Parallel()
	var exports []lab.Export
	for _, options := range []string{"size=200m", "size=200m,nr_inodes=150", "size=200m"} {
		exports = append(exports, bundledOn(t, ownFileSystem(t, options)))
	}
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: exports})
	g.Run("policy", "set", "round-robin")
	source, content := lab.Dir(t), func(i int) string { return strings.Repeat(fmt.Sprint(i%10), 1000+i%2*20_000) }
	name := func(i int) string { return fmt.Sprintf("%d/%d", i/10, i) }
	const files = 450
	for i := range files {
		lab.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(source, name(i))), 0o755))
		lab.Must(t, os.WriteFile(filepath.Join(source, name(i)), []byte(content(i)), 0o644))
	}
	g.Run("put", source, "/pool/first")

	// Something else takes the inodes that the pool has left.
	for i := 0; os.WriteFile(filepath.Join(exports[1].Dir, fmt.Sprint(i)), nil, 0o644) == nil; i++ {
	}
	for range 2 {
		g.Kill()
		g.Start()
	}
	g.Run("put", source, "/pool/second")
	mustSay(t, g.Run("status"), "p2 is out of inodes")
	g.Run("drain", "p2")
	for _, tree := range []string{"first", "second"} {
		back := filepath.Join(lab.Dir(t), "back")
		g.Run("get", "/pool/"+tree, back)
		for i := range files {
			if got, err := os.ReadFile(filepath.Join(back, name(i))); string(got) != content(i) {
				t.Fatalf("%s/%s has %d bytes: %v", tree, name(i), len(got), err)
			}
		}
	}
}

func TestGaneshaExportsOfOneDiskCountOnce(t *testing.T) {
	t.Parallel()
	shared, twin := ownFileSystem(t, "size=100m"), ownFileSystem(t, "size=100m")
	var exports []lab.Export
	for i, dir := range []string{shared + "/a", shared + "/b", twin + "/c"} {
		lab.Must(t, os.Mkdir(dir, 0o755))
		backing := fmt.Sprintf("Filesystem_Id = %d.1; FSAL { Name = VFS; }", i+1)
		exports = append(exports, lab.StartGanesha(t, lab.GaneshaOptions{Dir: dir, Backing: backing}).Export)
	}
	g := lab.StartGateway(t, lab.GatewayOptions{Partitions: exports})
	for range 2 {
		if status := lab.JSON[struct{ Capacity uint64 }](g, "status"); status.Capacity != 200<<20 {
			t.Errorf("two disks of 100 MiB make a pool of %d bytes", status.Capacity)
		}
		g.Kill()
		g.Start()
	}
	mustRefuse(t, g.Command("mkalloc", "/pool/a", "250M"), "no room")
}

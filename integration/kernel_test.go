package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestKernelClientOnThreeGaneshas(t *testing.T) {
	t.Parallel()
	_, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin, Guests: true})
	guest := lab.StartGuest(t, workloadTools...)
	guest.Mount(gateway.Export, "/mnt/nfs", "vers=3")
	work := newWorkload(t, guest)

	work.write()
	work.verify()
	checkPlainFilesOnAll(t, gateway, partitions, work.source, "/pool/work/untarred")
	checkArchiveCopy(work)
	checkSparseFile(work)
	checkSubdirectoryMount(work, gateway.Export)
	checkDiskFree(t, work, gateway.Status().Partitions[0].Capacity)
	checkMountSurvives(t, work, gateway.Replace)
	work.remove()
	checkOnlyOwnDirectory(t, partitions...)
}

func TestKernelClientOnMixedServers(t *testing.T) {
	t.Parallel()
	knfsd, goNFS, bundled := lab.StartKnfsd(t), lab.StartGoNFS(t), lab.StartBundled(t)
	partitions := []lab.Export{knfsd.Export, goNFS, bundled.Export}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: roundRobin, Guests: true})
	guest := lab.StartGuest(t, workloadTools...)
	// With no version given, the client tries 4 first and must be led back to 3.
	guest.Mount(gateway.Export, "/mnt/nfs")
	guest.Run(lab.Root, `grep ' /mnt/nfs nfs .*vers=3' /proc/mounts`)
	work := newWorkload(t, guest)

	work.write()
	gateway.Replace() // so that only the partitions can answer
	work.verify()
	checkPlainFilesOnAll(t, gateway, partitions, work.source, "/pool/work/untarred")
	work.remove()
	checkOnlyOwnDirectory(t, goNFS, bundled.Export)
	knfsd.Guest.Run(lab.Root, `equal "$(ls -A `+knfsd.Path+`)" nfsq`)
}

func TestKernelClientOnBundledServer(t *testing.T) {
	t.Parallel()
	server := lab.StartBundledForGuests(t)
	guest := lab.StartGuest(t)
	checkShareOnKernel(t, guest)
	checkServerRestart(t, guest, server.Export, func() {
		server.Kill()
		server.Start()
	})
	server.Stop()
}

// checkServerRestart mounts a plain server, and holds a file and a directory open while it restarts.
func checkServerRestart(t *testing.T, guest *lab.Guest, export lab.Export, restart func()) {
	t.Helper()
	source := plainTree(t, 30)
	guest.Mount(export, "/mnt/nfs", "vers=3")
	job := guest.Start(lab.Root, `
		mkdir /mnt/nfs/dir; cd /mnt/nfs/dir
		cp -r `+source+` before
		exec 4>log
		echo before >&4
		sync
		pause
		echo after >&4
		exec 4>&-
		mv before after
		sync; echo 3 >/proc/sys/vm/drop_caches
		diff -r `+source+` after
		equal "$(<log)" $'before\nafter'`)
	job.AwaitLines(1)
	restart()
	job.Signal()
	job.Wait()
	takeSnapshot(t, filepath.Join(export.Dir, "dir/after")).mustEqual(t, takeSnapshot(t, source))
}

// checkPlainFilesOnAll checks that a copy of source has files on every partition, stored byte for byte.
func checkPlainFilesOnAll(t *testing.T, gateway *lab.Gateway, partitions []lab.Export, source, copied string) {
	t.Helper()
	unused := map[string]bool{}
	dirs := map[string]string{}
	for i, partition := range partitions {
		name := fmt.Sprint("p", i+1)
		unused[name], dirs[name] = true, partition.Dir
	}
	for i := range bigFiles {
		location := gateway.Where(copied + "/" + bigFile(i))
		if len(location.Files) != 1 || len(location.Partitions) != 1 || location.Partitions[0] != location.Files[0].Partition {
			t.Fatalf("%s is at %+v, want one file on one partition", bigFile(i), location)
		}
		file := location.Files[0]
		delete(unused, file.Partition)
		if dirs[file.Partition] == "" {
			continue // the server's files are inside a guest
		}
		want, err := os.ReadFile(filepath.Join(source, bigFile(i)))
		lab.Must(t, err)
		got, err := os.ReadFile(filepath.Join(dirs[file.Partition], file.Path))
		lab.Must(t, err)
		if !bytes.Equal(got, want) {
			t.Errorf("%s on %s does not hold the bytes of %s", file.Path, file.Partition, bigFile(i))
		}
	}
	if len(unused) > 0 {
		t.Errorf("partitions without a file: %v", unused)
	}
}

func checkOnlyOwnDirectory(t *testing.T, partitions ...lab.Export) {
	t.Helper()
	for _, partition := range partitions {
		entries, err := os.ReadDir(partition.Dir)
		lab.Must(t, err)
		if len(entries) != 1 || entries[0].Name() != "nfsq" {
			t.Errorf("%s holds %v, want only nfsq/", partition.URL(), entries)
		}
	}
}

// checkArchiveCopy runs cp -a, which reads and sets ACLs, on a mount without the noacl option.
func checkArchiveCopy(work workload) {
	work.run(`cp -a untarred archived`)
	work.guest.DropCaches()
	work.run(`same_tree "$src" archived`)
}

func checkSparseFile(work workload) {
	work.run(`
		printf head >sparse
		printf tail | dd of=sparse bs=1M seek=5120 conv=notrunc status=none`)
	work.guest.DropCaches()
	work.run(`
		equal "$(stat -c %s sparse)" $((5120 * 2**20 + 4))
		equal "$(head -c 4 sparse) $(tail -c 4 sparse)" "head tail"
		cmp -n 1MiB -i 4GiB:0 sparse /dev/zero`)
}

func checkSubdirectoryMount(work workload, root lab.Export) {
	work.guest.Mount(root.Join("work/untarred/a"), "/mnt/sub", "vers=3", "nosharecache")
	work.guest.Run(lab.Root, `diff -r --no-dereference `+work.source+`/a /mnt/sub; umount /mnt/sub`)
}

// checkDiskFree checks that df counts the one disk under all the partitions once.
func checkDiskFree(t *testing.T, work workload, disk uint64) {
	t.Helper()
	out := work.run(`df -B1 --output=size,avail . | tail -1`)
	var size, available uint64
	_, err := fmt.Sscan(out, &size, &available)
	lab.Must(t, err)
	// The client rounds to its block size.
	if size < disk-disk/100 || size > disk+disk/100 || available == 0 || available > size {
		t.Errorf("df shows %d bytes with %d available, on a disk of %d", size, available, disk)
	}
}

// checkMountSurvives checks that the tree, its file ids, and the handles in use outlast an interruption.
func checkMountSurvives(t *testing.T, work workload, interrupt func()) {
	t.Helper()
	const list = `find . -path ./held -prune -o -printf '%p %i %M %n %U %G %s %T@ %C@ %l\n' | sort`
	holder := work.guest.Start(lab.User, work.preamble()+`
		mkdir held; cd held
		exec 4<../untarred/big/0.bin 5>log
		echo before >&5
		pause
		cmp - "$src/big/0.bin" <&4
		echo after >&5
		exec 5>&-
		mv log renamed`)
	holder.AwaitLines(1)
	work.guest.DropCaches()
	before := strings.Split(work.run(list), "\n")

	interrupt()

	work.guest.DropCaches()
	holder.Signal()
	holder.Wait()
	after := strings.Split(work.run(list), "\n")
	for i := range min(len(before), len(after)) {
		if before[i] != after[i] {
			t.Fatalf("the tree changed: %q became %q", before[i], after[i])
		}
	}
	work.verify()
	work.run(`equal "$(<held/renamed)" $'before\nafter'`)
}

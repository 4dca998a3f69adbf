package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

type mirrorStatus struct {
	Capacity    uint64
	Catalogs    []struct{ Mirrors []string }
	ShortCopies int `json:"short_copies"`
	Warnings    []string
}

func awaitTwoCopies(t *testing.T, gateway *lab.Gateway) {
	t.Helper()
	lab.Eventually(t, "everything has two copies", func() bool {
		status := lab.JSON[mirrorStatus](gateway, "status")
		for _, c := range status.Catalogs {
			if len(c.Mirrors) != 2 {
				return false
			}
		}
		return status.ShortCopies == 0
	})
}

func awaitDown(t *testing.T, gateway *lab.Gateway, name string) {
	t.Helper()
	lab.Eventually(t, name+" is down", func() bool {
		return strings.Contains(fmt.Sprint(lab.JSON[mirrorStatus](gateway, "status").Warnings), name+" is down")
	})
}

// watchPauses makes changes until stop is called, which returns the longest that one took.
func watchPauses(t *testing.T, export lab.Export) (stop func() time.Duration) {
	probe, stopping, longest := dialRaw(t, export), make(chan struct{}), make(chan time.Duration, 1)
	w, err := newWorker(t.Context(), probe, 0)
	lab.Must(t, err)
	go func() {
		var pause time.Duration
		defer func() { longest <- pause }()
		for {
			began := time.Now()
			if err := w.step(t.Context()); err != nil {
				if t.Context().Err() == nil {
					t.Errorf("a second client: %v", err)
				}
				return
			}
			pause = max(pause, time.Since(began))
			select {
			case <-stopping:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	return func() time.Duration { close(stopping); return <-longest }
}

func TestEachServerIsReplacedUnderAKernelClient(t *testing.T) {
	t.Parallel()
	servers, partitions := threeGaneshas(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions, Flags: append([]string{"--copies", "2"}, roundRobin...), Guests: true})
	awaitTwoCopies(t, gateway)
	guest := lab.StartGuest(t, workloadTools...)
	guest.Mount(gateway.Export, "/mnt/nfs", "vers=3")
	work := newWorkload(t, guest)

	// As it goes, tar prints the time.
	untar := guest.Start(lab.User, work.preamble()+`
		for ((n = 0; ; n++)); do
			mkdir tree$n
			tar -xpf "$src.tar" -C tree$n --checkpoint=20 --checkpoint-action='echo=%{%s}t'
			if signalled; then break; fi
			sleep 1
		done`)
	untar.AwaitLines(1)
	verify := guest.Start(lab.User, work.preamble()+`
		until signalled; do `+fio+` --end_fsync=1 --rate=4m >/dev/null; echo pass; done`)
	guest.Run(lab.User, `until [[ -s /mnt/nfs/work/fio.dat ]]; do sleep 0.2; done`)
	stop := watchPauses(t, gateway.Export)

	for i, server := range servers {
		name := fmt.Sprint("p", i+1)
		server.Kill()
		lab.Must(t, os.RemoveAll(filepath.Join(server.Dir, "nfsq")))
		server.Start()
		awaitDown(t, gateway, name)
		untar.AwaitLines(untar.Lines() + 3)
		gateway.Run("drain", name, "--lost")
		gateway.Run("add", server.URL())
		awaitTwoCopies(t, gateway)
	}
	untar.Signal()
	verify.Signal()
	lines, passes := untar.Wait(), verify.Wait()
	pause := stop()

	var last, gap int64
	for line := range strings.Lines(lines) {
		var now int64
		if _, err := fmt.Sscanf(line, "tar: %d", &now); err != nil {
			t.Fatalf("tar says %q", line)
		}
		if last != 0 {
			gap = max(gap, now-last)
		}
		last = now
	}
	t.Logf("longest pause: %d s for tar, %v for a second client; fio made %d passes", gap, pause.Round(time.Millisecond), strings.Count(passes, "pass"))

	gateway.Replace() // so that only the new servers can answer
	guest.DropCaches()
	work.run(`for tree in tree*; do same_tree "$src" $tree; done; ` + fio + ` --verify_only`)
}

func TestGatewayThatCannotTellSaysSo(t *testing.T) {
	t.Parallel()
	first, second, spare := lab.StartBundled(t), lab.StartBundled(t), lab.StartBundled(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{first.Export, second.Export}, Flags: []string{"--copies", "2"}})
	awaitTwoCopies(t, gateway)
	source := plainTree(t, 5)
	gateway.Run("put", source, "/pool/mirrored")
	gateway.Stop()
	first.Kill()
	gateway.Start()
	if status := gateway.Run("status"); !strings.Contains(status, "too few partitions answer") || !strings.Contains(status, "--lost") {
		t.Errorf("status says:\n%s", status)
	}
	gateway.Run("drain", "p1", "--lost")
	checkTree(t, gateway, source, "/pool/mirrored")
	gateway.Run("add", spare.URL())
	awaitTwoCopies(t, gateway)
}

func TestWriteOffOfAnUnmirroredCatalog(t *testing.T) {
	t.Parallel()
	first, second := lab.StartBundled(t), lab.StartBundled(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: []lab.Export{first.Export, second.Export}, Flags: roundRobin})
	source, doomed := plainTree(t, 0), ""
	for i := 0; doomed == ""; i++ {
		dir := fmt.Sprint("/pool/dir", i)
		if gateway.Run("put", filepath.Join(source, "a/b/c/d/e"), dir); gateway.Where(dir).Home == "p2" {
			doomed = dir
		} else {
			gateway.Run("move", dir, "--to", "p1")
		}
		if i == 8 {
			t.Fatal("p2 gets no directory")
		}
	}
	gateway.Run("put", filepath.Join(source, bigFile(0)), doomed+"/orphan")
	gateway.Run("move", doomed+"/orphan", "--to", "p1")

	first.Kill()
	awaitDown(t, gateway, "p1")
	if r := gateway.Command("drain", "p1", "--lost").Try(t); r.Code == 0 || !strings.Contains(r.Stderr, "only current copy of the pool's root") {
		t.Errorf("writing off the root: %+v", r)
	}
	first.Start()
	second.Kill()
	awaitDown(t, gateway, "p2")
	r := gateway.Command("drain", "p2", "--lost").Try(t)
	if said := r.Stdout + r.Stderr; r.Code == 0 || !strings.Contains(said, "lost+found") || !strings.Contains(said, doomed) {
		t.Errorf("writing off a catalog: %+v", r)
	}
	want, err := os.ReadFile(filepath.Join(source, bigFile(0)))
	lab.Must(t, err)
	root := dialRawAs(t, gateway.Export, 0) // only root can enter lost+found, whoever runs the test
	var holds func(at nfs3.DirOp) bool
	holds = func(at nfs3.DirOp) bool {
		found, err := root.lookup(t.Context(), at)
		lab.Must(t, err)
		if found.Attr.Value.Type != nfs3.TypeDir {
			got, _ := root.readAll(t.Context(), found.Handle)
			return string(got) == string(want)
		}
		names, err := root.list(t.Context(), found.Handle)
		lab.Must(t, err)
		return slices.ContainsFunc(names, func(name string) bool {
			return name != "." && name != ".." && holds(nfs3.DirOp{Dir: found.Handle, Name: name})
		})
	}
	if !holds(nfs3.DirOp{Dir: root.root, Name: "lost+found"}) {
		t.Error("the file that lost its name is not in lost+found")
	}
}

func TestDiskThatTwoKindsOfServerExportCountsOnce(t *testing.T) {
	t.Parallel()
	partitions := []lab.Export{lab.StartGanesha(t, lab.GaneshaOptions{}).Export, lab.StartBundled(t).Export}
	gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: partitions})
	if pool, disk := lab.JSON[mirrorStatus](gateway, "status").Capacity, gateway.Status().Partitions[0].Capacity; pool != disk {
		t.Errorf("the pool has %d bytes, on a disk of %d", pool, disk)
	}
}

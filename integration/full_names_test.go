package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

// smallBundled starts a bundled server on a tmpfs of its own.
func smallBundled(t *testing.T, mib int) lab.Export {
	server := lab.StartBundled(t)
	server.Stop()
	lab.Command{Args: []string{"mount", "-t", "tmpfs", "-o", fmt.Sprintf("size=%dm", mib), "small", server.Dir}}.Run(t)
	t.Cleanup(func() { _ = syscall.Unmount(server.Dir, syscall.MNT_DETACH) })
	server.Start()
	return server.Export
}

// inParallel calls do with 0, 1, 2 and so on, from several goroutines that each go on until it returns false.
func inParallel(do func(i int) bool) {
	const workers = 16
	var all sync.WaitGroup
	for w := range workers {
		all.Go(func() {
			for i := w; do(i); i += workers {
			}
		})
	}
	all.Wait()
}

func TestPartitionFilledByNames(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	const diskMiB, target = 24, 1500
	for copies := 1; copies <= 2; copies++ {
		t.Run(fmt.Sprint(copies, " copies"), func(t *testing.T) {
			var disks []lab.Export
			for range copies {
				disks = append(disks, smallBundled(t, diskMiB))
			}
			gateway := lab.StartGateway(t, lab.GatewayOptions{Partitions: disks})
			gateway.Run("layout", "/pool", "--copies", fmt.Sprint(copies))
			big := scratchFile(t, "big", string(noise("big", 2<<20)))
			gateway.Run("put", big, "/pool/big")
			client := nfsclient.New(t, func() string { return lab.Loopback(gateway.NFSPort) })
			root := client.Mount("/pool").Handle

			var mu sync.Mutex
			var names []string
			inParallel(func(i int) bool {
				name := fmt.Sprintf("%0100d", i)
				status := client.Symlink(root, name, strings.Repeat("t", target)).Status
				mu.Lock()
				defer mu.Unlock()
				if status == nfs3.OK {
					names = append(names, name)
				} else if status != nfs3.ErrNoSpc {
					t.Errorf("symlink: %v", status)
				}
				return status == nfs3.OK
			})
			if t.Logf("%d names fit", len(names)); len(names)*target < diskMiB<<20/3 {
				t.Fatal("that is too few")
			}
			rand.New(rand.NewPCG(1, 2)).Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
			for round, stop := range []func(){gateway.Kill, gateway.Stop, gateway.Kill} {
				stop()
				gateway.Start()
				share := names[len(names)*round/3 : len(names)*(round+1)/3]
				inParallel(func(i int) bool {
					if i >= len(share) {
						return false
					}
					status := client.Remove(root, share[i]).Status
					if status != nfs3.OK {
						t.Errorf("remove: %v", status)
					}
					return status == nfs3.OK
				})
			}
			lab.Eventually(t, "the space is back", func() bool { return client.Fsstat(root).FreeBytes > diskMiB<<20/2 })
			if status := client.Remove(root, "big").Status; status != nfs3.OK {
				t.Errorf("remove: %v", status)
			}
			gateway.Run("put", big, "/pool/new")
		})
	}
}

//go:build soak && !race

package integration

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

func TestMemoryDoesNotGrowWithTheFiles(t *testing.T) {
	t.Parallel()
	// The first files fill every cache; that of replies has 65,536 entries.
	const files, writers, bytesPerFile = 100_000, 100, 100
	gateway := lab.StartGateway(t, lab.GatewayOptions{Flags: []string{"--cache", "8M"}})
	client, token := dialRaw(t, gateway.Export), strings.TrimSpace(gateway.Run("token"))
	fill := func(prefix string) {
		var group errgroup.Group
		for writer := range writers {
			group.Go(func() (err error) {
				for i := 0; err == nil && i < files/writers; i++ {
					_, err = client.create(t.Context(), nfs3.DirOp{Dir: client.root, Name: fmt.Sprint(prefix, writer, "-", i)}, false)
				}
				return err
			})
		}
		lab.Must(t, group.Wait())
	}
	fill("first")
	limit := liveHeap(t, gateway, token) + files*bytesPerFile
	fill("second")
	// What the journal holds stays in memory until the next checkpoint.
	for deadline := time.Now().Add(lab.Patience); ; time.Sleep(time.Second) {
		heap := liveHeap(t, gateway, token)
		if t.Logf("the heap has %d bytes, and may have %d", heap, limit); heap <= limit {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("each file costs over %d bytes", bytesPerFile)
		}
	}
}

// liveHeap returns the bytes that a collection leaves.
func liveHeap(t *testing.T, gateway *lab.Gateway, token string) int {
	t.Helper()
	status, profile := getProfile(t, gateway, "heap?gc=1&debug=1", token)
	found := regexp.MustCompile(`# HeapAlloc = (\d+)`).FindStringSubmatch(profile)
	if found == nil {
		t.Fatalf("the profile does not give the heap's size: status %d", status)
	}
	size, err := strconv.Atoi(found[1])
	lab.Must(t, err)
	return size
}

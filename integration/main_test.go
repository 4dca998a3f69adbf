// Package integration tests the built nfsq binary with real NFS clients and servers.
//
// Tests whose names begin with TestKernel boot a Linux guest and are the slow ones. To run the kill rounds
// as a soak: go test ./integration -run TestAcknowledged -soak -v -timeout 1h. The test of
// memory, which makes 200,000 files, needs -tags soak.
package integration

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"testing"

	"nfsquared/integration/internal/lab"
)

var soak = flag.Bool("soak", false, "run 200 kill rounds instead of a few")

func TestMain(m *testing.M) {
	// Many tests mostly wait, for a lease or a grace period. A flag on the command line overrides this.
	if err := flag.Set("test.parallel", fmt.Sprint(2*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
	}
	os.Exit(lab.Main(m))
}

// threeGaneshas starts a server of each squash mode.
func threeGaneshas(t *testing.T) (servers []*lab.Ganesha, exports []lab.Export) {
	t.Helper()
	for _, squash := range []lab.Squash{lab.NoSquash, lab.AllSquash, lab.RootSquash} {
		server := lab.StartGanesha(t, lab.GaneshaOptions{Squash: squash})
		servers, exports = append(servers, server), append(exports, server.Export)
	}
	return servers, exports
}

// roundRobin makes a gateway use every partition, whatever their sizes.
var roundRobin = []string{"--policy", "round-robin"}

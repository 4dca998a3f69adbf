package integration

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// The snapshot has living leases, and an owner for a catalog that has since moved.
func TestClusterHistoryThroughRestoreOfEtcd(t *testing.T) {
	linearizable(t, func(c *lab.Cluster, h *history) {
		restore := c.Etcd.Snapshot()
		moved := c.Owner("p2")
		moved.Stop()
		moved.Start()
		c.Settle()
		for i := range 60 { // so that the gateways' own writes do not bring the revision back to where it was
			c.Etcd.Control("put", "stranger", fmt.Sprint(i))
		}
		c.Etcd.Kill()
		restore()
		c.Etcd.Start()
		for _, g := range c.Gateways {
			lab.Eventually(t, "the gateway to join anew", func() bool { return strings.Contains(g.Stderr(), "anew") })
		}
		c.Settle()
		g := c.Owner("p1")
		h.without(c, g, "kill -9 of the leader after a restore", g.Kill)
		g.Start()
	})
}

// Nothing but the revision shows this restore: the gateways' keys and leases are all as they were.
func TestClusterFailsOverAfterRestoreAndCompaction(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 2)
	dirs, survivor := homesIn(t, c.Gateways[1]), dialRaw(t, c.Gateways[1].Export)
	failOver := func(name string) {
		c.Gateways[0].Kill()
		for _, dir := range dirs {
			_, err := survivor.create(t.Context(), nfs3.DirOp{Dir: dir, Name: name}, false)
			lab.Must(t, err)
		}
		c.Gateways[0].Start()
		c.Settle()
	}
	restore := c.Etcd.Snapshot()
	for i := range 30 {
		c.Etcd.Control("put", "nfsq/v2/stranger", fmt.Sprint(i))
	}
	c.Etcd.Kill()
	restore()
	c.Etcd.Start()
	failOver("restored")

	var put struct{ Header struct{ Revision int64 } }
	lab.Must(t, json.Unmarshal([]byte(c.Etcd.Control("put", "stranger", "last", "-w", "json")), &put))
	c.Etcd.Control("compact", "--physical", fmt.Sprint(put.Header.Revision))
	c.Etcd.Kill() // so that the watches start again, from a revision that is gone
	c.Etcd.Start()
	failOver("compacted")
}

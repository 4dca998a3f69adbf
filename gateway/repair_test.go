package gateway

import (
	"strings"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/jobs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// loseACopy makes a file, removes its first backend file, and returns that one's partition.
func (r *rig) loseACopy() string {
	r.put(r.file(r.root, "file", alice, 0o644), 0, noise(1, large))
	r.settle()
	partition, disk, file := r.backendFile("/pool/file")
	testpool.Must(r.t, disk.Remove(file))
	return partition
}

func TestCopyOnAClosedPartitionIsRepairedElsewhere(t *testing.T) {
	r := hastyRig(t, 3, 2)
	closed := r.loseACopy()
	operate(r, admin.Set, admin.SetArgs{Partition: closed, Open: new(false)})
	equal(t, "the scrub", r.runScrub("/pool"), jobs.Done)
	r.awaitWell()
	files := operate(r, admin.Where, admin.PathArgs{Path: "/pool/file"}).Files
	if len(files) != 2 || files[0].Partition == closed || files[1].Partition == closed {
		t.Errorf("with %s closed, the copies are %v", closed, files)
	}
}

func TestRepairThatHasToWaitIsNoDamage(t *testing.T) {
	r := hastyRig(t, 2, 2)
	server := r.servers[r.loseACopy()[1]-'1']
	server.SetHook(func(c *faultproxy.Call) (action faultproxy.Action) {
		if c.Is(nfs3.ProcWrite) && strings.HasPrefix(c.Path, "nfsq/data/") {
			action.Status = nfs3.ErrNoSpc
		}
		return action
	})
	equal(t, "the scrub", r.runScrub("/pool"), jobs.Failed)
	r.wantWarning("wait for repair", true)
	r.wantWarning("damage", false)
	server.SetHook(nil)
	r.awaitWell()
}

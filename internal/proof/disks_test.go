package proof

import (
	"fmt"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// exportOf has a server report the space of several disks as one, as an export of a part of it would. Its fsid stays its own.
func exportOf(size uint64, disks ...*crashfs.FS) faultproxy.Hook {
	return editing(func(res *nfs3.FsstatRes) {
		res.TotalBytes, res.AvailBytes, res.TotalFiles, res.AvailFiles = size, size, 0, 0
		for _, disk := range disks {
			res.AvailBytes -= uint64(disk.Used())
		}
	})
}

func TestOneDiskUnderTwoFsidsCountsOnce(t *testing.T) {
	t.Parallel()
	const size = 1 << 30
	servers := testpool.Servers(t, 5)
	share := func(size uint64, sharers ...*testpool.Server) {
		var disks []*crashfs.FS
		for _, s := range sharers {
			disks = append(disks, s.Disk)
		}
		for _, s := range sharers {
			s.SetHook(exportOf(size, disks...))
		}
	}
	share(size, servers[0], servers[1], servers[4])
	share(size, servers[2]) // these two only look alike
	share(size, servers[3])
	c := newClient(t, servers[:4])
	c.Options.Pool.Beat = 300 * time.Millisecond
	want := func(when string, disks uint64) {
		t.Helper()
		testpool.Eventually(t, fmt.Sprintf("the pool has %d disks %s", disks, when), func() bool { return c.Pool.Pool.Space().Capacity == disks*size })
	}
	c.open()
	want("at first", 3)
	if c.fits(c.tryAllocate("a", 3*size)) {
		t.Error("more was promised than there is")
	}
	_, err := c.Pool.Pool.Add(c.ctx, servers[4].URL(), pool.Traits{})
	c.must(err)
	want("with a third export", 3)
	c.restartAfresh()
	if got := c.Pool.Pool.Space().Capacity; got != 3*size {
		t.Errorf("after a restart the pool has %d bytes", got)
	}

	share(size, servers[0])
	share(size, servers[1], servers[4])
	want("once an export has a disk of its own", 4)
}

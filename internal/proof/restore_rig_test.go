package proof

import (
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/fsck"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// backUp copies a server's disk while the gateway runs.
func (c *client) backUp(id pool.ID) *crashfs.FS {
	c.settle()
	c.flush()
	c.Pool.Pool.FlushMarks(c.ctx)
	return c.Servers[id-1].Disk.Clone()
}

// restoreWays are the ways in which an operator puts a backup on a server.
var restoreWays = map[string]func(c *client, s *testpool.Server, backup *crashfs.FS){
	"gateway stopped": func(c *client, s *testpool.Server, backup *crashfs.FS) {
		c.Stop()
		s.Replace(backup)
		c.Open()
	},
	"gateway killed": func(c *client, s *testpool.Server, backup *crashfs.FS) {
		c.Pool.Pool.FlushMarks(c.ctx)
		c.Crash()
		s.Replace(backup)
		c.Options.IndexDir = ""
		c.Open()
	},
	"gateway running": func(c *client, s *testpool.Server, backup *crashfs.FS) {
		c.Pool.Pool.FlushMarks(c.ctx)
		s.Replace(backup)
	},
	"backup from before a restart": func(c *client, s *testpool.Server, backup *crashfs.FS) {
		c.Stop()
		c.open()
		c.awaitCatalogs()
		s.Replace(backup)
	},
	"rolled back in place": func(c *client, s *testpool.Server, backup *crashfs.FS) {
		c.Pool.Pool.FlushMarks(c.ctx)
		s.Freeze()
		s.Drain()
		defer s.Thaw()
		rollBack(c.t, s.Disk, backup)
	},
}

// rollBack keeps the files that both disks have, and so their handles, as the rollback of a snapshot does.
func rollBack(t testing.TB, disk, backup *crashfs.FS) {
	testpool.Must(t, util.Walk(disk.Clone(), pool.Dir, func(path string, info fs.FileInfo, err error) error {
		if _, missing := backup.Stat(path); err == nil && missing != nil && !info.IsDir() {
			return disk.Remove(path)
		}
		return err
	}))
	testpool.Must(t, util.Walk(backup, pool.Dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || info.IsDir() {
			return err
		}
		content, err := util.ReadFile(backup, path)
		return errors.Join(err, util.WriteFile(disk, path, content, 0o644))
	}))
}

func (c *client) awaitWentBack(id pool.ID) *pool.Partition {
	c.t.Helper()
	part, err := c.Pool.Pool.Partition(id)
	c.must(err)
	testpool.Eventually(c.t, part.Name()+" is found to have gone back", part.WentBack)
	return part
}

// awaitBeats waits until the gateway has held a partition for some more beats.
func (c *client) awaitBeats(id pool.ID) {
	var beats atomic.Int32
	c.Servers[id-1].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcFsstat) { // which ends a beat
			beats.Add(1)
		}
		return faultproxy.Action{}
	})
	testpool.Eventually(c.t, "the partition has had its next beats", func() bool { return beats.Load() > 3 })
}

func (c *client) awaitHealed() {
	c.t.Helper()
	testpool.Eventually(c.t, "the pool has healed", func() bool {
		return fsck.Heal(c.ctx, c.Engine) == nil && len(c.Pool.Pool.Restores()) == 0 && !slices.ContainsFunc(c.Pool.Pool.Partitions(), (*pool.Partition).WentBack)
	})
	c.awaitCopies()
}

// acceptRestore is `nfsq set NAME --accept-restore`.
func (c *client) acceptRestore(id pool.ID) fsck.RestoreReport {
	c.t.Helper()
	c.must(fsck.Accept(c.ctx, c.Pool.Pool, c.awaitWentBack(id)))
	report, err := fsck.CheckRestores(c.ctx, c.Engine, nil)
	if c.must(err); report.Left > 0 {
		c.t.Errorf("problems are left: %v", report.Problems)
	}
	return report
}

func wantListed(t testing.TB, report fsck.RestoreReport, at string, listed bool) {
	t.Helper()
	if slices.ContainsFunc(report.Problems, func(p fsck.Problem) bool { return p.Path == poolPath(at) }) != listed {
		t.Errorf("that %s is listed should be %v: %v", at, listed, report.Problems)
	}
}

// overwriteAll changes the bytes of every file of populate, and no size.
func (c *client) overwriteAll() {
	for at, o := range c.tree() {
		if o.Kind == xref.File {
			c.write(at, 0, large-1)
		}
	}
}

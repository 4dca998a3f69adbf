package proof

import (
	"fmt"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/engine"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// shape is the kind of pool that a scenario runs on.
type shape struct {
	members int                    // partitions that form the pool beforehand; the zero shape has 2
	blanks  int                    // further ones, which join when the pool is next opened
	quirk   func() faultproxy.Hook // of every server
	prepare func(*client)          // runs once, on the new pool, before it is populated
	arrange func(*client)          // runs once, after that
	options func(*engine.Options)  // of every trial
}

// Sizes of files: one that rides in its record, and one that does not.
const (
	small = 3000
	large = 20_000
)

// populate makes the tree that every scenario starts from. For partitions N and M it has
//
//	dN@N/          a directory of catalog N
//	dN@N/file@M    a large file with its bytes on M
//	dN@N/dir@M/    an empty directory of catalog M
func (c *client) populate() {
	c.t.Helper()
	parts := c.Pool.Pool.Partitions()
	for _, home := range parts {
		dir := fmt.Sprintf("d%d@%[1]d", home.ID)
		c.mkdir(dir)
		for _, part := range parts {
			file, sub := fmt.Sprintf("%s/file@%d", dir, part.ID), fmt.Sprintf("%s/dir@%d", dir, part.ID)
			c.put(file, large+int(home.ID)*10+int(part.ID))
			c.mkdir(sub)
			if c.stat(file).Layout[0].Partition != part.ID || c.Pool.Pool.Config().HostOf(c.stat(sub).Ref.Home()) != part.ID {
				c.t.Fatalf("%s or %s is not where its name says", file, sub)
			}
		}
	}
	for at, o := range c.tree() {
		if o.Ref != 0 {
			c.setattr(at, namespace.Attrs{Set: namespace.Atime | namespace.Mtime, Atime: longAgo, Mtime: longAgo})
		}
	}
}

// rig is a set of servers on which one trial runs after another. Their URLs stay the same, as a pool's do.
type rig struct {
	shape
	t       testing.TB
	servers []*testpool.Server

	// turn is held by each call, so that they reach the disks one at a time. It guards watcher and the servers' disks.
	turn    sync.Mutex
	watcher watcher
}

// newRig returns a rig, and the image of its pool after a clean stop.
func newRig(t testing.TB, s shape) (r *rig, base image, err error) {
	if s.members+s.blanks == 0 {
		s.members = 2
	}
	r = &rig{shape: s, t: t, servers: snugServers(t, s.members+s.blanks)}
	for i, server := range r.servers {
		hook := r.inTurn(i + 1)
		if s.quirk != nil {
			hook = faultproxy.Chain(s.quirk(), hook)
		}
		server.SetHook(hook)
	}
	err = try(t, func(t testing.TB) {
		c := newClient(t, r.servers[:s.members])
		if s.members > 0 {
			c.start()
			if s.prepare != nil {
				s.prepare(c)
			}
			if c.populate(); s.arrange != nil {
				s.arrange(c)
			}
			if *soak {
				c.awaitReserves()
			}
			c.Stop()
		}
		base = r.capture(c).powerLoss(allPartitions, crashfs.KeepAll, 0)
	})
	return r, base, err
}

// awaitReserves waits until a new pool has set aside its space for emergencies.
func (c *client) awaitReserves() {
	for _, s := range c.Servers {
		testpool.Eventually(c.t, "the reserve is whole", func() bool {
			last, err := s.Disk.Stat("nfsq/reserve/3")
			return err == nil && last.Size() == 1<<20 && s.Idle()
		})
	}
}

func (r *rig) capture(c *client) (m image) {
	for _, s := range r.servers {
		m.disks = append(m.disks, s.Disk.Clone())
	}
	var err error
	if m.index, err = readIndex(c.Options.IndexDir); err != nil {
		c.t.Error(err)
	}
	return m
}

// run is a trial on a copy of an image. The pool is not open yet; if do leaves it open, fsck follows.
func (r *rig) run(from image, do func(*client)) error {
	return try(r.t, func(t testing.TB) {
		for i, s := range r.servers {
			r.between(func() { s.Replace(from.disks[i].Clone()) })
		}
		c := newClient(t, r.servers)
		c.Options.Pool.Beat = 10 * time.Second // on a busy machine no partition must seem down
		if r.options != nil {
			r.options(&c.Options)
		}
		c.must(writeIndex(c.Options.IndexDir, from.index))
		c.rig = r
		defer r.watch(nil)
		do(c)
	})
}

// call is a backend call in its turn.
type call struct {
	partition int    // from 1
	text      string // such as "p2 WRITE nfsq/label.a at 0"
}

// watcher runs before a call reaches its server. What it returns, if anything, runs before the reply leaves.
type watcher func(call) (after func())

// watch shows w every call from now on; nil ends that.
func (r *rig) watch(w watcher) { r.between(func() { r.watcher = w }) }

// between runs do while no call is under way.
func (r *rig) between(do func()) {
	r.turn.Lock()
	defer r.turn.Unlock()
	do()
}

func (r *rig) inTurn(partition int) faultproxy.Hook {
	return func(c *faultproxy.Call) faultproxy.Action {
		var after func()
		return faultproxy.Action{
			Before: func() {
				if r.turn.Lock(); r.watcher != nil {
					after = r.watcher(describe(partition, c))
				}
			},
			After: func() {
				if after != nil {
					after()
				}
			},
			Finally: r.turn.Unlock,
		}
	}
}

func describe(partition int, c *faultproxy.Call) call {
	procedure := nfs3.ProcName(c.Procedure)
	if c.IsMount() {
		procedure = "MNT"
	}
	text := fmt.Sprintf("p%d %s %s", partition, procedure, c.Path)
	if write, ok := c.Args.(*nfs3.WriteArgs); ok {
		text += fmt.Sprint(" at ", write.Offset)
	}
	return call{partition, text}
}

// reclaim removes all garbage, and forgets it once that has lasted, as it would have after Options.Linger.
func (c *client) reclaim() {
	c.t.Helper()
	testpool.Eventually(c.t, "the garbage is gone", func() bool {
		c.Content.Reclaim(c.ctx, false)
		gone := true
		for _, cat := range c.Catalogs.All() {
			for id := range cat.Stats().Usage {
				c.must(cat.EachGarbage(&c.root().Op, id, func(g catalog.Garbage) { gone = gone && c.goneForGood(id, g.File) }))
			}
		}
		if gone {
			c.Content.Reclaim(c.ctx, true)
		}
		return c.garbage() == 0
	})
}

func (c *client) goneForGood(on pool.ID, file string) (gone bool) {
	c.rig.between(func() {
		disk := c.Servers[on-1].Disk
		disk.SyncNames()
		_, err := disk.Stat(file)
		gone = err != nil
	})
	return gone
}

func (c *client) syncNames() {
	c.rig.between(func() {
		for _, s := range c.Servers {
			s.Disk.SyncNames()
		}
	})
}

// killAt runs do, and kills the gateway just before the nth call that matches a pattern.
func (c *client) killAt(nth int, pattern string, do func(*client)) {
	c.t.Helper()
	matches := regexp.MustCompile(pattern)
	var reached atomic.Bool
	c.rig.watch(func(at call) func() {
		if matches.MatchString(at.text) {
			if nth--; nth == 0 {
				c.refuse(true)
				reached.Store(true)
			}
		}
		return nil
	})
	var doing sync.WaitGroup
	doomed := *c.Pool // keeps the engine after the crash
	doing.Go(func() {
		_ = try(c.t, func(t testing.TB) { do(&client{Pool: &doomed, t: t, ctx: c.ctx}) }) // it fails with the gateway
	})
	testpool.Eventually(c.t, "there is a call like "+pattern, reached.Load)
	c.Crash()
	doing.Wait()
	c.rig.watch(nil)
	c.refuse(false)
}

func (c *client) refuse(refuse bool) {
	for _, s := range c.Servers {
		s.Refuse(refuse)
	}
}

// blackout kills the gateway and cuts every server's power.
func (c *client) blackout() {
	c.refuse(true)
	if c.Engine != nil {
		c.Crash()
	}
	for _, s := range c.Servers {
		s.PowerCut(crashfs.LoseAll, 0)
	}
}

package proof

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// populated returns an open pool with the tree of populate, all of it settled.
func populated(t *testing.T, partitions int) *client {
	c := newClient(t, snugServers(t, partitions))
	c.open()
	c.populate()
	return c
}

// outages take a server away, and return the way to bring it back.
var outages = map[string]func(testing.TB, *testpool.Server) (restore func()){
	"dead":   func(_ testing.TB, s *testpool.Server) func() { s.Refuse(true); return func() { s.Refuse(false) } },
	"frozen": func(_ testing.TB, s *testpool.Server) func() { s.Freeze(); return s.Thaw },
	"blank disk": func(t testing.TB, s *testpool.Server) func() {
		disk := s.Disk
		s.Replace(crashfs.New())
		return func() { wantBlank(t, s.Disk); s.Replace(disk) }
	},
	"wiped in place": func(t testing.TB, s *testpool.Server) func() {
		s.Freeze()
		s.Drain()
		backup := s.Disk.Clone()
		testpool.Must(t, util.RemoveAll(s.Disk, pool.Dir))
		s.Thaw()
		return func() { wantBlank(t, s.Disk); s.Replace(backup) }
	},
}

func wantBlank(t testing.TB, disk *crashfs.FS) {
	if names, err := disk.ReadDir("."); err != nil || len(names) > 0 {
		t.Errorf("a blank export was written to: %v, %v", names, err)
	}
}

// isWait reports whether an error has the client try again.
func isWait(err error) bool {
	return errors.Is(err, pool.ErrDown) || errors.Is(err, backend.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded)
}

// briefly returns a request that gives up soon.
func (c *client) briefly() *namespace.Request {
	ctx, cancel := context.WithTimeout(c.ctx, 200*time.Millisecond)
	c.t.Cleanup(cancel)
	return c.AsRoot(ctx)
}

// probe asks by handle for all of a tree. What needs the partition that is down may wait; every answer must be right.
func (c *client) probe(want tree, bytesOn map[string]pool.ID, down pool.ID) {
	var all sync.WaitGroup
	defer all.Wait()
	ask := func(what string, needsDown bool, do func(*namespace.Request) (right bool, err error)) {
		req := c.root()
		if needsDown {
			req = c.briefly()
		}
		all.Go(func() {
			if right, err := do(req); err == nil && !right || err != nil && (!needsDown || !isWait(err)) {
				c.t.Errorf("%s: the answer is wrong, or: %v", what, err)
			}
		})
	}
	away := func(ref xref.Ref) bool { return c.Pool.Pool.Config().HostOf(ref.Home()) == down }
	for at, o := range want {
		if o.Ref == 0 {
			continue
		}
		dir := want[path.Dir(at)].Ref
		ask("stat "+at, away(o.Ref), func(req *namespace.Request) (bool, error) {
			r, err := c.FS.Stat(req, o.Ref)
			return err == nil && r.Size == o.Size && r.Nlink == o.Nlink, err
		})
		ask("look up "+at, away(o.Ref) || away(dir), func(req *namespace.Request) (bool, error) {
			r, _, err := c.FS.Lookup(req, dir, path.Base(at))
			return err == nil && r.Ref == o.Ref, err
		})
		ask("read "+at, away(o.Ref) || bytesOn[at] == down, func(req *namespace.Request) (bool, error) {
			if o.Kind == xref.File {
				data, err := c.FS.Read(req, o.Ref, 0, 2*large)
				defer data.Owner.Release()
				return string(data.Bytes) == o.bytes, err
			}
			page, err := c.FS.List(req, o.Ref, stored.FirstCookie-1, 64)
			return page.EOF && len(page.Entries) == want.entriesOf(at), err
		})
	}
}

func (t tree) entriesOf(dir string) (n int) {
	for at, o := range t {
		if path.Dir(at) == dir && at != dir && o.Ref != 0 {
			n++
		}
	}
	return n
}

// together runs subtests that mostly wait, all at once.
func together(t *testing.T, tests map[string]func(*testing.T)) {
	var all sync.WaitGroup
	for name, test := range tests {
		all.Go(func() { t.Run(name, test) })
	}
	all.Wait()
}

func TestDownIsNotGone(t *testing.T) {
	for name, outage := range outages {
		tests := map[string]func(*testing.T){}
		for down := pool.ID(1); down <= 2; down++ { // p1 has the root
			for i, when := range []string{"at the start", "while serving"} {
				if testing.Short() && (i+int(down)+len(name))%2 == 0 {
					continue
				}
				tests[fmt.Sprintf("p%d %s %s", down, name, when)] = func(t *testing.T) {
					testOutage(populated(t, 2), down, outage, when == "at the start")
				}
			}
		}
		together(t, tests)
	}
}

func testOutage(c *client, down pool.ID, outage func(testing.TB, *testpool.Server) func(), atStart bool) {
	want, bytesOn := c.tree(), map[string]pool.ID{}
	for at, o := range want {
		if o.Kind == xref.File {
			bytesOn[at] = c.stat(at).Layout[0].Partition
		}
	}
	c.Stop() // so that nothing is in memory
	if !atStart {
		c.open()
		c.awaitCatalogs()
	}
	restore := outage(c.t, c.Servers[down-1])
	if atStart {
		c.Options.IndexDir = c.t.TempDir()
		c.Open()
	}
	c.probe(want, bytesOn, down)

	// A file that is meant for the partition goes to the other.
	c.awaitUnfit(down)
	dir, name := want[fmt.Sprintf("d%d@%[1]d", 3-down)].Ref, fmt.Sprint("new@", down)
	made, err := c.FS.Create(c.root(), dir, name, namespace.Spec{Kind: xref.File})
	c.must(err)
	_, _, err = c.FS.Write(c.root(), made.Ref, 0, noise(large), nfs3.FileSync)
	c.must(err)

	restore()
	c.AwaitUp()
	got := c.tree()
	for at, o := range want {
		if got[at].Ref != o.Ref || got[at].bytes != o.bytes {
			c.t.Errorf("%s came back as %v", at, got[at])
		}
	}
	if got[fmt.Sprintf("d%d@%[1]d/%s", 3-down, name)].bytes != string(noise(large)) {
		c.t.Error("the file that was made meanwhile is wrong")
	}
}

// awaitUnfit waits until the pool has noticed that a partition is down or full.
func (c *client) awaitUnfit(id pool.ID) {
	name := c.Pool.Pool.NameOf(id)
	testpool.Eventually(c.t, name+" is offered no files", func() bool { return c.Placer.Candidates().ID(name) == 0 })
}

func TestReturningPartitionCatchesUp(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.Options.Linger = time.Millisecond
	away := c.Servers[1]
	c.put("d1@1/cut@2", large)
	c.settle()
	backendFile := func(at string) string { r := c.stat(at); return r.Layout[0].File(r.Ref) }
	removed, cut := backendFile(oldFile), backendFile("d1@1/cut@2")

	// The partition goes as a rename into its catalog commits, and the gateway with what it had yet to write there.
	c.flush()
	c.Servers[0].SetHook(onJournalWrite(faultproxy.Action{Before: func() { away.Refuse(true) }}))
	c.rename("d1@1/file@1", "d2@2/moved")
	c.Servers[0].SetHook(nil)
	c.Crash()
	c.Open()
	c.remove(oldFile)
	c.truncate("d1@1/cut@2", small)
	c.must(c.Pool.Pool.Update(c.ctx, func(config *pool.Config) error { return config.SetSetting("news", "made meanwhile") }))

	away.Refuse(false)
	for what, done := range map[string]func() bool{
		"the garbage is removed and forgotten": func() bool { _, err := away.Disk.Stat(removed); return err != nil && c.garbage() == 0 },
		"the backend file is cut":              func() bool { info, err := away.Disk.Stat(cut); return err == nil && info.Size() == small },
		"the intent is resolved":               func() bool { return c.Catalogs.All()[1].Up() && c.inDoubt() == 0 },
		"the label has the news": func() bool {
			label, _ := util.ReadFile(away.Disk, "nfsq/label.a")
			return strings.Contains(string(label), "made meanwhile")
		},
	} {
		testpool.Eventually(t, what, done)
	}
	if c.read(c.stat("d2@2/moved")) != string(noise(large+11)) {
		t.Error("the renamed file has the wrong bytes")
	}
}

func onJournalWrite(a faultproxy.Action) faultproxy.Hook {
	return func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcWrite) && strings.Contains(call.Path, "journal") {
			return a
		}
		return faultproxy.Action{}
	}
}

// A name whose fate only a dead coordinator knows must wait. The rest of its directory need not.
func TestChangeInDoubtHoldsUpOnlyItsName(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	c.flush()
	c.Servers[1].SetHook(onJournalWrite(faultproxy.Action{Before: func() { c.Servers[0].Refuse(true) }}))
	c.rename("d2@2/file@1", "moved")
	c.Servers[1].SetHook(nil)
	c.Crash()
	c.Servers[0].Refuse(false)
	c.Servers[1].Refuse(true)
	c.Open()

	if _, _, err := c.FS.Lookup(c.briefly(), catalog.Root, "moved"); !isWait(err) {
		t.Errorf("looking up the name: %v", err)
	}
	if page, err := c.FS.List(c.briefly(), catalog.Root, 0, 64); !isWait(err) {
		t.Errorf("the listing is %v, %v", page.Entries, err)
	}
	c.put("other", large)
	c.Servers[1].Refuse(false)
	c.stat("moved")
}

// Requests do not queue for ever for a partition that has long been down.
func TestLongOutageFailsAtOnce(t *testing.T) {
	t.Parallel()
	c := populated(t, 2)
	file := c.stat(oldFile).Ref
	c.Stop()
	c.Servers[1].Refuse(true)
	c.Options.Pool.Beat = quickBeat
	c.Open()
	testpool.Eventually(t, "a read fails without waiting", func() bool {
		req := c.briefly()
		_, err := c.FS.Read(req, file, 0, 1)
		return errors.Is(err, pool.ErrDown) && req.Ctx.Err() == nil
	})
	c.Servers[1].Refuse(false)
	c.Crash()
	c.Options.Pool.Beat = 0
	c.open()
}

package proof

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// stall answers JUKEBOX to the calls of one procedure on the files whose path contains a text, until resume is called.
func stall(s *testpool.Server, procedure uint32, path string) (reached *atomic.Bool, resume func()) {
	reached = new(atomic.Bool)
	s.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(procedure) && strings.Contains(c.Path, path) {
			reached.Store(true)
			return faultproxy.Action{Status: nfs3.ErrJukebox}
		}
		return faultproxy.Action{}
	})
	return reached, func() { s.SetHook(nil) }
}

// stallEpoch keeps a catalog that opens on a server readable, but not yet writable.
func stallEpoch(s *testpool.Server) (reached *atomic.Bool, resume func()) {
	return stall(s, nfs3.ProcCreate, "journal.")
}

// inBackground starts do, and returns a wait for its result.
func inBackground(do func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- do() }()
	return sync.OnceValue(func() error { return <-done })
}

func (c *client) catalogOf(id xref.CatalogID) *catalog.Catalog {
	c.t.Helper()
	cat, err := c.Catalogs.Get(id)
	c.must(err)
	return cat
}

// threeCatalogs returns a populated pool that soon notices a server's absence.
func threeCatalogs(t *testing.T) *client {
	c := newClient(t, snugServers(t, 3))
	c.Options.Pool.Beat = 500 * time.Millisecond
	c.open()
	c.awaitCatalogs()
	c.populate()
	return c
}

func TestRenameDuringStartIsNotTakenForALaterOne(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	from, to := c.name("d1@1/file@1"), c.name("d2@2/moved")
	later, laterTo := c.name("d1@1/file@2"), c.name("d3@3/moved")
	c.Stop()

	// The gateway dies before catalog 1 has begun its epoch, while a rename waits for that.
	_, resume := stallEpoch(c.Servers[0])
	c.open()
	fs, req := c.FS, c.root()
	first := inBackground(func() error { _, _, err := fs.Rename(req, from, to); return err })
	<-c.briefly().Ctx.Done() // time for catalog 2 to journal an intent, which it must not be asked to
	c.Crash()
	if first() == nil {
		t.Fatal("a rename succeeded without a journal")
	}
	resume()

	// The same epoch begins with another rename, whose decision is still there when catalog 2 opens.
	_, resume = stall(c.Servers[1], nfs3.ProcRead, "head.")
	c.open()
	_, _, err := c.FS.Rename(c.root(), later, laterTo)
	c.must(err)
	c.Servers[2].Freeze()
	resume()
	_, _, err = c.FS.Lookup(c.root(), to.Dir, to.Name)
	c.Servers[2].Thaw()
	if !errors.Is(err, syscall.ENOENT) {
		t.Errorf("the new name of a rename that never committed: %v", err)
	}
	c.stat("d1@1/file@1")
}

// An epoch that has not begun may be chosen again, so nothing may be numbered in it.
func TestNoReferenceIsGivenOutBeforeItsEpochBegins(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, snugServers(t, 2))
	reached, resume := stallEpoch(tm.Servers[1])
	tm.gateway(2).Take(2)
	testpool.Eventually(t, "the catalog is readable", reached.Load)
	number := func(c *client, req *namespace.Request) error {
		return c.catalogOf(2).View(&req.Op, func(tx *catalog.Txn) error { tx.NewRef(); return nil })
	}
	for _, c := range []*client{tm.at(2), tm.at(0)} {
		if err := number(c, c.briefly()); err == nil {
			t.Error("a reference was given out")
		}
	}
	resume()
	c := tm.at(0)
	c.must(number(c, c.root()))
}

func TestCheckpointBeforeTheEpochBegins(t *testing.T) {
	t.Parallel()
	c := threeCatalogs(t)
	want := c.tree()
	c.Crash()
	c.Servers[0].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if call.Is(nfs3.ProcCreate) && strings.Contains(call.Path, "journal.") {
			return faultproxy.Action{Status: nfs3.ErrNoSpc}
		}
		return faultproxy.Action{}
	})
	c.open()
	cat := c.catalogOf(1)
	testpool.Eventually(t, "the catalog is in trouble", func() bool { return cat.Stats().Trouble != nil })
	if c.must(cat.Checkpoint(c.ctx)); cat.Stats().Trouble == nil {
		t.Error("a checkpoint that wrote nothing cleared the catalog's trouble")
	}
	c.Crash()
	if cat.Checkpoint(c.ctx) == nil {
		t.Error("a closed catalog reports a checkpoint")
	}
	c.Servers[0].SetHook(nil)
	c.open()
	c.wantTree(want, "after a restart")
}

// A change is cut short by the write-off of one of its two catalogs, which is on p2. The other, on p3, must go on.
func TestWriteOffEndsAChangeAcrossCatalogs(t *testing.T) {
	rename := func(from, to string) func(*client) func() error {
		return func(c *client) func() error {
			source, target := c.name(from), c.name(to)
			return func() error { _, _, err := c.FS.Rename(c.root(), source, target); return err }
		}
	}
	mkdir := func(c *client) func() error {
		name := c.name("d3@3/new@2")
		return func() error {
			_, err := c.FS.Create(c.root(), name.Dir, name.Name, namespace.Spec{Kind: xref.Directory})
			return err
		}
	}
	for name, test := range map[string]struct {
		change func(*client) func() error
		want   error
	}{
		"participant":             {rename("d3@3/file@3", "d2@2/moved"), syscall.ESTALE},
		"coordinator":             {rename("d2@2/file@3", "d3@3/moved"), syscall.ESTALE},
		"home of a new directory": {mkdir, nil},
	} {
		for when, procedure := range map[string]uint32{"opening": nfs3.ProcCreate, "writing": nfs3.ProcWrite} {
			t.Run(name+" "+when, func(t *testing.T) {
				t.Parallel()
				c := threeCatalogs(t)
				c.Damaged = true
				change, healthy := test.change(c), c.stat("d3@3").Ref
				if c.checkpoint(); when == "opening" {
					c.Stop()
				}
				reached, _ := stall(c.Servers[1], procedure, "journal.")
				if when == "opening" {
					c.open()
					c.stat("d2@2/file@3")
				}
				result := inBackground(change)
				testpool.Eventually(t, "the journal is stalled", reached.Load)
				<-c.briefly().Ctx.Done() // time for the change to get as far as it can
				c.Servers[1].Refuse(true)
				c.must(c.Pool.Pool.WriteOff(c.ctx, pool.ID(2)))
				if err := result(); !errors.Is(err, test.want) {
					t.Errorf("the change ended with %v; want %v", err, test.want)
				}
				testpool.Eventually(t, "nothing is in doubt", func() bool { return c.inDoubt() == 0 })
				_, err := c.FS.List(c.root(), healthy, 0, 100)
				c.must(err)
				c.rename("d3@3/file@3", "d3@3/moved")
			})
		}
	}
}

func TestSpentReferenceIsNotGivenOutAgain(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, snugServers(t, 2))
	c := tm.leader()
	var refs [2]xref.Ref
	for i := range refs {
		c.must(c.catalogOf(2).Update(&c.root().Op, func(tx *catalog.Txn) error { refs[i] = tx.NewRef(); tx.Spend(refs[i]); return nil }))
		if i == 0 {
			tm.gateway(1).Crash()
			tm.gateway(2).Take(2)
		}
	}
	if refs[0] == refs[1] {
		t.Errorf("reference %d was given out before and after a failover", refs[0])
	}
}

func TestWriteOffOfAParticipantAtAnotherGateway(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, snugServers(t, 3))
	c := tm.leader()
	c.mkdir("lost@2")
	lost := c.stat("lost@2").Ref
	tm.gateway(1).Crash() // so no gateway answers for catalog 2
	tm.Servers[1].Refuse(true)
	result := inBackground(func() error {
		_, err := c.Catalogs.Execute(&c.root().Op, 0,
			catalog.Step{Action: catalog.SetEntry, Dir: catalog.Root, Name: "second", Ref: lost, Kind: xref.Directory},
			catalog.Step{Action: catalog.Move, Ref: lost, Dir: catalog.Root, Name: "second"})
		return err
	})
	testpool.Eventually(t, "the coordinator holds the name", func() bool { return c.catalogOf(1).Stats().InDoubt == 1 })
	c.must(c.Pool.Pool.WriteOff(c.ctx, 2))
	if err := result(); !errors.Is(err, catalog.ErrConflict) {
		t.Errorf("the change ended with %v, and is not tried again", err)
	}
	_, err := c.FS.List(c.root(), catalog.Root, 0, 100)
	c.must(err)
	tm.Leader().Crash() // a name is left dangling, which the last check would find
}

package proof

import (
	"context"
	"fmt"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// verifierChanges are the ways in which a server comes to have another write verifier.
var verifierChanges = map[string]func(*testpool.Server){
	"restart": func(s *testpool.Server) { s.PowerCut(crashfs.LoseAll, 1) },
	// knfsd makes a new one after any client's write has failed.
	"a stranger's ENOSPC": func(s *testpool.Server) {
		s.SetHook(faultproxy.Always(faultproxy.Action{Edit: func(m faultproxy.Message) {
			switch res := m.(type) {
			case *nfs3.WriteRes:
				res.Verifier[0]++
			case *nfs3.CommitRes:
				res.Verifier[0]++
			}
		}}, nfs3.ProcWrite, nfs3.ProcCommit))
	},
}

func TestLossCostsOnlyThatServersPieces(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for name, change := range verifierChanges {
		for _, loser := range []pool.ID{1, 2, 3} { // the file is on p1 and p2
			tests[fmt.Sprintf("%s of p%d", name, loser)] = func(t *testing.T) {
				c := newClient(t, testpool.Servers(t, 3))
				c.open()
				c.must(c.Catalogs.View(&catalog.Op{Ctx: c.ctx}, catalog.Root, func(tx *catalog.Txn) error {
					old, err := tx.Record(catalog.Root)
					if old != nil {
						r := old.Clone()
						r.Shape = &layout.Shape{Copies: 2, On: []pool.ID{1, 2}}
						tx.Put(old, r)
					}
					return err
				}))
				// Without the background settling, the file is being written for as long as the test says.
				ended, end := context.WithCancel(c.ctx)
				end()
				c.Content.Close(ended)
				c.put("f@1", large)
				ref, verifier, losses := c.stat("f@1").Ref, c.Content.Verifier(), c.Pool.Pool.Losses()
				change(c.Servers[loser-1])
				testpool.Eventually(t, "the loss is seen", func() bool { return c.Pool.Pool.Losses() != losses })
				r, err := c.Content.Settle(&catalog.Op{Ctx: c.ctx}, ref)
				c.must(err)
				for _, p := range r.Layout {
					if p.IsCurrent() == (p.Partition == loser) {
						t.Errorf("the copy on p%d is %v", p.Partition, p.State)
					}
				}
				if c.Content.Verifier() == verifier {
					t.Error("clients are not asked to write again")
				}
				c.wantContent("f@1", noise(large))
				c.Crash()
				c.open()
				c.mover().Repair(c.ctx)
			}
		}
	}
	together(t, tests)
}

func TestRestartElsewhereDoesNotDisturbAMove(t *testing.T) {
	t.Parallel()
	c := newClient(t, testpool.Servers(t, 3))
	c.open()
	c.put("f@1", large)
	changed, err := c.Content.Reshape(c.ctx, c.stat("f@1").Ref,
		func(r *catalog.Record) (layout.Layout, error) { return layout.Layout{r.Layout[0].Anew(2)}, nil },
		func(context.Context, int) error {
			losses := c.Pool.Pool.Losses()
			c.Servers[2].PowerCut(crashfs.LoseAll, 1)
			testpool.Eventually(t, "the loss is seen", func() bool { return c.Pool.Pool.Losses() != losses })
			return nil
		})
	if err != nil || !changed {
		t.Fatalf("moving from p1 to p2 while p3 restarts: %v, %v", changed, err)
	}
	c.wantContent("f@1", noise(large))
}

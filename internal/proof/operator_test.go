package proof

import (
	"context"
	"fmt"
	"path"
	"strings"
	"sync"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// This file has what an operator does to a pool.

const mebibyte = 1 << 20

func poolPath(at string) safetext.Name { return safetext.Name(path.Join("/", catalog.RootName, at)) }

func (c *client) mover() mover.Mover { return mover.Mover{Engine: c.Engine} }

func (c *client) member(name string) *pool.Partition {
	c.t.Helper()
	part, err := c.Pool.Pool.Named(name)
	c.must(err)
	return part
}

func (c *client) setRole(name string, role pool.Role) {
	c.t.Helper()
	c.must(c.Pool.Pool.Set(c.ctx, c.member(name).ID, pool.Traits{}, &role))
}

// awaitCatalogMoves waits until no catalog lies on a partition that is being drained. fsck cannot finish a mirror that leaves under it.
func (c *client) awaitCatalogMoves() {
	c.t.Helper()
	for _, m := range c.Pool.Pool.Config().Members {
		testpool.Eventually(c.t, "the catalogs have left "+m.Name, func() bool {
			return m.Role != pool.Draining || len(c.Pool.Pool.Config().CatalogsOn(m.ID)) == 0
		})
	}
}

func (c *client) setTraits(name string, traits pool.Traits) {
	c.t.Helper()
	c.must(c.Pool.Pool.Set(c.ctx, c.member(name).ID, traits, nil))
}

// ruleOf takes a built-in's name, or the body of a script's place function.
func (c *client) ruleOf(at, policy string) placer.Rule {
	if !strings.Contains(policy, " ") {
		return placer.Rule{Dir: c.stat(at).Ref, Name: policy}
	}
	return placer.Rule{Dir: c.stat(at).Ref, Name: "test.star", Source: []byte("def place(file, partitions):\n    " + policy + "\n")}
}

func (c *client) setPolicy(at, policy string) {
	c.t.Helper()
	c.must(c.Placer.Set(c.ctx, c.ruleOf(at, policy)))
}

// bytesOn names the partitions of a file's pieces.
func (c *client) bytesOn(at string) string {
	c.t.Helper()
	var ids []pool.ID
	for _, p := range c.stat(at).Layout {
		ids = append(ids, p.Partition)
	}
	return c.Pool.Pool.Config().NamesOf(ids)
}

func (c *client) wantBytesOn(at, want string) {
	c.t.Helper()
	if got := c.bytesOn(at); got != want {
		c.t.Fatalf("%s is on %s, want %s", at, got, want)
	}
}

// filesOn counts the names of files that lie on a partition.
func (c *client) filesOn(name string) (n int) {
	for at, o := range c.tree() {
		if o.Kind == xref.File && c.bytesOn(at) == name {
			n++
		}
	}
	return n
}

func (c *client) tryMove(ctx context.Context, at, to string, report jobs.Report) error {
	job, err := c.mover().PlanMove(ctx, mover.MoveRequest{Path: poolPath(at), To: to})
	if err == nil {
		_, err = c.mover().Move(ctx, job, report)
	}
	return err
}

func (c *client) moveAllTo(name string) {
	c.t.Helper()
	c.must(c.tryMove(c.ctx, ".", name, nil))
}

// loadFirst gives p1 more files, and settles all.
func (c *client) loadFirst(files int) {
	for i := range files {
		c.put(fmt.Sprint(i, "@1"), large)
	}
	c.settle()
}

func (c *client) tryDrain(ctx context.Context, name string, report jobs.Report) error {
	job, err := c.mover().PlanDrain(ctx, mover.DrainRequest{Name: name})
	if err == nil {
		_, err = c.mover().Drain(ctx, job, report)
	}
	return err
}

func (c *client) rebalance(byPolicy bool, report jobs.Report) mover.Summary {
	c.t.Helper()
	job, err := c.mover().PlanRebalance(c.ctx, mover.RebalanceRequest{Path: poolPath("."), Policy: byPolicy})
	c.must(err)
	summary, err := c.mover().Rebalance(c.ctx, job, report)
	c.must(err)
	return summary
}

// adoptionOf takes a source such as p2:/old.
func adoptionOf(source, at string) mover.AdoptRequest {
	name, dir, _ := strings.Cut(source, ":")
	return mover.AdoptRequest{Partition: name, Source: safetext.Name(dir), Path: poolPath(at)}
}

func (c *client) tryAdopt(ctx context.Context, req mover.AdoptRequest, report jobs.Report) (mover.Adopted, error) {
	job, err := c.mover().PlanAdopt(ctx, req)
	if err != nil {
		return mover.Adopted{}, err
	}
	return c.mover().Adopt(ctx, job, report)
}

// when returns a report that holds a job up for do, the first time that its progress meets a condition.
func when(met func(jobs.Progress) bool, do func()) jobs.Report {
	var once sync.Once
	return func(p jobs.Progress) {
		if met(p) {
			once.Do(func() { survive(do) })
		}
	}
}

func past(done uint64) func(jobs.Progress) bool {
	return func(p jobs.Progress) bool { return p.Total > 0 && p.Done > done }
}

func noting(note string) func(jobs.Progress) bool {
	return func(p jobs.Progress) bool { return strings.HasPrefix(p.Note, note) }
}

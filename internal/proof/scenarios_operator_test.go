package proof

import (
	"time"

	"nfsquared/internal/engine"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
)

// untilDone runs a job as the gateway and its operator would: again, if a server's restart made it fail.
func (c *client) untilDone(job func() error) {
	c.t.Helper()
	if job() != nil {
		c.AwaitUp()
		c.must(job())
	}
}

func moving(at, to string) func(*client) {
	return func(c *client) {
		c.untilDone(func() error { return c.tryMove(c.ctx, at, to, nil) })
	}
}

func noFilesOn(name string) func(*client) {
	return func(c *client) {
		if n := c.filesOn(name); n > 0 {
			c.t.Fatalf("%d files are left on %s", n, name)
		}
	}
}

func draining(name string, id pool.ID) scenario {
	return scenario{
		name: "drain " + name, invisible: true, sample: 17, expect: "WRITE nfsq/catalogs/.*head",
		shape: shape{options: func(o *engine.Options) { o.Pool.Beat = 2 * time.Second }}, // catalogs move in steps of a tenth of it
		action: func(c *client) {
			c.untilDone(func() error {
				if c.Pool.Pool.Config().Member(id).Role == pool.Retired {
					return nil
				}
				return c.tryDrain(c.ctx, name, nil)
			})
		},
		check: func(c *client) {
			if config := c.Pool.Pool.Config(); config.Member(id).Role != pool.Retired || len(config.CatalogsOn(id)) > 0 {
				c.t.Fatalf("%s has not left: %+v", name, config)
			}
		},
	}
}

func adoptingOldTree(c *client) {
	job := mover.AdoptJob{Partition: 2, Source: "old", Dir: c.stat("d1@1").Ref, Name: "new"}
	c.untilDone(func() error { _, err := c.mover().Adopt(c.ctx, job, nil); return err })
}

func addingTheBlank(c *client) {
	c.untilDone(func() (err error) {
		if len(c.Pool.Pool.Partitions()) == 1 {
			_, err = c.Pool.Pool.Add(c.ctx, c.Servers[1].URL(), pool.Traits{})
		}
		return err
	})
}

var operatorScenarios = []scenario{
	draining("p1", 1), // which has the root
	draining("p2", 2),
	{
		name: "add to a running pool", shape: shape{members: 1, blanks: 1, options: func(o *engine.Options) { o.Pool.Existing = true }}, sample: 3,
		action: inOrder(start, addingTheBlank, start, func(c *client) { c.mkdir("first@2") }), check: wantMembers(2),
	},
	{
		name: "adopt", shape: shape{quirk: mayUseAll, prepare: func(c *client) { c.plant() }},
		action: adoptingOldTree, check: func(c *client) { c.wantOldTree("d1@1/new") },
	},
	{name: "move", action: moving(oldFile, "p1"), then: reclaim, invisible: true, expect: "p2 REMOVE nfsq/data", check: func(c *client) { c.wantBytesOn(oldFile, "p1") }},
	{
		name: "move a tree with unsettled files", setup: leaveChores, action: moving(".", "p1"), then: reclaim, invisible: true, sample: 5,
		check: noFilesOn("p2"),
	},
}

package proof

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/namespace"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
)

func twoCopies(members int) shape {
	return shape{members: members, prepare: func(c *client) { c.keepCopies(2) }}
}

func keepingMirrors(n int) func(*client) {
	return func(c *client) { c.untilDone(func() error { return c.Pool.Pool.SetCopies(c.ctx, n) }) }
}

func awaitingMirrors(n int) func(*client) { return func(c *client) { c.awaitMirrors(n) } }

func dropTheRootsFirstMirror(c *client) {
	c.awaitMirrors(2)
	c.untilDone(func() error {
		return c.Pool.Pool.Host(pool.RootCatalog).Distrust(c.ctx, 1, errors.New("a test says so"))
	})
}

var mirrorScenarios = []scenario{
	{
		name: "raising to two copies", shape: twoCopies(3), setup: inOrder(keepingMirrors(1), awaitingMirrors(1)),
		action: inOrder(keepingMirrors(2), renaming(oldFile, "d2@2/moved")), then: awaitingMirrors(2),
	},
	{name: "dropping a mirror", shape: twoCopies(3), action: inOrder(dropTheRootsFirstMirror, createNew), then: awaitingMirrors(2)},
	{name: "dropping a mirror of two servers", shape: twoCopies(2), action: inOrder(dropTheRootsFirstMirror, createNew), then: awaitingMirrors(2)},
	{
		name: "recovery", shape: twoCopies(3), action: inOrder(start, removing("d2@2/file@1")),
		wreck: func(c *client) { // one mirror gets a batch that changes only a ctime
			c.awaitCatalogs()
			c.killAt(2, "WRITE .*journal", func(c *client) { c.setattr(oldFile, namespace.Attrs{Set: namespace.UID}) })
		},
	},
	{
		name: "recovery of half a checkpoint", shape: twoCopies(2), action: inOrder(start, removing("moved")), then: checkpoint,
		wreck: func(c *client) { c.rename("d1@1/file@1", "moved"); c.killAt(1, `WRITE .*/head.*\.a`, checkpoint) },
	},
	{name: "checkpoint", shape: twoCopies(2), action: renaming(oldFile, "d2@2/file@1"), then: checkpoint, expect: "REMOVE .*/dir-"},
	{name: "create", shape: twoCopies(2), action: createNew},
	{name: "mkdir across catalogs", shape: twoCopies(3), action: func(c *client) { c.mkdir("d1@1/new@3") }},
	{name: "rename across catalogs", shape: twoCopies(3), action: renaming(oldFile, "d3@3/file@1")},
}

func TestCrashSweepOfMirrors(t *testing.T) {
	stride, scenarios := 47, mirrorScenarios
	switch {
	case *soak:
		stride = 1
	case testing.Short():
		stride, scenarios = 211, scenarios[2:3]
	}
	var total, losses counts
	var all errgroup.Group
	all.SetLimit(5) // they often wait for the steward
	for _, sc := range scenarios {
		all.Go(func() error {
			t.Run(sc.name, func(t *testing.T) {
				if err := sweepMirrors(t, sc, stride, &total, &losses); err != nil {
					t.Error(err)
				}
			})
			return nil
		})
	}
	_ = all.Wait()
	t.Logf("%d backend calls, %d recoveries, and %d without one server", total.calls.Load(), total.trials.Load(), losses.trials.Load())
}

func sweepMirrors(t testing.TB, sc scenario, stride int, total, losses *counts) (err error) {
	if sc.name == "create" && !testing.Short() {
		stride = 1 // it is short, and has the mirrors one batch apart
	}
	s := &sweep{scenario: sc, stride: stride, counts: total}
	if s.rig, s.start, err = newRig(t, sc.shape); err == nil {
		err = s.prepareCold()
	}
	if err == nil {
		err = s.run(s.start, s.record)
	}
	if err != nil {
		return fmt.Errorf("without a crash: %w", err)
	}
	if err := s.loseServers(losses); err != nil {
		return err
	}
	if err := s.killGateway(); err != nil {
		return err
	}
	return s.cutPartitions()
}

// loseServers loses each server for good after each moment: at once, or after the next gateway has shown a tree.
func (s *sweep) loseServers(losses *counts) error {
	seen, turn := map[uint64]bool{}, 0
	for i, m := range s.moments {
		left := m.powerLoss(allPartitions, crashfs.Tear, m.seed)
		left.index = nil
		always := m.name == "at the acknowledgement"
		if seen[left.fingerprint()] && !always {
			continue
		}
		seen[left.fingerprint()] = true
		for id := range pool.ID(len(s.servers)) {
			for _, shown := range []bool{false, true} {
				if turn++; turn%s.stride != 0 && (shown || !always) {
					continue
				}
				losses.trials.Add(1)
				if err := s.run(left, func(c *client) { s.lose(c, id+1, m.acknowledged, shown) }); err != nil {
					return fmt.Errorf("%s (moment %d), p%d is lost (after a start: %v): %w", m.name, i, id+1, shown, err)
				}
			}
		}
	}
	return nil
}

func (s *sweep) lose(c *client, id pool.ID, acknowledged, shown bool) {
	allowed := []tree{s.after, s.before}
	if acknowledged {
		allowed = allowed[:1]
	}
	if shown {
		c.open()
		allowed = []tree{c.tree()}
	}
	c.reopenSeeing(c.allBut(id)...)
	for _, place := range c.Pool.Pool.Config().Catalogs {
		if slices.Equal(place.On, []pool.ID{id}) {
			c.Damaged = true // it had the only current mirror, and the pool knows
			return
		}
	}
	if len(s.servers) == 2 && id == 2 && strings.HasPrefix(s.name, "dropping") {
		c.Damaged = true // p1 is the one that was dropped, and can have missed even that
		if c.Pool.Pool.Doubt() == nil {
			c.t.Fatal("p1 alone passes for current")
		}
		return
	}
	c.mustWriteOff(id)
	got := c.tree()
	if !slices.ContainsFunc(allowed, func(want tree) bool { return want.diff(got) == "" }) {
		c.must(fmt.Errorf("%w:%s", errLost, allowed[0].diff(got)))
	}
}

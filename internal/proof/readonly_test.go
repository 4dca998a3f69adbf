package proof

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/engine"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// quickPool returns an open pool with the tree of populate and a short beat.
func quickPool(t *testing.T, partitions, copies int) *client {
	if copies > 1 {
		return mirroredPool(t, partitions)
	}
	c := newClient(t, testpool.Servers(t, partitions))
	c.Options.Pool.Beat = 10 * time.Second // on a busy machine no partition must seem down yet
	c.open()
	c.populate()
	c.Stop()
	c.Options.Pool.Beat = slowerIfShort(quickBeat)
	c.open()
	c.awaitCatalogs()
	return c
}

// outlastLease returns once a lease that was not renewed would have lapsed.
func (c *client) outlastLease() { time.Sleep(8 * c.Options.Pool.Beat) }

func (c *client) awaitReadOnly(name string, want bool) {
	c.t.Helper()
	part := c.member(name)
	testpool.Eventually(c.t, fmt.Sprintf("%s is up, and read-only: %v", name, want), func() bool { return part.Up() && part.ReadOnly() == want })
}

func TestReadOnlyPartitionIsReadAndDrained(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, row := range []struct {
		partitions, copies int
		bad                pool.ID
		atStart            bool
	}{{3, 1, 1, false}, {3, 1, 2, true}, {2, 1, 1, true}, {2, 1, 2, false}, {3, 2, 1, true}, {3, 2, 2, false}} {
		tests[fmt.Sprintf("%+v", row)] = func(t *testing.T) {
			c, name := quickPool(t, row.partitions, row.copies), fmt.Sprintf("p%d", row.bad)
			dir := fmt.Sprintf("d%d@%[1]d", row.bad)
			c.put(fmt.Sprintf("%s/being-written@%d", dir, row.bad), large)
			c.truncate(fmt.Sprintf("d1@1/file@%d", row.bad), 100) // the backend file keeps the old bytes for a while
			c.truncate(fmt.Sprintf("d1@1/file@%d", row.bad), large)
			want := c.tree()
			if c.Servers[row.bad-1].SetHook(faultproxy.ReadOnly()); row.atStart {
				c.Crash()
				c.Options.IndexDir, c.Options.Pool.Gateway = t.TempDir(), "another"
				c.Open()
			}
			c.outlastLease()
			c.awaitReadOnly(name, true)
			c.wantTree(want, "with a read-only partition")

			fresh := fmt.Sprintf("%s/new@%d", dir, row.bad)
			if c.put(fresh, large); c.stat(fresh).Layout.On(row.bad) {
				t.Errorf("a new file went to %s", name)
			}
			want = c.tree()
			c.must(c.tryDrain(c.ctx, name, nil))
			c.Servers[row.bad-1].SetHook(nil)
			if _, err := c.Pool.Pool.Add(c.ctx, c.Servers[row.bad-1].URL(), pool.Traits{}); err == nil || !strings.Contains(err.Error(), "remove its directory") {
				t.Errorf("adding it again with its old files: %v", err)
			}
			switchOff(c.Servers[row.bad-1])
			c.wantTree(want, "after the drain")
			c.restartAfresh()
		}
	}
	togetherOrOne(t, tests)
}

func TestWritesGoOnWhenAPartitionTurnsReadOnly(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, row := range []struct{ partitions, copies int }{{2, 1}, {2, 2}, {3, 2}} {
		tests[fmt.Sprintf("%+v", row)] = func(t *testing.T) {
			c := quickPool(t, row.partitions, row.copies)
			c.put("d1@1/open@1", large)
			if rounds := c.writeAndCommit("d1@1/open@1", 0, 2*large, func(c *client) { c.Servers[0].SetHook(faultproxy.ReadOnly()) }); rounds < 2 {
				t.Error("writes that could not be committed were not asked for again")
			}
			c.wantContent("d1@1/open@1", noise(2*large))
			old := []byte(c.read(c.stat("d2@2/file@1")))
			c.write("d2@2/file@1", 10, 100)
			c.wantContent("d2@2/file@1", slices.Concat(old[:10], noise(100), old[110:]))
			c.touchEveryCatalog(row.partitions, "a")
			c.restartAfresh()
			c.touchEveryCatalog(row.partitions, "b")

			want := c.tree()
			c.Servers[0].SetHook(nil)
			c.awaitReadOnly("p1", false)
			c.awaitMirrors(row.copies)
			if row.copies > 1 {
				c.awaitCopies()
			}
			c.wantTree(want, "with p1 back in service")
			if c.put("back@1", large); !c.stat("back@1").Layout.On(1) {
				t.Error("p1 takes no new files")
			}
			c.restartAfresh()
		}
	}
	togetherOrOne(t, tests)
}

func TestReadOnlyPartitionHasOneOwner(t *testing.T) {
	t.Parallel()
	c := quickPool(t, 2, 1)
	c.Servers[0].SetHook(faultproxy.ReadOnly())
	c.awaitReadOnly("p1", true)
	rival := c.Options
	rival.IndexDir, rival.Pool.Gateway = t.TempDir(), "rival"
	if e, err := engine.Open(c.ctx, rival); !errors.Is(err, pool.ErrInUse) {
		if t.Errorf("a second gateway: %v", err); err == nil {
			c.must(e.Close(c.ctx))
		}
	}
	// Cut off from p2, the gateway cannot know that no other has taken the pool.
	c.Servers[1].Refuse(true)
	testpool.Eventually(t, "p1 is no longer answered from", func() bool { return !c.member("p1").Leased() })
	c.Servers[1].Refuse(false)
	c.awaitReadOnly("p1", true)
}

func TestTeamWithAReadOnlyPartition(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, testpool.Servers(t, 3))
	for i := 1; i <= 3; i++ {
		tm.leader().mkdir(fmt.Sprintf("d@%d", i))
		tm.put(fmt.Sprintf("d@%d/f@%[1]d", i), large)
	}
	for _, s := range tm.Servers[:2] {
		s.SetHook(faultproxy.ReadOnly())
	}
	for i := range tm.gateways {
		tm.at(i).awaitReadOnly("p1", true)
		tm.at(i).awaitReadOnly("p2", true)
	}
	tm.replace(0)
	for i := 1; i <= 3; i++ {
		tm.wantContent(fmt.Sprintf("d@%d/f@%[1]d", i), noise(large))
	}
	for _, name := range []string{"p2", "p1"} {
		leader := tm.leader()
		leader.must(leader.tryDrain(leader.ctx, name, nil))
	}
	switchOff(tm.Servers[0])
	switchOff(tm.Servers[1])
	for i := 1; i <= 3; i++ {
		tm.wantContent(fmt.Sprintf("d@%d/f@%[1]d", i), noise(large))
		tm.put(fmt.Sprintf("d@%d/new", i), large)
	}
}

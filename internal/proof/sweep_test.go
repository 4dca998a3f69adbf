package proof

import (
	"errors"
	"fmt"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/stored"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/testpool"
)

// scenario is something to crash. Only name and action are required.
type scenario struct {
	name  string
	shape shape

	// setup runs on the populated pool, in the same run of the gateway as the action.
	setup func(*client)
	// wreck, in place of setup, runs once and leaves the gateway dead. The action must then start it,
	// as it must if the shape has blanks.
	wreck func(*client)
	// action makes one change, which is acknowledged when it returns. It is sent again after each recovery.
	action func(*client)
	// then is upkeep that follows. It is crashed too, and repeated after each recovery.
	then func(*client)
	// bystander runs first in each recovery, while the catalogs open. It must leave the tree as it is.
	bystander func(*client)
	// check runs at the end of every trial.
	check func(*client)

	// expect matches a call that shows that the scenario does what its name says. It is waited for.
	expect string
	// invisible says that the action leaves the tree as it is.
	invisible bool
	// piecemeal says that the action is a write, of which any part may survive until it is acknowledged.
	piecemeal bool
	// sample, for a long scenario, has only every such trial run unless this is a soak.
	sample int
}

// counts sum up a sweep.
type counts struct {
	calls  atomic.Int64 // backend calls in the runs without a crash
	points atomic.Int64 // pairs of a moment and a kind of crash
	trials atomic.Int64 // recoveries; the points that leave the very same bytes behind share one
}

// sweep crashes one scenario.
type sweep struct {
	scenario
	*rig
	stride int // only every such trial is run
	counts *counts
	start  image

	// From the run without a crash.
	before, after tree
	verifier      uint64
	moments       []moment
}

func TestCrashSweep(t *testing.T) { sweepAll(t, scenarios) }

func sweepAll(t *testing.T, scenarios []scenario) {
	// Every trial starts with megabytes of buffers, so collect seldom.
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(512 << 20))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	stride := 1
	if testing.Short() { // which goes with the race detector
		stride = 37
	}
	var total counts
	var all errgroup.Group
	all.SetLimit(4) // more than the cores, since the pool pauses before some retries
	for _, s := range scenarios {
		all.Go(func() error {
			t.Run(s.name, func(t *testing.T) {
				if err := runSweep(t, s, stride, &total); err != nil {
					t.Errorf("%s: %v", s.name, err)
				}
			})
			return nil
		})
	}
	_ = all.Wait()
	t.Logf("%d scenarios, %d backend calls, %d crash points, %d distinct recoveries",
		len(scenarios), total.calls.Load(), total.points.Load(), total.trials.Load())
}

// runSweep returns the first thing that goes wrong.
func runSweep(t testing.TB, sc scenario, stride int, total *counts) (err error) {
	if sc.sample > 0 && !*soak {
		stride *= sc.sample
	}
	s := &sweep{scenario: sc, stride: stride, counts: total}
	if s.rig, s.start, err = newRig(t, sc.shape); err != nil {
		return fmt.Errorf("preparing the pool: %w", err)
	}
	if err = s.prepareCold(); err == nil {
		err = s.run(s.start, s.record)
	}
	if err != nil {
		return fmt.Errorf("without a crash: %w", err)
	}
	if err := s.killGateway(); err != nil {
		return err
	}
	return s.cutPartitions()
}

// cold reports whether the action opens the pool.
func (s *sweep) cold() bool { return s.wreck != nil || s.blanks > 0 }

func (s *sweep) prepareCold() (err error) {
	if s.wreck != nil {
		err = s.run(s.start, func(c *client) {
			c.start()
			s.wreck(c)
			s.between(func() { s.start = s.capture(c) })
		})
	}
	if err == nil && s.cold() {
		err = s.run(s.start, func(c *client) { c.start(); s.before = c.tree() })
	}
	return err
}

// begin brings a trial to the point where the action starts, and returns the tree there.
func (s *sweep) begin(c *client) tree {
	if s.cold() {
		return s.before
	}
	c.start()
	c.awaitCatalogs()
	c.syncNames() // what a start leaves unsynced is for the cold scenarios
	if s.setup != nil {
		s.setup(c)
	}
	return c.tree()
}

func (s *sweep) act(c *client) {
	c.lastRequest = 1
	s.action(c)
	c.lastRequest = 0
}

// follow runs what comes after the acknowledgement. It may leave the gateway stopped.
func (s *sweep) follow(c *client) {
	if s.then != nil {
		s.then(c)
	}
	if c.Engine != nil {
		c.flush()
	}
}

// play runs the scenario under a watcher, until the expected call is seen or crashed says that it may never come.
func (s *sweep) play(c *client, w watcher, acknowledged func(), crashed func() bool) {
	expected := regexp.MustCompile(s.expect)
	var seen atomic.Bool
	s.watch(func(at call) func() {
		if expected.MatchString(at.text) {
			seen.Store(true)
		}
		return w(at)
	})
	s.act(c)
	s.between(acknowledged)
	s.follow(c)
	testpool.Eventually(c.t, "there is a call like "+s.expect, func() bool { return seen.Load() || crashed() })
	s.watch(nil)
}

// record runs the scenario without a crash, and keeps the state within and after each call.
func (s *sweep) record(c *client) {
	if s.before = s.begin(c); c.Engine != nil {
		s.verifier = c.Content.Verifier()
	}
	r := &recorder{capture: func() image { return s.capture(c) }}
	for _, server := range s.servers {
		server.Disk.BeforeSync(r.syncing)
	}
	s.between(func() { r.note("at the start", false) })
	s.play(c, func(at call) func() {
		s.counts.calls.Add(1)
		return r.calling(at)
	}, func() { r.note("at the acknowledgement", true) }, func() bool { return false })
	s.moments = r.stop()

	c.start()
	if s.after = c.tree(); (s.before.diff(s.after) == "") != s.invisible {
		c.t.Fatalf("invisible is %v, but the changes are:%s", s.invisible, s.before.diff(s.after))
	}
	s.finish(c, s.after)
}

// crash is a way to die.
type crash struct {
	partition int // that loses power with the gateway: 0 for none, or allPartitions
	loss      crashfs.Loss
	seed      uint64
	noIndex   bool
	// again has everything lose power once more, after the recovered pool has been read.
	again bool
}

func (k crash) String() string {
	text := "the gateway dies"
	switch {
	case k.partition == allPartitions:
		text = fmt.Sprintf("everything loses power (%v, seed %d)", k.loss, k.seed)
	case k.partition > 0:
		text = fmt.Sprintf("the gateway and p%d lose power (%v, seed %d)", k.partition, k.loss, k.seed)
	}
	return fmt.Sprintf("%s, index lost: %v, second crash: %v", text, k.noIndex, k.again)
}

func (s *sweep) crashes(seed uint64) []crash {
	all := []crash{
		{},
		{partition: allPartitions, loss: crashfs.LoseAll, noIndex: true},
		{partition: allPartitions, loss: crashfs.Tear, seed: seed},
	}
	if !*soak {
		return all
	}
	all = append(all, crash{again: true, noIndex: true}, crash{partition: allPartitions, loss: crashfs.LoseAll})
	for i := range uint64(3) {
		all = append(all, crash{partition: allPartitions, loss: crashfs.Tear, seed: seed + (i+1)<<16, again: i == 0, noIndex: i == 1})
	}
	for i := range s.servers {
		all = append(all, crash{partition: i + 1, loss: crashfs.LoseAll}, crash{partition: i + 1, loss: crashfs.Tear, seed: seed})
	}
	return all
}

// killGateway recovers from each recorded moment.
func (s *sweep) killGateway() error {
	type remains struct{ shown, durable uint64 }
	type verdict struct{ tried, isAfter bool }
	known := map[remains]verdict{}
	for i, m := range s.moments {
		for _, k := range s.crashes(m.seed) {
			left := m.powerLoss(k.partition, k.loss, k.seed)
			if k.noIndex {
				left.index = nil
			}
			key := remains{shown: left.fingerprint()}
			if k.again {
				key.durable = left.powerLoss(allPartitions, crashfs.LoseAll, 0).fingerprint()
			}
			v, met := known[key]
			if !met && (len(known)+len(s.name))%s.stride == 0 || v.tried && m.acknowledged && !v.isAfter {
				s.counts.trials.Add(1)
				if err := s.run(left, func(c *client) { v = verdict{true, s.recover(c, m.acknowledged, k.again)} }); err != nil {
					return fmt.Errorf("%s (moment %d), %v: %w", m.name, i, k, err)
				}
			}
			if known[key] = v; v.tried {
				s.counts.points.Add(1)
			}
		}
	}
	return nil
}

// errLost marks the failure that matters most.
var errLost = errors.New("an acknowledged change is lost")

func (s *sweep) recover(c *client, acknowledged, again bool) (isAfter bool) {
	if c.open(); s.bystander != nil {
		s.bystander(c)
	}
	got := c.tree()
	switch toAfter := s.after.diff(got); {
	case toAfter == "":
	case acknowledged:
		c.must(fmt.Errorf("%w:%s", errLost, toAfter))
	case s.before.diff(got) != "" && (!s.piecemeal || !got.between(s.before, s.after)):
		c.t.Fatalf("the tree is neither as before:%s\nnor as after:%s", s.before.diff(got), toAfter)
	}
	if c.Content.Verifier() == s.verifier {
		c.t.Fatal("the write verifier outlived the gateway")
	}
	if again {
		c.blackout()
		c.open()
		c.wantTree(got, "after a second crash")
	}
	c.awaitCatalogMoves()
	c.Check() // before the action can cover anything up

	s.act(c)
	s.follow(c)
	c.start()
	s.finish(c, s.after)
	return s.after.diff(got) == ""
}

// finish lets the pool do its chores. The tree must then be want, and fsck follows.
func (s *sweep) finish(c *client, want tree) {
	c.settle()
	c.Pool.Pool.Measure(c.ctx) // so that a server's restart is noticed, as it would be while garbage lingers
	c.reclaim()
	testpool.Eventually(c.t, "no change is in doubt", func() bool { return c.inDoubt() == 0 })
	if diff := want.numberedAs(s.before).diff(c.tree().numberedAs(s.before)); diff != "" {
		c.t.Fatalf("in the end, the tree is wrong:%s", diff)
	}
	if s.check != nil {
		s.check(c)
	}
}

// cut is a loss of power at one partition, under a gateway that lives on.
type cut struct {
	when string // "before", "during" or "after" the call; the reply is never sent
	loss crashfs.Loss
}

func cuts() []cut {
	all := []cut{{"before", crashfs.LoseAll}, {"during", crashfs.Tear}}
	if *soak {
		all = append(all, cut{"before", crashfs.Tear}, cut{"after", crashfs.LoseAll}, cut{"after", crashfs.KeepAll})
	}
	return all
}

// cutPartitions runs the scenario anew for each call to each partition, and for a cut after the last.
func (s *sweep) cutPartitions() error {
	for partition := 1; partition <= len(s.servers); partition++ {
		for nth, more := 1, s.stride == 1 || (partition+len(s.name))%4 == 0; more; nth += s.stride {
			for _, k := range cuts() {
				var at string
				err := s.run(s.start, func(c *client) { s.outlive(c, partition, nth, k, &at) })
				if err != nil {
					return fmt.Errorf("p%d loses power (%v) %s its call %d (%s): %w", partition, k.loss, k.when, nth, at, err)
				}
				s.counts.points.Add(1)
				s.counts.trials.Add(1)
				if more = at != ""; !more || k.when == "before" && !*soak && !writes(at) {
					break // a call that writes nothing has no "during"
				}
			}
		}
	}
	return nil
}

func writes(call string) bool {
	return slices.Contains([]string{"WRITE", "COMMIT", "SETATTR", "CREATE", "MKDIR", "REMOVE", "RMDIR", "RENAME"}, strings.Fields(call)[1])
}

// outlive cuts a partition's power at its nth call, which it names in hit, or else at the end. The client must not notice.
func (s *sweep) outlive(c *client, partition, nth int, k cut, hit *string) {
	s.begin(c)
	server := s.servers[partition-1]
	var done atomic.Bool
	powerCut := func() {
		if !done.Swap(true) {
			server.PowerCut(k.loss, uint64(nth))
		}
	}
	calls := 0
	s.play(c, func(at call) func() {
		if at.partition != partition {
			return nil
		}
		if calls++; calls != nth {
			return nil
		}
		switch *hit = at.text; k.when {
		case "before":
			powerCut()
		case "during":
			server.Disk.FreezeSyncs()
		}
		return powerCut
	}, func() {}, done.Load)
	s.between(powerCut)
	c.start()
	s.finish(c, s.after)
	if *soak {
		c.Check()
		got := c.tree()
		c.blackout()
		c.open()
		c.wantTree(got, "after a second crash")
	}
}

// The sweep is worth something only if it notices a missing sync.
func TestSweepFailsWithoutASync(t *testing.T) {
	for files, sc := range map[string]scenario{
		"/journal.": {action: func(c *client) { c.create("new") }},
		"/data/":    {action: func(c *client) { c.write("d1@1/file@2", 0, large) }, piecemeal: true},
		"/tables/":  {action: func(c *client) { c.create("new") }, then: (*client).checkpoint},
	} {
		if testing.Short() && files != "/journal." {
			continue
		}
		sc.setup = func(c *client) {
			for _, s := range c.Servers {
				s.Disk.IgnoreSync(func(path string) bool { return strings.Contains(path, files) })
			}
		}
		err := runSweep(t, sc, 1, new(counts))
		if !errors.Is(err, errLost) && !errors.Is(err, stored.ErrDamaged) {
			t.Errorf("with no sync of %s the sweep says: %v", files, err)
		}
	}
}

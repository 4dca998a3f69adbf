package integration

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"path"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nfsquared/integration/internal/lab"
)

var (
	chaosSeed = flag.Uint64("chaos.seed", 1, "the seed of TestChaos; 0 picks one")
	chaosTime = flag.Duration("chaos.time", 0, "how long TestChaos goes on; by default, until each fault has struck some pool")
	chaosOnly = flag.String("chaos.fault", "", "a regular expression for the faults that TestChaos may have")
)

var poolShapes = []poolShape{
	{name: "two copies", copies: 2, servers: 4, gateways: 1},
	{name: "one copy", copies: 1, servers: 3, gateways: 1, format1: true},
	{name: "cluster", copies: 2, servers: 4, gateways: 2},
}

// poolLife is how long a pool is used before a new one follows, with the next seed. So a failure never takes hours
// to reach again, and the catalogs that each added server brings do not outgrow the small disks.
const poolLife = 10 * time.Minute

// TestChaos plays rounds against writers that check all they were told. In a round, one entry of faults strikes while an
// operator runs some entries of operations. A new feature joins by adding to those two tables.
//
// The seed fixes the faults, the commands and the writers' changes. How they interleave is up to the machine.
func TestChaos(t *testing.T) {
	t.Parallel()
	seed := cmp.Or(*chaosSeed, rand.Uint64())
	for i, shape := range poolShapes {
		t.Run(shape.name, func(t *testing.T) {
			t.Parallel()
			end := time.Now().Add(*chaosTime)
			for next := seed; next == seed || time.Now().Before(end) && !t.Failed(); next++ {
				t.Run(fmt.Sprint("seed ", next), func(t *testing.T) {
					newChaos(t, shape, next, uint64(i)).run(faultsFor(t, shape, next+uint64(i)), min(time.Until(end), poolLife))
				})
			}
		})
	}
}

// chaos is one run on one pool. The test's goroutine strikes, mends and judges; the writers and the operator have their own.
type chaos struct {
	*chaosPool
	t      *testing.T
	random *rand.Rand
	crew   *crew

	ctx  context.Context // ends with the first failure of another goroutine
	fail context.CancelCauseFunc

	settled   bool      // nothing has struck since the pool last recovered
	disturbed time.Time // when a fault last struck or was mended
	judged    int       // how often a client's setback was held against the warnings

	mu      sync.Mutex // guards history
	history []string
}

func newChaos(t *testing.T, shape poolShape, seed, stream uint64) *chaos {
	t.Helper()
	c := &chaos{chaosPool: startChaosPool(t, shape), t: t, random: rand.New(rand.NewPCG(seed, stream))}
	c.ctx, c.fail = context.WithCancelCause(t.Context())
	c.crew = newCrew(c)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("what was done:\n%s\nTo try it again: go test ./integration -run '%s' -chaos.seed %d -chaos.time %v -chaos.fault '%s' -timeout 0",
				strings.Join(c.history, "\n"), path.Dir(t.Name()), seed, min(*chaosTime, poolLife), *chaosOnly)
		}
	})
	t.Cleanup(c.crew.running.Wait)
	return c
}

// note adds to the list of what was done.
func (c *chaos) note(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.history = append(c.history, time.Now().UTC().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

// faultsFor returns the faults that a pool is to have. In a brief run, the pools take turns at those that all can have.
func faultsFor(t *testing.T, shape poolShape, turn uint64) (playable []fault) {
	t.Helper()
	wanted, err := regexp.Compile(*chaosOnly)
	lab.Must(t, err)
	brief := *chaosTime == 0 && *chaosOnly == ""
	for i, f := range faults {
		unfit := func(p poolShape) bool { return f.needs != nil && !f.needs(p) }
		leftToOthers := brief && (turn+uint64(i))%2 == 0 && !slices.ContainsFunc(poolShapes, unfit)
		if !unfit(shape) && !leftToOthers && wanted.MatchString(f.name) {
			playable = append(playable, f)
		}
	}
	if len(playable) == 0 {
		t.Skipf("no fault that this pool can have is named %q", *chaosOnly)
	}
	return playable
}

// run plays each fault once, and goes on until some time has passed.
func (c *chaos) run(playable []fault, least time.Duration) {
	faultDeck, operationDeck := deck[fault]{all: playable}, deck[operation]{all: operations}
	c.crew.hire()
	c.settle()
	rounds, began := 0, time.Now()
	for ; rounds < len(playable) || time.Since(began) < least; rounds++ {
		c.play(newRound(c, rounds, faultDeck.draw(c.random), &operationDeck))
	}
	c.audit()
	c.t.Logf("%d rounds, %d changes and %d file ids; status had a warning for each of %d setbacks",
		rounds, c.crew.changes.Load(), len(c.crew.fileIDs), c.judged)
}

// audit is all that must hold once everything is mended.
func (c *chaos) audit() {
	c.settle()
	c.note("audit")
	c.crew.pause()
	c.crew.verify("before the audit")
	c.awaitAllWell()
	c.replaceGateways()
	c.crew.verify("with gateways that have lost their directories")
	c.settle()
	c.gateways[0].Run("scrub")
	c.gateways[0].Run("fsck")
	c.awaitAllWell()
}

// deck deals out a table in random order, each entry once before any comes again.
type deck[T any] struct{ all, left []T }

func (d *deck[T]) draw(random *rand.Rand) T {
	if len(d.left) == 0 {
		d.left = slices.Clone(d.all)
		random.Shuffle(len(d.left), func(i, j int) { d.left[i], d.left[j] = d.left[j], d.left[i] })
	}
	card := d.left[0]
	d.left = d.left[1:]
	return card
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// round is one fault, and what happens around it.
type round struct {
	*chaos
	random   *rand.Rand // its own, so that the state of the pool has no say in later rounds
	number   int
	fault    fault
	victim   *chaosServer
	gateway  *lab.Gateway // the one to strike
	operator *operator

	long     bool // the fault lasts until the pool has noticed it, and clients have either got on or waited long
	withKill bool // the gateway is killed while it lasts
	hasty    bool // the next round begins before the pool has recovered
}

const operationsPerRound = 3

func newRound(c *chaos, number int, f fault, operations *deck[operation]) *round {
	random := rand.New(rand.NewPCG(c.random.Uint64(), 0))
	r := &round{
		chaos: c, random: random, number: number, fault: f, victim: oneOf(random, c.servers...), gateway: oneOf(random, c.gateways...),
		long: random.IntN(2) == 0, withKill: random.IntN(3) == 0, hasty: random.IntN(3) == 0,
	}
	r.operator = newOperator(r)
	if f.strike == nil { // only here must commands succeed, so all get a turn
		r.operator.plan = slices.DeleteFunc(slices.Clone(operations.all), func(op operation) bool { return op.changesServer })
	}
	for i := 0; i < operationsPerRound && !f.alone; i++ {
		r.operator.plan = append(r.operator.plan, operations.draw(c.random))
	}
	return r
}

func (c *chaos) play(r *round) {
	if !c.settled && (r.fault.settleFirst || r.long) {
		c.settle()
	}
	c.note("round %d: %s (server %s, gateway %d, long %v)", r.number, r.fault.name, r.victim.name, slices.Index(c.gateways, r.gateway), r.long)
	r.operator.mayFail = !c.settled || r.fault.strike != nil
	c.settled = false
	operated := c.aside(r.operator.work)
	r.linger(150 * time.Millisecond) // so that the fault meets a command at any stage
	if r.fault.strike != nil {
		r.suffer()
	}
	c.await("the operator's commands", operated)
	r.operator.tidyUp()
	c.crew.awaitProgress()
	// The writers stop soon after, before they can overwrite the evidence.
	c.crew.pause()
	c.crew.verify(fmt.Sprint("after round ", r.number))
	c.crew.resume()
	if !r.hasty {
		c.settle()
		c.crew.mayLackSpace.Store(false)
	}
}

// suffer strikes, lets the fault last, and mends it.
func (r *round) suffer() {
	f := r.fault
	if f.fills {
		r.crew.mayLackSpace.Store(true)
	}
	mend := f.strike(r)
	if r.disturb(); mend == nil {
		return
	}
	// With a second server out of service, a file may have too few places for its copies.
	ridesOut := f.outage == noOutage ||
		f.outage == outageOfOneCopy && r.copies > 1 && !slices.ContainsFunc(r.operator.plan, func(op operation) bool { return op.changesServer })
	if r.long {
		r.endure(ridesOut)
	} else {
		r.linger(time.Second)
	}
	if r.withKill {
		r.note("kill the gateway")
		r.gateway.Kill()
		r.gateway.Launch()
		if r.long && ridesOut {
			r.gateway.AwaitHealthy()
			r.disturb()
			r.crew.awaitProgress()
		} else {
			r.sleep(time.Second)
		}
	}
	r.note("mend")
	mend()
	r.gateway.AwaitHealthy()
	r.disturb()
}

// disturb excuses the gateways from warning of what came before: they may have restarted, or the cause may be gone.
func (c *chaos) disturb() { c.disturbed = time.Now() }

// endure waits until status names the fault, and until the writers have got on or, if they may be held up, have been.
func (r *round) endure(ridesOut bool) {
	if len(r.fault.warnings) > 0 {
		r.awaitWarning(r.fault.warnings...)
	}
	progressed, judged := progressOf(r.crew.writers), r.judged
	r.await("the writers to get on in spite of the fault", func() bool { return progressed() || !ridesOut && r.judged > judged })
}

func (r *round) upTo(longest time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(longest)))
}

// sleep lets a random time pass.
func (r *round) sleep(longest time.Duration) { time.Sleep(r.upTo(longest)) }

// linger is sleep while the gateways run, and so can be held to their warnings.
func (r *round) linger(longest time.Duration) {
	until := time.Now().Add(r.upTo(longest))
	r.await("time to pass", func() bool { return time.Now().After(until) })
}

// await waits while the gateways run. Meanwhile it passes on the other goroutines' failures, and judges the warnings.
func (c *chaos) await(what string, done func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(lab.Patience); ; time.Sleep(20 * time.Millisecond) {
		finished := done()
		if err := context.Cause(c.ctx); err != nil {
			c.t.Fatalf("%v\n%s", err, c.describe())
		}
		if finished {
			return
		}
		if time.Now().After(deadline) {
			c.t.Fatalf("gave up waiting for %s\n%s", what, c.describe())
		}
		c.judgeWarnings()
	}
}

// aside runs work in a goroutine, with a T that such a goroutine may use.
func (c *chaos) aside(work func(lab.T)) (ended func() bool) {
	life, end := context.WithCancel(context.Background())
	c.crew.running.Go(func() {
		defer end()
		work(asideT{c.t, c.fail})
	})
	return func() bool { return life.Err() != nil }
}

type asideT struct {
	lab.T
	fail func(error)
}

func (t asideT) Fatal(args ...any) {
	t.fail(errors.New(fmt.Sprint(args...)))
	runtime.Goexit()
}

func (t asideT) Fatalf(format string, args ...any) { t.Fatal(fmt.Sprintf(format, args...)) }

package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"nfsquared/integration/internal/lab"
)

// operation is something that an operator does. Its commands may fail while something else is wrong, and only then.
type operation struct {
	name string
	// changesServer says that it takes the round's subject out of full service. A round has one such operation at most.
	changesServer bool
	do            func(*operator)
}

var operations = []operation{
	{name: "status", do: func(o *operator) { o.run("status") }},
	{name: "upgrade", do: func(o *operator) { o.run("upgrade") }},
	{name: "move", do: moveTree},
	{name: "rebalance", do: func(o *operator) { o.run("rebalance") }},
	{name: "rebalance by policy", do: func(o *operator) { o.run("rebalance", o.tree(), "--policy") }},
	{name: "copies", do: func(o *operator) { o.run("layout", o.tree(), "-r", "--copies", fmt.Sprint(o.copies+o.random.IntN(2))) }},
	{name: "stripes", do: func(o *operator) { o.run("layout", o.tree(), "-r", "--stripe", oneOf(o.random, "64K,2", "none")) }},
	{name: "cancel", do: cancelAJob},
	{name: "scrub", do: func(o *operator) { o.run("scrub") }},
	{name: "fsck", do: checkPool},
	{name: "policy", do: changePolicy},
	{name: "mkalloc", do: func(o *operator) { o.run("mkalloc", chaosAllocation, oneOf(o.random, "40M", "48M", "56M")) }},
	{name: "volume", do: makeAndRemoveVolume},
	{name: "close", changesServer: true, do: func(o *operator) {
		o.afterwards(func() { o.insist("set", o.subject.name, "--open") })
		o.run("set", o.subject.name, "--close")
	}},
	{name: "capacity", changesServer: true, do: func(o *operator) {
		o.afterwards(func() { o.insist("set", o.subject.name, "--capacity", "0") })
		o.crew.mayLackSpace.Store(true)
		o.run("set", o.subject.name, "--capacity", oneOf(o.random, "1M", "4M", "16M"))
	}},
	{name: "url", changesServer: true, do: moveAddress},
	{name: "drain and add", changesServer: true, do: drainAndAdd},
}

// operator runs one round's operations, one after another, while the fault strikes.
type operator struct {
	*chaos
	t       lab.T
	random  *rand.Rand
	round   int
	gateway *lab.Gateway
	subject *chaosServer
	plan    []operation
	mayFail bool
	tidying []func()
}

func newOperator(r *round) *operator {
	o := &operator{
		chaos: r.chaos, random: rand.New(rand.NewPCG(r.random.Uint64(), 0)), round: r.number, gateway: oneOf(r.random, r.gateways...),
	}
	others := slices.DeleteFunc(slices.Clone(r.servers), func(s *chaosServer) bool { return s == r.victim })
	if o.subject = oneOf(r.random, others...); r.random.IntN(2) == 0 && !r.fault.settleFirst {
		o.subject = r.victim
	}
	return o
}

func (o *operator) work(t lab.T) {
	o.t = t
	changed := false
	for _, op := range o.plan {
		if op.changesServer && changed || o.ctx.Err() != nil {
			continue
		}
		op.do(o)
		changed = changed || op.changesServer
		o.mayFail = o.mayFail || changed
		time.Sleep(time.Duration(o.random.IntN(300)) * time.Millisecond)
	}
}

// afterwards has something done once the fault is mended. It must bring the pool back to its shape, whatever has failed.
func (o *operator) afterwards(tidy func()) { o.tidying = append(o.tidying, tidy) }

func (o *operator) tidyUp() {
	o.t = o.chaos.t
	for _, tidy := range o.tidying {
		tidy()
	}
}

// try runs a command that must end, and either print JSON or say why not.
func (o *operator) try(args ...string) lab.Result {
	o.note("  nfsq %s", strings.Join(args, " "))
	command := o.gateway.Command(append(args, "--json")...)
	result := command.Try(o.t)
	notUp := func() bool {
		return strings.Contains(result.Stderr, "no gateway is running") || strings.Contains(result.Stderr, "is starting")
	}
	// Asking again has the command meet a gateway that has only just started.
	for until := time.Now().Add(10 * time.Second); notUp() && time.Now().Before(until); {
		time.Sleep(statusPause)
		result = command.Try(o.t)
	}
	if result.Code != 0 {
		o.note("    %s: %s", args[0], strings.TrimSpace(result.Stderr))
	}
	if result.Code == 0 && !json.Valid([]byte(result.Stdout)) || result.Code != 0 && !strings.HasPrefix(result.Stderr, "nfsq: ") {
		o.t.Fatalf("nfsq %v gives %+v", args, result)
	}
	return result
}

// run is try for a command that must succeed unless something else is wrong.
func (o *operator) run(args ...string) lab.Result {
	result := o.try(args...)
	if result.Code != 0 && !o.mayFail {
		o.t.Fatalf("in a sound pool, nfsq %v gives %+v", args, result)
	}
	return result
}

// insist repeats a command until it succeeds.
func (o *operator) insist(args ...string) {
	o.repeat(fmt.Sprint("nfsq ", args, " to succeed"), func() bool { return o.try(args...).Code == 0 })
}

func (o *operator) repeat(what string, done func() bool) {
	o.await(what, func() bool {
		if done() {
			return true
		}
		time.Sleep(5 * statusPause)
		return false
	})
}

// tree picks a writer's directory.
func (o *operator) tree() string { return oneOf(o.random, o.crew.writers...).path }

// moveTree allows for the files that a move leaves to `nfsq layout`.
func moveTree(o *operator) {
	result := o.try("move", o.tree(), "--to", oneOf(o.random, o.servers...).name)
	var summary struct{ Failures []struct{ Cause string } }
	refused := json.Unmarshal([]byte(result.Stdout), &summary) == nil && len(summary.Failures) > 0
	for _, failure := range summary.Failures {
		refused = refused && strings.Contains(failure.Cause, "nfsq layout --on")
	}
	if result.Code != 0 && !refused && !o.mayFail {
		o.t.Fatalf("in a sound pool, nfsq move gives %+v", result)
	}
}

func cancelAJob(o *operator) {
	job := oneOf(o.random, []string{"move", o.tree(), "--to", o.subject.name}, []string{"rebalance", "--policy"}, []string{"scrub"})
	var started struct{ ID uint64 }
	if json.Unmarshal([]byte(o.run(append(job, "--rate", "1M", "--detach")...).Stdout), &started) == nil {
		time.Sleep(time.Duration(o.random.IntN(300)) * time.Millisecond)
		o.try("jobs", "cancel", fmt.Sprint(started.ID)) // it may have ended
	}
}

// checkPool allows that fsck cannot see everything. What it sees must be sound.
func checkPool(o *operator) {
	var report struct {
		Problems []struct{ Kind, Path, Detail string }
	}
	_ = json.Unmarshal([]byte(o.run("fsck").Stdout), &report) // a check that was cut short prints none
	for _, problem := range report.Problems {
		if problem.Kind != "unavailable" {
			o.t.Fatalf("fsck finds %+v", problem)
		}
	}
}

const chaosScript = `
def place(file, partitions):
    return partitions[len(file.name) % len(partitions)]
`

func changePolicy(o *operator) {
	tree, policy := o.tree(), oneOf(o.random, "weighted-free", "most-free", "least-loaded", "parent", "script")
	if policy == "script" {
		policy = filepath.Join(lab.Dir(o.t), "by-name.star")
		lab.Must(o.t, os.WriteFile(policy, []byte(chaosScript), 0o644))
	}
	if o.run("policy", "set", policy, tree); o.random.IntN(2) == 0 {
		o.run("policy", "unset", tree)
	}
}

func makeAndRemoveVolume(o *operator) {
	name, file := fmt.Sprint("round", o.round), filepath.Join(lab.Dir(o.t), "file")
	o.afterwards(func() {
		o.repeat("the volume to go", func() bool {
			listed := o.try("volume", "ls")
			return listed.Code == 0 && (!strings.Contains(listed.Stdout, `"`+name+`"`) || o.try("volume", "rm", name, "--force").Code == 0)
		})
	})
	lab.Must(o.t, os.WriteFile(file, noise(name, 100_000), 0o644))
	o.run("volume", "create", name, "--size", "4M")
	o.run("put", file, "/"+name+"/file")
	o.run("volume", "rm", name, "--force")
}

// moveAddress leaves the gateways' flags as they are, so a restart meets the old address.
func moveAddress(o *operator) {
	s := o.subject
	s.back.Refuse(false)
	o.afterwards(func() {
		s.front.Refuse(false)
		o.insist("set", s.name, "--url", s.front.URL())
		s.back.Refuse(true)
	})
	if o.run("set", s.name, "--url", s.back.URL()).Code == 0 {
		s.front.Refuse(true)
	}
}

func drainAndAdd(o *operator) {
	s, finish := o.subject, o.random.IntN(2) == 0
	add := []string{"add", s.front.URL(), "--name", s.name}
	o.afterwards(func() {
		o.repeat(s.name+" to be in service again", func() bool {
			switch role := statusAt(o.gateway).roleOf(s); {
			case role == "active":
				return true
			case role == "":
				o.try(add...)
			case finish:
				o.try("drain", s.name)
			default:
				o.try("set", s.name, "--open")
			}
			return false
		})
	})
	if o.run("drain", s.name).Code == 0 {
		o.run(add...)
	}
}

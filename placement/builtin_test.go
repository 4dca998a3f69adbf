package placement_test

import (
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"

	"nfsquared/placement"
	"nfsquared/xref"
)

var names = []string{"weighted-free", "round-robin", "most-free", "least-loaded", "parent", "nearest"}

var three = []placement.Partition{
	{Name: "a", Free: 100, Load: 1, Labels: map[string]string{"site": "oslo"}},
	{Name: "b", Free: 600, Load: 5},
	{Name: "c", Free: 300, Load: 1, Labels: map[string]string{"site": "oslo"}},
}

func builtin(t *testing.T, name string) placement.Policy {
	t.Helper()
	policy, err := placement.Builtin(name)
	if err != nil {
		t.Fatal(err)
	}
	return policy
}

func place(t *testing.T, policy placement.Policy, f placement.File, among []placement.Partition) string {
	choice, err := policy.Place(f, among)
	if err != nil || choice.Why == "" {
		t.Errorf("Place = %+v, %v; want a choice with a reason", choice, err)
	}
	return choice.Partition
}

func TestShares(t *testing.T) {
	type shares = map[string]float64
	type file = placement.File
	byFreeSpace, halves := shares{"a": .1, "b": .6, "c": .3}, shares{"a": .5, "b": .5}
	for _, c := range []struct {
		name, policy string
		file         file
		among        []placement.Partition
		want         shares
	}{
		{"new", "weighted-free", file{}, three, byFreeSpace},
		{"stays", "weighted-free", file{Current: "a"}, three, shares{"a": 1}},
		{"must leave", "weighted-free", file{Current: "gone"}, three, byFreeSpace},
		{"all full", "weighted-free", file{}, []placement.Partition{{Name: "a"}, {Name: "b"}}, halves},
		{"vast", "weighted-free", file{}, []placement.Partition{{Name: "a", Free: 1 << 63}, {Name: "b", Free: 1 << 63}}, halves},
		{"stays", "round-robin", file{Current: "c"}, three, shares{"c": 1}},
		{"new", "most-free", file{}, three, shares{"b": 1}},
		{"stays", "most-free", file{Current: "a"}, three, shares{"a": 1}},
		{"equals", "least-loaded", file{}, three, shares{"a": .25, "c": .75}},
		{"one lowest", "least-loaded", file{}, three[1:], shares{"c": 1}},
		{"stays", "least-loaded", file{Current: "b"}, three, shares{"b": 1}},
		{"no number", "least-loaded", file{}, []placement.Partition{{Name: "a", Load: math.NaN()}}, shares{"a": 1}},
		{"moves home", "parent", file{Parent: "a", Current: "b"}, three, shares{"a": 1}},
		{"home away", "parent", file{Parent: "gone"}, three, byFreeSpace},
		{"home away, stays", "parent", file{Parent: "gone", Current: "c"}, three, shares{"c": 1}},
		{"moves near", "nearest", file{Site: "oslo", Current: "b"}, three, shares{"a": .25, "c": .75}},
		{"stays near", "nearest", file{Site: "oslo", Current: "a"}, three, shares{"a": 1}},
		{"none near", "nearest", file{Site: "lima"}, three, byFreeSpace},
		{"none near, stays", "nearest", file{Site: "lima", Current: "a"}, three, shares{"a": 1}},
		{"no site is not a site", "nearest", file{}, three, byFreeSpace},
	} {
		t.Run(c.policy+"/"+c.name, func(t *testing.T) {
			const draws, tolerance = 20_000, .04 // over eleven standard deviations
			policy, got := builtin(t, c.policy), shares{}
			for range draws {
				got[place(t, policy, c.file, c.among)] += 1.0 / draws
			}
			for name, want := range c.want {
				if len(got) != len(c.want) || math.Abs(got[name]-want) > tolerance {
					t.Fatalf("shares are %.2v, want %v", got, c.want)
				}
			}
		})
	}
}

func TestRoundRobinRotatesFilesAndDirectoriesSeparately(t *testing.T) {
	policy, got := builtin(t, "round-robin"), ""
	for range 3 {
		got += strings.ToUpper(place(t, policy, placement.File{Kind: xref.Directory}, three[:2]))
		got += place(t, policy, placement.File{Kind: xref.File}, three[:2])
	}
	if got != "AaBbAa" {
		t.Errorf("the turns were %s", got)
	}
	if first := place(t, builtin(t, "round-robin"), placement.File{}, three); first != "a" {
		t.Errorf("a new instance starts at %s", first)
	}
}

func TestRoundRobinLosesNoTurnUnderConcurrency(t *testing.T) {
	policy := builtin(t, "round-robin")
	var mu sync.Mutex
	var wg sync.WaitGroup
	turns := map[string]int{}
	for range 6 {
		wg.Go(func() {
			for range 500 {
				name := place(t, policy, placement.File{}, three)
				mu.Lock()
				turns[name]++
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	if got := fmt.Sprint(turns); got != "map[a:1000 b:1000 c:1000]" {
		t.Errorf("the turns were %s", got)
	}
}

func TestEveryBuiltin(t *testing.T) {
	_, unknown := placement.Builtin("random")
	for _, name := range names {
		policy := builtin(t, name)
		if choice, err := policy.Place(placement.File{}, nil); err == nil {
			t.Errorf("%s chose %+v out of nothing", name, choice)
		}
		if n := testing.AllocsPerRun(100, func() { place(t, policy, placement.File{Site: "oslo"}, three) }); n != 0 {
			t.Errorf("%s allocates %v times", name, n)
		}
		if unknown == nil || !strings.Contains(unknown.Error(), name) {
			t.Errorf("the error for an unknown name does not offer %s: %v", name, unknown)
		}
	}
}

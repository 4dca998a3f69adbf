package placement

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"nfsquared/xref"
)

// Builtin returns a new instance of a built-in policy:
//
//   - weighted-free picks at random, in proportion to free space.
//   - round-robin takes turns. Files and directories rotate separately.
//   - most-free picks the most free space.
//   - least-loaded picks the lowest load, and is weighted-free among equals.
//   - parent stays with the directory, and is weighted-free if that is no candidate.
//   - nearest is weighted-free among the partitions whose label "site" is the
//     file's Site, or among all if there are none.
//
// Spreading gives no reason to move a file, so the first four leave an existing
// one where it is, as long as that is a candidate.
func Builtin(name string) (Policy, error) {
	switch name {
	case "weighted-free":
		return spreading(weightedFree), nil
	case "round-robin":
		return spreading(new(rotation).next), nil
	case "most-free":
		return spreading(mostFree), nil
	case "least-loaded":
		return spreading(leastLoaded), nil
	case "parent":
		return chooser(parent), nil
	case "nearest":
		return chooser(nearest), nil
	}
	return nil, fmt.Errorf("no built-in policy is called %q: use weighted-free, round-robin, most-free, least-loaded, parent or nearest", name)
}

var errNoCandidates = errors.New("there is no partition to choose from")

// chooser is a policy that cannot fail once it has a candidate.
type chooser func(File, []Partition) Choice

func (c chooser) Place(f File, candidates []Partition) (Choice, error) {
	if len(candidates) == 0 {
		return Choice{}, errNoCandidates
	}
	return c(f, candidates), nil
}

// spreading asks choose only about files that cannot stay where they are.
func spreading(choose chooser) chooser {
	return func(f File, candidates []Partition) Choice {
		if find(candidates, f.Current) != nil {
			return Choice{Partition: f.Current, Why: "it is there already"}
		}
		return choose(f, candidates)
	}
}

func find(candidates []Partition, name string) *Partition {
	for i := 0; name != "" && i < len(candidates); i++ {
		if candidates[i].Name == name {
			return &candidates[i]
		}
	}
	return nil
}

// draw picks an eligible candidate in proportion to its free space, or returns "".
func draw(candidates []Partition, eligible func(*Partition) bool) string {
	var name string
	var total float64 // some servers report so much space that a uint64 would wrap
	for i := range candidates {
		if p := &candidates[i]; eligible(p) {
			weight := float64(max(p.Free, 1)) // full partitions share evenly
			if total += weight; name == "" || rand.Float64()*total < weight {
				name = p.Name
			}
		}
	}
	return name
}

func weightedFree(_ File, candidates []Partition) Choice {
	name := draw(candidates, func(*Partition) bool { return true })
	return Choice{Partition: name, Why: "drawn in proportion to free space"}
}

// rotation counts twice, or a directory made for each file would put all files on every other partition.
type rotation struct{ files, directories atomic.Uint64 }

func (r *rotation) next(f File, candidates []Partition) Choice {
	turns := &r.files
	if f.Kind == xref.Directory {
		turns = &r.directories
	}
	turn := (turns.Add(1) - 1) % uint64(len(candidates))
	return Choice{Partition: candidates[turn].Name, Why: "it is next in turn"}
}

func mostFree(_ File, candidates []Partition) Choice {
	best := candidates[0]
	for _, p := range candidates[1:] {
		if p.Free > best.Free {
			best = p
		}
	}
	return Choice{Partition: best.Name, Why: "it has the most free space"}
}

// leastLoaded draws among equals, or an idle pool would fill its first partition.
func leastLoaded(_ File, candidates []Partition) Choice {
	lowest := candidates[0].Load
	for _, p := range candidates[1:] {
		lowest = min(lowest, p.Load)
	}
	name := draw(candidates, func(p *Partition) bool { return !(p.Load > lowest) }) // not ==, which NaN never is
	return Choice{Partition: name, Why: "it has the lowest load"}
}

var spreadByFreeSpace = spreading(weightedFree)

func parent(f File, candidates []Partition) Choice {
	if find(candidates, f.Parent) != nil {
		return Choice{Partition: f.Parent, Why: "it is home of the directory"}
	}
	return Choice{Partition: spreadByFreeSpace(f, candidates).Partition, Why: "the directory's home takes no data now"}
}

func nearest(f File, candidates []Partition) Choice {
	near := func(p *Partition) bool { return f.Site != "" && p.Labels["site"] == f.Site }
	if current := find(candidates, f.Current); current != nil && near(current) {
		return Choice{Partition: f.Current, Why: "it is at the same site already"}
	}
	if name := draw(candidates, near); name != "" {
		return Choice{Partition: name, Why: "it is at the same site"}
	}
	return Choice{Partition: spreadByFreeSpace(f, candidates).Partition, Why: "no partition at the same site takes data now"}
}

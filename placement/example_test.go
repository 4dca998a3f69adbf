package placement_test

import (
	"fmt"
	"log"

	"nfsquared/placement"
)

// A policy of your own can settle the cases it cares about, and pass the rest to a built-in.
func ExampleFunc() {
	mostFree, err := placement.Builtin("most-free")
	if err != nil {
		log.Fatal(err)
	}
	policy := placement.Func(func(f placement.File, candidates []placement.Partition) (placement.Choice, error) {
		for _, p := range candidates {
			if f.UID == 0 && p.Labels["disk"] == "ssd" {
				return placement.Choice{Partition: p.Name, Why: "root's files go on flash"}, nil
			}
		}
		return mostFree.Place(f, candidates)
	})

	candidates := []placement.Partition{
		{Name: "p1", Free: 1 << 30, Labels: map[string]string{"disk": "ssd"}},
		{Name: "p2", Free: 1 << 40},
	}
	for _, uid := range []uint32{0, 1000} {
		choice, err := policy.Place(placement.File{UID: uid}, candidates)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: %s\n", choice.Partition, choice.Why)
	}
	// Output:
	// p1: root's files go on flash
	// p2: it has the most free space
}

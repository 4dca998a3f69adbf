package script

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.starlark.net/starlark"

	"nfsquared/placement"
)

var constants = map[string]int64{
	"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40,
	"MINUTE": 60, "HOUR": 60 * 60, "DAY": 24 * 60 * 60,
}

var policyNames = []string{"weighted-free", "round-robin", "most-free", "least-loaded", "parent", "nearest"}

// predeclared returns the names that a script starts with. Each script gets its
// own, since round_robin has state.
func predeclared() starlark.StringDict {
	names := starlark.StringDict{"layout": starlark.NewBuiltin("layout", makeLayout)}
	for _, name := range policyNames {
		policy, _ := placement.Builtin(name) // they all exist
		name = strings.ReplaceAll(name, "-", "_")
		names[name] = callable(name, policy)
	}
	return names
}

// callable makes a policy a function of (file, partitions). It returns None for
// no partitions, so that "most_free(file, fast) or ..." names the second choice.
func callable(name string, policy placement.Policy) *starlark.Builtin {
	return starlark.NewBuiltin(name, func(_ *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
		var f *file
		var among starlark.Iterable
		if err := starlark.UnpackArgs(name, args, kwargs, "file", &f, "partitions", &among); err != nil {
			return nil, err
		}
		candidates := make([]placement.Partition, 0, max(starlark.Len(among), 0))
		for v := range starlark.Elements(among) {
			p, ok := v.(*partition)
			if !ok {
				return nil, fmt.Errorf("%s: partitions holds a value of type %s; pass a part of the list that place was given", name, v.Type())
			}
			candidates = append(candidates, *p.Partition)
		}
		if len(candidates) == 0 {
			return starlark.None, nil
		}
		choice, err := policy.Place(f.File, candidates)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(candidates, func(p placement.Partition) bool { return p.Name == choice.Partition })
		return &partition{Partition: &candidates[i], why: choice.Why}, nil
	})
}

func makeLayout(_ *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var first starlark.Value
	var copies, width int
	var stripe int64
	if err := starlark.UnpackArgs("layout", args, kwargs, "partition", &first, "copies??", &copies, "stripe??", &stripe, "width??", &width); err != nil {
		return nil, err
	}
	if copies < 0 || stripe < 0 || width < 0 {
		return nil, errors.New("layout: copies, stripe and width cannot be negative; leave one out to inherit it")
	}
	chosen, ok := choiceOf(first)
	if !ok {
		return nil, fmt.Errorf("layout: got %s, want a partition or its name", first.Type())
	}
	return layout{Partition: chosen.Partition, Why: chosen.Why, Copies: copies, StripeUnit: uint64(stripe), StripeWidth: width}, nil
}

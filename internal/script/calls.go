package script

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"go.starlark.net/starlark"
)

// callee is a built-in function or method that stays within the run's budget.
type callee struct{ *starlark.Builtin }

func (c callee) CallInternal(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	return budgetOf(thread).call(c.Builtin, args, kwargs)
}

// metered returns what is to be called in place of a value.
func metered(v starlark.Value) starlark.Value {
	if builtin, ok := v.(*starlark.Builtin); ok {
		return callee{builtin}
	}
	return v
}

// call asks beforehand whether a built-in is affordable, and then charges for its result and for what it adds to its receiver.
func (b *budget) call(f *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	receiver := f.Receiver()
	before, touched := sizeOf(receiver), size(0)
	for _, arg := range args {
		touched += sizeOf(arg)
	}
	err := b.tick(before + touched) // all that is not dealt with below is linear in these
	if err != nil {
		return nil, err
	}
	switch receiver := receiver.(type) {
	case nil:
		kwargs, err = b.permitFunction(f.Name(), args, kwargs)
	case starlark.String:
		err = b.permitStringMethod(string(receiver), f.Name(), args, kwargs)
	case *starlark.List:
		err = b.permitListMethod(receiver, f.Name(), args)
	case *starlark.Dict, *starlark.Set:
		err = b.permitTableMethod(receiver, f.Name(), args, kwargs)
	}
	if err != nil {
		return nil, err
	}
	result, err := f.CallInternal(b.thread, args, kwargs)
	if err != nil {
		return nil, err
	}
	switch f.Name() {
	case "get", "pop", "setdefault", "min", "max": // these return what exists already
	default:
		err = b.pay(result)
	}
	return result, cmp.Or(err, b.charge(sizeOf(receiver)-before))
}

// argument returns an argument by its position or its name, or nil.
func argument(args starlark.Tuple, kwargs []starlark.Tuple, position int, name string) starlark.Value {
	if position < len(args) {
		return args[position]
	}
	for _, pair := range kwargs {
		if pair[0] == starlark.String(name) {
			return pair[1]
		}
	}
	return nil
}

func allOf(args starlark.Tuple, kwargs []starlark.Tuple) starlark.Tuple {
	all := slices.Clip(args)
	for _, pair := range kwargs {
		all = append(all, pair[1])
	}
	return all
}

const (
	pairSize     = 3 * elementSize // a tuple of two, beside its place in a list
	maxIntDigits = maxIntBits + 3  // in base 2, with a sign and a prefix
)

// permitFunction returns the keyword arguments to go on with.
func (b *budget) permitFunction(name string, args starlark.Tuple, kwargs []starlark.Tuple) (_ []starlark.Tuple, err error) {
	first := argument(args, nil, 0, "")
	switch name {
	case "str", "repr", "print", "fail":
		err = b.affordText(allOf(args, kwargs), size(len(args))*sizeOf(argument(nil, kwargs, 0, "sep")))
	case "int":
		if sizeOf(argument(args, kwargs, 0, "x")) > maxIntDigits {
			err = errHugeInt
		}
	case "list", "tuple", "reversed", "bytes":
		err = b.afford(elementSize * lengthOf(first))
	case "any", "all":
		err = b.work(elementSize * lengthOf(first))
	case "enumerate":
		err = b.charge(pairSize * lengthOf(first))
	case "zip":
		err = b.permitZip(args)
	case "set":
		err = b.permitInserts(nil, args)
	case "dict":
		err = b.permitPairs(nil, first, kwargs)
	case "min", "max", "sorted":
		return b.permitOrdering(name, args, kwargs)
	}
	return kwargs, err
}

func (b *budget) permitZip(columns starlark.Tuple) error {
	rows, counted := size(math.MaxInt64), size(0)
	for _, column := range columns {
		length := lengthOf(column)
		if starlark.Len(column) < 0 { // its length is known only by going through it
			counted += length
		}
		if err := b.work(elementSize * counted); err != nil {
			return err
		}
		rows = min(rows, length)
	}
	return b.charge(rows * size(len(columns)) * elementSize)
}

// permitOrdering weighs what will be compared. It gives the call a key function that does so, if it has one.
func (b *budget) permitOrdering(name string, args starlark.Tuple, kwargs []starlark.Tuple) ([]starlark.Tuple, error) {
	elements, keyAt := []starlark.Value(args), math.MaxInt
	if name == "sorted" || len(args) == 1 {
		var err error
		if elements, err = b.elementsOf(argument(args, kwargs, 0, "iterable")); err != nil {
			return nil, err
		}
	}
	rounds := size(1)
	if name == "sorted" {
		rounds, keyAt = size(max(math.Log2(float64(len(elements)+1))/2, 1)), 1
	}
	permit := func(keys starlark.Tuple) error {
		weight, err := b.weigh(keys)
		return cmp.Or(err, b.work(weight*rounds))
	}
	key, hasKey := argument(args, kwargs, keyAt, "key").(starlark.Callable)
	if !hasKey {
		return kwargs, permit(elements)
	}
	var keys starlark.Tuple
	weighed := starlark.NewBuiltin(key.Name(), func(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
		result, err := starlark.Call(thread, metered(key), args, nil)
		if err != nil || name != "sorted" { // min and max compare at once
			return result, cmp.Or(err, b.visit(result))
		}
		if keys = append(keys, result); len(keys) == len(elements) { // until now, the function could still change them
			err = permit(keys)
		}
		return result, err
	})
	if keyAt < len(args) {
		args[keyAt] = weighed // a built-in gets a copy of its arguments
	}
	kwargs = slices.Clone(kwargs)
	for i, pair := range kwargs {
		if pair[0] == starlark.String("key") {
			kwargs[i] = starlark.Tuple{pair[0], weighed}
		}
	}
	return kwargs, nil
}

func (b *budget) permitStringMethod(text, name string, args starlark.Tuple, kwargs []starlark.Tuple) error {
	first := argument(args, nil, 0, "")
	wanted, _ := first.(starlark.String)
	switch name {
	case "format":
		fields := strings.Count(text, "{")
		return cmp.Or(b.work(size(fields)*size(len(kwargs))*elementSize), b.affordFields(fields, allOf(args, kwargs)))
	case "join":
		parts, err := b.elementsOf(first)
		total := size(len(text)) * size(len(parts))
		for _, part := range parts {
			total += sizeOf(part)
		}
		return cmp.Or(err, b.afford(total))
	case "startswith", "endswith":
		return b.visit(first)
	case "strip", "lstrip", "rstrip": // each character may be looked for in the whole argument
		return b.work(size(len(text)) * size(len(wanted)) / elementSize)
	}
	if err := b.work(searchSize(size(len(text)), size(len(wanted)))); err != nil {
		return err
	}
	switch name {
	case "replace":
		times := strings.Count(text, string(wanted))
		if limit := argument(args, nil, 2, ""); limit != nil {
			if n, err := starlark.AsInt32(limit); err == nil && n >= 0 {
				times = min(times, n)
			}
		}
		return b.afford(size(times) * sizeOf(argument(args, nil, 1, "")))
	case "splitlines":
		return b.charge(elementSize * size(strings.Count(text, "\n")))
	case "split", "rsplit":
		pieces := 0
		if wanted != "" {
			pieces = strings.Count(text, string(wanted))
		} else {
			for range strings.FieldsSeq(text) {
				pieces++
			}
		}
		return b.afford(2 * elementSize * size(pieces))
	}
	return nil
}

func (b *budget) permitListMethod(list *starlark.List, name string, args starlark.Tuple) error {
	switch first := argument(args, nil, 0, ""); name {
	case "extend":
		return b.afford(elementSize * lengthOf(first))
	case "index", "remove":
		return b.search(list, first)
	}
	return nil
}

func (b *budget) permitTableMethod(table starlark.Value, name string, args starlark.Tuple, kwargs []starlark.Tuple) error {
	first := argument(args, nil, 0, "")
	_, isDict := table.(*starlark.Dict)
	switch name {
	case "keys", "values", "clear", "popitem":
		return nil
	case "items":
		return b.charge(pairSize * lengthOf(table))
	case "get", "pop", "setdefault", "add", "discard", "remove":
		return b.visit(first)
	case "update", "issuperset":
		if isDict {
			return b.permitPairs(table, first, kwargs)
		}
		return b.permitInserts(table, args)
	}
	return b.permitInserts(nil, append(starlark.Tuple{table}, args...)) // the operations on sets
}

// permitInserts permits putting the elements of some iterables into a table, or into a new one if that is nil.
func (b *budget) permitInserts(table starlark.Value, iterables starlark.Tuple) error {
	keys, err := b.elementsOf(iterables...)
	return cmp.Or(err, b.rehearse(table, keys))
}

// permitPairs is permitInserts for the arguments of dict and update.
func (b *budget) permitPairs(table, pairs starlark.Value, kwargs []starlark.Tuple) error {
	keys, err := b.elementsOf(pairs)
	if _, isDict := pairs.(*starlark.Dict); !isDict {
		for i, pair := range keys {
			if keys[i] = starlark.None; starlark.Len(pair) == 2 {
				if both, _ := b.elementsOf(pair); len(both) > 0 { // two elements are within any budget
					keys[i] = both[0]
				}
			}
		}
	}
	for _, pair := range kwargs {
		keys = append(keys, pair[0])
	}
	return cmp.Or(err, b.rehearse(table, keys))
}

package script

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// Hashing, comparing, printing and freezing go through all that a value holds, as
// often as it holds it: a tuple that was doubled 60 times takes 2 KiB, and has 2⁶⁰
// leaves. The interpreter cannot be stopped while it does that. So the same walk is
// made here first, where it can be.

const (
	maxDepth = 200
	// Keys can be chosen to collide. Up to this many, that does no harm.
	fewKeys = 32
	// lookupSize stands for the time of a lookup among keys that collide.
	lookupSize = 4 << 10
)

var errTooDeep = errors.New("cut off: a value holds itself, or is nested too deeply")

// scale adds up the bytes that one operation will go through.
type scale struct {
	*budget
	total size
}

func (s *scale) add(bytes size) error {
	if s.total += bytes; s.total > s.maxWork() {
		return errTooMuchWork
	}
	return s.tick(bytes)
}

// weigh returns the size of a value with all that it holds, which is about that of its text too.
func (b *budget) weigh(v starlark.Value) (size, error) {
	s := scale{budget: b}
	err := s.walk(v, 0)
	return s.total, err
}

// visit permits one operation that goes through a whole value.
func (b *budget) visit(v starlark.Value) error {
	_, err := b.weigh(v)
	return err
}

func (s *scale) walk(v starlark.Value, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	switch v := v.(type) {
	case starlark.Tuple:
		for _, element := range v {
			if err := s.walk(element, depth+1); err != nil {
				return err
			}
		}
	case *starlark.List:
		for i := range v.Len() {
			if err := s.walk(v.Index(i), depth+1); err != nil {
				return err
			}
		}
	case *starlark.Dict, *starlark.Set:
		if err := s.walkTable(v.(starlark.Iterable), depth+1); err != nil {
			return err
		}
	default:
		return s.add(elementSize + leafSize(v))
	}
	return s.add(elementSize)
}

// walkTable looks each key up, as a comparison does.
func (s *scale) walkTable(table starlark.Iterable, depth int) error {
	dict, _ := table.(*starlark.Dict)
	keys := table.Iterate()
	defer keys.Done()
	for key := starlark.Value(nil); keys.Next(&key); {
		err := s.walk(key, depth)
		if err == nil {
			err = s.lookUp(table, key)
		}
		if err == nil && dict != nil {
			value, _, _ := dict.Get(key) // it is one of its keys
			err = s.walk(value, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func leafSize(v starlark.Value) size {
	switch v := v.(type) {
	case starlark.String, starlark.Bytes, starlark.Int:
		return sizeOf(v)
	case starlark.Float:
		if math.Abs(float64(v)) < 1e16 {
			return 0
		}
		return 310 // the most digits that %f prints
	case starlark.NoneType, starlark.Bool, *partition, nil:
		return 0
	}
	return size(len(v.String()))
}

// lookUp spends the time that finding a key in a dict or set takes.
func (b *budget) lookUp(table, key starlark.Value) error {
	if starlark.Len(table) <= fewKeys {
		return nil
	}
	_, _ = starlark.Binary(syntax.IN, key, table) // the operation itself reports a bad key
	return b.tick(lookupSize)
}

// rehearse permits an operation that hashes keys, looks them up in a table, which may
// be nil, and puts them into it or into a new one. It does all that with a set of its own.
func (b *budget) rehearse(table starlark.Value, keys []starlark.Value) error {
	s, scratch := scale{budget: b}, (*starlark.Set)(nil)
	for _, key := range keys {
		err := s.walk(key, 0)
		if err == nil && table != nil {
			err = b.lookUp(table, key)
		}
		if err == nil && len(keys) > fewKeys {
			if scratch == nil {
				scratch = new(starlark.Set)
			}
			_ = scratch.Insert(key) // the operation itself reports a bad key
			if err = b.afford(sizeOf(scratch)); err == nil {
				err = b.tick(lookupSize)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// elementsOf lists what some iterables yield. It passes over other values.
func (b *budget) elementsOf(values ...starlark.Value) (all []starlark.Value, _ error) {
	for _, v := range values {
		if iterable, ok := v.(starlark.Iterable); ok {
			if err := b.work(elementSize * (size(len(all)) + lengthOf(v))); err != nil {
				return nil, err
			}
			all = slices.AppendSeq(all, starlark.Elements(iterable))
		}
	}
	return all, nil
}

// compare permits a comparison, which ends with the smaller of two values.
func (b *budget) compare(x, y starlark.Value) error {
	m, n := starlark.Len(x), starlark.Len(y)
	if m < 0 || n < 0 { // numbers are bounded, and the rest go by identity or name
		return nil
	}
	if n < m {
		x = y
	}
	return b.visit(x)
}

// search permits comparing a value with each element of a list or tuple.
func (b *budget) search(in starlark.Indexable, x starlark.Value) error {
	if text, isText := x.(starlark.String); starlark.Len(x) < 0 || isText && len(text) <= entrySize {
		return b.tick(elementSize * size(in.Len()))
	}
	for i := range in.Len() { // the search itself takes no longer than this
		element := in.Index(i)
		if err := cmp.Or(b.compare(x, element), b.tick(elementSize)); err != nil {
			return err
		}
	}
	return nil
}

// freezer walks values as Freeze does, which marks lists, dicts and sets, and nothing else.
type freezer struct {
	scale
	seen map[starlark.Value]bool
}

// freeze makes a script's globals immutable. It reports a failure at the global's name.
func (b *budget) freeze(globals starlark.StringDict) (culprit string, _ error) {
	f := freezer{scale{budget: b}, map[starlark.Value]bool{}}
	for _, name := range slices.Sorted(maps.Keys(globals)) {
		if err := f.walk(globals[name], 0); err != nil {
			return name, err
		}
		globals[name].Freeze()
	}
	return "", nil
}

func (f *freezer) walk(v starlark.Value, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	var held []starlark.Value
	switch v := v.(type) {
	case starlark.Tuple:
		held = v
	case *starlark.List, *starlark.Dict, *starlark.Set:
		if f.seen[v] {
			break
		}
		f.seen[v] = true
		if dict, ok := v.(*starlark.Dict); ok {
			for key, value := range dict.Entries() {
				held = append(held, key, value)
			}
		} else {
			held = slices.Collect(starlark.Elements(v.(starlark.Iterable)))
		}
	case *starlark.Builtin:
		held = append(held, v.Receiver())
	case *starlark.Function:
		for i := range v.NumParams() {
			held = append(held, v.ParamDefault(i))
		}
		for i := range v.NumFreeVars() {
			_, value := v.FreeVar(i)
			held = append(held, value)
		}
	}
	for _, inner := range held {
		if err := f.walk(inner, depth+1); err != nil {
			return err
		}
	}
	return f.add(elementSize)
}

package script

import (
	"cmp"
	"strings"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// binary is x op y, for any operator but "and" and "or".
func (b *budget) binary(op syntax.Token, x, y starlark.Value) (starlark.Value, error) {
	if err := b.permit(op, x, y); err != nil {
		return nil, err
	}
	if isComparison(op) {
		holds, err := starlark.Compare(op, x, y)
		return starlark.Bool(holds), err
	}
	result, err := starlark.Binary(op, x, y)
	if err != nil {
		return nil, err
	}
	return result, b.pay(result)
}

func isComparison(op syntax.Token) bool {
	switch op {
	case syntax.EQL, syntax.NEQ, syntax.LT, syntax.LE, syntax.GT, syntax.GE:
		return true
	}
	return false
}

// permit refuses an operation whose time or result could dwarf its operands.
func (b *budget) permit(op syntax.Token, x, y starlark.Value) error {
	switch {
	case isComparison(op):
		return b.compare(x, y)
	case op == syntax.IN || op == syntax.NOT_IN:
		return b.permitIn(x, y)
	case op == syntax.STAR:
		return b.afford(repeatedSize(x, y) + repeatedSize(y, x))
	case op == syntax.PERCENT:
		return b.permitInterpolation(x, y)
	case isTable(x) && isTable(y):
		keys, err := b.elementsOf(x, y)
		return cmp.Or(err, b.rehearse(nil, keys))
	}
	return nil
}

func isTable(v starlark.Value) bool {
	switch v.(type) {
	case *starlark.Dict, *starlark.Set:
		return true
	}
	return false
}

func (b *budget) permitIn(x, in starlark.Value) error {
	switch in := in.(type) {
	case starlark.String, starlark.Bytes:
		return b.work(searchSize(sizeOf(in), sizeOf(x)))
	case *starlark.List, starlark.Tuple:
		return b.search(in.(starlark.Indexable), x)
	}
	return b.visit(x)
}

// searchSize is the work of looking for one string in another, which is quadratic where their hashes collide.
func searchSize(text, wanted size) size { return text + text*min(text, wanted)/4096 }

// repeatedSize returns the size of sequence * count, or 0 if they are no such things.
func repeatedSize(sequence, count starlark.Value) size {
	n, isCount := count.(starlark.Int)
	if !isCount || starlark.Len(sequence) <= 0 || n.Sign() <= 0 {
		return 0
	}
	return sizeOf(sequence) * size(n.Float())
}

func (b *budget) permitInterpolation(x, y starlark.Value) error {
	format, ok := x.(starlark.String)
	if !ok {
		return nil
	}
	if dict, ok := y.(*starlark.Dict); ok && strings.Contains(string(format), "%(") { // each value can be named again and again
		var values []starlark.Value
		for _, value := range dict.Entries() {
			values = append(values, value)
		}
		if err := b.affordFields(strings.Count(string(format), "%"), values); err != nil {
			return err
		}
	}
	return b.affordText(y, 0)
}

// affordText fails unless the run could pay for the text of a value, and some bytes more.
func (b *budget) affordText(v starlark.Value, more size) error {
	text, err := b.weigh(v)
	return cmp.Or(err, b.afford(text/4+more)) // small values weigh more than their text
}

// affordFields fails unless the run could pay for some fields that each have the text of the largest value.
func (b *budget) affordFields(fields int, values []starlark.Value) error {
	s, largest := scale{budget: b}, size(0)
	for _, v := range values {
		before := s.total
		if err := s.walk(v, 0); err != nil {
			return err
		}
		largest = max(largest, s.total-before)
	}
	return b.afford(size(fields) * largest / 4)
}

// update is x op= y, which changes a list or a dict in place.
func (b *budget) update(op syntax.Token, x, y starlark.Value) (starlark.Value, error) {
	_, isList := x.(*starlark.List)
	_, isDict := x.(*starlark.Dict)
	_, withIterable := y.(starlark.Iterable)
	_, withDict := y.(*starlark.Dict)
	var name string
	switch {
	case op == syntax.PLUS && isList && withIterable:
		name = "extend"
	case op == syntax.PIPE && isDict && withDict:
		name = "update"
	default:
		return b.binary(op, x, y)
	}
	method, err := x.(starlark.HasAttrs).Attr(name)
	if err == nil {
		_, err = b.call(method.(*starlark.Builtin), starlark.Tuple{y}, nil)
	}
	return x, err
}

// unary is op x, for the operators on numbers.
func (b *budget) unary(op syntax.Token, x starlark.Value) (starlark.Value, error) {
	result, err := starlark.Unary(op, x)
	if err != nil {
		return nil, err
	}
	return result, b.pay(result)
}

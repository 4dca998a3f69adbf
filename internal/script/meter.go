package script

import (
	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// Starlark counts steps but not memory: [0] * GiB is one step, and thirty rounds
// of s += s make a gigabyte. So the script is rewritten to pay for what it builds:
//
//	x * y   becomes   $operand(x) * y
//	f(x)    becomes   $callee(f)(x)
//
// This stops mistakes. It is no sandbox: a built-in pays only once it has run,
// and whoever may set a policy is trusted with the gateway's memory.
//
// A script cannot spell these names.
const (
	operandHook = "$operand"
	addendHook  = "$addend"
	calleeHook  = "$callee"
)

func meter(tree *syntax.File) {
	syntax.Walk(tree, func(node syntax.Node) bool {
		switch n := node.(type) {
		case *syntax.BinaryExpr:
			switch n.Op {
			case syntax.PLUS, syntax.STAR, syntax.PERCENT, syntax.PIPE:
				n.X = through(operandHook, n.X, n.OpPos)
			}
		case *syntax.AssignStmt:
			switch n.Op {
			case syntax.PLUS_EQ:
				n.RHS = through(addendHook, n.RHS, n.OpPos)
			case syntax.STAR_EQ:
				n.RHS = through(operandHook, n.RHS, n.OpPos)
			}
		case *syntax.CallExpr:
			if name, ok := n.Fn.(*syntax.Ident); !ok || !hooks.Has(name.Name) {
				n.Fn = through(calleeHook, n.Fn, n.Lparen)
			}
		}
		return true
	})
}

func through(hook string, x syntax.Expr, at syntax.Position) syntax.Expr {
	return &syntax.CallExpr{Fn: &syntax.Ident{NamePos: at, Name: hook}, Lparen: at, Args: []syntax.Expr{x}, Rparen: at}
}

var hooks = starlark.StringDict{
	operandHook: newHook(func(thread *starlark.Thread, v starlark.Value) (starlark.Value, error) {
		return operand{v, thread}, nil
	}),
	addendHook: newHook(func(thread *starlark.Thread, v starlark.Value) (starlark.Value, error) {
		if _, ok := v.(starlark.Iterable); ok { // += extends a list in place only if it sees the real thing
			return v, charge(thread, sizeOf(v))
		}
		return operand{v, thread}, nil
	}),
	calleeHook: newHook(func(_ *starlark.Thread, v starlark.Value) (starlark.Value, error) {
		if b, ok := v.(*starlark.Builtin); ok && b.Name() != "get" { // get returns what exists already
			return callee{b}, nil
		}
		return v, nil
	}),
}

func newHook(wrap func(*starlark.Thread, starlark.Value) (starlark.Value, error)) *starlark.Builtin {
	return starlark.NewBuiltin("meter", func(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
		return wrap(thread, args[0])
	})
}

// operand is of no type that the interpreter knows, so the operator is left to it.
type operand struct {
	starlark.Value
	thread *starlark.Thread
}

func (o operand) Binary(op syntax.Token, other starlark.Value, side starlark.Side) (starlark.Value, error) {
	x, y := o.Value, other
	if side == starlark.Right {
		x, y = y, x
	}
	var paid float64
	if op == syntax.STAR { // the one result that can dwarf its operands, so it is paid in advance
		paid = repeatedSize(x, y) + repeatedSize(y, x)
	}
	if err := charge(o.thread, paid); err != nil {
		return nil, err
	}
	result, err := starlark.Binary(op, x, y)
	if err != nil {
		return nil, err
	}
	return result, charge(o.thread, sizeOf(result)-paid)
}

// repeatedSize returns the size of sequence * count, or 0 if they are no such things.
func repeatedSize(sequence, count starlark.Value) float64 {
	n, isCount := count.(starlark.Int)
	if !isCount || starlark.Len(sequence) <= 0 {
		return 0
	}
	return sizeOf(sequence) * float64(n.Float())
}

// callee is a built-in that pays for its result, and for what it adds to its receiver.
type callee struct{ *starlark.Builtin }

func (c callee) CallInternal(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	before := sizeOf(c.Receiver())
	result, err := c.Builtin.CallInternal(thread, args, kwargs)
	if err != nil {
		return nil, err
	}
	return result, charge(thread, sizeOf(result)+sizeOf(c.Receiver())-before)
}

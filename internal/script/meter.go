package script

import (
	"cmp"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"
)

// Starlark counts steps, but one step can take any memory and any time: [0] * GiB is
// one. So the script is rewritten to call a hook wherever that is possible:
//
//	x * y      becomes   $*(x, y)
//	x += y     becomes   x = $+=(x, y)
//	f(x, *y)   becomes   $callee(f)(x, *$spread(y))
//	d[k]       becomes   d[$key(k)]
//	x[1:]      becomes   $made(x[1:])
//
// A hook refuses what the run cannot afford before it is begun, and charges for what was built.
//
// A script cannot spell these names.
const (
	calleeHook = "$callee"
	spreadHook = "$spread"
	keyHook    = "$key"
	madeHook   = "$made"
	strideHook = "$stride"
)

// operators maps each augmented assignment to its operator.
var operators = map[syntax.Token]syntax.Token{
	syntax.PLUS_EQ: syntax.PLUS, syntax.MINUS_EQ: syntax.MINUS, syntax.STAR_EQ: syntax.STAR, syntax.SLASH_EQ: syntax.SLASH,
	syntax.SLASHSLASH_EQ: syntax.SLASHSLASH, syntax.PERCENT_EQ: syntax.PERCENT, syntax.AMP_EQ: syntax.AMP,
	syntax.PIPE_EQ: syntax.PIPE, syntax.CIRCUMFLEX_EQ: syntax.CIRCUMFLEX, syntax.LTLT_EQ: syntax.LTLT, syntax.GTGT_EQ: syntax.GTGT,
}

func binaryHook(op syntax.Token) string { return "$" + op.String() }
func unaryHook(op syntax.Token) string  { return "$unary" + op.String() }

var hooks = func() starlark.StringDict {
	all := starlark.StringDict{}
	// The steps that it takes to call a hook are not the script's.
	add := func(name string, ownSteps uint64, do func(*budget, starlark.Tuple) (starlark.Value, error)) {
		all[name] = starlark.NewBuiltin("meter", func(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, _ []starlark.Tuple) (starlark.Value, error) {
			thread.Steps -= ownSteps
			return do(budgetOf(thread), args)
		})
	}
	for name, check := range map[string]func(*budget, starlark.Value) error{
		keyHook: (*budget).visit, spreadHook: (*budget).spread, madeHook: (*budget).made, strideHook: (*budget).pay,
	} {
		add(name, 2, func(b *budget, args starlark.Tuple) (starlark.Value, error) { return args[0], check(b, args[0]) })
	}
	add(calleeHook, 2, func(b *budget, args starlark.Tuple) (starlark.Value, error) {
		if f, ok := args[0].(*starlark.Function); ok && f.HasKwargs() {
			return f, b.charge(tableSize)
		}
		return metered(args[0]), nil
	})
	binaries := []syntax.Token{syntax.EQL, syntax.NEQ, syntax.LT, syntax.LE, syntax.GT, syntax.GE, syntax.IN, syntax.NOT_IN}
	for assignment, op := range operators {
		binaries = append(binaries, op)
		add(binaryHook(assignment), 1, func(b *budget, args starlark.Tuple) (starlark.Value, error) { return b.update(op, args[0], args[1]) })
	}
	for _, op := range binaries {
		add(binaryHook(op), 1, func(b *budget, args starlark.Tuple) (starlark.Value, error) { return b.binary(op, args[0], args[1]) })
	}
	for _, op := range []syntax.Token{syntax.MINUS, syntax.TILDE} {
		add(unaryHook(op), 1, func(b *budget, args starlark.Tuple) (starlark.Value, error) { return b.unary(op, args[0]) })
	}
	return all
}()

// spread pays for the arguments that *x or **x stands for.
func (b *budget) spread(x starlark.Value) error {
	if _, isDict := x.(*starlark.Dict); isDict {
		return cmp.Or(b.pay(x), b.permitInserts(nil, starlark.Tuple{x}))
	}
	return b.charge(elementSize * lengthOf(x))
}

// made pays for a slice, or for a dict apart from its entries, which have taken steps.
func (b *budget) made(v starlark.Value) error {
	switch v.(type) {
	case starlark.String, starlark.Bytes: // it shares the bytes of the whole
		return nil
	case *starlark.Dict:
		return b.charge(tableSize)
	}
	return b.pay(v)
}

// meter rewrites a script.
func meter(tree *syntax.File) { tree.Stmts = meterBlock(tree.Stmts) }

func meterBlock(block []syntax.Stmt) (rewritten []syntax.Stmt) {
	for _, statement := range block {
		switch s := statement.(type) {
		case *syntax.AssignStmt:
			meterAll(&s.LHS, &s.RHS)
			rewritten = append(rewritten, expand(s)...)
		case *syntax.ExprStmt:
			meterAll(&s.X)
		case *syntax.ReturnStmt:
			meterAll(&s.Result)
		case *syntax.DefStmt:
			meterArguments(s.Params, false)
			s.Body = meterBlock(s.Body)
		case *syntax.IfStmt:
			meterAll(&s.Cond)
			s.True, s.False = meterBlock(s.True), meterBlock(s.False)
		case *syntax.ForStmt:
			meterAll(&s.Vars, &s.X)
			s.Body = meterBlock(s.Body)
		case *syntax.WhileStmt:
			meterAll(&s.Cond)
			s.Body = meterBlock(s.Body)
		}
		rewritten = append(rewritten, statement)
	}
	return rewritten
}

// expand makes an augmented assignment a plain one. It returns the statements that must come before it.
func expand(s *syntax.AssignStmt) (before []syntax.Stmt) {
	if s.Op == syntax.EQ {
		return nil
	}
	variable := func(name string) syntax.Expr { return &syntax.Ident{NamePos: s.OpPos, Name: name} }
	evaluateOnce := func(name string, x *syntax.Expr) syntax.Expr {
		before = append(before, &syntax.AssignStmt{OpPos: s.OpPos, Op: syntax.EQ, LHS: variable(name), RHS: *x})
		*x = variable(name)
		return variable(name)
	}
	target := s.LHS
	for paren, ok := target.(*syntax.ParenExpr); ok; paren, ok = target.(*syntax.ParenExpr) {
		target = paren.X
	}
	var old syntax.Expr
	switch t := target.(type) {
	case *syntax.Ident:
		old = new(*t)
	case *syntax.IndexExpr:
		old = &syntax.IndexExpr{X: evaluateOnce("$table", &t.X), Lbrack: t.Lbrack, Y: evaluateOnce("$index", &t.Y), Rbrack: t.Rbrack}
	case *syntax.DotExpr:
		old = &syntax.DotExpr{X: evaluateOnce("$table", &t.X), Dot: t.Dot, NamePos: t.NamePos, Name: t.Name}
	default: // the resolver refuses it
		return nil
	}
	s.Op, s.RHS = syntax.EQ, through(binaryHook(s.Op), s.OpPos, old, s.RHS)
	return before
}

func meterAll(xs ...*syntax.Expr) {
	for _, x := range xs {
		if *x != nil {
			*x = meterExpr(*x)
		}
	}
}

func meterList(xs []syntax.Expr) {
	for i := range xs {
		meterAll(&xs[i])
	}
}

// meterArguments rewrites the arguments of a call, or the parameters of a function.
func meterArguments(list []syntax.Expr, ofCall bool) {
	for i, argument := range list {
		if named, ok := argument.(*syntax.BinaryExpr); ok && named.Op == syntax.EQ {
			meterAll(&named.Y)
		} else if star, ok := argument.(*syntax.UnaryExpr); ok && (star.Op == syntax.STAR || star.Op == syntax.STARSTAR) {
			if ofCall {
				star.X = through(spreadHook, star.OpPos, meterExpr(star.X))
			}
		} else {
			meterAll(&list[i])
		}
	}
}

func meterExpr(expr syntax.Expr) syntax.Expr {
	switch x := expr.(type) {
	case *syntax.BinaryExpr:
		meterAll(&x.X, &x.Y)
		if cheap := isComparison(x.Op) && (isLiteral(x.X) || isLiteral(x.Y)); !cheap && hooks.Has(binaryHook(x.Op)) {
			return through(binaryHook(x.Op), x.OpPos, x.X, x.Y)
		}
	case *syntax.UnaryExpr:
		if meterAll(&x.X); hooks.Has(unaryHook(x.Op)) && !isSmallInt(x.X) {
			return through(unaryHook(x.Op), x.OpPos, x.X)
		}
	case *syntax.CallExpr:
		x.Fn = through(calleeHook, x.Lparen, meterExpr(x.Fn))
		meterArguments(x.Args, true)
	case *syntax.IndexExpr:
		x.X, x.Y = meterExpr(x.X), meterKey(x.Y, x.Lbrack)
	case *syntax.SliceExpr:
		if meterAll(&x.X, &x.Lo, &x.Hi, &x.Step); x.Step != nil {
			return through(strideHook, x.Lbrack, x)
		}
		return through(madeHook, x.Lbrack, x)
	case *syntax.DictEntry:
		x.Key, x.Value = meterKey(x.Key, x.Colon), meterExpr(x.Value)
	case *syntax.DictExpr:
		meterList(x.List)
		return through(madeHook, x.Lbrace, x)
	case *syntax.Comprehension:
		for _, clause := range x.Clauses {
			switch c := clause.(type) {
			case *syntax.ForClause:
				meterAll(&c.Vars, &c.X)
			case *syntax.IfClause:
				meterAll(&c.Cond)
			}
		}
		if meterAll(&x.Body); x.Curly {
			return through(madeHook, x.Lbrack, x)
		}
	case *syntax.LambdaExpr:
		meterArguments(x.Params, false)
		meterAll(&x.Body)
	case *syntax.CondExpr:
		meterAll(&x.Cond, &x.True, &x.False)
	case *syntax.DotExpr:
		meterAll(&x.X)
	case *syntax.ParenExpr:
		meterAll(&x.X)
	case *syntax.ListExpr:
		meterList(x.List)
	case *syntax.TupleExpr:
		meterList(x.List)
	}
	return expr
}

func meterKey(key syntax.Expr, at syntax.Position) syntax.Expr {
	if isLiteral(key) {
		return key
	}
	return through(keyHook, at, meterExpr(key))
}

func isLiteral(x syntax.Expr) bool {
	_, is := x.(*syntax.Literal)
	return is
}

func isSmallInt(x syntax.Expr) (is bool) {
	if literal, ok := x.(*syntax.Literal); ok {
		_, is = literal.Value.(int64)
	}
	return is
}

func through(hook string, at syntax.Position, args ...syntax.Expr) syntax.Expr {
	return &syntax.CallExpr{Fn: &syntax.Ident{NamePos: at, Name: hook}, Lparen: at, Args: args, Rparen: at}
}

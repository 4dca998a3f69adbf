// Package spec evaluates the Starlark files that describe views.
//
// A spec reaches only the sources and variables that its Options give it. Its
// operations build a view.Tree and ask no source; only its inspections do.
package spec

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"nfsquared/internal/safetext"
	"nfsquared/internal/script"
	"nfsquared/internal/view"
)

// Limits of one run: the top level, or one call of a conflict function.
const (
	maxSteps = 4_000_000
	maxTime  = 10 * time.Second
	// maxWeight stops a spec that doubles a tree again and again.
	maxWeight = 500_000
	// maxNesting stops a conflict function that looks into its own merge.
	maxNesting = 8
)

// Options are what a spec can reach.
type Options struct {
	// Sources has the functions of one string that return a tree, by name: pool, nfs, local.
	Sources map[string]func(argument string) (*view.Tree, error)
	// Joined, if set, gives the result of joined().
	Joined func() []view.Member
	// Getenv, if set, is os.LookupEnv or the like.
	Getenv func(name string) (string, bool)
}

// Result is an evaluated spec. It is safe for concurrent use.
type Result struct {
	Root *view.Tree
	// RootAt is the file and line at which it was set.
	RootAt string
	// Inspected is set if the spec looked at its sources. It must then be evaluated again to follow them.
	Inspected bool
	// Calls has, for each tree that a function of Options.Sources returned, the file and line of the call.
	Calls map[*view.Tree]string
}

// evaluation is one spec's state. Its conflict functions go on using it.
type evaluation struct {
	file   string
	opts   Options
	result Result

	// turn is held while Starlark runs, and let go while sources are asked, which may call for conflict functions.
	turn    sync.Mutex
	running *run
	done    bool // the top level has ended
}

// run is one thread of an evaluation.
type run struct {
	ctx    context.Context
	thread *starlark.Thread
	cause  error // the failure of a source that ended it
}

// failure is a located error that keeps a source's failure for errors.Is.
type failure struct {
	error
	cause error
}

func (f failure) Unwrap() error { return f.cause }

// IsFault reports whether an error is a spec's own, and no source's.
func IsFault(err error) bool {
	f, ok := errors.AsType[failure](err)
	return ok && (f.cause == nil || errors.Is(f.cause, errTooSlow) || IsFault(f.cause))
}

// Evaluate runs a spec. An error starts with the file's name and, where there is one, the line.
// If a source's failure caused it, it matches that.
func Evaluate(ctx context.Context, filename string, source []byte, opts Options) (*Result, error) {
	e := &evaluation{file: safetext.Line(filename), opts: opts, result: Result{Calls: map[*view.Tree]string{}}}
	file, err := script.Parse(e.file, source)
	if err != nil {
		return nil, script.Locate(e.file, err)
	}
	assigned := prepare(file)
	var result Result
	err = e.run(ctx, func(thread *starlark.Thread) error {
		globals, err := script.Run(thread, file, e.builtins())
		if err != nil {
			return err
		}
		switch root := globals["root"].(type) {
		case *tree:
			e.result.Root, e.result.RootAt, e.done = root.Tree, assigned.String(), true
			result = e.result
			return nil
		case nil:
			return syntax.Error{Pos: assigned, Msg: "root is never set; end the spec with a line such as: root = merge([a, b], overlay)"}
		default:
			return syntax.Error{Pos: assigned, Msg: fmt.Sprintf("root is of type %s, and must be a tree", root.Type())}
		}
	})
	if err != nil {
		return nil, err
	}
	return &result, nil
}

type nestingKey struct{}

func (e *evaluation) run(ctx context.Context, do func(*starlark.Thread) error) error {
	nesting, _ := ctx.Value(nestingKey{}).(int)
	if nesting > maxNesting {
		return failure{error: fmt.Errorf("%s: cut off: a conflict function looks into its own merge", e.file)}
	}
	ctx, cancel := context.WithTimeoutCause(context.WithValue(ctx, nestingKey{}, nesting+1), maxTime, errTooSlow)
	defer cancel()
	r := &run{ctx: ctx, thread: script.NewThread(maxSteps, maxTime)}
	e.turn.Lock()
	defer e.turn.Unlock()
	e.running = r
	err := do(r.thread)
	if err == nil {
		err = r.cause // a test for truth cannot fail, and may have been the last step
	}
	if err != nil {
		return failure{script.Locate(e.file, err), r.cause}
	}
	return nil
}

var errTooSlow = fmt.Errorf("cut off after %v; look for a loop that does not end, or inspect fewer files", maxTime)

// ask runs what waits for sources. The caller has the turn.
func (e *evaluation) ask(do func(context.Context) error) error {
	r := e.running
	e.result.Inspected = true
	e.turn.Unlock()
	err := do(r.ctx)
	e.turn.Lock()
	if cause := context.Cause(r.ctx); errors.Is(cause, errTooSlow) || err == nil {
		err = cause
	}
	if e.running = r; err != nil {
		r.cause = err
	}
	return err
}

// presentHook has a name that a spec cannot spell.
const presentHook = "$present"

// prepare makes x == None ask whether the tree x is absent, which is not known when it is
// built. It returns where root is last assigned, or else the end of the file.
func prepare(file *syntax.File) (assigned syntax.Position) {
	if _, assigned = file.Span(); !assigned.IsValid() {
		assigned = syntax.MakePosition(&file.Path, 1, 1)
	}
	is := func(x syntax.Expr, name string) bool { id, ok := x.(*syntax.Ident); return ok && id.Name == name }
	syntax.Walk(file, func(node syntax.Node) bool {
		switch n := node.(type) {
		case *syntax.AssignStmt:
			if is(n.LHS, "root") {
				assigned = n.OpPos
			}
		case *syntax.BinaryExpr:
			if (n.Op == syntax.EQL || n.Op == syntax.NEQ) && (is(n.X, "None") || is(n.Y, "None")) {
				for _, x := range []*syntax.Expr{&n.X, &n.Y} {
					*x = &syntax.CallExpr{Fn: &syntax.Ident{NamePos: n.OpPos, Name: presentHook}, Lparen: n.OpPos, Args: []syntax.Expr{*x}, Rparen: n.OpPos}
				}
			}
		}
		return true
	})
	return assigned
}

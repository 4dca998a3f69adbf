// Package script runs placement policies that are written in Starlark, and lends its
// loading and limits to the specs of views.
//
// A script defines place(file, partitions). It can reach nothing but its
// arguments, and its globals are frozen once it has loaded, so calls share them
// without a lock. Every run is limited; see limits.go, and meter.go for how.
package script

import (
	"fmt"
	"maps"
	"slices"

	"go.starlark.net/resolve"
	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"nfsquared/internal/safetext"
	"nfsquared/placement"
)

// Policy is a compiled script. It is safe for concurrent use.
type Policy struct {
	name  string // of the file, fit to print
	why   string
	place *starlark.Function
}

// Compile runs a script's top level and finds its place function. An error
// starts with the file's name and, where there is one, the line.
func Compile(filename string, source []byte) (*Policy, error) {
	p := &Policy{name: safetext.Line(filename)}
	p.why = "chosen by " + p.name
	globals, err := p.load(source)
	if err != nil {
		return nil, p.locate(err)
	}
	var ok bool
	if p.place, ok = globals["place"].(*starlark.Function); !ok {
		return nil, fmt.Errorf("%s: there is no function place; define it with: def place(file, partitions)", p.name)
	}
	if !TakesTwoArguments(p.place) {
		return nil, errorAt(p.place.Position(), "place must take two arguments: def place(file, partitions)")
	}
	return p, nil
}

func (p *Policy) load(source []byte) (starlark.StringDict, error) {
	tree, err := Parse(p.name, source)
	if err != nil {
		return nil, err
	}
	return Run(newThread(), tree, predeclared())
}

// Parse reads a script in any of the encodings that editors save.
func Parse(name string, source []byte) (*syntax.File, error) {
	if len(source) > maxSource {
		return nil, fmt.Errorf("it has %d bytes, and a script may have %d", len(source), maxSource)
	}
	text, err := safetext.Decode(source)
	if err != nil {
		return nil, err
	}
	return parse(name, text)
}

// Run runs the top level of a script, which it uses up, and returns its globals frozen. It adds the constants to names.
func Run(thread *starlark.Thread, tree *syntax.File, names starlark.StringDict) (_ starlark.StringDict, err error) {
	defer survive(&err)
	maps.Copy(names, hooks)
	for name, value := range constants {
		names[name] = starlark.MakeInt64(value)
	}
	meter(tree)
	// Only the first undefined name is reported. For each, the resolver would compare the spelling of all others.
	undefined := false
	program, err := starlark.FileProgram(tree, func(name string) bool {
		if names.Has(name) || starlark.Universe.Has(name) {
			return names.Has(name)
		}
		defer func() { undefined = true }()
		return undefined
	})
	if err != nil {
		return nil, err
	}
	if program.NumLoads() > 0 {
		_, at := program.Load(0)
		return nil, syntax.Error{Pos: at, Msg: "load is not available; put everything in this file"}
	}
	globals, err := program.Init(thread, names)
	if err != nil {
		return nil, err
	}
	if name, err := budgetOf(thread).freeze(globals); err != nil {
		return nil, syntax.Error{Pos: bindingOf(tree, name), Msg: err.Error()}
	}
	return globals, nil
}

// bindingOf returns where a global of a compiled script is first set.
func bindingOf(tree *syntax.File, name string) syntax.Position {
	globals := tree.Module.(*resolve.Module).Globals
	return globals[slices.IndexFunc(globals, func(b *resolve.Binding) bool { return b.First.Name == name })].First.NamePos
}

// Call calls a script's function, or a built-in one that a script has named, within the limits of a thread from NewThread.
func Call(thread *starlark.Thread, fn starlark.Callable, args ...starlark.Value) (_ starlark.Value, err error) {
	defer survive(&err)
	return starlark.Call(thread, metered(fn), args, nil)
}

// survive turns a panic of the interpreter into an error. Scripts are stored, so one would end every start.
func survive(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the interpreter failed on it: %v", cause)
	}
}

// TakesTwoArguments reports whether fn can be called with two.
func TakesTwoArguments(fn *starlark.Function) bool {
	named := fn.NumParams()
	for _, collects := range []bool{fn.HasVarargs(), fn.HasKwargs()} {
		if collects {
			named--
		}
	}
	positional := named - fn.NumKwonlyParams()
	for i := min(2, positional); i < named; i++ {
		if fn.ParamDefault(i) == nil {
			return false
		}
	}
	return positional >= 2 || fn.HasVarargs()
}

// Place calls the script. The Choice is empty if it returns None.
func (p *Policy) Place(f placement.File, candidates []placement.Partition) (placement.Choice, error) {
	result, err := Call(newThread(), p.place, &file{f}, offer(candidates))
	if err != nil {
		return placement.Choice{}, p.locate(err)
	}
	if result == starlark.None {
		return placement.Choice{}, nil
	}
	choice, ok := choiceOf(result)
	if !ok {
		return choice, errorAt(p.place.Position(), "place returned a value of type "+result.Type()+"; return a partition, its name, a layout or None")
	}
	for _, candidate := range candidates {
		if candidate.Name == choice.Partition {
			if choice.Why == "" {
				choice.Why = p.why
			} else {
				choice.Why = p.why + ": " + choice.Why
			}
			return choice, nil
		}
	}
	return placement.Choice{}, errorAt(p.place.Position(),
		fmt.Sprintf("place chose %.64q, which is not among partitions: it is unknown, down, full or takes no new data", choice.Partition))
}

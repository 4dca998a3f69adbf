package spec

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"go.starlark.net/starlark"

	"nfsquared/internal/script"
	"nfsquared/internal/view"
)

// tree is a spec's value for a view.Tree. It is false, and equal to None, if it is absent.
type tree struct {
	*view.Tree
	of  *evaluation
	top *view.Place // nil until it is found; guarded by the evaluation's turn
	// label is set for a version that a conflict function is given.
	label string
}

func (t *tree) String() string        { return "tree(" + strconv.Quote(t.Name()) + ")" }
func (t *tree) Type() string          { return "tree" }
func (t *tree) Freeze()               {}
func (t *tree) Hash() (uint32, error) { return 0, errors.New("a tree cannot be a key; use its name") }

func (t *tree) Truth() starlark.Bool {
	top, err := t.find()
	if err != nil {
		t.of.running.thread.Cancel(err.Error())
	}
	return top != nil
}

// find returns nil if the tree is absent.
func (t *tree) find() (top *view.Place, err error) {
	if t.top != nil {
		return t.top, nil
	}
	err = t.of.ask(func(ctx context.Context) error {
		if top = view.Top(ctx, t.Tree); top != nil {
			return top.Err
		}
		return nil
	})
	if err == nil && !t.of.done { // later it would be kept for good
		t.top = top
	}
	return top, err
}

func (e *evaluation) value(t *view.Tree) (starlark.Value, error) {
	if t.Weight() > maxWeight {
		return nil, fmt.Errorf("cut off: the tree is made of over %d parts; look for a loop that keeps adding to it", maxWeight)
	}
	return &tree{Tree: t, of: e}, nil
}

// call is the arguments of one call of a built-in function.
type call struct {
	name   string
	thread *starlark.Thread
	args   starlark.Tuple
	kwargs []starlark.Tuple
}

func (c call) unpack(pairs ...any) error {
	if err := starlark.UnpackArgs(c.name, c.args, c.kwargs, pairs...); err != nil {
		return err
	}
	bytes := 0
	for _, target := range pairs {
		if p, ok := target.(*treePath); ok {
			bytes += treeBytes + len(p.Path)*nameBytes
		}
	}
	return script.Charge(c.thread, bytes)
}

// What a spec pays for the things that it keeps, in bytes.
const (
	treeBytes   = 64
	nameBytes   = 32
	sourceBytes = 1 << 10
)

const maxPath = 4096

// treePath unpacks a path.
type treePath struct{ view.Path }

func (p *treePath) Unpack(v starlark.Value) (err error) {
	text, ok := starlark.AsString(v)
	if !ok {
		return fmt.Errorf("got %s, want a path in a string", v.Type())
	}
	if len(text) > maxPath {
		return fmt.Errorf("the path %.80q has over %d bytes", text, maxPath)
	}
	p.Path, err = view.ParsePath(text)
	return err
}

// elsewhere says where the sources are to be had that a spec was not given.
var elsewhere = map[string]string{
	"local":  "only `nfsq share` has it; share the directory, and name that with nfs(url)",
	"pool":   "only a gateway has it; use it in `nfsq view add`",
	"nfs":    "only a gateway has it; use it in `nfsq view add`",
	"joined": "only a gateway has it; use it in `nfsq view add`",
}

func (e *evaluation) builtins() starlark.StringDict {
	functions := map[string]func(call) (starlark.Value, error){
		"subtree": e.atPath(view.Subtree), "prune": e.atPath(view.Prune), "extend": e.atPath(view.Extend),
		"graft": e.graft, "merge": e.merge, "empty": e.empty,
		"walk": e.walk, "list": e.list, "name": nameOf, "stat": stat, "getenv": e.getenv, presentHook: present,
	}
	for name, advice := range elsewhere {
		functions[name] = func(call) (starlark.Value, error) {
			return nil, fmt.Errorf("%s is not available here: %s", name, advice)
		}
	}
	for name, open := range e.opts.Sources {
		functions[name] = func(c call) (starlark.Value, error) { return e.source(c, open) }
	}
	if e.opts.Joined != nil {
		functions["joined"] = e.joined
	}
	names := starlark.StringDict{}
	for name, f := range functions {
		names[name] = starlark.NewBuiltin(name, func(thread *starlark.Thread, _ *starlark.Builtin, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
			return f(call{name, thread, args, kwargs})
		})
	}
	for name, c := range map[string]*view.Conflict{"overlay": view.Overlay, "rename": view.Rename, "group": view.Group} {
		names[name] = &conflict{c, name, e}
	}
	return names
}

var errLateSource = errors.New("a conflict function cannot add a source; make it at the top level")

func (e *evaluation) source(c call, open func(string) (*view.Tree, error)) (starlark.Value, error) {
	var argument string
	if err := starlark.UnpackPositionalArgs(c.name, c.args, c.kwargs, 1, &argument); err != nil {
		return nil, err
	}
	if e.done {
		return nil, errLateSource
	}
	if len(argument) > maxPath {
		return nil, fmt.Errorf("%s: %.80q has over %d bytes", c.name, argument, maxPath)
	}
	if err := script.Charge(c.thread, sourceBytes+len(argument)); err != nil {
		return nil, err
	}
	t, err := open(argument)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.name, err)
	}
	e.result.Calls[t] = c.thread.CallFrame(1).Pos.String()
	return e.value(t)
}

func (e *evaluation) joined(c call) (starlark.Value, error) {
	if err := c.unpack(); err != nil {
		return nil, err
	}
	if e.done {
		return nil, errLateSource
	}
	trees := new(starlark.Dict)
	for _, m := range e.opts.Joined() {
		if err := trees.SetKey(starlark.String(m.Label), &tree{Tree: m.Tree, of: e}); err != nil {
			return nil, err
		}
	}
	return trees, nil
}

func (e *evaluation) empty(c call) (starlark.Value, error) {
	if err := c.unpack(); err != nil {
		return nil, err
	}
	return e.value(view.Empty())
}

func (e *evaluation) atPath(operation func(*view.Tree, view.Path) *view.Tree) func(call) (starlark.Value, error) {
	return func(c call) (starlark.Value, error) {
		var (
			t *tree
			p treePath
		)
		if err := c.unpack("tree", &t, "path", &p); err != nil {
			return nil, err
		}
		return e.value(operation(t.Tree, p.Path))
	}
}

func (e *evaluation) graft(c call) (starlark.Value, error) {
	var (
		t, branch *tree
		p         treePath
	)
	if err := c.unpack("tree", &t, "branch", &branch, "path", &p); err != nil {
		return nil, err
	}
	return e.value(view.Graft(t.Tree, branch.Tree, p.Path))
}

func (e *evaluation) merge(c call) (starlark.Value, error) {
	var (
		trees  starlark.Iterable
		decide starlark.Callable
	)
	if err := c.unpack("trees", &trees, "conflict", &decide); err != nil {
		return nil, err
	}
	members, err := membersOf(trees)
	if err != nil {
		return nil, fmt.Errorf("merge: %w", err)
	}
	if f, ok := decide.(*starlark.Function); ok && !script.TakesTwoArguments(f) {
		return nil, fmt.Errorf("merge: the conflict function must take two arguments: def %s(path, versions)", f.Name())
	}
	if err := script.Charge(c.thread, treeBytes+len(members)*nameBytes); err != nil {
		return nil, err
	}
	return e.value(view.Merge(members, e.conflictOf(decide)))
}

// membersOf labels the trees of a dict by their keys, and others by their places.
func membersOf(trees starlark.Iterable) (members []view.Member, _ error) {
	dict, labelled := trees.(*starlark.Dict)
	for v := range starlark.Elements(trees) {
		label := strconv.Itoa(len(members))
		if labelled {
			if label, _ = starlark.AsString(v); !view.ValidName(label) {
				return nil, fmt.Errorf("the key %.80s cannot name a file; use a string with no slash", v)
			}
			v, _, _ = dict.Get(v) // it is one of its keys
		}
		t, ok := v.(*tree)
		if !ok {
			return nil, fmt.Errorf("member %s is of type %s, and must be a tree", label, v.Type())
		}
		members = append(members, view.Member{Label: label, Tree: t.Tree})
	}
	return members, nil
}

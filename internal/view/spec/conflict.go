package spec

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"nfsquared/internal/script"
	"nfsquared/internal/view"
)

// conflict is a built-in conflict function. A user's own may call it.
type conflict struct {
	*view.Conflict
	name string
	of   *evaluation
}

func (c *conflict) Name() string          { return c.name }
func (c *conflict) String() string        { return c.name }
func (c *conflict) Type() string          { return "function" }
func (c *conflict) Freeze()               {}
func (c *conflict) Truth() starlark.Bool  { return true }
func (c *conflict) Hash() (uint32, error) { return starlark.String(c.name).Hash() }

func (c *conflict) CallInternal(thread *starlark.Thread, args starlark.Tuple, kwargs []starlark.Tuple) (starlark.Value, error) {
	var (
		at    treePath
		trees starlark.Iterable
	)
	if err := starlark.UnpackArgs(c.name, args, kwargs, "path", &at, "versions", &trees); err != nil {
		return nil, err
	}
	if starlark.Len(trees) < 0 {
		return nil, wrongType(c.name+": versions", trees, "a list")
	}
	if err := script.Charge(thread, starlark.Len(trees)*treeBytes); err != nil {
		return nil, err
	}
	var versions []view.Version
	taken := map[string]bool{}
	for _, v := range slices.Collect(starlark.Elements(trees)) {
		t, ok := v.(*tree)
		if !ok {
			return nil, wrongType(c.name+": a version", v, "a tree")
		}
		top, err := t.find()
		if err != nil {
			return nil, err
		}
		label := t.label
		if label == "" || taken[label] {
			label = "+" + strconv.Itoa(len(versions))
		}
		if top != nil {
			taken[label] = true
			versions = append(versions, view.Version{Label: label, Node: top.Node})
		}
	}
	if len(versions) == 0 || len(at.Path) == 0 {
		return starlark.None, nil
	}
	var entries []view.Entry
	err := c.of.ask(func(ctx context.Context) error { entries = c.Decide(ctx, at.String(), versions); return nil })
	result := new(starlark.Dict)
	for _, e := range entries {
		err = errors.Join(err, result.SetKey(starlark.String(e.Name), c.of.found(e.Name, e.Node)))
	}
	return result, err
}

func (e *evaluation) conflictOf(decide starlark.Callable) *view.Conflict {
	if builtIn, ok := decide.(*conflict); ok {
		return builtIn.Conflict
	}
	return view.Custom(decide.Name(), func(ctx context.Context, at string, versions []view.Version) (entries []view.Entry, err error) {
		err = e.run(ctx, func(thread *starlark.Thread) error {
			given := make([]starlark.Value, len(versions))
			for i, v := range versions {
				t := e.found(path.Base(at), v.Node)
				given[i], t.label = t, v.Label
			}
			result, err := script.Call(thread, decide, starlark.String(at), starlark.NewList(given))
			if err != nil {
				return err
			}
			entries, err = entriesOf(at, result)
			if f, ok := decide.(*starlark.Function); ok && err != nil {
				return syntax.Error{Pos: f.Position(), Msg: fmt.Sprintf("%s, for %q: %v", f.Name(), at, err)}
			}
			return err
		})
		return entries, err
	})
}

// entriesOf reads a conflict function's result: None, a tree, or a dict of them by name or path.
func entriesOf(at string, result starlark.Value) (entries []view.Entry, _ error) {
	var items []starlark.Tuple
	switch result := result.(type) {
	case starlark.NoneType:
	case *tree:
		items = []starlark.Tuple{{starlark.String(at), result}}
	case *starlark.Dict:
		items = result.Items()
	default:
		return nil, wrongType("the result", result, "a tree, a dict of trees by name, or None")
	}
	taken := map[string]bool{}
	for _, item := range items {
		key, _ := starlark.AsString(item[0])
		dir, name := path.Split(key)
		if !view.ValidName(name) || taken[name] || dir != "" && path.Clean(dir) != path.Dir(at) {
			return nil, fmt.Errorf("the key %.80s must be a name of its own in the same directory", item[0])
		}
		t, ok := item[1].(*tree)
		if !ok {
			return nil, wrongType("the value at "+strconv.Quote(key), item[1], "a tree")
		}
		top, err := t.find()
		if err != nil {
			return nil, err
		}
		if taken[name] = true; top != nil {
			entries = append(entries, view.Entry{Name: name, Node: top.Node})
		}
	}
	return entries, nil
}

package spec

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"go.starlark.net/starlark"
	"go.starlark.net/starlarkstruct"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// This file has the functions by which a spec looks at its sources.

func present(c call) (starlark.Value, error) {
	if t, ok := c.args[0].(*tree); ok {
		if top, err := t.find(); top == nil || err != nil {
			return starlark.None, err
		}
	}
	return c.args[0], nil
}

func (e *evaluation) found(name string, n *view.Node) *tree {
	t := view.Entry{Name: name, Node: n}.Tree()
	return &tree{Tree: t, of: e, top: view.Top(e.running.ctx, t)}
}

func (e *evaluation) walk(c call) (starlark.Value, error) {
	var (
		t *tree
		p treePath
	)
	if err := c.unpack("tree", &t, "path", &p); err != nil {
		return nil, err
	}
	at, err := t.find()
	switch {
	case err != nil || at == nil:
		return starlark.None, err
	case len(p.Path) == 0:
		return t, nil
	}
	err = e.ask(func(ctx context.Context) (err error) {
		switch at, err = at.Walk(ctx, p.Path); {
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, nfs3.ErrNotDir):
			return nil
		case err != nil:
			return err
		}
		return at.Err
	})
	if err != nil || at == nil {
		return starlark.None, err
	}
	return e.found(at.Name, at.Node), nil
}

// list is Starlark's own for anything but a tree.
func (e *evaluation) list(c call) (starlark.Value, error) {
	var t *tree
	if c.unpack("tree", &t) != nil {
		return starlark.Call(c.thread, starlark.Universe["list"], c.args, c.kwargs)
	}
	dir, err := t.find()
	if err != nil || dir == nil || !dir.IsDir() {
		return new(starlark.List), err
	}
	var names []starlark.Value
	err = e.ask(func(ctx context.Context) error {
		entries, err := dir.List(ctx)
		for _, entry := range entries {
			names = append(names, starlark.String(entry.Name))
		}
		return err
	})
	return starlark.NewList(names), err
}

func nameOf(c call) (starlark.Value, error) {
	var t *tree
	if err := c.unpack("tree", &t); err != nil {
		return nil, err
	}
	return starlark.String(t.Name()), nil
}

func stat(c call) (starlark.Value, error) {
	var (
		t *tree
		p treePath
	)
	if err := c.unpack("tree", &t, "path?", &p); err != nil {
		return nil, err
	}
	c.args, c.kwargs = starlark.Tuple{t, starlark.String(p.String())}, nil
	found, err := t.of.walk(c)
	if err != nil || found == starlark.None {
		return starlark.None, err
	}
	top, err := found.(*tree).find()
	if err != nil || top == nil {
		return starlark.None, err
	}
	a := top.Attr
	number := func(n uint32) starlark.Int { return starlark.MakeUint64(uint64(n)) }
	return starlarkstruct.FromStringDict(starlark.String("stat"), starlark.StringDict{
		"kind": starlark.String(view.KindOf(a)), "size": starlark.MakeUint64(a.Size), "mode": number(a.Mode & 0o7777),
		"uid": number(a.UID), "gid": number(a.GID), "mtime": number(a.Mtime.Sec),
	}), nil
}

func (e *evaluation) getenv(c call) (starlark.Value, error) {
	var (
		name     string
		fallback starlark.Value = starlark.None
	)
	if err := c.unpack("name", &name, "default?", &fallback); err != nil {
		return nil, err
	}
	if e.opts.Getenv != nil {
		if value, ok := e.opts.Getenv(name); ok {
			return starlark.String(value), nil
		}
	}
	return fallback, nil
}

func wrongType(what string, v starlark.Value, want string) error {
	return fmt.Errorf("%s is of type %s, and must be %s", what, v.Type(), want)
}

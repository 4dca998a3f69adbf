package script

import (
	"errors"
	"maps"
	"slices"
	"time"

	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"nfsquared/placement"
)

// file is a script's view of a File. Fields are converted only when they are read.
type file struct{ placement.File }

func (f *file) String() string        { return "file(" + starlark.String(f.Name).String() + ")" }
func (f *file) Type() string          { return "file" }
func (f *file) Freeze()               {}
func (f *file) Truth() starlark.Bool  { return true }
func (f *file) Hash() (uint32, error) { return starlark.String(f.Path).Hash() }

func (f *file) AttrNames() []string {
	return []string{"age", "client", "current", "gid", "idle", "kind", "name", "parent", "path", "site", "size", "uid"}
}

func (f *file) Attr(name string) (starlark.Value, error) {
	switch name {
	case "name":
		return starlark.String(f.Name), nil
	case "path":
		return starlark.String(f.Path), nil
	case "kind":
		return starlark.String(f.Kind.String()), nil
	case "uid":
		return starlark.MakeUint64(uint64(f.UID)), nil
	case "gid":
		return starlark.MakeUint64(uint64(f.GID)), nil
	case "client":
		if !f.Client.IsValid() {
			return starlark.String(""), nil
		}
		return starlark.String(f.Client.Unmap().String()), nil
	case "site":
		return starlark.String(f.Site), nil
	case "size":
		return starlark.MakeUint64(f.Size), nil
	case "age":
		return seconds(f.Age), nil
	case "idle":
		return seconds(f.Idle), nil
	case "parent":
		return starlark.String(f.Parent), nil
	case "current":
		return starlark.String(f.Current), nil
	}
	return nil, nil
}

func seconds(d time.Duration) starlark.Int { return starlark.MakeInt64(int64(d / time.Second)) }

// partition is a script's view of a candidate. It lives for one call.
type partition struct {
	*placement.Partition
	why    string         // set on the copy that a built-in policy returns
	labels *starlark.Dict // made when first read
}

// offer returns the candidates as a list that is the script's own.
func offer(candidates []placement.Partition) *starlark.List {
	views, values := make([]partition, len(candidates)), make([]starlark.Value, len(candidates))
	for i := range candidates {
		views[i].Partition, values[i] = &candidates[i], &views[i]
	}
	return starlark.NewList(values)
}

func (p *partition) String() string        { return "partition(" + starlark.String(p.Name).String() + ")" }
func (p *partition) Type() string          { return "partition" }
func (p *partition) Freeze()               {}
func (p *partition) Truth() starlark.Bool  { return true }
func (p *partition) Hash() (uint32, error) { return starlark.String(p.Name).Hash() }

func (p *partition) CompareSameType(op syntax.Token, other starlark.Value, _ int) (bool, error) {
	if op != syntax.EQL && op != syntax.NEQ {
		return false, errors.New("partitions have no order; compare a field, as in max(partitions, key=lambda p: p.free)")
	}
	return (p.Name == other.(*partition).Name) == (op == syntax.EQL), nil
}

func (p *partition) AttrNames() []string {
	return []string{"capacity", "free", "labels", "load", "name"}
}

func (p *partition) Attr(name string) (starlark.Value, error) {
	switch name {
	case "name":
		return starlark.String(p.Name), nil
	case "labels":
		return p.labelDict()
	case "free":
		return starlark.MakeUint64(p.Free), nil
	case "capacity":
		return starlark.MakeUint64(p.Capacity), nil
	case "load":
		return starlark.Float(p.Load), nil
	}
	return nil, nil
}

func (p *partition) labelDict() (starlark.Value, error) {
	if p.labels != nil {
		return p.labels, nil
	}
	dict := starlark.NewDict(len(p.Labels))
	for _, key := range slices.Sorted(maps.Keys(p.Labels)) {
		if err := dict.SetKey(starlark.String(key), starlark.String(p.Labels[key])); err != nil {
			return nil, err
		}
	}
	dict.Freeze()
	p.labels = dict
	return dict, nil
}

// layout is the result of the built-in of that name.
type layout placement.Choice

func (l layout) String() string        { return "layout(" + starlark.String(l.Partition).String() + ")" }
func (l layout) Type() string          { return "layout" }
func (l layout) Freeze()               {}
func (l layout) Truth() starlark.Bool  { return true }
func (l layout) Hash() (uint32, error) { return starlark.String(l.Partition).Hash() }

// choiceOf converts any of the ways in which a script can name a partition.
func choiceOf(v starlark.Value) (placement.Choice, bool) {
	switch v := v.(type) {
	case *partition:
		return placement.Choice{Partition: v.Name, Why: v.why}, true
	case starlark.String:
		return placement.Choice{Partition: string(v)}, true
	case layout:
		return placement.Choice(v), true
	}
	return placement.Choice{}, false
}

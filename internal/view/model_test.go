package view_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/memsource"
	"nfsquared/internal/view"
)

var soak = flag.Bool("soak", false, "try many more expressions")

func TestMain(m *testing.M) {
	flag.Parse()
	defaults := map[string]string{"rapid.seed": "1", "rapid.checks": "1000", "rapid.nofailfile": "true"}
	if *soak {
		defaults["rapid.seed"], defaults["rapid.checks"] = "0", "100000"
	}
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// model is a tree held whole, as the paper draws it. Nil is an absent one.
type model struct {
	entries map[string]*model // nil for a file
	origin  string            // source and path, unless it is composed
	group   bool
}

func (m *model) isDir() bool { return m != nil && m.entries != nil }

func composed() *model { return &model{entries: map[string]*model{}} }

func (m *model) at(p view.Path) *model {
	for _, name := range p {
		if !m.isDir() {
			return nil
		}
		m = m.entries[name]
	}
	return m
}

func (m *model) subtree(p view.Path) *model {
	if m = m.at(p); m != nil && !m.isDir() {
		return &model{entries: map[string]*model{p[len(p)-1]: m}}
	}
	return m
}

// put is graft, or without making directories, prune.
func (m *model) put(p view.Path, branch *model, makes bool) *model {
	if len(p) == 0 {
		return branch
	}
	if !m.isDir() && !makes {
		return m
	}
	dir := composed()
	if m.isDir() {
		maps.Copy(dir.entries, m.entries)
	}
	if dir.entries[p[0]] = dir.entries[p[0]].put(p[1:], branch, makes); dir.entries[p[0]] == nil {
		delete(dir.entries, p[0])
	}
	return dir
}

type version struct {
	label string
	*model
}

func mergeModels(dirs []version, how string) *model {
	if len(dirs) == 1 {
		return dirs[0].model
	}
	byName, dir := map[string][]version{}, composed()
	for _, d := range dirs {
		for name, m := range d.entries {
			byName[name] = append(byName[name], version{d.label, m})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		all := byName[name]
		dirs := slices.DeleteFunc(slices.Clone(all), func(v version) bool { return !v.isDir() })
		hasGroup := slices.ContainsFunc(all, func(v version) bool { return v.group })
		switch last := all[len(all)-1]; {
		case len(all) == 1, how == "overlay" && !all[0].isDir():
			dir.entries[name] = all[0].model
		case how == "last" && !last.isDir():
			dir.entries[name] = last.model
		case how == "overlay", how == "last", len(dirs) == len(all) && (how != "group" || !hasGroup):
			dir.entries[name] = mergeModels(dirs, how)
		case how == "group":
			dir.entries[name] = groupModel(all)
		default:
			for i, v := range all {
				numbered := name + "." + strconv.Itoa(i)
				for byName[numbered] != nil || dir.entries[numbered] != nil {
					numbered += "~"
				}
				dir.entries[numbered] = v.model
			}
		}
	}
	return dir
}

// groupModel relies on all labels being numbers.
func groupModel(all []version) *model {
	g := composed()
	for _, v := range all {
		if !v.group {
			g.entries[v.label] = v.model
			continue
		}
		for name, member := range v.entries {
			g.entries[v.label+"."+name] = member
		}
	}
	g.group = true
	return g
}

// names are few, so that they meet, and include those that rename and group make.
var names = []string{"a", "b", "c", "a.0", "1"}

var conflicts = map[string]*view.Conflict{
	"overlay": view.Overlay, "rename": view.Rename, "group": view.Group,
	"last": view.Custom("last", func(_ context.Context, at string, versions []view.Version) ([]view.Entry, error) {
		return []view.Entry{{Name: path.Base(at), Node: versions[len(versions)-1].Node}}, nil
	}),
}

// world draws sources and expressions over them.
type world struct {
	*rapid.T
	sources []*memsource.Source
	models  []*model
	groups  bool // whose shape rests on the sources that answer
}

func newWorld(t *rapid.T) *world {
	w := &world{T: t}
	for i := range 3 {
		key, files := fmt.Sprint("s", i), map[string]uint64{}
		var grow func(at string, depth int) *model
		grow = func(at string, depth int) *model {
			m := &model{entries: map[string]*model{}, origin: key + ":" + path.Clean(at)}
			files[at] = 0
			for _, name := range names {
				switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
				case kind == 1 && depth > 0:
					m.entries[name] = grow(at+name+"/", depth-1)
				case kind == 0:
					m.entries[name], files[at+name] = &model{origin: key + ":" + at + name}, 1
				}
			}
			return m
		}
		w.models = append(w.models, grow("/", 2))
		w.sources = append(w.sources, memsource.New(key, files))
	}
	return w
}

func (w *world) expression(depth int) (*view.Tree, *model, string) {
	if depth == 0 || rapid.IntRange(0, 5).Draw(w.T, "leaf") == 5 {
		i := rapid.IntRange(0, len(w.sources)-1).Draw(w.T, "source")
		return view.Of(w.sources[i]), w.models[i], w.sources[i].Key()
	}
	t, m, text := w.expression(depth - 1)
	p := view.Path(rapid.SliceOfN(rapid.SampledFrom(names), 0, 2).Draw(w.T, "path"))
	operation := rapid.SampledFrom([]string{"overlay", "group", "rename", "last", "graft", "prune", "subtree", "extend"}).Draw(w.T, "operation")
	call := fmt.Sprintf("%s(%s, %s)", operation, text, p)
	switch operation {
	case "subtree":
		return view.Subtree(t, p), m.subtree(p), call
	case "prune":
		if len(p) == 0 {
			return view.Prune(t, p), composed(), call
		}
		return view.Prune(t, p), m.put(p, nil, false), call
	case "extend":
		return view.Extend(t, p), composed().put(p, m, true), call
	case "graft":
		branch, branchModel, branchText := w.expression(depth - 1)
		return view.Graft(t, branch, p), m.put(p, branchModel, true), fmt.Sprintf("graft(%s, %s, %s)", text, branchText, p)
	}
	members, versions := []view.Member{{Label: "0", Tree: t}}, []version{{"0", m}}
	for i := range rapid.IntRange(1, 2).Draw(w.T, "others") {
		t, m, more := w.expression(depth - 1)
		label := strconv.Itoa(i + 1)
		members, versions, text = append(members, view.Member{Label: label, Tree: t}), append(versions, version{label, m}), text+", "+more
	}
	versions = slices.DeleteFunc(versions, func(v version) bool { return v.model == nil })
	return view.Merge(members, conflicts[operation]), mergeModels(versions, operation), fmt.Sprintf("merge([%s], %s)", text, operation)
}

func describe(p *view.Place) string {
	if p.Source != nil {
		return p.Source.Key() + ":" + p.Ref
	}
	return view.KindOf(p.Attr)
}

func (m *model) String() string {
	switch {
	case m.origin != "":
		return m.origin
	case m.group:
		return "group"
	}
	return "dir"
}

// agree checks listings, lookups, what is whole and so writable, and file ids.
func (w *world) agree(p *view.Place, m *model, ids map[uint64]string) {
	if describe(p) != m.String() {
		w.Fatalf("%s is %s, want %s", p.Path(), describe(p), m)
	}
	if other, taken := ids[p.ID]; taken {
		w.Fatalf("%s has the file id of %s", p.Path(), other)
	}
	if ids[p.ID] = p.Path(); !m.isDir() {
		return
	}
	listed, err := p.List(w.Context())
	if got, want := namesOf(listed), slices.Sorted(maps.Keys(m.entries)); err != nil || !slices.Equal(got, want) {
		w.Fatalf("%s/ lists %q, %v; want %q", p.Path(), got, err, want)
	}
	for _, child := range listed {
		found, err := p.Lookup(w.Context(), child.Name)
		if err != nil || found.ID != child.ID || describe(found) != describe(child) {
			w.Fatalf("%s is listed as %s, but its lookup gives %+v, %v", child.Path(), describe(child), found, err)
		}
		w.agree(found, m.entries[child.Name], ids)
	}
	for _, name := range append([]string{"a.1", "a.0~", "0", ".."}, names...) {
		if _, err := p.Lookup(w.Context(), name); m.entries[name] == nil && !errors.Is(err, nfs3.ErrNoEnt) {
			w.Fatalf("%s/%s should be missing: %v", p.Path(), name, err)
		}
	}
}

func namesOf(places []*view.Place) (names []string) {
	for _, p := range places {
		names = append(names, p.Name)
	}
	return names
}

func TestAlgebraAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		tree, m, text := w.expression(3)
		t.Log(text)
		root, err := view.Open(t.Context(), tree)
		if (m == nil) != errors.Is(err, nfs3.ErrNoEnt) {
			t.Fatalf("Open: %v, and the model is %v", err, m)
		}
		if m != nil {
			w.agree(root, m, map[uint64]string{})
		}
	})
}

// hidesNothing checks that what exists is found or fails, and that a listing is complete or fails.
// A group is complete, or has a member that failed.
func (w *world) hidesNothing(p *view.Place, m *model) {
	if !m.isDir() || !p.IsDir() || m.group != view.IsGroup(p.Attr) {
		if p.Source != nil && !w.groups && describe(p) != m.String() {
			w.Fatalf("%s is %s, want %s", p.Path(), describe(p), m)
		}
		return
	}
	listed, failed := p.List(w.Context())
	if m.group && slices.ContainsFunc(listed, func(member *view.Place) bool { return member.Err != nil || member.Doubt != nil }) {
		return
	}
	for name, child := range m.entries {
		if failed == nil && !slices.Contains(namesOf(listed), name) {
			w.Fatalf("%s/ lists %q without %s", p.Path(), namesOf(listed), name)
		}
		if found, err := p.Lookup(w.Context(), name); err == nil {
			w.hidesNothing(found, child)
		} else if !errors.Is(err, nfs3.ErrJukebox) {
			w.Fatalf("%s/%s: %v", p.Path(), name, err)
		}
	}
}

func TestDeadSourceHidesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		tree, m, text := w.expression(2)
		t.Log(text)
		w.sources[0].Err, w.groups = nfs3.ErrJukebox, strings.Contains(text, "group")
		root, err := view.Open(t.Context(), tree)
		switch {
		case m == nil:
		case err != nil:
			t.Fatal(err)
		case !strings.Contains(text, "s0"):
			w.agree(root, m, map[uint64]string{})
		default:
			w.hidesNothing(root, m)
		}
	})
}

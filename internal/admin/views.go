package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/handle"
	"nfsquared/internal/safetext"
	"nfsquared/internal/view"
	"nfsquared/internal/view/serve"
	"nfsquared/internal/volume"
)

// The routes of views, besides JoinView.
const (
	ListViews   Route[None, Views]          = "views"
	AddView     Route[AddViewArgs, View]    = "views/add"
	RemoveView  Route[RemoveViewArgs, View] = "views/remove"
	PreviewView Route[PreviewArgs, Preview] = "views/tree"
)

// ViewSpec is a Starlark file, and the variables that it can read.
type ViewSpec struct {
	File   string            `json:"file"`
	Source string            `json:"source"`
	Env    map[string]string `json:"env,omitempty"`
}

// View describes a view. Allow and OwnRules are as in Volume.
type View struct {
	Name     string        `json:"name"`
	ID       handle.Export `json:"id"`
	Allow    []string      `json:"allow"`
	OwnRules bool          `json:"own_rules"`
	ViewSpec
	Joined   []ViewSource `json:"joined"`
	Warnings []string     `json:"warnings,omitempty"` // of adding it
}

// Views lists the views, oldest first.
type Views struct {
	Views []View `json:"views"`
}

// AddViewArgs describe a view. With Replace it may exist, and keeps what has joined, and its rules unless Allow has some.
type AddViewArgs struct {
	Name string `json:"name"`
	ViewSpec
	Allow   []string `json:"allow,omitempty"`
	Replace bool     `json:"replace,omitempty"`
}

// RemoveViewArgs name a view, or with Source one that has joined it.
type RemoveViewArgs struct {
	Name   string `json:"name"`
	Source string `json:"source,omitempty"`
}

// PreviewArgs give a spec, or name a view. A Depth or Limit of 0 is the most.
type PreviewArgs struct {
	Name string `json:"name,omitempty"`
	ViewSpec
	Depth int `json:"depth,omitempty"`
	Limit int `json:"limit,omitempty"`
}

// Preview is a view's tree, parents first.
type Preview struct {
	Entries   []PreviewEntry `json:"entries"`
	Truncated bool           `json:"truncated"`
}

// PreviewEntry is one name of a view.
type PreviewEntry struct {
	Path safetext.Name `json:"path"`
	// Kind is file, dir, group, symlink or special, or unknown if there is an Error.
	Kind   string `json:"kind"`
	Size   uint64 `json:"size"`
	Source string `json:"source,omitempty"` // that has all of it
	Error  string `json:"error,omitempty"`
}

const (
	maxPreview = 100_000
	// joinedSpec is that of a view which a source makes by joining it.
	joinedSpec = "root = merge(joined(), group)\n"
)

func (s *Server) viewRoutes() {
	ListViews.serve(s, s.listViews)
	AddView.serve(s, s.addView)
	RemoveView.serve(s, s.removeView)
	PreviewView.serve(s, s.previewView)
	JoinView.serve(s, s.joinView)
}

func (s *Server) describeView(e volume.Entry) (View, error) {
	def, err := volume.DecodeSpec[serve.Definition](e)
	v := View{
		Name: e.Name, ID: e.ID, Allow: s.rulesInForce(e), OwnRules: len(e.Allow) > 0,
		ViewSpec: ViewSpec{def.File, def.Source, def.Env}, Joined: []ViewSource{},
	}
	for _, name := range slices.Sorted(maps.Keys(def.Joined)) {
		v.Joined = append(v.Joined, ViewSource{name, def.Joined[name]})
	}
	return v, err
}

func (s *Server) listViews(context.Context, None) (Views, error) {
	all := Views{Views: []View{}}
	exports, err := s.engine.Volumes.List()
	if err != nil {
		return all, err
	}
	for _, e := range exports.Views() {
		v, err := s.describeView(e)
		if err != nil {
			v.Warnings = []string{err.Error()}
		}
		all.Views = append(all.Views, v)
	}
	return all, nil
}

// storedView returns an entry with no ID if the name is free.
func (s *Server) storedView(name string) (e volume.Entry, def serve.Definition, _ error) {
	exports, err := s.engine.Volumes.List()
	if err != nil {
		return e, def, err
	}
	switch found := exports.Named(name); {
	case found == nil:
		return e, def, cmp.Or(s.engine.Volumes.Doubt(), volume.CheckName(name))
	case found.Kind != volume.View:
		return e, def, fmt.Errorf("/%s is a volume, not a view; choose another name", name)
	default:
		def, err = volume.DecodeSpec[serve.Definition](*found)
		return *found, def, err
	}
}

// editView is volume.Set.EditView for the definition.
func (s *Server) editView(ctx context.Context, name string, change func(*volume.Entry, *serve.Definition) error) (View, error) {
	e, err := s.engine.Volumes.EditView(ctx, name, func(e *volume.Entry) (err error) {
		def := serve.Definition{Added: time.Now().Unix()}
		if e.ID != 0 {
			def, err = volume.DecodeSpec[serve.Definition](*e)
		}
		if err == nil {
			err = change(e, &def)
		}
		if err == nil {
			e.Spec, err = json.Marshal(def)
		}
		return err
	})
	if err != nil {
		return View{}, err
	}
	return s.describeView(e)
}

func (spec ViewSpec) into(def *serve.Definition) {
	def.File, def.Source, def.Env = cmp.Or(spec.File, "view.star"), spec.Source, spec.Env
}

func (s *Server) addView(ctx context.Context, args AddViewArgs) (View, error) {
	name := volumeName(args.Name)
	checkFree := func(e volume.Entry) error {
		if e.ID != 0 && !args.Replace {
			return fmt.Errorf("the view /%s exists already; choose another name, or give --replace", name)
		}
		return nil
	}
	rules, badRules := s.parseRules(args.Allow)
	old, def, err := s.storedView(name)
	if err := cmp.Or(err, badRules, checkFree(old)); err != nil {
		return View{}, err
	}
	args.into(&def)
	warnings, err := s.opts.Views.View(0, name, def).Check(ctx)
	if err != nil {
		return View{}, err
	}
	v, err := s.editView(ctx, name, func(e *volume.Entry, def *serve.Definition) error {
		if args.into(def); len(rules) > 0 {
			e.Allow = rules.Strings()
		}
		return checkFree(*e)
	})
	v.Warnings = warnings
	return v, err
}

func (s *Server) removeView(ctx context.Context, args RemoveViewArgs) (View, error) {
	name := volumeName(args.Name)
	e, err := s.engine.Volumes.Find(name)
	if err != nil || e.Kind != volume.View {
		return View{}, cmp.Or(s.engine.Volumes.Doubt(), volume.NoView(name))
	}
	if args.Source == "" {
		v, _ := s.describeView(e) // one that cannot be read can be removed
		return v, s.engine.Volumes.RemoveView(ctx, name)
	}
	return s.editView(ctx, name, func(_ *volume.Entry, def *serve.Definition) error {
		if def.Joined[args.Source] == "" {
			return fmt.Errorf("no source %q has joined /%s; `nfsq view ls %[2]s` lists those that have", args.Source, name)
		}
		delete(def.Joined, args.Source)
		return nil
	})
}

func (s *Server) joinView(ctx context.Context, args JoinViewArgs) (ViewSource, error) {
	name := volumeName(args.View)
	if volume.CheckName(args.Name) != nil {
		return ViewSource{}, fmt.Errorf("%q cannot name a source: use up to 64 letters, digits, dots, dashes and underscores, and start with a letter or digit", args.Name)
	}
	addr, badURL := backend.ParseURL(args.URL)
	old, def, err := s.storedView(name)
	if old.ID == 0 {
		ViewSpec{"joined.star", joinedSpec, nil}.into(&def)
	}
	joined := ViewSource{args.Name, addr.String()}
	if err = cmp.Or(err, badURL); err == nil {
		err = s.opts.Views.View(0, name, def).CheckJoin(ctx, joined.Name, joined.URL)
	}
	if err != nil {
		return ViewSource{}, err
	}
	_, err = s.editView(ctx, name, func(e *volume.Entry, stored *serve.Definition) error {
		if e.ID == 0 {
			stored.File, stored.Source = def.File, def.Source
		}
		if stored.Joined == nil {
			stored.Joined = map[string]string{}
		}
		stored.Joined[joined.Name] = joined.URL
		return nil
	})
	if err == nil {
		s.engine.Log.Info("a source has joined a view", "view", "/"+name, "source", joined.Name, "url", joined.URL)
	}
	return joined, err
}

func (s *Server) previewView(ctx context.Context, args PreviewArgs) (Preview, error) {
	var def serve.Definition
	p, name := Preview{Entries: []PreviewEntry{}}, volumeName(args.Name)
	if args.Depth < 0 || args.Limit < 0 {
		return p, errors.New("the depth and the limit cannot be negative")
	}
	if args.into(&def); name != "" {
		e, stored, err := s.storedView(name)
		if def = stored; err != nil || e.ID == 0 {
			return p, cmp.Or(err, volume.NoView(name))
		}
	}
	limit := min(cmp.Or(args.Limit, maxPreview), maxPreview)
	err := s.opts.Views.View(0, name, def).Walk(ctx, cmp.Or(args.Depth, math.MaxInt), func(at *view.Place, err error) bool {
		if p.Truncated = len(p.Entries) == limit || ctx.Err() != nil; p.Truncated {
			return false
		}
		e := PreviewEntry{Path: safetext.Name(cmp.Or(at.Path(), "/")), Kind: view.KindOf(at.Attr)}
		if at.Source != nil {
			e.Source = fmt.Sprint(at.Source)
		}
		if !at.IsDir() {
			e.Size = at.Attr.Size
		}
		if err != nil {
			e.Error = err.Error()
		}
		p.Entries = append(p.Entries, e)
		return true
	})
	return p, err
}

package serve

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/safetext"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/view/spec"
)

// This file has what an operator asks of a view that may not be stored yet.

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

func (v *View) asOperator(ctx context.Context, probe bool) context.Context {
	return remote.For(ctx, remote.Trail{Hops: []remote.Hop{v.hop}, Probe: probe}, oncrpc.Origin{})
}

// probe mounts every source anew. The errors are by source.
func probe(ctx context.Context, e *evaluated) map[*remote.Source]error {
	sources := slices.Collect(maps.Values(e.byKey))
	errs := make([]error, len(sources))
	view.InParallel(len(sources), func(i int) { errs[i] = sources[i].Probe(ctx) })
	failed := map[*remote.Source]error{}
	for i, err := range errs {
		if err != nil {
			failed[sources[i]] = err
		}
	}
	return failed
}

// passProbe fails only if the probe comes back to where it has been.
func (o *op) passProbe() error {
	e, err := o.sources()
	failures := []error{err}
	if err == nil {
		failures = slices.Collect(maps.Values(probe(remote.For(o.ctx, o.trail, o.Call.Origin()), e)))
	}
	if errors.Is(errors.Join(failures...), remote.ErrLoop) {
		return remote.ErrLoop
	}
	return nil
}

func (v *View) errLoop(where string) error {
	return fmt.Errorf("%s leads back to /%s, and a view cannot contain itself", where, v.name)
}

func (v *View) evaluateForOperator(ctx context.Context) (*evaluated, error) {
	e, err := v.evaluate(ctx)
	if errors.Is(err, remote.ErrLoop) {
		err = v.errLoop(fmt.Sprintf("%v: a source", err))
	}
	return e, err
}

// Check evaluates the spec and tries its sources. One that does not answer is a warning; one that refuses is an error.
func (v *View) Check(ctx context.Context) (warnings []string, _ error) {
	probing := v.asOperator(ctx, true)
	ctx = v.asOperator(ctx, false)
	e, err := v.evaluateForOperator(ctx)
	if err != nil {
		return nil, err
	}
	if len(v.def.Joined) > 0 && !e.joins {
		warnings = append(warnings, "the spec does not call joined(), so the sources that have joined are not shown")
	}
	where := map[*remote.Source]string{}
	for t, s := range e.named {
		where[s] = e.Calls[t]
	}
	var refusals []string
	for s, err := range probe(probing, e) {
		at, named := where[s]
		switch down, _ := errors.AsType[*remote.Down](err); {
		case errors.Is(err, remote.ErrLoop) && named:
			return nil, v.errLoop(at + ": " + safetext.Line(s.String()))
		case named && (down == nil || down.Refused):
			refusals = append(refusals, at+": "+safetext.Line(err.Error()))
		default:
			warnings = append(warnings, safetext.Line(err.Error()))
		}
	}
	if len(refusals) > 0 {
		return nil, errors.New(slices.Min(refusals))
	}
	slices.Sort(warnings)
	return warnings, checkTop(ctx, e)
}

// checkTop has a conflict function of the user's run once, on the top directory.
func checkTop(ctx context.Context, e *evaluated) error {
	root, err := open(ctx, e)
	if err != nil || !root.Shifting() {
		return err
	}
	entries, _ := root.List(ctx) // a source's failure has been reported
	for _, p := range entries {
		if spec.IsFault(p.Err) {
			return p.Err
		}
	}
	return nil
}

func open(ctx context.Context, e *evaluated) (*view.Place, error) {
	root, err := view.Open(ctx, e.Root)
	if errors.Is(err, nfs3.ErrNoEnt) {
		err = fmt.Errorf("%s: root is a subtree at a path that does not exist; correct the path", e.RootAt)
	}
	return root, err
}

// CheckJoin tries a source that is to join.
func (v *View) CheckJoin(ctx context.Context, name, url string) error {
	source, err := v.joinedSource(name, url)
	if err != nil {
		return err
	}
	if e, err := v.evaluate(v.asOperator(ctx, false)); err == nil && !e.joins {
		return fmt.Errorf("the spec of /%s does not call joined(), so it would not show this source; join another view, or replace the spec", v.name)
	}
	switch err := source.Probe(v.asOperator(ctx, true)); {
	case errors.Is(err, remote.ErrLoop):
		return v.errLoop(source.String())
	case err != nil:
		return fmt.Errorf("the gateway cannot mount %w", err)
	}
	return nil
}

// Walk shows a view to the operator, parents first, down to some depth. A directory that cannot be
// listed is shown with why. It stops when visit returns false.
func (v *View) Walk(ctx context.Context, depth int, visit func(p *view.Place, err error) bool) error {
	ctx = v.asOperator(ctx, false)
	e, err := v.evaluateForOperator(ctx)
	if err != nil {
		return err
	}
	root, err := open(ctx, e)
	if err != nil {
		return err
	}
	var walk func(p *view.Place, depth int) bool
	walk = func(p *view.Place, depth int) bool {
		entries, err := []*view.Place(nil), p.Err
		if err == nil && p.IsDir() && depth > 0 {
			entries, err = p.List(ctx)
		}
		return visit(p, err) && !slices.ContainsFunc(entries, func(p *view.Place) bool { return !walk(p, depth-1) })
	}
	walk(root, depth)
	return nil
}

package serve

import (
	"errors"
	"slices"
	"time"

	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
)

// This file leads from handles to places, and from places to handles.

// spot is a place with its handle.
type spot struct {
	*view.Place
	handle nfs3.Handle
	source *remote.Source // nil unless the place is whole
	trail  string
	traced bool // the trail is known
}

func newSpot(p *view.Place, h nfs3.Handle) *spot {
	source, _ := p.Source.(*remote.Source)
	return &spot{Place: p, handle: h, source: source}
}

// errOutdated says that a source no longer has what the snapshot shows.
var errOutdated = errors.New("the view's sources keep changing")

// maxDepth ends a walk up that damage has made endless.
const maxDepth = 2048

type attrKey struct{ source, ref string }

// heard is what a source last said of an object.
type heard struct {
	attr nfs3.Attr
	at   time.Time
}

func (o *op) hear(s view.Source, ref string, a nfs3.Attr) {
	o.attrs.Put(attrKey{s.Key(), ref}, heard{a, time.Now()})
}

func (o *op) stat(s *remote.Source, ref string) (view.Object, error) {
	if h, ok := o.attrs.Get(attrKey{s.Key(), ref}); ok && time.Since(h.at) < MaxAge && (!o.fresh || h.at.After(o.begun)) {
		return view.Object{Ref: ref, Attr: h.attr}, nil
	}
	a, err := s.Stat(o.ctx, ref)
	if err == nil {
		o.hear(s, ref, a)
	}
	return view.Object{Ref: ref, Attr: a}, err
}

// sources does not wait for a spec to be evaluated again.
func (o *op) sources() (*evaluated, error) {
	if e := o.evaluated.Load(); e != nil {
		return e, nil
	}
	return o.spec(o.ctx, o.now())
}

func (o *op) now() *snapshot {
	if o.snap == nil {
		o.snap = o.snapshot()
	}
	return o.snap
}

func (o *op) resolve(h nfs3.Handle) (*spot, error) {
	if !handle.IsView(h) {
		return nil, nfs3.ErrXDev
	}
	if o.depth++; o.depth > maxDepth {
		return nil, nfs3.ErrStale
	}
	defer func() { o.depth-- }()
	form, export, _ := handle.ViewClaims(h)
	switch {
	case export != o.id:
		return nil, nfs3.ErrXDev
	case form == direct:
		return o.resolveDirect(h)
	}
	want, trail, err := o.openTraced(h)
	switch {
	case err != nil:
		return nil, err
	case want.id == view.RootID:
		return o.root()
	}
	t, known := o.traces.Get(o.keyOf(want))
	if known {
		if s, err := o.follow(want, t); !errors.Is(err, nfs3.ErrStale) || want.form != tracedVolatile {
			return s, err
		}
		trail = t.trail
	}
	return o.search(want, trail)
}

func (o *op) resolveDirect(h nfs3.Handle) (*spot, error) {
	e, err := o.sources()
	if err != nil {
		return nil, err
	}
	source, shift, ref, err := o.openDirect(e, h)
	if err != nil {
		return nil, err
	}
	object, err := o.stat(source, ref)
	if err != nil {
		return nil, err
	}
	return newSpot(view.Detached(source, object, shift), slices.Clone(h)), nil
}

// follow goes by what is remembered: a source's handle, or else a name in a directory.
func (o *op) follow(want target, t *trace) (*spot, error) {
	if want.form != tracedName {
		if s, err := o.followRef(want, t); !errors.Is(err, nfs3.ErrStale) || want.form == tracedObject {
			return s, err
		}
	}
	dir, err := o.resolve(t.parent)
	if err != nil {
		return nil, err
	}
	switch s, err := o.lookupIn(dir, t.name); {
	case errors.Is(err, nfs3.ErrNoEnt), errors.Is(err, nfs3.ErrNotDir), err == nil && targetOf(s.Place) != want:
		return nil, nfs3.ErrStale
	default:
		return s, err
	}
}

func (o *op) followRef(want target, t *trace) (*spot, error) {
	e, err := o.sources()
	if err != nil {
		return nil, err
	}
	source := e.byKey[t.source]
	if source == nil {
		return nil, nfs3.ErrStale
	}
	if _, _, err := source.Limits(o.ctx); err != nil { // for Volatile
		return nil, err
	}
	object, err := o.stat(source, t.ref)
	if err != nil {
		return nil, err
	}
	s := newSpot(view.Detached(source, object, t.shift), t.handle)
	if s.ID != t.objectID { // go-nfs's handles are paths, where another file may be by now
		return nil, nfs3.ErrStale
	}
	s.ID, s.trail, s.traced = want.id, t.trail, true
	return s, nil
}

func (o *op) root() (*spot, error) {
	p, err := o.now().steps.get(o.ctx, step{viewer: o.viewer}, func() (*view.Place, error) {
		e, err := o.spec(o.ctx, o.now())
		if err != nil {
			return nil, err
		}
		return view.Open(o.ctx, e.Root)
	})
	if err == error(nfs3.ErrNoEnt) { //nolint:errorlint // only the bare status is Open's
		err = nfs3.ErrStale
	}
	if err == nil {
		p, err = o.refreshed(p)
	}
	if err != nil {
		return nil, err
	}
	s := newSpot(p, o.rootHandle())
	s.traced = true
	o.noteAnchor(s)
	return s, nil
}

// refreshed brings the attributes of a snapshot's whole place up to date. A directory outlives its source.
func (o *op) refreshed(p *view.Place) (*view.Place, error) {
	if p.Source == nil {
		return p, nil
	}
	if !o.fresh {
		return o.newest(p, o.now().begun), nil
	}
	object, err := o.stat(p.Source.(*remote.Source), p.Ref)
	switch {
	case errors.Is(err, nfs3.ErrStale), err == nil && object.Attr.FileID != p.Attr.FileID:
		return nil, errOutdated
	case err != nil && p.ByName:
		return p.Failed(err), nil
	}
	return p.With(object.Attr), err
}

// newest returns a whole place of some age with any attributes that its source has given since.
func (o *op) newest(p *view.Place, asOf time.Time) *view.Place {
	if h, ok := o.attrs.Get(attrKey{p.Source.Key(), p.Ref}); ok && h.at.After(asOf) && h.attr.FileID == p.Attr.FileID {
		return p.With(h.attr)
	}
	return p
}

// lookupIn takes any name but the dots.
func (o *op) lookupIn(dir *spot, name string) (_ *spot, err error) {
	var p *view.Place
	if dir.source != nil {
		p, err = o.lookupInWhole(dir, name)
	} else {
		p, err = o.now().steps.get(o.ctx, step{o.viewer, dir.ID, name}, func() (*view.Place, error) { return dir.Lookup(o.ctx, name) })
		if err == nil {
			p, err = o.refreshed(o.asLastSeen(dir, p))
		}
	}
	if err != nil {
		return nil, outdatedIf(dir, err)
	}
	return o.spotIn(dir, p)
}

type entryKey struct {
	export handle.Export
	dir    uint64
	name   string
}

// asLastSeen keeps a file from turning into a group for no reason but that another source is down.
func (o *op) asLastSeen(dir *spot, p *view.Place) *view.Place {
	key := entryKey{o.id, dir.ID, p.Name}
	if lone := p.Lone(); lone != nil {
		if _, wasFile := o.lone.Get(key); wasFile {
			return lone
		}
	} else if p.IsDir() {
		o.lone.Delete(key)
	} else {
		o.lone.Put(key, true)
	}
	return p
}

// outdatedIf turns a source's STALE, met in a directory that goes by name, into errOutdated.
func outdatedIf(dir *spot, err error) error {
	if dir.ByName && errors.Is(err, nfs3.ErrStale) {
		return errOutdated
	}
	return err
}

func (o *op) lookupInWhole(dir *spot, name string) (*view.Place, error) {
	if err := o.maySearch(dir, 0); err != nil {
		return nil, err
	}
	if err := checkName(name, nfs3.ErrNoEnt); err != nil {
		return nil, err
	}
	object, dirAttr, err := dir.source.LookupIn(o.ctx, dir.Ref, name)
	if err != nil {
		return nil, err
	}
	o.hear(dir.source, object.Ref, object.Attr)
	o.dirAttr = o.told(dir, dirAttr)
	return dir.Below(name, object), nil
}

func (s *spot) trailBelow() string {
	if s.ID == view.RootID || len(s.trail) == maxTrail {
		return s.trail
	}
	return s.trail + stepOf(s.ID)
}

// spotIn gives a handle to an entry of a directory. An object that has one keeps it, wherever it is found.
func (o *op) spotIn(dir *spot, p *view.Place) (*spot, error) {
	s, t := newSpot(p, nil), targetOf(p)
	if t.form != direct {
		if err := o.findTrail(dir); err != nil {
			return nil, err
		}
	}
	if dir.traced {
		s.trail, s.traced = dir.trailBelow(), true
	}
	if t.form == direct {
		s.handle = o.signDirect(p.Source, p.Shift, p.Ref)
		return s, nil
	}
	if old, ok := o.traces.Get(o.keyOf(t)); ok {
		s.handle = old.handle
	} else {
		s.handle = o.signTraced(t, s.trail)
	}
	o.remember(t, dir, s)
	o.noteAnchor(s)
	return s, nil
}

func (o *op) remember(as target, dir, s *spot) {
	t := &trace{handle: s.handle, parent: dir.handle, name: s.Name, trail: s.trail}
	if !s.ByName {
		t.source, t.ref, t.shift, t.objectID = s.source.Key(), s.Ref, s.Shift, s.ObjectID()
	}
	o.traces.Put(o.keyOf(as), t)
}

func (o *op) noteAnchor(s *spot) {
	if s.ByName && s.source != nil {
		o.anchors.Put(o.keyOf(target{id: s.ObjectID()}), string(s.handle))
	}
}

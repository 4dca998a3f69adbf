package serve

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// This file finds what a gateway does not remember: the place of a traced handle, and a directory's parent.

// Limits of a search that has no trail to follow.
const (
	maxSearched   = 4096
	maxSearchTime = 10 * time.Second
)

// search is one search for a target.
type search struct {
	*op
	want     target
	searched int
	deepest  *spot // the last whole directory on the trail that goes by name
	doubt    error // why it may have missed something
}

// search follows a trail. An object that is not at its end may have been moved, and is looked for all over.
func (o *op) search(want target, trail string) (*spot, error) {
	root, err := o.root()
	if err != nil {
		return nil, err
	}
	s := &search{op: o, want: want}
	found := s.along(root, trail, len(trail) == maxTrail)
	if want.form == tracedObject {
		for _, from := range []*spot{s.deepest, root} {
			if found == nil && from != nil && s.doubt == nil {
				found = s.below(from, func(*view.Place) bool { return true })
			}
		}
	}
	if found == nil {
		return nil, cmp.Or(s.doubt, error(nfs3.ErrStale))
	}
	if signed := o.signTraced(want, trail); !slices.Equal(signed, found.handle) { // it was moved, and keeps its handle
		t, _ := o.traces.Get(o.keyOf(want))
		if found.handle = signed; t != nil {
			kept := *t
			kept.handle = signed
			o.traces.Put(o.keyOf(want), &kept)
		}
	}
	found.Place, err = o.refreshed(found.Place)
	return found, err
}

// entries gives every entry a handle, since the others are likely to be asked for next.
func (s *search) entries(dir *spot) (spots []*spot, found *spot) {
	s.searched++
	places, err := dir.List(s.ctx)
	if errors.Is(err, nfs3.ErrAccess) { // a handle is good without the right to list
		places, err = dir.List(view.As(s.ctx, nil))
	}
	s.fail(dir, err)
	for _, p := range places {
		if s.fail(dir, p.Err); p.Err != nil && !p.IsDir() {
			continue
		}
		child, err := s.spotIn(dir, p)
		if s.fail(dir, err); err != nil {
			continue
		}
		if spots = append(spots, child); targetOf(p) == s.want {
			found = child
		}
	}
	if found != nil && found.ByName { // as the caller sees it
		found, err = s.lookupIn(dir, found.Name)
		s.fail(dir, err)
	}
	return spots, found
}

func (s *search) fail(dir *spot, err error) {
	if err = outdatedIf(dir, err); isPassing(err) {
		s.doubt = cmp.Or(s.doubt, err)
	}
}

// along goes on blindly at the end of a trail that was cut short.
func (s *search) along(dir *spot, trail string, cut bool) *spot {
	if dir.ByName && dir.source != nil {
		s.deepest = dir
	}
	if trail == "" && cut {
		return s.below(dir, func(*view.Place) bool { return true })
	}
	doubt := s.doubt
	children, found := s.entries(dir)
	for _, child := range children {
		if found == nil && trail != "" && child.IsDir() && stepOf(child.ID) == trail[:stepSize] {
			s.doubt = doubt // the way goes on here, whatever else is missing
			found = s.along(child, trail[stepSize:], cut)
		}
	}
	return found
}

// below searches by breadth, in the directories that pass a test.
func (s *search) below(top *spot, enters func(*view.Place) bool) *spot {
	for queue := []*spot{top}; len(queue) > 0 && s.searched < maxSearched && time.Since(s.begun) < maxSearchTime; queue = queue[1:] {
		children, found := s.entries(queue[0])
		if found != nil {
			return found
		}
		for _, child := range children {
			if child.IsDir() && enters(child.Place) && len(queue) < maxSearched {
				queue = append(queue, child)
			}
		}
	}
	return nil
}

// parent never leaves the view: the root is its own.
func (o *op) parent(dir *spot) (*spot, error) {
	if dir.ID == view.RootID {
		return dir, nil
	}
	if want, _, err := o.openTraced(dir.handle); err == nil {
		t, ok := o.traces.Get(o.keyOf(want))
		if !ok {
			return nil, errOutdated // forgotten just now
		}
		return o.resolve(t.parent)
	}
	above, err := o.ancestors(dir)
	if err != nil {
		return nil, err
	}
	return above[0], nil
}

// findTrail gives a trail to a directory whose handle has none.
func (o *op) findTrail(dir *spot) error {
	if dir.traced {
		return nil
	}
	above, err := o.ancestors(dir)
	if err == nil {
		dir.trail, dir.traced = above[0].trailBelow(), true
	}
	return err
}

// ancestors returns the directories above one with a direct handle, up to the one that goes by name. If the
// source has none such above it, it has been moved out of the view, and the way up must not be shown.
func (o *op) ancestors(dir *spot) (above []*spot, _ error) {
	var climbed []*view.Place
	var top *spot
	for at := dir.Place; top == nil && len(climbed) < maxDepth; top = o.anchorAmong(climbed[len(climbed)-1:]) {
		object, _, err := dir.source.LookupIn(o.ctx, at.Ref, "..")
		if isPassing(err) {
			return nil, err
		}
		if err != nil || object.Ref == at.Ref {
			break
		}
		at = view.Detached(dir.source, object, dir.Shift)
		climbed = append(climbed, at)
	}
	if top == nil {
		root, err := o.root()
		if err != nil {
			return nil, err
		}
		s := &search{op: o}
		if root.source == nil {
			s.below(root, func(p *view.Place) bool { return p.Source == nil && o.anchorAmong(climbed) == nil })
		}
		if top = o.anchorAmong(climbed); top == nil {
			return nil, cmp.Or(s.doubt, error(nfs3.ErrStale))
		}
	}
	at, err := o.resolve(top.handle)
	above = []*spot{at}
	for _, p := range slices.Backward(climbed[:slices.Index(climbed, top.Place)]) {
		if err == nil {
			at, err = o.spotIn(at, p)
			above = append(above, at)
		}
	}
	slices.Reverse(above)
	return above, err
}

// anchorAmong returns the first of some directories that the view is known to show by name, with that handle.
func (o *op) anchorAmong(dirs []*view.Place) *spot {
	for _, p := range dirs {
		if h, ok := o.anchors.Get(o.keyOf(target{id: p.ID})); ok {
			return newSpot(p, nfs3.Handle(h))
		}
	}
	return nil
}

package serve

import (
	"cmp"
	"errors"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// Some servers take no notice of credentials, so a view checks modes as a volume does,
// before the source has its own say. The pool is left to check for itself.

const sticky = 0o1000

func (o *op) require(s *spot, allowed bool, otherwise nfs3.Status) error {
	if allowed || s.source != nil && s.source.IsPool() {
		return nil
	}
	o.refused = true
	return otherwise
}

// maySearch checks for a directory in which the caller may look up names, and do more.
func (o *op) maySearch(dir *spot, more view.Right) error {
	if !dir.IsDir() {
		return nfs3.ErrNotDir
	}
	return cmp.Or(dir.Err, o.require(dir, o.caller.May(&dir.Attr, view.Execute|more), nfs3.ErrAccess))
}

// mayUse gives the owner the leeway of RFC 1813, 4.4. A file that may be run may be read.
func (o *op) mayUse(s *spot, right view.Right) error {
	switch a := &s.Attr; {
	case s.IsDir():
		return nfs3.ErrIsDir
	case a.Type != nfs3.TypeReg:
		return nfs3.ErrInval
	default:
		return o.require(s, o.caller.Owns(a) || o.caller.May(a, right) || right == view.Read && o.caller.May(a, view.Execute), nfs3.ErrAccess)
	}
}

// writable checks for a place that comes whole from a source. One that may turn out to is not called read-only.
func (o *op) writable(s *spot) error {
	if s.source != nil {
		return nil
	}
	if doubt := cmp.Or(s.Err, s.Doubt); isPassing(doubt) {
		return doubt
	}
	return nfs3.ErrROFS
}

func checkName(name string, invalid nfs3.Status) error {
	switch {
	case len(name) > view.MaxName:
		return nfs3.ErrNameTooLong
	case !view.ValidName(name):
		return invalid
	}
	return nil
}

// mayChange checks a change to one name of a directory.
func (o *op) mayChange(dir *spot, name string, invalid nfs3.Status) error {
	if err := o.writable(dir); err != nil {
		return err
	}
	return cmp.Or(o.maySearch(dir, view.Write), checkName(name, invalid))
}

// occupant returns what has a name in a directory, or nil. It does not ask in one that is all the pool's.
func (o *op) occupant(dir *spot, name string) (*spot, error) {
	if dir.source != nil && dir.source.IsPool() {
		return nil, nil
	}
	s, err := o.lookupIn(dir, name)
	if errors.Is(err, nfs3.ErrNoEnt) {
		return nil, nil
	}
	return s, err
}

func (o *op) mayUnlink(dir *spot, name string) error {
	if err := o.mayChange(dir, name, nfs3.ErrInval); err != nil || dir.Attr.Mode&sticky == 0 || o.caller.Owns(&dir.Attr) {
		return err
	}
	s, err := o.occupant(dir, name)
	if s == nil {
		return err
	}
	return o.require(dir, o.caller.Owns(&s.Attr), nfs3.ErrPerm)
}

const noID = 1<<32 - 1 // chown's -1, which some clients send as it is

// admit maps the ids of a change to an object with some attributes, in or at a spot, and checks it.
func (o *op) admit(s *spot, a *nfs3.Attr, change *nfs3.SetAttr) error {
	change.UID = nfs3.Optional[uint32]{Set: change.UID.Set && change.UID.Value != noID, Value: o.Rule.MapUID(change.UID.Value)}
	change.GID = nfs3.Optional[uint32]{Set: change.GID.Set && change.GID.Value != noID, Value: o.Rule.MapGID(change.GID.Value)}
	c, owns := o.caller, o.caller.Owns(a)
	how := [...]nfs3.TimeHow{change.Atime.How, change.Mtime.How}
	return cmp.Or(
		o.require(s, c.UID == 0 || !change.UID.Set || owns && change.UID.Value == a.UID, nfs3.ErrPerm),
		o.require(s, c.UID == 0 || !change.GID.Set || owns && (change.GID.Value == a.GID || c.InGroup(change.GID.Value)), nfs3.ErrPerm),
		o.require(s, owns || !change.Mode.Set && how[0] != nfs3.SetToClientTime && how[1] != nfs3.SetToClientTime, nfs3.ErrPerm),
		o.require(s, owns || c.May(a, view.Write) || !change.Size.Set && how == [2]nfs3.TimeHow{}, nfs3.ErrAccess),
	)
}

// rights is the answer to ACCESS that a mode gives.
func (o *op) rights(a *nfs3.Attr) (rights uint32) {
	const change = nfs3.AccessModify | nfs3.AccessExtend
	grants := [...]struct {
		bits  uint32
		needs view.Right
	}{{nfs3.AccessRead, view.Read}, {nfs3.AccessExecute, view.Execute}, {change, view.Write}}
	if a.Type == nfs3.TypeDir {
		grants[1].bits, grants[2].bits, grants[2].needs = nfs3.AccessLookup, change|nfs3.AccessDelete, view.Write|view.Execute
	}
	for _, g := range grants {
		if o.caller.May(a, g.needs) {
			rights |= g.bits
		}
	}
	return rights
}

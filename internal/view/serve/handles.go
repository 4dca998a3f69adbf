package serve

import (
	"crypto/hmac"
	"encoding/binary"
	"slices"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
)

// A handle has the source's own inside it if that lasts and fits:
//
//	direct:   hint of the source (2) | shift (3) | the source's handle, hidden (up to 48)
//
// Any other has the way to its place, as two bytes of the file id of each directory above it:
//
//	traced:   file id (8) | life (4) | trail (up to 40)
//
// A gateway remembers what traced handles lead to, and searches along the trail for the others.
const (
	direct         handle.ViewForm = 0x81
	tracedName     handle.ViewForm = 0x82 // a place that goes by name
	tracedObject   handle.ViewForm = 0x83 // an object whose own handle is too long; life is a sum of that
	tracedVolatile handle.ViewForm = 0x84 // an object of a source that forgets its handles

	directHead = 5
	maxForeign = handle.ViewRoom - directHead
	tracedHead = 12
	stepSize   = 2
	maxTrail   = (handle.ViewRoom - tracedHead) / stepSize * stepSize
)

func hintOf(s view.Source) uint16 { return uint16(xxhash.Sum64String(s.Key())) }

// target is what a traced handle names.
type target struct {
	form handle.ViewForm
	id   uint64
	life uint32
}

// targetOf has the form direct if the place needs no trail.
func targetOf(p *view.Place) target {
	switch {
	case p.ByName:
		return target{form: tracedName, id: p.ID}
	case p.Source.(*remote.Source).Volatile():
		return target{form: tracedVolatile, id: p.ID}
	case len(p.Ref) > maxForeign:
		return target{tracedObject, p.ID, uint32(xxhash.Sum64String(p.Ref))}
	}
	return target{form: direct}
}

func (v *View) signDirect(s view.Source, shift uint32, ref string) nfs3.Handle {
	head := append(binary.BigEndian.AppendUint16(nil, hintOf(s)), byte(shift>>16), byte(shift>>8), byte(shift))
	return v.signer.Sign(direct, v.id, head, ref, v.edition+s.Key())
}

// openDirect finds the source by the tag, since several may have one hint.
func (v *View) openDirect(e *evaluated, h nfs3.Handle) (_ *remote.Source, shift uint32, ref string, _ error) {
	_, _, body := handle.ViewClaims(h)
	if len(body) < directHead {
		return nil, 0, "", nfs3.ErrBadHandle
	}
	shift, ref = binary.BigEndian.Uint32(body[1:])&(1<<view.ShiftBits-1), v.signer.Hidden(h, directHead)
	for _, s := range e.byHint[binary.BigEndian.Uint16(body)] {
		if hmac.Equal(h, v.signDirect(s, shift, ref)) {
			return s, shift, ref, nil
		}
	}
	return nil, 0, "", nfs3.ErrStale
}

// Foreign returns the source's handle that a view's may have inside it, unchecked.
func (s *Service) Foreign(h nfs3.Handle) nfs3.Handle {
	return nfs3.Handle(s.signer.Hidden(h, directHead))
}

func (v *View) signTraced(t target, trail string) nfs3.Handle {
	body := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, t.id), t.life)
	return v.signer.Sign(t.form, v.id, append(body, trail...), "", "")
}

func (v *View) openTraced(h nfs3.Handle) (t target, trail string, _ error) {
	form, _, body := handle.ViewClaims(h)
	if len(body) < tracedHead || !slices.Contains([]handle.ViewForm{tracedName, tracedObject, tracedVolatile}, form) {
		return t, "", nfs3.ErrBadHandle
	}
	t, trail = target{form, binary.BigEndian.Uint64(body), binary.BigEndian.Uint32(body[8:])}, string(body[tracedHead:])
	if !hmac.Equal(h, v.signTraced(t, trail)) {
		return t, "", nfs3.ErrStale
	}
	return t, trail, nil
}

func (v *View) rootHandle() nfs3.Handle {
	return v.signTraced(target{form: tracedName, id: view.RootID}, "")
}

func stepOf(id uint64) string { return string(binary.BigEndian.AppendUint16(nil, uint16(id))) }

// trace is what a gateway remembers of a traced handle. It holds no place, for that would keep a snapshot alive.
type trace struct {
	handle, parent nfs3.Handle
	name, trail    string

	// Of an object:
	source, ref string
	shift       uint32
	objectID    uint64 // the handle's id, unless the source has changed it in a rename
}

type traceKey struct {
	export  handle.Export
	edition string
	target
}

func (v *View) keyOf(t target) traceKey { return traceKey{v.id, v.edition, t} }

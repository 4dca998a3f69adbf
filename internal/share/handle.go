package share

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"strings"

	"github.com/cespare/xxhash/v2"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// A handle says where its file is, so it outlives the process. It needs no signature, since it leads only
// where lookups would. Its tag comes from the file id, and makes it stale once another file has the name.
//
//	short path:  1 | tag (4) | the path
//	long path:   2 | tag (4) | hash of the path (8) | depth (2) | trail
//
// The trail has a few bytes of each name's hash, as many as fit. A long path is in a cache, or else is searched for.
const (
	shortForm, longForm = 1, 2

	headSize = 1 + 4
	maxTrail = nfs3.MaxHandle - headSize - 8 - 2
	maxPath  = 4096
)

func (s *Server) handleOf(p *view.Place) nfs3.Handle {
	h, path := binary.BigEndian.AppendUint32([]byte{shortForm}, uint32(p.ID)), p.Path()
	if headSize+len(path) <= nfs3.MaxHandle {
		return append(h, path...)
	}
	sum, names := xxhash.Sum64String(path), strings.Split(path[1:], "/")
	s.paths.Put(sum, path)
	h[0] = longForm
	h = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(h, sum), uint16(len(names)))
	for _, name := range names[:min(len(names), maxTrail)] {
		h = append(h, trailMark(name, len(names))...)
	}
	return h
}

func trailWidth(depth int) int { return min(max(maxTrail/depth, 1), 4) }

func trailMark(name string, depth int) []byte {
	return binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(name))[:trailWidth(depth)]
}

func (s *Server) resolve(ctx context.Context, h nfs3.Handle) (*view.Place, error) {
	if len(h) < headSize {
		return nil, nfs3.ErrBadHandle
	}
	p, err := s.shape.open(ctx)
	switch body := h[headSize:]; {
	case err != nil:
	case h[0] == shortForm:
		p, err = walk(ctx, p, string(body))
	case h[0] == longForm && len(body) > 10:
		sum, depth, trail := binary.BigEndian.Uint64(body), int(binary.BigEndian.Uint16(body[8:])), body[10:]
		if depth == 0 || len(trail) != min(depth, maxTrail)*trailWidth(depth) {
			err = nfs3.ErrBadHandle
		} else if path, known := s.paths.Get(sum); known {
			p, err = walk(ctx, p, path)
		} else {
			p, err = s.search(ctx, p, wanted{sum, depth}, 0, trail)
		}
	default:
		err = nfs3.ErrBadHandle
	}
	if isAbsent(err) || err == nil && uint32(p.ID) != binary.BigEndian.Uint32(h[1:]) {
		return nil, nfs3.ErrStale
	}
	return p, err
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, nfs3.ErrNotDir)
}

func walk(ctx context.Context, p *view.Place, path string) (*view.Place, error) {
	names, err := view.ParsePath(path)
	if err != nil {
		return nil, nfs3.ErrNoEnt
	}
	if p, err = p.Walk(ctx, names); err != nil {
		return nil, err
	}
	return p, p.Err
}

type wanted struct {
	sum   uint64
	depth int
}

// search tries each entry of p that fits the trail. Beyond the trail's end, all do.
func (s *Server) search(ctx context.Context, p *view.Place, want wanted, level int, trail []byte) (*view.Place, error) {
	if level == want.depth && xxhash.Sum64String(p.Path()) == want.sum {
		s.paths.Put(want.sum, p.Path())
		return p, nil
	} else if level == want.depth || !p.IsDir() {
		return nil, nfs3.ErrNoEnt
	}
	mark := trail[:min(len(trail), trailWidth(want.depth))]
	entries, err := s.entriesOf(ctx, p, false)
	for i := 0; err == nil && i < len(entries); i++ {
		if !bytes.HasPrefix(trailMark(entries[i].name, want.depth), mark) {
			continue
		}
		found, failure := p.Lookup(ctx, entries[i].name)
		if failure == nil {
			found, failure = s.search(ctx, found, want, level+1, trail[len(mark):])
		}
		if !isAbsent(failure) && !errors.Is(failure, fs.ErrPermission) {
			return found, failure
		}
	}
	if err == nil || errors.Is(err, fs.ErrPermission) { // a client that is told STALE looks the path up again
		err = nfs3.ErrNoEnt
	}
	return nil, err
}

package share

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
)

// Files such as /proc/meminfo are made as they are read, and claim a size of nothing or one page. Clients believe
// sizes, so such a file is read whole when its attributes are asked for, and READ serves that copy.

const (
	maxGenerated = 8 << 20
	// copyAge is how long a copy is used after it was made, or after a client read a part before its end.
	copyAge = time.Second
)

// neverRead are the names of generated files that reading empties or acts on, or that hold the share's own token.
var neverRead = []string{"kmsg", "trace_pipe", "trace_pipe_raw", "hot_add", "environ"}

func isGenerated(a *nfs3.Attr) bool {
	return a.FSID == pseudoFS && a.Type == nfs3.TypeReg && a.Used == 0 && (a.Size == 0 || a.Size == uint64(os.Getpagesize()))
}

// generated is a copy of such a file.
type generated struct {
	data    []byte
	err     error
	changed time.Time
	used    atomic.Pointer[time.Time]
}

func (g *generated) keep() { g.used.Store(new(time.Now())) }

// size is not 0 after a failure, so that clients try to read, and learn of it.
func (g *generated) size() uint64 {
	if g.err != nil {
		return 1
	}
	return uint64(len(g.data))
}

// copyOf returns a fresh copy, or for a read that goes on, the one that it began with.
func (s *Server) copyOf(ctx context.Context, o view.Object, goingOn bool) (*generated, error) {
	usable := func(g *generated) bool { return g != nil && (goingOn || time.Since(*g.used.Load()) < copyAge) }
	if g, _ := s.copies.Get(o.Ref); usable(g) {
		return g, nil
	}
	if err := s.heavy.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.heavy.Release(1)
	g := &generated{changed: time.Now()}
	g.data, g.err = s.shape.host.readGenerated(o)
	old, _ := s.copies.Get(o.Ref)
	if usable(old) { // another call was faster
		return old, nil
	}
	if old != nil && bytes.Equal(old.data, g.data) {
		g.changed = old.changed
	}
	g.keep()
	s.copies.Put(o.Ref, g)
	return g, nil
}

// readGenerated reads only from the start, so /proc/PID/mem gives nothing away.
func (h *host) readGenerated(o view.Object) ([]byte, error) {
	if slices.Contains(neverRead, path.Base(o.Ref)) {
		return nil, nfs3.ErrAccess
	}
	f, err := h.openFile(o)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var data []byte
	for chunk := make([]byte, 64<<10); len(data) <= maxGenerated; {
		switch n, err := unix.Read(int(f.Fd()), chunk); { // f.Read would wait for a stream
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EAGAIN), err == nil && n == 0:
			return data, nil
		case err != nil:
			return nil, err
		default:
			data = append(data, chunk[:n]...)
		}
	}
	return nil, nfs3.ErrFBig
}

package backend

import (
	"context"
	"errors"

	"nfsquared/internal/nfs3"
)

// ErrFenced has a call wait, as for a server that is down.
var ErrFenced = errors.New("this gateway's lease has lapsed")

// Fenced returns a context under which a call that changes something is sent, or sent
// again, only while check returns nil. Any error but ErrFenced ends the call.
func Fenced(ctx context.Context, check func() error) context.Context {
	return &fence{ctx, check}
}

type fence struct {
	context.Context
	check func() error
}

type fenceKey struct{}

func (f *fence) Value(key any) any {
	if key == (fenceKey{}) {
		return f
	}
	return f.Context.Value(key)
}

// changes reports whether a procedure changes what a server stores.
func changes(procedure uint32) bool {
	switch procedure {
	case nfs3.ProcWrite, nfs3.ProcSetattr, nfs3.ProcCreate, nfs3.ProcRemove, nfs3.ProcRmdir, nfs3.ProcRename:
		return true
	}
	return false
}

func checkFences(ctx context.Context, procedure uint32) error {
	if !changes(procedure) {
		return nil
	}
	for f, ok := ctx.Value(fenceKey{}).(*fence); ok; f, ok = f.Context.Value(fenceKey{}).(*fence) {
		if err := f.check(); errors.Is(err, ErrFenced) {
			return passingError{err}
		} else if err != nil {
			return err
		}
	}
	return nil
}

// Abort closes the connections, so that the kernel does not go on sending what it has queued.
func (c *Client) Abort() {
	c.mu.Lock()
	l := c.link
	c.mu.Unlock()
	if l != nil {
		c.breakLink(l, ErrFenced)
	}
}

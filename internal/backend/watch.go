package backend

import (
	"errors"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/nfs3"
)

// watch shows a server that answers, and yet does not do what it is asked.
type watch struct {
	failure atomic.Pointer[Failure]
	noSpace atomic.Pointer[Failure]

	mu             sync.Mutex // guards the list
	oldest, newest *watched
}

// watched is an operation under way. It lies in its op, so that watching allocates nothing.
type watched struct {
	name, path   string
	began        time.Time
	older, newer *watched
}

// Pending is an operation that has not ended, over all its attempts.
type Pending struct {
	What string
	Age  time.Duration
}

// Failure is an operation that the server has failed for a reason of its own.
type Failure struct {
	At  time.Time
	Err error

	name, path string
}

func (w *watch) enter(o *watched, name, path string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	*o = watched{name: name, path: path, began: time.Now(), older: w.newest}
	if w.newest = o; o.older == nil {
		w.oldest = o
	} else {
		o.older.newer = o
	}
}

// leave takes the operation's outcome.
func (w *watch) leave(o *watched, err error) {
	if last := w.failure.Load(); err == nil && last != nil && last.name == o.name && last.path == o.path {
		w.failure.CompareAndSwap(last, nil)
	} else if err != nil && isFault(err, o.path) {
		w.failure.Store(&Failure{time.Now(), err, o.name, o.path})
	} else if err != nil && o.name != "create" && (errors.Is(err, nfs3.ErrNoSpc) || errors.Is(err, nfs3.ErrDQuot)) {
		w.noSpace.Store(&Failure{At: time.Now(), Err: err})
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if o.older == nil {
		w.oldest = o.newer
	} else {
		o.older.newer = o.newer
	}
	if o.newer == nil {
		w.newest = o.older
	} else {
		o.newer.older = o.older
	}
}

// isFault leaves out being refused a stranger's file, as in a tree that is to be adopted.
func isFault(err error, path string) bool {
	return !errors.Is(err, ErrUnavailable) && (errors.Is(err, nfs3.ErrIO) || errors.Is(err, nfs3.ErrServerFault) ||
		errors.Is(err, fs.ErrPermission) && strings.HasPrefix(path, "nfsq/"))
}

// Oldest returns the operation that has been under way the longest. With none, its Age is 0.
func (c *Client) Oldest() Pending {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	if o := c.watch.oldest; o != nil {
		return Pending{strings.TrimSpace(o.name + " " + o.path), time.Since(o.began)}
	}
	return Pending{}
}

// LastFailure returns the last failure, or nil if there was none or the same operation has succeeded since.
func (c *Client) LastFailure() *Failure { return c.watch.failure.Load() }

// LastNoSpace returns the last operation that the server refused for lack of space or quota, or nil.
// A refused new file does not count, since that shows a lack of inodes.
func (c *Client) LastNoSpace() *Failure { return c.watch.noSpace.Load() }

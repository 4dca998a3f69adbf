package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

// resendable is a change that would fail, or undo later work, if it ran twice.
type resendable struct {
	name  string
	call  func(*nfsclient.Client) (nfs3.Status, nfs3.Handle)
	later func()
}

func resendables(r *rig, a, b nfs3.Handle) []resendable {
	type client = *nfsclient.Client
	created := func(res nfs3.CreateRes) (nfs3.Status, nfs3.Handle) { return res.Status, res.Handle.Value }
	create := func(dir nfs3.Handle, name string) func() { return func() { r.file(dir, name, alice, 0o644) } }
	fill := func(f nfs3.Handle) func() { return func() { r.put(f, 0, []byte("newer")) } }
	cut, empty, opened := r.file(a, "cut", alice, 0o644), r.file(a, "empty", alice, 0o644), r.file(b, "opened", alice, 0o644)
	r.put(cut, 0, []byte("old"))
	r.ok(r.Rename(b, "opened", a, "opened").Status) // so its home is not its directory's
	create(a, "removed")()
	create(a, "renamed")()
	r.dir(a, "p1.removed", alice, 0o755)
	return []resendable{
		{"truncate", func(c client) (nfs3.Status, nfs3.Handle) { return c.Setattr(cut, size(0)).Status, nil }, fill(cut)},
		{"truncate of an empty file", func(c client) (nfs3.Status, nfs3.Handle) { return c.Setattr(empty, size(0)).Status, nil }, fill(empty)},
		{"O_TRUNC", func(c client) (nfs3.Status, nfs3.Handle) {
			return created(c.Create(a, "opened", nfs3.Unchecked, size(0)))
		}, fill(opened)},
		{"CREATE", func(c client) (nfs3.Status, nfs3.Handle) { return created(c.Create(a, "file", nfs3.Guarded, mode(0))) }, nil},
		{"MKDIR", func(c client) (nfs3.Status, nfs3.Handle) { return created(c.Mkdir(a, "p3.dir", mode(0))) }, nil},
		{"SYMLINK", func(c client) (nfs3.Status, nfs3.Handle) { return created(c.Symlink(a, "symlink", "x")) }, nil},
		{"MKNOD", func(c client) (nfs3.Status, nfs3.Handle) {
			return created(c.Mknod(a, "fifo", nfs3.TypeFifo, mode(0), nfs3.Device{}))
		}, nil},
		{"LINK", func(c client) (nfs3.Status, nfs3.Handle) { return c.Link(cut, b, "link").Status, nil }, nil},
		{"REMOVE", func(c client) (nfs3.Status, nfs3.Handle) { return c.Remove(a, "removed").Status, nil }, create(a, "removed")},
		{"RMDIR", func(c client) (nfs3.Status, nfs3.Handle) { return c.Rmdir(a, "p1.removed").Status, nil }, nil},
		{"RENAME", func(c client) (nfs3.Status, nfs3.Handle) { return c.Rename(a, "renamed", b, "x").Status, nil }, create(a, "renamed")},
	}
}

func TestResentCallsDoNotRunTwice(t *testing.T) {
	r := newRig(t)
	a, b := r.dir(r.root, "p2.a", alice, 0o755), r.dir(r.root, "p3.b", alice, 0o755)
	calls := resendables(r, a, b)
	made := make([]nfs3.Handle, len(calls))
	for i, c := range calls {
		var status nfs3.Status
		status, made[i] = c.call(r.WithXID(uint32(i + 1)))
		if r.ok(status); c.later != nil {
			c.later()
		}
	}
	state := func() (s string) {
		r.settle()
		for _, dir := range []nfs3.Handle{a, b} {
			entries, _ := r.List(dir, 1<<16)
			for _, e := range entries {
				s += fmt.Sprintln(e.Name, r.stat(r.Lookup(dir, e.Name).Handle))
			}
		}
		return s
	}
	want := state()
	resendAll := func(after string) {
		for i, c := range calls {
			status, h := c.call(r.WithXID(uint32(i + 1)))
			r.want(c.name+" after "+after, status, nfs3.OK)
			equal(t, "its handle", string(h), string(made[i]))
		}
		equal(t, "the tree after "+after, state(), want)
	}
	r.Reconnect()
	resendAll("a new connection")
	for _, restart := range restarts {
		restart.do(r)
		resendAll(restart.name)
	}

	// A call is a resend only if all of it is the same.
	r.want("another name", r.WithXID(5).Mkdir(a, "file", mode(0)).Status, nfs3.ErrExist)
	r.want("another user", r.WithXID(5).As(alice).Mkdir(a, "p3.dir", mode(0)).Status, nfs3.ErrExist)
	r.want("another xid", r.Mkdir(a, "p3.dir", mode(0)).Status, nfs3.ErrExist)
}

func TestResentWriteDoesNotUndoALaterOne(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o644)
	first := r.WithXID(1).Write(f, 0, noise(1, large), nfs3.Unstable)
	r.put(f, 0, noise(2, large))
	r.Reconnect()
	equal(t, "the second reply", r.WithXID(1).Write(f, 0, noise(1, large), nfs3.Unstable), first)
	r.wantBytes(f, 0, noise(2, large))
}

// holdReplyTo lets a server carry out the write that mentions a text, and holds back
// its reply until release is called. The channel closes when that has happened.
func holdReplyTo(s *testpool.Server, text string) (held chan struct{}, release func()) {
	held, released := make(chan struct{}), make(chan struct{})
	announce := sync.OnceFunc(func() { close(held) })
	s.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if args, ok := c.Args.(*nfs3.WriteArgs); ok && bytes.Contains(args.Data, []byte(text)) {
			return faultproxy.Action{After: func() { announce(); <-released }}
		}
		return faultproxy.Action{}
	})
	return held, func() { s.SetHook(nil); close(released) }
}

func TestResendOfACallThatWasNeverAnswered(t *testing.T) {
	r := newRig(t)
	mkdir := func(xid uint32, name string, interrupt func(release func())) {
		held, release := holdReplyTo(r.servers[0], name)
		ctx, giveUp := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			args := &nfs3.MkdirArgs{Where: nfs3.DirOp{Dir: r.root, Name: name}, Attr: mode(0o755)}
			ended <- r.WithXID(xid).Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcMkdir, args, new(nfs3.CreateRes))
		}()
		<-held
		giveUp()
		if err := <-ended; !errors.Is(err, context.Canceled) {
			t.Errorf("MKDIR ended before its journal was written: %v", err)
		}
		interrupt(release)
		r.wantName(r.root, name, r.made(r.WithXID(xid).Mkdir(r.root, name, mode(0o755))))
	}
	mkdir(1, "p2.still running", func(release func()) { r.Reconnect(); go release() })
	mkdir(2, "p2.cut short", func(release func()) {
		r.servers[0].Refuse(true)
		release()
		r.crash()
		r.start()
		r.ok(r.Lookup(r.root, "p2.cut short").Status)
	})
}

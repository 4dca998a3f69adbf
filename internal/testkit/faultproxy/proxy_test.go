package faultproxy_test

import (
	"context"
	"errors"
	"net"
	"testing"
	"time"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/xdr"
)

// rig is a bare RPC client, a proxy and a server.
type rig struct {
	*faultproxy.Proxy
	ctx   context.Context
	store *crashfs.FS
	rpc   *oncrpc.Client
	root  nfs3.Handle
}

func newRig(t *testing.T) *rig {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	r := &rig{ctx: ctx, store: crashfs.New()}
	server, err := billynfs.Start(r.store, l, billynfs.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	r.Proxy = faultproxy.New(t, l.Addr().String())
	r.rpc = oncrpc.NewClient(oncrpc.ClientOptions{
		Cred: oncrpc.Credentials{Flavor: oncrpc.AuthSys, UID: 7, GID: 8},
		Dial: func(context.Context) (net.Conn, error) { return net.Dial("tcp", r.Addr().String()) },
	})
	t.Cleanup(r.rpc.Close)
	var res nfs3.MountRes
	if err := r.rpc.Call(ctx, nfs3.MountProgram, nfs3.MountVersion, nfs3.MountProcMnt, &nfs3.MountArgs{Path: "/"}, &res); err != nil {
		t.Fatal(err)
	}
	r.root = res.Handle
	return r
}

func (r *rig) mkdir(ctx context.Context, name string) error {
	var res nfs3.CreateRes
	args := nfs3.MkdirArgs{Where: nfs3.DirOp{Dir: r.root, Name: name}}
	return errors.Join(r.rpc.Call(ctx, nfs3.Program, nfs3.Version, nfs3.ProcMkdir, &args, &res), res.Status.Err())
}

func (r *rig) has(name string) bool {
	_, err := r.store.Lstat(name)
	return err == nil
}

func TestActionsDecideWhetherTheServerRunsTheCall(t *testing.T) {
	for name, c := range map[string]struct {
		action faultproxy.Action
		err    error
		ran    bool
	}{
		"pass":         {faultproxy.Action{}, nil, true},
		"delay":        {faultproxy.Action{Delay: time.Millisecond}, nil, true},
		"fail":         {faultproxy.Action{Status: nfs3.ErrNoSpc}, nfs3.ErrNoSpc, false},
		"deny":         {faultproxy.Action{Deny: true}, oncrpc.ErrAuthTooWeak, false},
		"cut before":   {faultproxy.Action{CutBefore: true}, oncrpc.ErrConnection, false},
		"cut after":    {faultproxy.Action{CutAfter: true}, oncrpc.ErrConnection, true},
		"drop request": {faultproxy.Action{DropRequest: true}, context.Canceled, false},
		"drop reply":   {faultproxy.Action{DropReply: true}, context.Canceled, true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			ctx, cancel := context.WithCancel(r.ctx)
			defer cancel()
			giveUpSoon := func() { time.AfterFunc(20*time.Millisecond, cancel) }
			if c.action.DropRequest {
				c.action.Before = giveUpSoon
			} else if c.action.DropReply {
				c.action.After = giveUpSoon
			}
			r.SetHook(faultproxy.Always(c.action))
			if err := r.mkdir(ctx, "d"); !errors.Is(err, c.err) {
				t.Errorf("got %v, want %v", err, c.err)
			}
			if r.Drain(); r.has("d") != c.ran {
				t.Errorf("the server ran the call: %v, want %v", !c.ran, c.ran)
			}
		})
	}
}

func TestHookSeesTheCallAndCanChangeIt(t *testing.T) {
	r := newRig(t)
	seen := make(chan *faultproxy.Call, 1)
	r.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		c.Args.(*nfs3.MkdirArgs).Where.Name = "changed"
		return faultproxy.Action{After: func() { seen <- c }}
	})
	if err := r.mkdir(r.ctx, "asked"); err != nil || !r.has("changed") {
		t.Fatalf("error %v; made the changed name: %v", err, r.has("changed"))
	}
	if c := <-seen; c.Seq != 2 || c.Path != "asked" || c.UID != 7 || c.GID != 8 || !c.Is(nfs3.ProcMkdir) {
		t.Errorf("the hook saw %+v", c)
	}
}

// rest keeps a whole result.
type rest []byte

func (r *rest) Decode(d *xdr.Decoder) { *r = d.Rest() }

func TestFailureArmsHaveTheirExactSize(t *testing.T) {
	r := newRig(t)
	r.SetHook(faultproxy.Always(faultproxy.Action{Status: nfs3.ErrIO}))
	// The optional things in each procedure's failure arm (RFC 1813, section 3.3).
	for i, optionals := range []int{0, 2, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 4, 3, 1, 1, 1, 1, 1, 2} {
		procedure := uint32(i + 1)
		var got rest
		err := r.rpc.Call(r.ctx, nfs3.Program, nfs3.Version, procedure, nil, &got)
		if want := "\x00\x00\x00\x05" + string(make([]byte, 4*optionals)); err != nil || string(got) != want {
			t.Errorf("%s: got %x, %v; want %x", nfs3.ProcName(procedure), got, err, want)
		}
	}
}

func TestFreezeHoldsCalls(t *testing.T) {
	for _, cut := range []bool{false, true} {
		r := newRig(t)
		r.Freeze()
		arrived, done := make(chan struct{}), make(chan error)
		r.SetHook(faultproxy.Always(faultproxy.Action{Before: func() { close(arrived) }}))
		go func() { done <- r.mkdir(r.ctx, "d") }()
		<-arrived
		if !r.Idle() || r.has("d") {
			t.Error("a call passed a frozen proxy")
		}
		if cut {
			r.DropConnections()
		}
		r.Thaw()
		err := <-done
		if r.Close(); (err != nil) != cut || r.has("d") == cut {
			t.Errorf("cut %v: error %v, made %v", cut, err, r.has("d"))
		}
	}
}

func TestDrainWaitsForTheCallsOfACutClient(t *testing.T) {
	r := newRig(t)
	// The rig's proxy plays a slow server behind a second one.
	inside, release := make(chan struct{}), make(chan struct{})
	r.SetHook(faultproxy.Always(faultproxy.Action{Before: func() { close(inside); <-release }}))
	front := faultproxy.New(t, r.Addr().String())
	r.Proxy = front
	r.rpc.Drop()
	done := make(chan error)
	go func() { done <- r.mkdir(r.ctx, "d") }()
	<-inside
	front.Refuse(true)
	if err := <-done; !errors.Is(err, oncrpc.ErrConnection) || front.Idle() {
		t.Errorf("error %v, idle %v", err, front.Idle())
	}
	close(release)
	if front.Drain(); !r.has("d") {
		t.Error("Drain returned before the server had run the call")
	}
	if err := r.mkdir(r.ctx, "e"); !errors.Is(err, oncrpc.ErrConnection) {
		t.Errorf("a refusing proxy gave %v", err)
	}
}

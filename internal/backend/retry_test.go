package backend_test

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

func TestResendsKeepTheirXID(t *testing.T) {
	for name, fault := range map[string]faultproxy.Action{
		"cut before":   {CutBefore: true},
		"cut after":    {CutAfter: true},
		"request lost": {DropRequest: true},
		"reply lost":   {DropReply: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, impatient)
			procedures := []uint32{nfs3.ProcCreate, nfs3.ProcWrite}
			calls := r.spy(faultproxy.Times(1, fault, procedures[0]), faultproxy.Times(2, fault, procedures[1]))
			check(t, r.CreateNew(r.ctx, "d/f")) // the server's reply cache knows the resend
			r.write("d/f", []byte("data"), nfs3.FileSync)
			r.holds("d/f", []byte("data"))
			for _, procedure := range procedures {
				sent := calls(procedure)
				if len(sent) < 2 || sent[0].XID != sent[len(sent)-1].XID {
					t.Errorf("%s was not resent with its xid: %d calls", nfs3.ProcName(procedure), len(sent))
				}
			}
		})
	}
}

func TestJukeboxIsSentAgainWithANewXID(t *testing.T) {
	for name, before := range map[string]faultproxy.Action{"at once": {}, "after a lost request": {CutBefore: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, impatient)
			var hooks []faultproxy.Hook
			for _, procedure := range []uint32{nfs3.ProcMkdir, nfs3.ProcCreate, nfs3.ProcWrite, nfs3.ProcSetattr, nfs3.ProcRemove} {
				hooks = append(hooks, faultproxy.Times(1, before, procedure), faultproxy.CachedJukebox(2, procedure))
			}
			r.proxy.SetHook(faultproxy.Chain(hooks...))
			check(t, r.CreateNew(r.ctx, "d/f"))
			r.write("d/f", []byte("data"), nfs3.FileSync)
			check(t, r.Truncate(r.ctx, "d/f", 2))
			r.holds("d/f", []byte("da"))
			check(t, r.Remove(r.ctx, "d/f"))
		})
	}
}

func TestEndlessJukeboxIsUnavailable(t *testing.T) {
	r := newRig(t)
	r.put("f", nil)
	r.proxy.SetHook(faultproxy.Always(faultproxy.Action{Status: nfs3.ErrJukebox}))
	err := r.Truncate(briefly(t), "f", 0)
	wantError(t, err, backend.ErrUnavailable)
	wantError(t, err, context.DeadlineExceeded)
}

func TestNothingPassesBeforeVerify(t *testing.T) {
	var entered, release = make(chan struct{}), make(chan struct{})
	var hold atomic.Bool
	r := newRig(t, func(o *backend.Options) {
		o.Verify = func(context.Context, backend.Store) error {
			if hold.Swap(false) {
				close(entered)
				<-release
			}
			return nil
		}
	})
	r.put("f", nil)
	before := r.Incarnation()
	hold.Store(true)
	r.proxy.DropConnections()
	r.await("noticing the idle close", func() bool { return r.Incarnation() > before })
	if err := r.Stats().LastError; err != nil {
		t.Errorf("an idle close counts as trouble: %v", err)
	}
	done := make(chan error)
	go func() { done <- r.Truncate(r.ctx, "f", 1) }()
	<-entered
	calls := r.spy()
	_, err := r.Probe().Stat(briefly(t), "f")
	if wantError(t, err, backend.ErrUnavailable); len(calls()) != 0 {
		t.Error("a call overtook Verify")
	}
	close(release)
	check(t, <-done)
}

// wantDownNotGone expects a rig whose label has vanished to refuse all work.
func wantDownNotGone(r *rig) {
	t := r.t
	r.await("Verify failing", func() bool {
		_, statErr := r.Stat(briefly(t), "nfsq/d/f")
		for _, err := range []error{statErr, r.Create(briefly(t), "nfsq/d/g"), r.Remove(briefly(t), "nfsq/d/f")} {
			_, isStatus := errors.AsType[nfs3.Status](err)
			if !errors.Is(err, backend.ErrUnavailable) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, nfs3.ErrNoEnt) || isStatus {
				t.Fatalf("got %v, want it unavailable and nothing else", err)
			}
		}
		return errors.Is(statErr, errNotOurs) && errors.Is(r.Stats().LastError, errNotOurs)
	})
	if err := r.Connect(r.ctx); !errors.Is(err, errNotOurs) || errors.Is(err, backend.ErrUnavailable) {
		t.Errorf("Connect gave %v", err)
	}
}

func TestAnotherServerOnTheAddress(t *testing.T) {
	r := newRig(t)
	r.label()
	r.put("nfsq/d/f", []byte("data"))
	blank := crashfs.New()
	r.proxy.SetTarget(serve(t, blank))
	wantDownNotGone(r)
	if made, err := blank.ReadDir(""); err != nil || len(made) != 0 {
		t.Errorf("made %v on a stranger's disk, %v", made, err)
	}
	r.powerLoss()
	r.holds("nfsq/d/f", []byte("data"))
	check(t, r.Stats().LastError)
}

func TestWipedUnderARunningServer(t *testing.T) {
	// With one cache entry, the handle of nfsq is known only by being pinned.
	r := newRig(t, func(o *backend.Options) { o.Handles = backend.NewHandleCache(1) })
	r.label()
	r.put("nfsq/d/f", nil)
	other := backend.New(r.Address(), backend.Options{})
	defer other.Close()
	check(t, errors.Join(other.Remove(r.ctx, "nfsq/d/f"), other.Remove(r.ctx, labelPath), other.RemoveDir(r.ctx, "nfsq/d"), other.RemoveDir(r.ctx, "nfsq")))
	r.put("evicts", nil)
	wantDownNotGone(r)
}

func TestStaleHandles(t *testing.T) {
	r := newRig(t)
	r.label()
	r.put("d/f", []byte("old"))
	verifies, incarnation := r.verifies.Load(), r.Incarnation()
	r.proxy.SetHook(faultproxy.StaleOnce())
	together(t, 20, func(int) error { r.holds("d/f", []byte("old")); return nil })
	if n := r.verifies.Load() - verifies; n != 1 || r.Incarnation() != incarnation {
		t.Errorf("verified %d times, incarnation moved by %d; want 1 and 0", n, r.Incarnation()-incarnation)
	}

	other := backend.New(r.Address(), backend.Options{})
	defer other.Close()
	check(t, errors.Join(other.Remove(r.ctx, "d/f"), other.Create(r.ctx, "d/f")))
	r.holds("d/f", nil)
	check(t, other.Remove(r.ctx, "d/f"))
	wantError(t, r.Truncate(r.ctx, "d/f", 0), fs.ErrNotExist)

	r.proxy.SetHook(faultproxy.Always(faultproxy.Action{Status: nfs3.ErrStale}, nfs3.ProcAccess))
	_, err := r.Access(r.ctx, "d", nfs3.AccessRead)
	if wantError(t, err, backend.ErrUnavailable); r.ctx.Err() != nil {
		t.Error("a handle that is always stale was tried for ever")
	}
}

func TestManyWaitersShareTheDials(t *testing.T) {
	r := newRig(t)
	r.put("f", nil)
	r.proxy.Refuse(true)
	before := r.proxy.Accepted()
	const waiters = 2000
	go func() {
		for r.proxy.Accepted() < before+6 && r.ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		r.proxy.Refuse(false)
	}()
	together(t, waiters, func(int) error { return r.Truncate(r.ctx, "f", 0) })
	if dials := r.proxy.Accepted() - before; dials > waiters/10 {
		t.Errorf("%d dials", dials)
	}
}

func TestAHangIsFoundEvenByHastyCallers(t *testing.T) {
	r := newRig(t, impatient)
	r.put("f", nil)
	before := r.Incarnation()
	r.proxy.Freeze()
	r.await("dropping the connection, and saying why", func() bool {
		wantError(t, r.Truncate(briefly(t), "f", 0), backend.ErrUnavailable)
		return r.Incarnation() > before && r.Stats().LastError != nil
	})
	r.proxy.Thaw()
	check(t, r.Truncate(r.ctx, "f", 0))
}

func TestASlowCallGetsToFinish(t *testing.T) {
	r := newRig(t, impatient)
	r.put("f", nil)
	r.proxy.SetHook(faultproxy.Always(faultproxy.Action{Delay: 300 * time.Millisecond}, nfs3.ProcCommit))
	_, err := r.Commit(r.ctx, "f")
	check(t, err)
}

func TestProbeDoesNotQueueBehindBulk(t *testing.T) {
	r := newRig(t)
	r.put("f", nil)
	const writers = 400 // more than there are slots
	release, done := make(chan struct{}), make(chan struct{})
	calls := r.spy(faultproxy.Always(faultproxy.Action{Before: func() { <-release }}, nfs3.ProcSetattr))
	go func() {
		defer close(done)
		together(t, writers, func(int) error { return r.Truncate(r.ctx, "f", 0) })
	}()
	r.await("filling the connections", func() bool { return r.Stats().InFlight == writers })
	_, err := r.Probe().Write(r.ctx, "f", 0, []byte("beat"), nfs3.FileSync)
	close(release)
	<-done
	check(t, err)
	ports := map[uint16]bool{}
	for _, c := range calls(nfs3.ProcSetattr) {
		ports[c.Peer.Port()] = true
	}
	if len(ports) != 2 || ports[calls(nfs3.ProcWrite)[0].Peer.Port()] {
		t.Errorf("want two connections for bulk and another for the probe; bulk had %v", ports)
	}
}

func TestCallsMoveToANewAddress(t *testing.T) {
	r := newRig(t)
	r.label()
	r.put("f", []byte("data"))
	r.proxy.Freeze()
	done := make(chan error)
	go func() { _, err := r.Commit(r.ctx, "f"); done <- err }()
	r.await("the call", func() bool { return r.Stats().InFlight == 1 })
	moved := direct(t, serve(t, r.disk.Clone()))
	r.SetAddress(moved)
	check(t, <-done)
	if r.Address() != moved || r.losses.Load() != 1 {
		t.Errorf("at %s, with %d losses", r.Address(), r.losses.Load())
	}
}

func TestCloseEndsCalls(t *testing.T) {
	for _, mounted := range []bool{true, false} {
		r := newRig(t)
		if mounted {
			check(t, r.Connect(r.ctx))
		}
		r.proxy.Freeze()
		r.proxy.SetHook(func(*faultproxy.Call) faultproxy.Action { return faultproxy.Action{Before: r.Close} })
		wantError(t, r.Create(r.ctx, "f"), backend.ErrUnavailable)
		wantLine(t, r.Connect(r.ctx), "closed")
	}
}

func TestLossIsReported(t *testing.T) {
	r := newRig(t)
	wantLosses := func(want int32) {
		t.Helper()
		if got := r.losses.Swap(0); got != want {
			t.Errorf("%d losses, want %d", got, want)
		}
	}
	commit := func(path string) error { _, err := r.Commit(r.ctx, path); return err }
	r.put("f", []byte("old"))
	if w := r.write("f", []byte("newer"), nfs3.Unstable); w.Stable || w.Attr.Value.Size != 5 {
		t.Errorf("unstable write gave %+v", w)
	}
	wantError(t, commit("never made"), fs.ErrNotExist)
	wantLosses(0)

	r.powerLoss()
	together(t, 10, func(int) error {
		if err := commit("f"); err != nil || r.losses.Load() > 0 {
			return err
		}
		return errors.New("Commit returned before OnLoss")
	})
	wantLosses(1)
	r.holds("f", []byte("old"))

	r.proxy.SetHook(faultproxy.Times(1, faultproxy.Action{Status: nfs3.ErrNoSpc}, nfs3.ProcCommit))
	wantError(t, commit("f"), nfs3.ErrNoSpc)
	wantLosses(1)

	// The whole file goes, so no COMMIT can be sent for it.
	r.write("f", []byte("x"), nfs3.Unstable)
	check(t, r.disk.Remove("f"))
	r.proxy.SetTarget(serve(t, r.disk.Clone()))
	wantError(t, commit("f"), fs.ErrNotExist)
	wantLosses(1)
}

func TestStableWriteSurvivesARestartBeforeItsCommit(t *testing.T) {
	r := newRig(t)
	r.put("f", nil)
	restarted := make(chan *crashfs.FS, 1)
	r.proxy.SetHook(faultproxy.Chain(faultproxy.WeakCommits(), faultproxy.Times(1, faultproxy.Action{Before: func() {
		r.powerLoss()
		restarted <- r.disk
	}}, nfs3.ProcCommit)))
	if w := r.write("f", []byte("data"), nfs3.FileSync); !w.Stable {
		t.Error("not stable")
	}
	r.disk = <-restarted
	r.powerLoss()
	r.holds("f", []byte("data"))
}

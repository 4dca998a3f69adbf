package nlm_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/nlm"
	"nfsquared/internal/nlm/nlmtest"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

var file = []byte{1}

// site is a server at an address that its calls would not come from by themselves.
// Its host a stands where rpc.statd would, and d is a stranger.
type site struct {
	*nlm.Server
	a, b, c, d *nlmtest.Host
	statd      atomic.Bool
	record     atomic.Pointer[nlm.Record]
	stop       func()
}

func (s *site) Load(context.Context) (nlm.Record, error) { return *s.record.Load(), nil }

func (s *site) Save(_ context.Context, r nlm.Record) error {
	s.record.Store(&r)
	return nil
}

func (s *site) Admits(call *oncrpc.Call) bool { return call.Peer.Addr() != s.d.Address.Addr() }

func (s *site) Open(_ context.Context, call *oncrpc.Call, handle []byte, _ nlm.Use) (xref.Ref, nlm.Status) {
	switch {
	case !s.Admits(call):
		return 0, nlm.Failed
	case len(handle) != 1:
		return 0, nlm.StaleHandle
	}
	return xref.New(1, uint64(handle[0])), nlm.Granted
}

func newSite(t testing.TB, udp bool) *site {
	hosts := nlmtest.Hosts(t, 4)
	s := &site{a: hosts[0], b: hosts[1], c: hosts[2], d: hosts[3]}
	for _, h := range hosts {
		h.UDP = udp
	}
	s.record.Store(new(nlm.Record))
	s.start(t)
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *site) start(t testing.TB) {
	log := slog.New(slog.DiscardHandler)
	s.Server = nlm.NewServer(nlm.ServerOptions{Options: nlm.Options{Store: s, Log: log}, Files: s, PortmapPort: s.a.Address.Port()})
	rpc := oncrpc.NewServer(oncrpc.ServerOptions{Log: log}, s.Programs()...)
	streams, datagrams := nlmtest.Listen(t, netip.MustParseAddr("127.0.0.9"))
	go func() { _ = rpc.Serve(streams[0]) }()
	go func() { _ = rpc.ServeUDP(datagrams[0]) }()
	for _, h := range []*nlmtest.Host{s.a, s.b, s.c, s.d} {
		h.Server = streams[0].Addr().(*net.TCPAddr).AddrPort()
	}
	s.Start(s.statd.Load)
	s.stop = func() {
		rpc.Close()
		s.Close(context.Background())
	}
}

func overBothTransports(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	for name, udp := range map[string]bool{"tcp": false, "udp": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, udp))
		})
	}
}

func blocking(args *nlm.LockArgs) *nlm.LockArgs {
	args.Block = true
	return args
}

func TestRangeProcedures(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		for _, form := range []uint32{0, nlm.ProcTestMsg - nlm.ProcTest} {
			held, wanted := s.b.Whole(file, true), s.c.Whole(file, false)
			held.Offset, held.Length = 1<<40, 5
			s.c.Want(form+nlm.ProcTest, wanted, nlm.Granted)
			s.b.Want(form+nlm.ProcLock, held, nlm.Granted)
			if got := s.c.Ask(form+nlm.ProcTest, wanted); got.Status != nlm.Denied || got.Holder != (nlm.Holder{Exclusive: true, Process: 7, Offset: 1 << 40, Length: 5}) {
				t.Errorf("the test got %+v", got)
			}
			s.c.Want(form+nlm.ProcUnlock, held, nlm.Granted) // which is not its own
			s.c.Want(form+nlm.ProcLock, wanted, nlm.Denied)
			s.c.Want(nlm.ProcNMLock, wanted, nlm.Denied)
			s.c.Want(form+nlm.ProcLock, blocking(wanted), nlm.Blocked)
			s.c.Want(form+nlm.ProcCancel, wanted, nlm.Granted)
			s.b.Want(form+nlm.ProcUnlock, held, nlm.Granted)
			s.b.Want(nlm.ProcNMLock, held, nlm.Granted)
			s.b.Want(form+nlm.ProcUnlock, held, nlm.Granted)

			held.Length = 1<<64 - 1
			for procedure := uint32(nlm.ProcTest); procedure <= nlm.ProcUnlock; procedure++ {
				s.b.Want(form+procedure, held, nlm.TooBig)
				s.b.Want(form+procedure, s.b.Whole(nil, true), nlm.StaleHandle)
			}
		}
	})
}

func hearGrant(t *testing.T, h *nlmtest.Host, procedure uint32, request *nlm.LockArgs) {
	t.Helper()
	var got nlm.TestArgs
	if h.HearBack(procedure, &got); !reflect.DeepEqual(got, nlm.TestArgs{Cookie: request.Cookie, Exclusive: request.Exclusive, Lock: request.Lock}) {
		t.Errorf("%s is granted %+v, and asked for %+v", h.Name, got, request)
	}
}

func TestGrantedCallback(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		s.b.Refuses.Store(true)
		refused, taken := blocking(s.b.Whole(file, true)), blocking(s.c.Whole(file, true))
		taken.Host = s.d.Address.Addr().String()
		s.a.Want(nlm.ProcLock, s.a.Whole(file, true), nlm.Granted)
		s.b.Want(nlm.ProcLock, refused, nlm.Blocked)
		s.c.Want(nlm.ProcLock, taken, nlm.Blocked)
		s.a.Want(nlm.ProcUnlock, s.a.Whole(file, true), nlm.Granted)
		hearGrant(t, s.b, nlm.ProcGranted, refused)
		hearGrant(t, s.c, nlm.ProcGranted, taken)
		s.a.Want(nlm.ProcLock, s.a.Whole(file, true), nlm.Denied)
	})
}

func TestGrantedMessage(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		refused, taken := blocking(s.b.Whole(file, true)), blocking(s.c.Whole(file, true))
		s.a.Want(nlm.ProcLockMsg, s.a.Whole(file, true), nlm.Granted)
		s.b.Want(nlm.ProcLockMsg, refused, nlm.Blocked)
		s.c.Want(nlm.ProcLockMsg, taken, nlm.Blocked)
		s.a.Want(nlm.ProcUnlockMsg, s.a.Whole(file, true), nlm.Granted)
		hearGrant(t, s.b, nlm.ProcGrantedMsg, refused)
		s.b.Call(nlm.Program, nlm.ProcGrantedRes, &nlm.Result{Cookie: refused.Cookie, Status: nlm.Denied}, nil)

		// Another host's answer is none, so the message comes again.
		hearGrant(t, s.c, nlm.ProcGrantedMsg, taken)
		s.b.Call(nlm.Program, nlm.ProcGrantedRes, &nlm.Result{Cookie: taken.Cookie, Status: nlm.Denied}, nil)
		hearGrant(t, s.c, nlm.ProcGrantedMsg, taken)
		s.c.Call(nlm.Program, nlm.ProcGrantedRes, &nlm.Result{Cookie: taken.Cookie}, nil)
		s.a.Want(nlm.ProcLock, s.a.Whole(file, true), nlm.Denied)
	})
}

func TestSharesAndFreeAll(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		s.b.WantShare(nlm.ProcShare, file, nlm.Read, nlm.Write, nlm.Granted)
		s.c.WantShare(nlm.ProcShare, file, nlm.Write, nlm.NoAccess, nlm.Denied)
		s.b.WantShare(nlm.ProcUnshare, file, nlm.Read, nlm.Write, nlm.Granted)
		s.c.WantShare(nlm.ProcShare, file, nlm.Write, nlm.ReadWrite, nlm.Granted)
		s.c.Want(nlm.ProcNMLock, s.c.Whole(file, true), nlm.Granted)

		s.b.Call(nlm.Program, nlm.ProcFreeAll, &nlm.Notice{Host: "c"}, nil)
		s.b.WantShare(nlm.ProcShare, file, nlm.Read, nlm.NoAccess, nlm.Denied)
		s.c.Call(nlm.Program, nlm.ProcFreeAll, &nlm.Notice{Host: "c"}, nil)
		s.b.WantShare(nlm.ProcShare, file, nlm.Read, nlm.NoAccess, nlm.Granted)
		s.b.Want(nlm.ProcLock, s.b.Whole(file, true), nlm.Granted)
	})
}

func TestOtherProcedures(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		s.b.Call(nlm.Program, nlm.ProcNull, nil, nil)
		s.b.Call(nlm.MonitorProgram, nlm.ProcNull, nil, nil)
		for procedure := uint32(nlm.ProcTestRes); procedure <= nlm.ProcGrantedRes; procedure++ {
			s.b.Call(nlm.Program, procedure, new(nlm.Result), nil)
		}
		var direct, later nlm.Result
		s.b.Call(nlm.Program, nlm.ProcGranted, new(nlm.TestArgs), &direct)
		s.b.Call(nlm.Program, nlm.ProcGrantedMsg, new(nlm.TestArgs), nil)
		if s.b.HearBack(nlm.ProcGrantedRes, &later); direct.Status != nlm.Denied || later.Status != nlm.Denied {
			t.Errorf("grants that nobody waits for get %v and %v", direct.Status, later.Status)
		}
		s.d.Call(nlm.Program, nlm.ProcLockMsg, s.d.Whole(file, true), nil)
		if s.b.Want(nlm.ProcLockMsg, s.b.Whole(file, true), nlm.Granted); s.d.Unheard() > 0 {
			t.Error("a stranger was called back")
		}

		var stat, mon nlm.StatResult
		var unmon, unmonAll nlm.State
		s.b.Call(nlm.MonitorProgram, nlm.MonitorProcStat, new(nlm.HostName("b")), &stat)
		s.b.Call(nlm.MonitorProgram, nlm.MonitorProcMon, new(nlm.MonArgs), &mon)
		s.b.Call(nlm.MonitorProgram, nlm.MonitorProcUnmon, new(nlm.Watch), &unmon)
		s.b.Call(nlm.MonitorProgram, nlm.MonitorProcUnmonAll, new(nlm.Watch), &unmonAll)
		state := s.record.Load().State
		if got, want := fmt.Sprint(stat, mon, unmon, unmonAll), fmt.Sprintf("{false %d} {true %[1]d} %[1]d %[1]d", state); got != want {
			t.Errorf("the monitor answers %s, want %s", got, want)
		}

		for _, c := range []struct {
			program, procedure uint32
			args               xdr.Encodable
			want               error
		}{
			{nlm.Program, 17, nil, oncrpc.ErrProcUnavail},
			{nlm.Program, 24, nil, oncrpc.ErrProcUnavail},
			{nlm.MonitorProgram, 5, nil, oncrpc.ErrProcUnavail},
			{nlm.MonitorProgram, nlm.MonitorProcNotify, nil, oncrpc.ErrGarbageArgs},
			{nlm.Program, nlm.ProcLock, new(nlm.UnlockArgs), oncrpc.ErrGarbageArgs},
			{nlm.Program, nlm.ProcLockMsg, &nlm.LockArgs{CancelArgs: nlm.CancelArgs{Cookie: make([]byte, 1025)}}, oncrpc.ErrGarbageArgs},
			{nlm.Program, nlm.ProcShare, &nlm.ShareArgs{Deny: 4}, oncrpc.ErrGarbageArgs},
		} {
			if err := s.b.Try(c.program, c.procedure, c.args, nil); !errors.Is(err, c.want) {
				t.Errorf("procedure %d of program %d: got %v, want %v", c.procedure, c.program, err, c.want)
			}
		}
	})
}

func TestLateCopyOfACallDoesNothing(t *testing.T) {
	s := newSite(t, false)
	lock, connection := s.b.Whole(file, true), s.b.Dial()
	defer connection.Close()
	send := func(xid, procedure uint32, args xdr.Encodable) {
		t.Helper()
		request := &oncrpc.Request{XID: xid, Program: nlm.Program, Version: nlm.Version, Procedure: procedure, Args: args}
		if _, err := connection.Do(t.Context(), request, nil); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range []struct {
		xid  uint32
		want nlm.Status
	}{{1, nlm.Denied}, {2, nlm.Granted}, {1, nlm.Granted}, {3, nlm.Denied}, {2, nlm.Denied}} {
		if step.xid == 2 {
			send(step.xid, nlm.ProcUnlock, &nlm.UnlockArgs{Lock: lock.Lock})
		} else {
			send(step.xid, nlm.ProcLock, lock)
		}
		s.c.Want(nlm.ProcTest, s.c.Whole(file, true), step.want)
	}
}

func TestNotices(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s *site) {
		lock := s.b.Whole(file, true)
		s.b.Want(nlm.ProcLock, lock, nlm.Granted)
		s.stop()
		s.start(t)
		var notice nlm.Notice
		heard := s.b.Hear(nlm.MonitorProgram, nlm.MonitorProcNotify, &notice)
		if notice != (nlm.Notice{Host: "127.0.0.9", State: s.record.Load().State}) || heard.Peer.Addr() != s.b.Server.Addr() {
			t.Errorf("got %+v from %v", notice, heard.Peer)
		}
		lock.Reclaim = true
		s.b.Want(nlm.ProcLockMsg, lock, nlm.Granted)

		s.c.Call(nlm.MonitorProgram, nlm.MonitorProcNotify, &nlm.Notice{Host: "b", State: 5}, nil)
		s.wantLocks(t, 1)
		s.b.Call(nlm.MonitorProgram, nlm.MonitorProcNotify, &nlm.Notice{Host: "b", State: 5}, nil)
		s.wantLocks(t, 0)
	})
}

func (s *site) wantLocks(t *testing.T, want int) {
	t.Helper()
	if listing, err := s.List(t.Context()); err != nil || len(listing.Entries) != want {
		t.Errorf("got %+v, %v; want %d locks", listing, err, want)
	}
}

func TestBesideStatd(t *testing.T) {
	s := newSite(t, true)
	s.statd.Store(true)
	s.b.Want(nlm.ProcLock, s.b.Whole(file, true), nlm.Granted)
	var mon nlm.MonArgs
	if s.a.Hear(nlm.MonitorProgram, nlm.MonitorProcMon, &mon); mon.Host != "127.0.0.2" {
		t.Errorf("the monitor is asked %+v", mon)
	}
	relay := func(token nlm.Token, wantLocks int) {
		t.Helper()
		s.a.Call(mon.Program, mon.Procedure, &nlm.Relayed{Notice: nlm.Notice{Host: mon.Host, State: 5}, Token: token}, nil)
		s.wantLocks(t, wantLocks)
	}
	relay(nlm.Token{}, 1)
	relay(mon.Token, 0)

	s.stop()
	var unmon nlm.Watch
	if s.a.Hear(nlm.MonitorProgram, nlm.MonitorProcUnmon, &unmon); unmon != mon.Watch {
		t.Errorf("%+v is called off, and %+v was asked for", unmon, mon.Watch)
	}
}

// FuzzCalls sends any arguments to any procedure, which must leave another host's lock alone.
func FuzzCalls(f *testing.F) {
	s := newSite(f, true)
	s.b.Want(nlm.ProcLock, s.b.Whole(file, true), nlm.Granted)
	for procedure := range uint8(nlm.ProcFreeAll + 1) {
		lock := s.b.Whole(file, true)
		for _, args := range []xdr.Encodable{lock, &nlm.UnlockArgs{Lock: lock.Lock}, &nlm.Notice{Host: "b", State: 5}} {
			var e xdr.Encoder
			args.Encode(&e)
			f.Add(procedure, e.Buf)
		}
	}
	client, stranger := s.c.Dial(), s.d.Dial()
	defer client.Close()
	defer stranger.Close()
	f.Fuzz(func(t *testing.T, procedure uint8, args []byte) {
		for _, p := range s.Programs() {
			// A Msg from a client would leave its mock a Res that nobody reads.
			caller := stranger
			if procedure < nlm.ProcTestMsg || procedure > nlm.ProcGrantedMsg || p.Number != nlm.Program {
				caller = client
			}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			err := caller.Call(ctx, p.Number, p.Version, uint32(procedure), nfsclient.Raw(args), nil)
			if err != nil && !errors.Is(err, oncrpc.ErrGarbageArgs) && !errors.Is(err, oncrpc.ErrProcUnavail) {
				t.Fatal(err)
			}
		}
		if status, _ := s.Test(t.Context(), &nlm.Request{File: xref.New(1, 1)}); status != nlm.Denied {
			t.Fatalf("a test of the lock gets %v", status)
		}
	})
}

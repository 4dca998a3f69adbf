package nlm

import (
	"context"
	"errors"
	"sync"

	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// Use is what a call wants of a file.
type Use struct {
	// Access is what the caller must be allowed. With none, as when a lock is
	// given up, the file need not even exist.
	Access Access
	// Reclaim says that the caller cannot be told to try again.
	Reclaim bool
}

// Files decides who may lock what.
type Files interface {
	// Admits reports whether the sender of a call is a client at all.
	Admits(*oncrpc.Call) bool
	// Open returns the file that a handle names, or else a status other than Granted.
	Open(ctx context.Context, call *oncrpc.Call, handle []byte, use Use) (xref.Ref, Status)
}

// ServerOptions configure a Server. Options.Clients is the Server's to set.
type ServerOptions struct {
	Options
	Files Files
	// PortmapPort is where every host's portmapper listens. The default is 111.
	PortmapPort uint16
	// YieldToStatd fails the ping by which rpc.statd finds that it is already running, so that it starts.
	YieldToStatd bool
	// Carrier, if set, makes the calls to hosts.
	Carrier Carrier
}

// Server is a Manager on the network.
type Server struct {
	*Manager
	files   Files
	network *network
	statd   *statd
	yields  bool

	watching sync.WaitGroup
}

// NewServer returns a server that grants nothing until Start.
func NewServer(opts ServerOptions) *Server {
	n := newNetwork(opts.PortmapPort)
	n.carrier, opts.Clients = opts.Carrier, n
	m := NewManager(opts.Options)
	return &Server{Manager: m, files: opts.Files, network: n, statd: newStatd(m, n), yields: opts.YieldToStatd}
}

// Start starts the Manager. Whenever besideStatd returns true, hosts' notices go
// to the machine's rpc.statd, which is then asked to pass them on.
func (s *Server) Start(besideStatd func() bool) {
	s.Manager.Start()
	s.watching.Go(func() { s.statd.run(s.life, besideStatd) })
}

// Close is Manager.Close.
func (s *Server) Close(ctx context.Context) {
	s.Manager.Close(ctx)
	s.watching.Wait()
	if ctx.Err() == nil && len(s.statd.watched) > 0 {
		_ = s.statd.update(ctx) // a watch that is left over does no harm
	}
	s.network.close()
}

// Programs returns NLM and NSM.
func (s *Server) Programs() []oncrpc.Program {
	// A late copy of a call must not undo the ones after it.
	once := func(procedure uint32) bool {
		return procedure >= ProcShare || procedure <= ProcUnlockMsg && procedure != ProcNull && procedure != ProcTest && procedure != ProcTestMsg
	}
	return []oncrpc.Program{
		{Number: Program, Version: Version, UDP: true, Serve: s.serveLocks, Once: once, Bulk: once},
		{Number: MonitorProgram, Version: MonitorVersion, UDP: true, Serve: s.serveMonitor},
	}
}

func decode(call *oncrpc.Call, args xdr.Decodable) error {
	if args.Decode(&call.Args); call.Args.Err() != nil {
		return oncrpc.ErrGarbageArgs
	}
	return nil
}

func routeOf(call *oncrpc.Call) Route {
	return Route{Peer: call.Peer.Addr(), Local: call.Local.Addr(), UDP: call.UDP}
}

// resendUnless has the caller send again what could not be done yet.
func resendUnless(done bool) error {
	if done {
		return nil
	}
	return oncrpc.ErrNoReply
}

func (s *Server) serveLocks(ctx context.Context, call *oncrpc.Call) error {
	switch call.Procedure {
	case ProcNull, ProcTestRes, ProcLockRes, ProcCancelRes, ProcUnlockRes: // which answer nothing that was sent
		return nil
	case ProcTest, ProcLock, ProcCancel, ProcUnlock, ProcNMLock:
		result, err := s.serveRange(ctx, call, call.Procedure, &Request{From: routeOf(call)})
		if err == nil {
			result.Encode(&call.Reply)
		}
		return err
	case ProcTestMsg, ProcLockMsg, ProcCancelMsg, ProcUnlockMsg:
		return s.serveMessage(ctx, call)
	case ProcShare, ProcUnshare:
		return s.serveShare(ctx, call)
	case ProcGranted, ProcGrantedMsg:
		return s.refuseGrant(ctx, call)
	case ProcGrantedRes:
		var result Result
		err := decode(call, &result)
		if err == nil {
			s.network.answered(call.Peer.Addr(), result)
		}
		return err
	case ProcFreeAll:
		var notice Notice
		if err := decode(call, &notice); err != nil || !s.files.Admits(call) {
			return err
		}
		return resendUnless(s.FreeAll(ctx, call.Peer.Addr(), notice.Host))
	case ProcRebooted:
		var relayed Relayed
		if err := decode(call, &relayed); err != nil {
			return err
		}
		return resendUnless(s.statd.relayed(ctx, call.Route, &relayed))
	}
	return oncrpc.ErrProcUnavail
}

// decodeRequest fills r from the arguments of any procedure about a range.
func decodeRequest(call *oncrpc.Call, procedure uint32, r *Request) (use Use, err error) {
	switch procedure {
	case ProcTest:
		var args TestArgs
		err = decode(call, &args)
		r.Cookie, r.Exclusive, r.Lock, use.Access = args.Cookie, args.Exclusive, args.Lock, Read
	case ProcCancel:
		err = decode(call, &r.CancelArgs)
	case ProcUnlock:
		var args UnlockArgs
		err = decode(call, &args)
		r.Cookie, r.Lock = args.Cookie, args.Lock
	default:
		err = decode(call, &r.LockArgs)
		if use = (Use{Read, r.Reclaim}); r.Exclusive {
			use.Access = Write
		}
	}
	return use, err
}

func (s *Server) serveRange(ctx context.Context, call *oncrpc.Call, procedure uint32, r *Request) (xdr.Encodable, error) {
	use, err := decodeRequest(call, procedure, r)
	if err != nil {
		return nil, err
	}
	result := &TestResult{Result: Result{Cookie: r.Cookie}}
	if r.File, result.Status = s.files.Open(ctx, call, r.Handle, use); result.Status != Granted {
		return &result.Result, nil
	}
	switch procedure {
	case ProcTest:
		result.Status, result.Holder = s.Test(ctx, r)
		return result, nil
	case ProcCancel:
		result.Status = s.Cancel(ctx, r)
	case ProcUnlock:
		result.Status = s.Unlock(ctx, r)
	case ProcNMLock:
		r.State = 0 // a host without a monitor has none
		fallthrough
	default:
		result.Status = s.Lock(ctx, r)
	}
	// Linux gives up a lock if its reclaim is told to try again.
	return &result.Result, resendUnless(!r.Reclaim || result.Status != DeniedGracePeriod)
}

// serveMessage answers with a call of its own. If that is lost, the host asks again.
func (s *Server) serveMessage(ctx context.Context, call *oncrpc.Call) error {
	answered := make(chan struct{})
	defer close(answered)
	r := &Request{From: routeOf(call), Answered: answered}
	r.From.Messages = true
	result, err := s.serveRange(ctx, call, call.Procedure-ProcTestMsg+ProcTest, r)
	if err == nil {
		s.respond(ctx, call, result)
	}
	return err
}

// respond sends the Res for a Msg. Strangers get none, for their address may be forged.
func (s *Server) respond(ctx context.Context, call *oncrpc.Call, result xdr.Encodable) {
	if !s.files.Admits(call) {
		return
	}
	err := s.network.send(ctx, routeOf(call), call.Procedure-ProcTestMsg+ProcTestRes, result)
	if err != nil && !errors.Is(err, context.Canceled) {
		s.warn("cannot answer a client's lock request; are its portmapper and lockd reachable?", "client", call.Peer.Addr(), "err", err)
	}
}

// refuseGrant answers a callback that is meant for a client: this server waits for no lock.
func (s *Server) refuseGrant(ctx context.Context, call *oncrpc.Call) error {
	var args TestArgs
	if err := decode(call, &args); err != nil {
		return err
	}
	if result := (&Result{args.Cookie, Denied}); call.Procedure == ProcGranted {
		result.Encode(&call.Reply)
	} else {
		s.respond(ctx, call, result)
	}
	return nil
}

func (s *Server) serveShare(ctx context.Context, call *oncrpc.Call) error {
	var args ShareArgs
	if err := decode(call, &args); err != nil {
		return err
	}
	var use Use
	if call.Procedure == ProcShare {
		if use = (Use{args.Access, args.Reclaim}); use.Access == NoAccess && args.Deny != NoAccess {
			use.Access = Read // or anyone could keep others out
		}
	}
	ref, status := s.files.Open(ctx, call, args.Handle, use)
	switch {
	case status != Granted:
	case call.Procedure == ProcShare:
		status = s.Share(ctx, routeOf(call), ref, &args)
	default:
		s.Unshare(routeOf(call), ref, &args)
	}
	(&ShareResult{Result{args.Cookie, status}}).Encode(&call.Reply)
	return resendUnless(!use.Reclaim || status != DeniedGracePeriod)
}

// serveMonitor watches hosts for the Manager only, so it refuses SM_MON.
func (s *Server) serveMonitor(ctx context.Context, call *oncrpc.Call) error {
	switch call.Procedure {
	case ProcNull:
		if s.yields && call.UDP && call.Peer.Addr().IsLoopback() {
			return oncrpc.ErrProcUnavail
		}
		return nil
	case MonitorProcNotify:
		var notice Notice
		if err := decode(call, &notice); err != nil {
			return err
		}
		return resendUnless(s.Rebooted(ctx, call.Peer.Addr(), notice))
	case MonitorProcStat, MonitorProcMon, MonitorProcUnmon, MonitorProcUnmonAll:
		if err := decode(call, new(HostName)); err != nil { // the arguments of each begin with a name
			return err
		}
		if call.Procedure == MonitorProcMon && call.Peer.Addr().IsLoopback() {
			s.warn("an NFS mount on this machine cannot lock; mount it with nolock")
		}
		result := StatResult{call.Procedure == MonitorProcMon, s.State(ctx)}
		if call.Procedure <= MonitorProcMon {
			result.Encode(&call.Reply)
		} else {
			result.State.Encode(&call.Reply)
		}
		return resendUnless(result.State != 0)
	}
	return oncrpc.ErrProcUnavail
}

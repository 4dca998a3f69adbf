package gateway

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/control"
	"nfsquared/internal/engine"
	"nfsquared/internal/handle"
	"nfsquared/internal/health"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/volume"
	"nfsquared/internal/xdr"
	"nfsquared/xref"
)

// server answers NFS and MOUNT calls. It translates; the name space decides.
//
// Every procedure follows one recipe: decode, open the handles, call the name
// space, encode. One that only reads is first tried from memory, on the
// connection's own goroutine.
type server struct {
	engine   *engine.Engine
	fs       *namespace.FS
	signer   handle.Signer
	exports  *exports
	groups   *access.Groups // nil unless the gateway looks them up
	mounts   mounts
	patience patience
	locks    *nlm.Server
	control  *control.Files
	log      *slog.Logger

	failures   health.Failures
	complaints rate.Sometimes
	requests   sync.Pool
}

func newServer(e *engine.Engine, rules access.Rules) (*server, error) {
	signer, err := handle.NewSigner(e.Pool.Config().Secret)
	s := &server{engine: e, fs: e.FS, signer: signer, exports: newExports(e, rules), control: control.New(e), log: e.Log}
	s.patience.pool, s.complaints.Interval = e.Pool, time.Second
	s.requests.New = func() any { return &request{server: s} }
	return s, err
}

// request is one call being served.
type request struct {
	namespace.Request
	server *server
	call   *oncrpc.Call
	export *export
	rule   *access.Rule
	groups []uint32 // room for the caller's, once they are mapped

	malformed  bool
	unanswered bool
	waiter     waiter
	scratch    handle.Buffer
}

type procedure struct {
	serve func(*request)
	kind  procedureKind
}

type procedureKind int

const (
	reads       procedureKind = iota // often answered from memory
	waits                            // safe to run again
	writesOnce                       // must not run again when it is resent, unless a restart may have lost it
	changesOnce                      // must not run again, even after a restart
)

var procedures = [nfs3.ProcCount]procedure{
	nfs3.ProcNull:        {func(*request) {}, reads},
	nfs3.ProcGetattr:     {(*request).getattr, reads},
	nfs3.ProcSetattr:     {(*request).setattr, changesOnce},
	nfs3.ProcLookup:      {(*request).lookup, reads},
	nfs3.ProcAccess:      {(*request).access, reads},
	nfs3.ProcReadlink:    {(*request).readlink, reads},
	nfs3.ProcRead:        {(*request).read, reads},
	nfs3.ProcWrite:       {(*request).write, writesOnce},
	nfs3.ProcCreate:      {(*request).create, changesOnce},
	nfs3.ProcMkdir:       {(*request).mkdir, changesOnce},
	nfs3.ProcSymlink:     {(*request).symlink, changesOnce},
	nfs3.ProcMknod:       {(*request).mknod, changesOnce},
	nfs3.ProcRemove:      {(*request).remove, changesOnce},
	nfs3.ProcRmdir:       {(*request).remove, changesOnce},
	nfs3.ProcRename:      {(*request).rename, changesOnce},
	nfs3.ProcLink:        {(*request).link, changesOnce},
	nfs3.ProcReaddir:     {(*request).readdir, waits},
	nfs3.ProcReaddirplus: {(*request).readdirplus, waits},
	nfs3.ProcFsstat:      {(*request).fsstat, reads},
	nfs3.ProcFsinfo:      {(*request).fsinfo, reads},
	nfs3.ProcPathconf:    {(*request).pathconf, reads},
	nfs3.ProcCommit:      {(*request).commit, waits},
}

func isOfKind(number uint32, kind procedureKind) bool {
	return number < nfs3.ProcCount && procedures[number].kind == kind
}

func (s *server) programs() []oncrpc.Program {
	return append([]oncrpc.Program{{
		Number: nfs3.Program, Version: nfs3.Version, Serve: s.serveNFS, Quick: s.serveFromMemory, ReplySize: replySize,
		Once: func(number uint32) bool { return isOfKind(number, changesOnce) || isOfKind(number, writesOnce) },
		Bulk: func(number uint32) bool { return isOfKind(number, writesOnce) },
	}, {
		Number: nfs3.MountProgram, Version: nfs3.MountVersion, Serve: s.serveMount, ReplySize: replySize, UDP: true,
	}}, s.locks.Programs()...)
}

// replySize tells the RPC server how much memory a reply may take.
func replySize(call *oncrpc.Call) int {
	d, limit := call.Args, uint32(0)
	switch {
	case call.Program == nfs3.MountProgram:
		switch call.Procedure {
		case nfs3.MountProcDump:
			limit = maxMountBytes
		case nfs3.MountProcExport:
			limit = volume.MaxListBytes
		}
	case call.Procedure == nfs3.ProcRead:
		var args nfs3.ReadArgs
		args.Decode(&d)
		limit = args.Count
	case call.Procedure == nfs3.ProcReaddir:
		var args nfs3.ReaddirArgs
		args.Decode(&d)
		limit = args.Count
	case call.Procedure == nfs3.ProcReaddirplus:
		var args nfs3.ReaddirplusArgs
		args.Decode(&d)
		limit = args.MaxCount
	}
	return int(min(limit, maxTransfer))
}

func (s *server) serveNFS(ctx context.Context, call *oncrpc.Call) error {
	if call.Procedure >= nfs3.ProcCount {
		return oncrpc.ErrProcUnavail
	}
	err := s.serve(ctx, call, procedureOf(call))
	// A client resends at once on a new connection, and otherwise only after a minute. A cluster waits for an owner first.
	if errors.Is(err, oncrpc.ErrNoReply) && s.engine.Pool.Team() == nil {
		call.Conn().HangUp()
	}
	return err
}

func (s *server) serve(ctx context.Context, call *oncrpc.Call, p procedure) error {
	q := s.requests.Get().(*request)
	q.Request = namespace.Request{Gate: &q.waiter}
	q.Ctx = s.patience.enter(ctx, &q.waiter, call.Size()+replySize(call))
	if p.kind == changesOnce {
		q.Op.Request = catalog.RequestID(call.Fingerprint())
	}
	defer s.requests.Put(q)
	defer s.patience.leave(&q.waiter)
	return q.run(call, p)
}

func (s *server) serveFromMemory(call *oncrpc.Call) bool {
	if !isOfKind(call.Procedure, reads) || procedureOf(call).kind != reads {
		return false
	}
	q := s.requests.Get().(*request)
	defer s.requests.Put(q)
	q.Request = namespace.Request{Op: catalog.Op{Ctx: context.Background(), NoWait: true}}
	return q.run(call, procedures[call.Procedure]) == nil
}

func (q *request) run(call *oncrpc.Call, p procedure) error {
	q.Client, q.ForClient = call.Peer.Addr(), true
	q.call, q.export, q.malformed, q.unanswered = call, nil, false, false
	q.server.engine.Content.NoteRequest()
	p.serve(q)
	switch {
	case q.malformed:
		return oncrpc.ErrGarbageArgs
	case q.unanswered:
		return oncrpc.ErrNoReply
	}
	return nil
}

// args returns the call's arguments. Check decoded after decoding them.
func (q *request) args() *xdr.Decoder { return &q.call.Args }

func (q *request) decoded() bool {
	q.malformed = q.call.Args.Err() != nil
	return !q.malformed
}

func (q *request) reply() *xdr.Encoder { return &q.call.Reply }

// open checks a handle, and that its export admits the caller.
func (q *request) open(h nfs3.Handle) (xref.Ref, error) {
	id, ref, err := q.server.signer.Open(&q.scratch, h)
	switch {
	case err != nil && q.export != nil && handle.IsView(h):
		return 0, syscall.EXDEV
	case err != nil:
		return 0, err
	case ref == catalog.Root && id != volume.First: // reached by ".." from what fsck put in /pool/lost+found
		return 0, syscall.ESTALE
	case q.export != nil && q.export.id != id:
		return 0, syscall.EXDEV
	case q.export != nil:
		return ref, nil
	}
	e, err := q.server.exports.byID(id)
	if err != nil {
		return 0, err
	}
	return ref, q.enter(e)
}

// openToChange is open for what a read-only export refuses.
func (q *request) openToChange(h nfs3.Handle) (xref.Ref, error) {
	ref, err := q.open(h)
	if err == nil && q.rule.ReadOnly {
		err = q.refuseChange()
	}
	return ref, err
}

// enter gives the caller the identity that an export's rules give it.
func (q *request) enter(e *export) error {
	rule, err := q.server.exports.admit(e, q.call)
	if err != nil {
		return syscall.EACCES
	}
	q.export, q.rule, q.Site = e, rule, rule.Site
	if rule == &viewRule {
		return q.identifyInner()
	}
	return q.identify()
}

// handle returns an object's handle, which is valid until the next one is made or opened.
func (q *request) handle(ref xref.Ref) nfs3.Handle {
	return q.server.signer.Sign(&q.scratch, q.export.id, ref)
}

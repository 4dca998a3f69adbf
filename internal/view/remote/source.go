// Package remote has the sources of views that are reached by NFS calls: any
// server's export, and the gateway's own pool, whose calls stay in the process.
//
// Calls carry the credentials of the context's view.Caller. A source that
// cannot answer gives a *Down, never an error that says a file is missing.
package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/view"
	"nfsquared/internal/xdr"
)

// Down says that a source cannot be used now. It matches nfs3.ErrJukebox, and nothing that its cause matches.
type Down struct {
	Source string
	Cause  error
	// Refused is set if the server answered, and will not be mounted.
	Refused bool
	// InDoubt is set if the call may have run, or the change that it is made for.
	InDoubt bool
}

func (d *Down) Error() string { return fmt.Sprintf("%s: %v", d.Source, d.Cause) }

// Is is for errors.Is.
func (d *Down) Is(target error) bool { return target == nfs3.ErrJukebox }

// mount is what a source is known by once it is mounted.
type mount struct {
	root              nfs3.Handle
	rootAttr          nfs3.Optional[nfs3.Attr] // set if it is fresh
	readMax, writeMax uint32
	volatile          bool
}

// carrier takes calls to one export. Its errors are *Down, ErrLoop, and those of a reply that cannot be used.
type carrier interface {
	// mount returns the present mount. With anew, it asks the server whatever is known.
	mount(ctx context.Context, anew bool) (mount, error)
	do(ctx context.Context, r *oncrpc.Request, reply *outcome) (*bufpool.Buffer, error)
	// operator returns the credentials of a call that has no caller.
	operator() oncrpc.Credentials
}

// Source is a view.Source whose Refs are file handles.
type Source struct {
	key, name string
	carrier   carrier
	volatile  atomic.Bool
}

// Key implements view.Source.
func (s *Source) Key() string { return s.key }

// String returns the URL or the path in the pool.
func (s *Source) String() string { return s.name }

// IsPool reports whether the source is the gateway's own pool, which checks permissions as a view would.
func (s *Source) IsPool() bool { _, ok := s.carrier.(*pool); return ok }

// Volatile reports whether the server may forget handles and cookies, as go-nfs does. It is valid once Root or Limits has succeeded.
func (s *Source) Volatile() bool { return s.volatile.Load() }

func (s *Source) mount(ctx context.Context, anew bool) (mount, error) {
	m, err := s.carrier.mount(ctx, anew)
	if err == nil {
		s.volatile.Store(m.volatile)
	}
	return m, err
}

// Limits returns the most that one READ and one WRITE may carry.
func (s *Source) Limits(ctx context.Context) (read, write uint32, err error) {
	if s.IsPool() {
		return maxTransfer, maxTransfer, nil
	}
	m, err := s.mount(ctx, false)
	return m.readMax, m.writeMax, err
}

// Probe mounts the source anew, and waits for the outcome.
func (s *Source) Probe(ctx context.Context) error {
	_, err := s.mount(ctx, true)
	return err
}

// outcome decodes a result, and notes its status.
type outcome struct {
	xdr.Decodable
	status nfs3.Status
	own    bool // the result is not to alias the reply
}

func (o *outcome) Decode(d *xdr.Decoder) {
	if o.own {
		*d = xdr.NewDecoder(slices.Clone(d.Rest()))
	}
	head := *d
	if o.status = nfs3.Status(head.Uint32()); o.status == nfs3.OK { // servers differ in what follows a failure
		o.Decodable.Decode(d)
	}
}

// Request is one NFS call. An XID that is not 0 marks a change: a source that gets it twice can tell.
type Request struct {
	Procedure, XID uint32
	Args           xdr.Encodable
	Payload        []byte
}

// Call returns a status other than OK as an nfs3.Status.
func (s *Source) Call(ctx context.Context, r Request, result xdr.Decodable) error {
	buffer, err := s.do(ctx, r, &outcome{Decodable: result, own: true})
	buffer.Release()
	return err
}

// Read returns the buffer that the result's data is in.
func (s *Source) Read(ctx context.Context, args *nfs3.ReadArgs, result *nfs3.ReadRes) (*bufpool.Buffer, error) {
	return s.do(ctx, Request{Procedure: nfs3.ProcRead, Args: args}, &outcome{Decodable: result})
}

func (s *Source) do(ctx context.Context, r Request, result *outcome) (*bufpool.Buffer, error) {
	cred := s.carrier.operator()
	if c := view.CallerOf(ctx); c != nil {
		cred.UID, cred.GID, cred.Groups = c.UID, c.GID, c.Groups
	}
	cred.Machine = errandOf(ctx).machine
	buffer, err := s.carrier.do(ctx, &oncrpc.Request{
		Program: nfs3.Program, Version: nfs3.Version, Procedure: r.Procedure, XID: r.XID, Cred: &cred, Args: r.Args, Payload: r.Payload,
	}, result)
	rejected, _ := errors.AsType[*oncrpc.RejectedError](err)
	switch {
	case rejected != nil && rejected.Auth != oncrpc.AuthOK:
		return nil, nfs3.ErrAccess
	case rejected != nil && rejected.Accept == oncrpc.ProcUnavail:
		return nil, nfs3.ErrNotSupp
	case rejected != nil || errors.Is(err, oncrpc.ErrBadReply):
		return nil, fmt.Errorf("%s: %s: %w", s, nfs3.ProcName(r.Procedure), err)
	case err != nil:
		return nil, err
	case result.status == nfs3.OK:
		return buffer, nil
	}
	buffer.Release()
	switch byHandle := r.Procedure == nfs3.ProcGetattr || r.Procedure == nfs3.ProcAccess || r.Procedure == nfs3.ProcRead ||
		r.Procedure == nfs3.ProcReaddir || r.Procedure == nfs3.ProcReaddirplus; {
	case result.status == nfs3.ErrJukebox:
		return nil, &Down{Source: s.name, Cause: result.status}
	case result.status == nfs3.ErrBadHandle, result.status == nfs3.ErrNoEnt && byHandle: // go-nfs says so of a path that is gone
		return nil, nfs3.ErrStale
	}
	return nil, result.status
}

// Stat returns the attributes of an object.
func (s *Source) Stat(ctx context.Context, ref string) (nfs3.Attr, error) {
	var res nfs3.GetattrRes
	err := s.Call(ctx, Request{Procedure: nfs3.ProcGetattr, Args: &nfs3.HandleArgs{Handle: nfs3.Handle(ref)}}, &res)
	return res.Attr, err
}

// Root implements view.Source.
func (s *Source) Root(ctx context.Context) (root view.Object, err error) {
	for _, anew := range []bool{false, true} {
		m, failed := s.mount(ctx, anew)
		if failed != nil {
			return root, failed
		}
		if root, err = s.complete(ctx, m.root, m.rootAttr); !errors.Is(err, nfs3.ErrStale) {
			break
		}
	}
	if errors.Is(err, nfs3.ErrStale) {
		err = &Down{Source: s.name, Cause: err}
	} else if err == nil && root.Attr.Type != nfs3.TypeDir {
		err = &Down{Source: s.name, Cause: nfs3.ErrNotDir, Refused: true}
	}
	return root, err
}

func (s *Source) complete(ctx context.Context, h nfs3.Handle, attr nfs3.Optional[nfs3.Attr]) (o view.Object, err error) {
	if o = (view.Object{Ref: string(h), Attr: attr.Value}); !attr.Set {
		o.Attr, err = s.Stat(ctx, o.Ref)
	}
	return o, err
}

// Lookup implements view.Source.
func (s *Source) Lookup(ctx context.Context, dir view.Object, name string) (view.Object, error) {
	o, _, err := s.LookupIn(ctx, dir.Ref, name)
	return o, err
}

// LookupIn also returns what the server says of the directory.
func (s *Source) LookupIn(ctx context.Context, dir, name string) (view.Object, nfs3.Optional[nfs3.Attr], error) {
	var res nfs3.LookupRes
	if err := s.Call(ctx, Request{Procedure: nfs3.ProcLookup, Args: &nfs3.DirOp{Dir: nfs3.Handle(dir), Name: name}}, &res); err != nil {
		return view.Object{}, res.DirAttr, err
	}
	o, err := s.complete(ctx, res.Handle, res.Attr)
	return o, res.DirAttr, err
}

// isRefusal reports whether a failed mount was answered.
func isRefusal(err error) bool {
	return !errors.Is(err, backend.ErrUnavailable) && !errors.Is(err, nfs3.ErrJukebox)
}

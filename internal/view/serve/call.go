package serve

import (
	"context"
	"errors"
	"time"

	"nfsquared/internal/access"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/xdr"
)

// Client is a call that a view's rules have admitted.
type Client struct {
	Call     *oncrpc.Call
	Rule     *access.Rule
	Identity access.Identity
	Site     string
	FSID     uint64
}

// op is one call being served.
type op struct {
	*View
	Client
	ctx    context.Context
	caller *view.Caller
	viewer viewer
	trail  remote.Trail
	begun  time.Time

	snap    *snapshot
	fresh   bool // attributes are to be no older than begun
	refused bool // on attributes that may be older
	depth   int
	dirAttr nfs3.Optional[nfs3.Attr] // of the last lookup in a whole directory
}

type procedure struct {
	serve func(*op, *xdr.Decoder) error // it writes no reply if it fails
	// absent is how many optional things a failure leaves out.
	absent int
	fresh  bool
}

var procedures = [nfs3.ProcCount]procedure{
	nfs3.ProcGetattr:     {(*op).getattr, 0, true},
	nfs3.ProcSetattr:     {(*op).setattr, 2, false},
	nfs3.ProcLookup:      {(*op).lookup, 1, false},
	nfs3.ProcAccess:      {(*op).access, 1, true},
	nfs3.ProcReadlink:    {(*op).readlink, 1, false},
	nfs3.ProcRead:        {(*op).read, 1, false},
	nfs3.ProcWrite:       {(*op).write, 2, false},
	nfs3.ProcCreate:      {(*op).create, 2, false},
	nfs3.ProcMkdir:       {(*op).mkdir, 2, false},
	nfs3.ProcSymlink:     {(*op).symlink, 2, false},
	nfs3.ProcMknod:       {(*op).mknod, 2, false},
	nfs3.ProcRemove:      {(*op).remove, 2, false},
	nfs3.ProcRmdir:       {(*op).remove, 2, false},
	nfs3.ProcRename:      {(*op).rename, 4, false},
	nfs3.ProcLink:        {(*op).link, 3, false},
	nfs3.ProcReaddir:     {(*op).readdir, 1, false},
	nfs3.ProcReaddirplus: {(*op).readdirplus, 1, false},
	nfs3.ProcFsstat:      {(*op).fsstat, 1, false},
	nfs3.ProcFsinfo:      {(*op).fsinfo, 1, false},
	nfs3.ProcPathconf:    {(*op).pathconf, 1, false},
	nfs3.ProcCommit:      {(*op).commit, 2, false},
}

// Refuse answers any NFS call but NULL with a failure.
func Refuse(call *oncrpc.Call, status nfs3.Status) {
	call.Reply.Uint32(uint32(status))
	for range procedures[call.Procedure].absent {
		call.Reply.Bool(false)
	}
}

func (v *View) begin(ctx context.Context, c Client) (*op, error) {
	o := &op{View: v, Client: c, begun: time.Now()}
	o.caller = &view.Caller{UID: c.Identity.UID, GID: c.Identity.GID, Groups: c.Identity.Groups}
	var err error
	o.trail, err = remote.TrailOf(c.Call.Cred.Machine).Through(v.hop)
	o.trail.Site = c.Site
	onward := o.trail
	onward.Probe = false
	o.viewer = viewer{o.caller.Sum(), onward.Machine()}
	o.ctx = view.As(remote.For(ctx, onward, c.Call.Origin()), o.caller)
	return o, err
}

const maxTries = 3

// persist runs do again, with fewer assumptions, if it fails on what the gateway remembered.
func (o *op) persist(do func() error) (err error) {
	for range maxTries {
		o.refused = false
		switch err = do(); {
		case errors.Is(err, errOutdated):
			o.expire(o.snap)
		case err == nil || o.fresh || !o.refused && !errors.Is(err, nfs3.ErrStale):
			return err
		}
		o.snap, o.fresh, o.begun = nil, true, time.Now()
	}
	return err
}

// Serve answers any NFS call but NULL. The error is oncrpc.ErrGarbageArgs or oncrpc.ErrNoReply.
func (v *View) Serve(ctx context.Context, c Client) error {
	call, p := c.Call, procedures[c.Call.Procedure]
	o, err := v.begin(ctx, c)
	if o.fresh = p.fresh; err == nil {
		err = o.persist(func() error { return p.serve(o, new(call.Args)) })
	}
	if err == nil || errors.Is(err, oncrpc.ErrGarbageArgs) {
		return err
	}
	status := o.status(err)
	if status == nfs3.ErrJukebox && changesNames(call.Procedure) {
		// A client that is told to try again makes a new call, which the source would run again.
		if down, ok := errors.AsType[*remote.Down](err); ok && down.InDoubt {
			v.inDoubt.Put(call.Fingerprint(), true)
		}
		if _, inDoubt := v.inDoubt.Get(call.Fingerprint()); inDoubt {
			return oncrpc.ErrNoReply
		}
	}
	Refuse(call, status)
	return nil
}

func changesNames(procedure uint32) bool {
	return procedure == nfs3.ProcSetattr || procedure >= nfs3.ProcCreate && procedure <= nfs3.ProcLink
}

func isPassing(err error) bool {
	return errors.Is(err, nfs3.ErrJukebox) || errors.Is(err, errOutdated) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

// status takes only a bare nfs3.Status for an answer. One inside a spec's error is about some other file.
func (o *op) status(err error) nfs3.Status {
	if status, bare := err.(nfs3.Status); bare && status != nfs3.ErrJukebox { //nolint:errorlint // see above
		return status
	}
	o.Call.DontCache()
	switch {
	case isPassing(err):
		return nfs3.ErrJukebox
	case errors.Is(err, remote.ErrLoop):
		return remote.ErrLoop
	}
	o.complaints.Do(func() {
		o.log.Error("a request to a view failed", "view", "/"+o.name, "client", o.Call.Peer.Addr(), "err", err)
	})
	return nfs3.ErrIO
}

// decoded reads a call's arguments, and resolves the handle in them.
func (o *op) decoded(d *xdr.Decoder, args xdr.Decodable, h *nfs3.Handle) (*spot, error) {
	if args.Decode(d); d.Err() != nil {
		return nil, oncrpc.ErrGarbageArgs
	}
	return o.resolve(*h)
}

func (o *op) reply(res xdr.Encodable) error {
	res.Encode(&o.Call.Reply)
	return nil
}

// outward returns attributes as the client is to see them.
func (o *op) outward(id uint64, a nfs3.Attr) nfs3.Optional[nfs3.Attr] {
	a.FSID, a.FileID, a.UID, a.GID = o.FSID, id, o.Rule.UnmapUID(a.UID), o.Rule.UnmapGID(a.GID)
	return nfs3.Some(a)
}

func (o *op) attrOf(p *view.Place) nfs3.Optional[nfs3.Attr] {
	a := p.Attr
	if p.Shifting() {
		if listed, err := o.now().stats.get(o.ctx, step{viewer: o.viewer, dir: p.ID}, func() (nfs3.Attr, error) { return p.Stat(o.ctx), nil }); err == nil {
			a = listed
		}
	}
	if p.Source == nil && a.Mtime.Sec == 0 {
		a.Mtime.Sec = uint32(o.def.Added)
		a.Atime, a.Ctime = a.Mtime, a.Mtime
	}
	return o.outward(p.ID, a)
}

// told passes on what a source has just said of a spot.
func (o *op) told(s *spot, a nfs3.Optional[nfs3.Attr]) nfs3.Optional[nfs3.Attr] {
	if !a.Set {
		return a
	}
	o.hear(s.source, s.Ref, a.Value)
	return o.outward(s.ID, a.Value)
}

func (o *op) changed(s *spot, wcc *nfs3.Wcc) {
	if wcc.After = o.told(s, wcc.After); !wcc.After.Set {
		o.attrs.Delete(attrKey{s.source.Key(), s.Ref})
	}
}

// Mount returns the handle of a directory of the view. A probe goes on to the view's sources.
func (v *View) Mount(ctx context.Context, c Client, below string) (nfs3.Handle, nfs3.Status) {
	o, err := v.begin(ctx, c)
	names, badPath := view.ParsePath(below)
	if badPath != nil {
		return nil, nfs3.ErrNoEnt
	}
	if err == nil && o.trail.Probe {
		err = o.passProbe()
	}
	h := v.rootHandle()
	if err == nil && len(names) > 0 {
		err = o.persist(func() error {
			at, err := o.root()
			for i := 0; err == nil && i < len(names); i++ {
				at, err = o.lookupIn(at, names[i])
			}
			if err == nil && !at.IsDir() {
				return nfs3.ErrNotDir
			} else if err == nil {
				h = at.handle
			}
			return err
		})
	}
	if err != nil {
		return nil, o.status(err)
	}
	return h, nfs3.OK
}

// PoolHandle returns the pool's handle of a file that the view has from pool(), and else nfs3.ErrNotSupp.
func (v *View) PoolHandle(ctx context.Context, c Client, h nfs3.Handle) (nfs3.Handle, nfs3.Status) {
	o, err := v.begin(ctx, c)
	var e *evaluated
	if err == nil {
		e, err = o.sources()
	}
	if err != nil {
		return nil, o.status(err)
	}
	if _, _, err := v.openTraced(h); err == nil {
		return nil, nfs3.ErrNotSupp
	}
	switch source, _, ref, err := v.openDirect(e, h); {
	case err != nil:
		return nil, o.status(err)
	case !source.IsPool():
		return nil, nfs3.ErrNotSupp
	default:
		return nfs3.Handle(ref), nfs3.OK
	}
}

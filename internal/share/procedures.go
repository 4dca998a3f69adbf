package share

import (
	"bytes"
	"context"
	"errors"
	"path"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/view"
	"nfsquared/internal/xdr"
)

const maxRead = 1 << 20

// changes has the procedures that would change something, and how many attributes their failures can carry.
var changes = map[uint32]int{
	nfs3.ProcSetattr: 2, nfs3.ProcWrite: 2, nfs3.ProcCreate: 2, nfs3.ProcMkdir: 2, nfs3.ProcSymlink: 2, nfs3.ProcMknod: 2,
	nfs3.ProcRemove: 2, nfs3.ProcRmdir: 2, nfs3.ProcCommit: 2, nfs3.ProcLink: 3, nfs3.ProcRename: 4,
}

func (s *Server) serveNFS(ctx context.Context, c *oncrpc.Call) error {
	switch {
	case c.Procedure == nfs3.ProcNull:
		return nil
	case c.Procedure >= nfs3.ProcCount:
		return oncrpc.ErrProcUnavail
	case !s.admits(c.Peer):
		return oncrpc.ErrAuthTooWeak
	}
	var err error = nfs3.ErrROFS
	attributes, changing := changes[c.Procedure]
	if !changing {
		if err = s.answer(ctx, c); c.Procedure != nfs3.ProcGetattr {
			attributes = 1
		}
	}
	if err == nil || errors.Is(err, oncrpc.ErrGarbageArgs) {
		return err
	}
	c.Reply.Uint32(uint32(s.status(err)))
	for range attributes {
		c.Reply.Bool(false)
	}
	return nil
}

func (s *Server) status(err error) nfs3.Status {
	status := billynfs.StatusOf(err)
	if status == nfs3.ErrIO || status == nfs3.ErrJukebox {
		s.failures.Do(func() { s.log.Warn("a client's call failed", "err", err) })
	}
	return status
}

func decode(c *oncrpc.Call, args xdr.Decodable) error {
	if args.Decode(&c.Args); c.Args.Err() != nil {
		return oncrpc.ErrGarbageArgs
	}
	return nil
}

// request is a call on its way to go-nfs.
type request struct {
	*Server
	ctx   context.Context
	call  *oncrpc.Call
	place *view.Place
	scene scene
}

// answer writes the reply only if the call succeeds.
func (s *Server) answer(ctx context.Context, c *oncrpc.Call) error {
	var first nfs3.HandleArgs // the arguments of every procedure begin with a handle
	peek := c.Args
	if first.Decode(&peek); peek.Err() != nil {
		return oncrpc.ErrGarbageArgs
	}
	p, err := s.resolve(ctx, first.Handle)
	if err != nil {
		return err
	}
	r := &request{s, ctx, c, p, scene{subject: p.Path(), files: map[string]*fileInfo{}}}
	switch c.Procedure {
	case nfs3.ProcReaddir, nfs3.ProcReaddirplus:
		return r.list()
	case nfs3.ProcLookup:
		return r.lookup()
	case nfs3.ProcAccess:
		return r.access()
	case nfs3.ProcRead:
		return r.read()
	case nfs3.ProcFsinfo:
		return r.fsinfo(&first)
	case nfs3.ProcReadlink:
		if p.Attr.Type != nfs3.TypeLnk {
			return nfs3.ErrInval
		}
		if r.scene.target, err = s.shape.host.readlink(p.Object); err != nil {
			return err
		}
	}
	return r.forward(&first, p)
}

// forward has go-nfs answer, with the attributes of some places to go by.
func (r *request) forward(args xdr.Encodable, places ...*view.Place) error {
	for _, p := range places {
		if _, err := r.stage(p, false); err != nil {
			return err
		}
	}
	result, err := askGoNFS(r.ctx, &r.scene, r.call.Procedure, args)
	if err == nil {
		r.call.Attach(result, nil)
	}
	return err
}

// stage puts a place on the scene, and returns its copy if it is a generated file.
func (r *request) stage(p *view.Place, goingOn bool) (g *generated, err error) {
	attr := served(r.ctx, p)
	if isGenerated(&p.Attr) {
		if g, err = r.copyOf(r.ctx, p.Object, goingOn); err != nil {
			return nil, err
		}
		attr.Size, attr.Mtime = g.size(), nfs3.TimeOf(g.changed)
	}
	r.scene.show(p, attr)
	return g, nil
}

func (r *request) list() (err error) {
	var args nfs3.ReaddirplusArgs
	plus := r.call.Procedure == nfs3.ProcReaddirplus
	if plus {
		err = decode(r.call, &args)
	} else {
		var plain nfs3.ReaddirArgs
		err = decode(r.call, &plain)
		args.Cookie, args.DirCount, args.MaxCount = plain.Cookie, plain.Count, plain.Count
	}
	if err != nil {
		return err
	}
	return r.readdir(r.ctx, r.place, args, plus, &r.call.Reply)
}

func (r *request) lookup() error {
	var args nfs3.DirOp
	if err := decode(r.call, &args); err != nil {
		return err
	}
	found, err := step(r.ctx, r.place, args.Name)
	if err != nil {
		return err
	}
	if r.scene.handle = r.handleOf(found); found == r.place { // go-nfs refuses ".." at the root
		args.Name = "."
	}
	return r.forward(&args, r.place, found)
}

// access asks only for what the share's user has, since go-nfs grants whatever is asked.
func (r *request) access() error {
	var args nfs3.AccessArgs
	if err := decode(r.call, &args); err != nil {
		return err
	}
	var rights uint32
	if r.user.May(&r.place.Attr, view.Read) {
		rights = nfs3.AccessRead
	}
	if may := r.user.May(&r.place.Attr, view.Execute); may && r.place.IsDir() {
		rights |= nfs3.AccessLookup
	} else if may {
		rights |= nfs3.AccessExecute
	}
	args.Access &= rights
	args.Handle = make(nfs3.Handle, 4) // here go-nfs takes the padding of a handle for what follows it
	return r.forward(&args, r.place)
}

func (r *request) read() error {
	var args nfs3.ReadArgs
	if err := decode(r.call, &args); err != nil {
		return err
	}
	if r.place.IsDir() {
		return nfs3.ErrIsDir
	} else if r.place.Attr.Type != nfs3.TypeReg { // so no FIFO or device is ever opened
		return nfs3.ErrInval
	}
	args.Offset, args.Count = min(args.Offset, 1<<63-1), min(args.Count, maxRead)
	switch g, err := r.stage(r.place, args.Offset > 0); {
	case err != nil:
		return err
	case g == nil:
		f, err := r.shape.host.openFile(r.place.Object)
		if err != nil {
			return err
		}
		defer f.Close()
		r.scene.content = f
	case g.err != nil:
		return g.err
	default:
		if r.scene.content = bytes.NewReader(g.data); args.Offset+uint64(args.Count) < g.size() {
			g.keep()
		}
	}
	return r.forward(&args)
}

// fsinfo corrects the size of reads, which go-nfs puts at 1 GiB and then does not keep to.
func (r *request) fsinfo(args *nfs3.HandleArgs) error {
	result, err := askGoNFS(r.ctx, &r.scene, nfs3.ProcFsinfo, args)
	if err != nil {
		return err
	}
	var res nfs3.FsinfoRes
	res.Decode(new(xdr.NewDecoder(result)))
	res.Attr, res.ReadMax, res.ReadPref, res.DirPref = nfs3.Some(served(r.ctx, r.place)), maxRead, maxRead, maxPage
	res.Encode(&r.call.Reply)
	return nil
}

func replySize(c *oncrpc.Call) int {
	const head, copies = 256, 3 // go-nfs reads into one buffer and encodes through others
	switch c.Procedure {
	case nfs3.ProcRead:
		var args nfs3.ReadArgs
		args.Decode(new(c.Args))
		return head + copies*int(min(args.Count, maxRead))
	case nfs3.ProcReaddir, nfs3.ProcReaddirplus:
		return head + maxPage
	}
	return 0
}

// serveMount is not left to go-nfs, which lacks the EXPORT that libnfs calls, and mounts no subdirectory.
func (s *Server) serveMount(ctx context.Context, c *oncrpc.Call) error {
	switch c.Procedure {
	case nfs3.MountProcMnt:
		var args nfs3.MountArgs
		if err := decode(c, &args); err != nil {
			return err
		}
		res := nfs3.MountRes{Status: nfs3.MountErrAccess}
		if s.admits(c.Peer) {
			res = s.mount(ctx, args.Path)
		}
		res.Encode(&c.Reply)
	case nfs3.MountProcExport:
		var res nfs3.ExportRes
		if s.admits(c.Peer) {
			res.Exports = append(res.Exports, nfs3.Export{Path: "/"})
		}
		res.Encode(&c.Reply)
	case nfs3.MountProcDump:
		c.Reply.Bool(false) // no list of mounts is kept
	case nfs3.MountProcNull, nfs3.MountProcUmnt, nfs3.MountProcUmntAll:
	default:
		return oncrpc.ErrProcUnavail
	}
	return nil
}

func (s *Server) mount(ctx context.Context, dir string) nfs3.MountRes {
	if len(dir) > maxPath {
		return nfs3.MountRes{Status: nfs3.MountErrNameTooLong}
	}
	p, err := s.shape.open(ctx)
	if err == nil {
		p, err = walk(ctx, p, path.Clean("/"+dir))
	}
	if err == nil && !p.IsDir() {
		err = nfs3.ErrNotDir
	}
	if err == nil {
		return nfs3.MountRes{Handle: s.handleOf(p), AuthFlavors: []uint32{uint32(oncrpc.AuthSys), uint32(oncrpc.AuthNone)}}
	}
	if status := s.status(err); status == nfs3.ErrNoEnt || status == nfs3.ErrNotDir || status == nfs3.ErrAccess {
		return nfs3.MountRes{Status: nfs3.MountStatus(status)}
	}
	return nfs3.MountRes{Status: nfs3.MountErrIO}
}

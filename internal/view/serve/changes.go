package serve

import (
	"cmp"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/xdr"
)

// This file has the procedures that change something. Each becomes the same call at the source.

// xid is the same whenever the client's call is resent, so that the source knows it for a resend too.
func (o *op) xid() uint32 { return max(uint32(o.Call.Fingerprint()), 1) }

func (o *op) pass(s *spot, args xdr.Encodable, result xdr.Decodable) error {
	return outdatedIf(s, s.source.Call(o.ctx, remote.Request{Procedure: o.Call.Procedure, XID: o.xid(), Args: args}, result))
}

func (o *op) setattr(d *xdr.Decoder) error {
	var args nfs3.SetattrArgs
	s, err := o.decoded(d, &args, &args.Handle)
	if err == nil {
		err = o.writable(s)
	}
	if err == nil && args.Attr.Size.Set {
		err = o.mayUse(s, view.Write)
	}
	if err == nil {
		err = o.admit(s, &s.Attr, &args.Attr)
	}
	if err != nil {
		return err
	}
	var res nfs3.WccRes
	args.Handle = s.ref()
	if err := o.pass(s, &args, &res); err != nil {
		return err
	}
	o.changed(s, &res.Wcc)
	return o.reply(&res)
}

// writeHead is a WRITE whose data is sent without being copied.
type writeHead struct{ nfs3.WriteArgs }

func (w *writeHead) Encode(e *xdr.Encoder) { w.EncodeHead(e) }

// write sends what is too much for the source in parts. It answers with the first part's
// verifier, which COMMIT will not match if the source has restarted since.
func (o *op) write(d *xdr.Decoder) error {
	var args nfs3.WriteArgs
	s, err := o.decoded(d, &args, &args.Handle)
	if err == nil {
		err = o.mayUse(s, view.Write)
	}
	if err != nil {
		return err
	}
	_, limit, err := s.source.Limits(o.ctx)
	if err != nil {
		return err
	}
	var all nfs3.WriteRes
	for first := true; first || int(all.Count) < len(args.Data); first = false {
		var res nfs3.WriteRes
		rest := args.Data[all.Count:]
		part := &writeHead{nfs3.WriteArgs{Handle: s.ref(), Offset: args.Offset + uint64(all.Count), Stable: args.Stable, Data: rest[:min(len(rest), int(limit))]}}
		err := s.source.Call(o.ctx, remote.Request{Procedure: nfs3.ProcWrite, XID: max(o.xid()+all.Count, 1), Args: part, Payload: part.Data}, &res)
		if err != nil && first {
			return err
		}
		if first {
			all.Wcc.Before, all.Committed, all.Verifier = res.Wcc.Before, res.Committed, o.verifiers.merge(s.source, res.Verifier)
		}
		if all.Wcc.After = res.Wcc.After; err != nil || res.Count == 0 {
			break // the client sends the rest again
		}
		all.Count, all.Committed = all.Count+min(res.Count, uint32(len(part.Data))), min(all.Committed, res.Committed)
	}
	o.changed(s, &all.Wcc)
	return o.reply(&all)
}

func (o *op) commit(d *xdr.Decoder) error {
	var args nfs3.CommitArgs
	s, err := o.decoded(d, &args, &args.Handle)
	if err != nil {
		return err
	}
	if s.IsDir() {
		return nfs3.ErrIsDir
	}
	var res nfs3.CommitRes
	args.Handle = s.ref()
	if err := o.ask(s, nfs3.ProcCommit, &args, &res); err != nil {
		return err
	}
	res.Verifier = o.verifiers.merge(s.source, res.Verifier)
	o.changed(s, &res.Wcc)
	return o.reply(&res)
}

// message is the arguments of a call.
type message interface {
	xdr.Encodable
	xdr.Decodable
}

// make answers the four procedures that make an object. Check, if set, has the last word.
func (o *op) make(d *xdr.Decoder, args message, where *nfs3.DirOp, attr *nfs3.SetAttr, check func(dir *spot) error) error {
	dir, err := o.decoded(d, args, &where.Dir)
	if err != nil {
		return err
	}
	if create, ok := args.(*nfs3.CreateArgs); ok && create.Mode == nfs3.Unchecked {
		if old, err := o.occupant(dir, where.Name); old != nil {
			return o.reopen(dir, old, attr.Size)
		} else if isPassing(err) || err != nil && dir.source != nil && view.ValidName(where.Name) {
			return err
		}
	}
	invalid := nfs3.ErrInval
	if remote.IsDots(where.Name) {
		invalid = nfs3.ErrExist
	}
	if err = o.mayChange(dir, where.Name, invalid); err == nil {
		err = o.admit(dir, &nfs3.Attr{UID: o.caller.UID, GID: dir.Attr.GID}, attr)
	}
	if err == nil && check != nil {
		err = check(dir)
	}
	var res nfs3.CreateRes
	if where.Dir = dir.ref(); err == nil {
		err = o.pass(dir, args, &res)
	}
	if err != nil {
		return err
	}
	o.changed(dir, &res.DirWcc)
	var made *spot
	if res.Handle.Set && res.Attr.Set && !dir.source.Volatile() { // go-nfs's attributes are not yet the file's
		o.hear(dir.source, string(res.Handle.Value), res.Attr.Value)
		made, _ = o.spotIn(dir, dir.Below(where.Name, view.Object{Ref: string(res.Handle.Value), Attr: res.Attr.Value}))
	} else {
		made, _ = o.lookupIn(dir, where.Name)
	}
	if res.Handle.Set, res.Attr.Set = false, false; made != nil { // or else the client looks it up
		res.Handle, res.Attr = nfs3.Some(made.handle), o.attrOf(made.Place)
	}
	return o.reply(&res)
}

func (o *op) create(d *xdr.Decoder) error {
	var args nfs3.CreateArgs
	return o.make(d, &args, &args.Where, &args.Attr, nil)
}

// reopen answers an UNCHECKED CREATE of what exists, which is how Linux opens a file. It changes no directory, and
// so works in a read-only one. The source gets a SETATTR: on a CREATE go-nfs empties the file, and some follow a link.
func (o *op) reopen(dir, old *spot, size nfs3.Optional[uint64]) error {
	if old.Attr.Type != nfs3.TypeReg {
		return nfs3.ErrExist
	}
	if err := o.mayUse(old, view.Write); err != nil {
		return err
	}
	var res nfs3.WccRes
	args := &nfs3.SetattrArgs{Handle: old.ref(), Attr: nfs3.SetAttr{Size: size}}
	if err := old.source.Call(o.ctx, remote.Request{Procedure: nfs3.ProcSetattr, XID: o.xid(), Args: args}, &res); err != nil {
		return outdatedIf(dir, err)
	}
	o.changed(old, &res.Wcc)
	return o.reply(&nfs3.CreateRes{Handle: nfs3.Some(old.handle), Attr: res.Wcc.After})
}

func (o *op) mkdir(d *xdr.Decoder) error {
	var args nfs3.MkdirArgs
	return o.make(d, &args, &args.Where, &args.Attr, nil)
}

func (o *op) symlink(d *xdr.Decoder) error {
	var args nfs3.SymlinkArgs
	return o.make(d, &args, &args.Where, &args.Attr, nil)
}

func (o *op) mknod(d *xdr.Decoder) error {
	var args nfs3.MknodArgs
	return o.make(d, &args, &args.Where, &args.Attr, func(dir *spot) error {
		return o.require(dir, o.caller.UID == 0 || args.Type != nfs3.TypeBlk && args.Type != nfs3.TypeChr, nfs3.ErrPerm)
	})
}

// remove answers REMOVE and RMDIR.
func (o *op) remove(d *xdr.Decoder) error {
	var args nfs3.DirOp
	dir, err := o.decoded(d, &args, &args.Dir)
	if err == nil {
		err = o.mayUnlink(dir, args.Name)
	}
	if err != nil {
		return err
	}
	var res nfs3.WccRes
	args.Dir = dir.ref()
	if err := o.pass(dir, &args, &res); err != nil {
		return err
	}
	o.changed(dir, &res.Wcc)
	return o.reply(&res)
}

// second resolves the other handle of a change, which must be in the same source as it is shown there.
func (o *op) second(first *spot, h nfs3.Handle) (*spot, error) {
	s, err := o.resolve(h)
	if err == nil {
		err = cmp.Or(o.writable(first), o.writable(s))
	}
	if err == nil && (s.source.Key() != first.source.Key() || s.Shift != first.Shift) {
		err = nfs3.ErrXDev
	}
	return s, err
}

func (o *op) rename(d *xdr.Decoder) error {
	var (
		args      nfs3.RenameArgs
		to, moved *spot
	)
	from, err := o.decoded(d, &args, &args.From.Dir)
	if err == nil {
		to, err = o.second(from, args.To.Dir)
	}
	if err == nil {
		err = cmp.Or(o.mayUnlink(from, args.From.Name), o.mayUnlink(to, args.To.Name))
	}
	if err == nil && from.source.Volatile() {
		moved, err = o.occupant(from, args.From.Name)
	}
	if err != nil {
		return err
	}
	var res nfs3.RenameRes
	args.From.Dir, args.To.Dir = from.ref(), to.ref()
	if err := o.pass(from, &args, &res); err != nil {
		return outdatedIf(to, err)
	}
	if moved != nil { // the source's handle was its path
		if arrived, _ := o.occupant(to, args.To.Name); arrived != nil {
			arrived.handle = moved.handle
			o.remember(targetOf(moved.Place), to, arrived)
		}
	}
	o.changed(from, &res.FromWcc)
	o.changed(to, &res.ToWcc)
	return o.reply(&res)
}

func (o *op) link(d *xdr.Decoder) error {
	var (
		args nfs3.LinkArgs
		dir  *spot
	)
	s, err := o.decoded(d, &args, &args.Handle)
	if err == nil {
		dir, err = o.second(s, args.Link.Dir)
	}
	if err == nil {
		err = o.mayChange(dir, args.Link.Name, nfs3.ErrInval)
	}
	if err == nil && s.source.Volatile() { // go-nfs reads LINK's arguments wrongly
		err = nfs3.ErrNotSupp
	}
	if err != nil {
		return err
	}
	var res nfs3.LinkRes
	args.Handle, args.Link.Dir = s.ref(), dir.ref()
	if err := o.pass(dir, &args, &res); err != nil {
		return err
	}
	res.Attr = o.told(s, res.Attr)
	o.changed(dir, &res.DirWcc)
	return o.reply(&res)
}

package serve

import (
	"cmp"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/view"
	"nfsquared/internal/view/remote"
	"nfsquared/internal/xdr"
)

// This file has the procedures that ask about one object.

const maxTransfer = 1 << 20

func (o *op) handleArgument(d *xdr.Decoder) (*spot, error) {
	var args nfs3.HandleArgs
	return o.decoded(d, &args, &args.Handle)
}

func (s *spot) ref() nfs3.Handle { return nfs3.Handle(s.Ref) }

func (o *op) ask(s *spot, procedure uint32, args xdr.Encodable, result xdr.Decodable) error {
	return outdatedIf(s, s.source.Call(o.ctx, remote.Request{Procedure: procedure, Args: args}, result))
}

// getattr answers for a directory whose source is down, so that ls -l works above it.
func (o *op) getattr(d *xdr.Decoder) error {
	s, err := o.handleArgument(d)
	if err != nil {
		return err
	}
	return o.reply(&nfs3.GetattrRes{Attr: o.attrOf(s.Place).Value})
}

func (o *op) lookup(d *xdr.Decoder) error {
	var args nfs3.DirOp
	dir, err := o.decoded(d, &args, &args.Dir)
	if err != nil {
		return err
	}
	found, wasFresh := dir, o.fresh
	o.fresh = true
	defer func() { o.fresh = wasFresh }()
	if !remote.IsDots(args.Name) {
		found, err = o.lookupIn(dir, args.Name)
	} else if err = o.maySearch(dir, 0); err == nil && args.Name == ".." {
		found, err = o.parent(dir)
	}
	if err != nil {
		return err
	}
	res := nfs3.LookupRes{Handle: found.handle, Attr: o.attrOf(found.Place)}
	if remote.IsDots(args.Name) {
		res.Attr.Set = wasFresh || args.Name == ".." // or they are from the cache
	} else if res.DirAttr = o.dirAttr; dir.source == nil {
		res.DirAttr = o.attrOf(dir.Place)
	}
	return o.reply(&res)
}

func (o *op) access(d *xdr.Decoder) error {
	var args nfs3.AccessArgs
	s, err := o.decoded(d, &args, &args.Handle)
	if err != nil {
		return err
	}
	if s.Err != nil { // a client keeps this answer
		return s.Err
	}
	res := nfs3.AccessRes{Access: args.Access}
	if s.source != nil {
		if err := o.ask(s, nfs3.ProcAccess, &nfs3.AccessArgs{Handle: s.ref(), Access: args.Access}, &res); err != nil {
			return err
		}
	}
	res.Attr, res.Access = o.attrOf(s.Place), res.Access&args.Access&o.rights(&s.Attr)
	if s.source == nil || o.Rule.ReadOnly && (s.IsDir() || s.Attr.Type == nfs3.TypeReg) {
		res.Access &^= nfs3.AccessModify | nfs3.AccessExtend | nfs3.AccessDelete
	}
	return o.reply(&res)
}

func (o *op) readlink(d *xdr.Decoder) error {
	s, err := o.handleArgument(d)
	if err != nil {
		return err
	}
	if s.Attr.Type != nfs3.TypeLnk {
		return nfs3.ErrInval
	}
	var res nfs3.ReadlinkRes
	if err := o.ask(s, nfs3.ProcReadlink, &nfs3.HandleArgs{Handle: s.ref()}, &res); err != nil {
		return err
	}
	res.Attr = o.told(s, res.Attr)
	return o.reply(&res)
}

func (o *op) read(d *xdr.Decoder) error {
	var args nfs3.ReadArgs
	s, err := o.decoded(d, &args, &args.Handle)
	if err == nil {
		err = o.mayUse(s, view.Read)
	}
	if err != nil {
		return err
	}
	limit, _, err := s.source.Limits(o.ctx)
	if err != nil {
		return err
	}
	var res nfs3.ReadRes
	args.Handle, args.Count = s.ref(), min(args.Count, limit)
	buffer, err := s.source.Read(o.ctx, &args, &res)
	if err != nil {
		return err
	}
	if len(res.Data) > int(args.Count) {
		res.Data, res.EOF = res.Data[:args.Count], false
	}
	res.Attr = o.told(s, res.Attr)
	res.EncodeHead(&o.Call.Reply)
	o.Call.Attach(res.Data, buffer)
	return nil
}

// fsstat gives a composed directory no space, since it takes nothing.
func (o *op) fsstat(d *xdr.Decoder) error {
	s, err := o.handleArgument(d)
	var res nfs3.FsstatRes
	if err == nil && s.source != nil {
		err = o.ask(s, nfs3.ProcFsstat, &nfs3.HandleArgs{Handle: s.ref()}, &res)
		res.Attr = o.told(s, res.Attr)
	}
	if err != nil {
		return err
	}
	return o.reply(&res)
}

func (o *op) fsinfo(d *xdr.Decoder) error {
	s, err := o.handleArgument(d)
	if err != nil {
		return err
	}
	return o.reply(&nfs3.FsinfoRes{
		Attr:    o.attrOf(s.Place),
		ReadMax: maxTransfer, ReadPref: maxTransfer, ReadMult: 4096, WriteMax: maxTransfer, WritePref: maxTransfer, WriteMult: 4096,
		DirPref: 64 << 10, MaxFileSize: 1<<63 - 1, TimeDelta: nfs3.Time{Nsec: 1},
		Properties: nfs3.FSLink | nfs3.FSSymlink | nfs3.FSCanSetTime,
	})
}

func (o *op) pathconf(d *xdr.Decoder) error {
	s, err := o.handleArgument(d)
	if err != nil {
		return err
	}
	res := nfs3.PathconfRes{LinkMax: 1, NameMax: view.MaxName, NoTrunc: true, ChownRestricted: true, CasePreserving: true}
	if s.source != nil {
		var own nfs3.PathconfRes
		if o.ask(s, nfs3.ProcPathconf, &nfs3.HandleArgs{Handle: s.ref()}, &own) == nil { // a mount asks, and must not wait for it
			res.LinkMax = cmp.Or(own.LinkMax, 1)
		}
	}
	return o.reply(&res)
}

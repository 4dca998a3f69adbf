package gateway

import (
	"nfsquared/internal/catalog"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file has the procedures that ask about one object, or set its attributes.

func (q *request) stat(h nfs3.Handle) (*catalog.Record, error) {
	if handle.IsControl(h) {
		return q.statControl(h)
	}
	ref, err := q.open(h)
	if err != nil {
		return nil, err
	}
	r, err := q.server.fs.Stat(&q.Request, ref)
	if err != nil {
		return nil, err
	}
	return r, nil
}

// statArgument serves the procedures whose one argument is a handle. It reports false if that is malformed.
func (q *request) statArgument() (*catalog.Record, nfs3.Status, bool) {
	var args nfs3.HandleArgs
	if args.Decode(q.args()); !q.decoded() {
		return nil, 0, false
	}
	r, err := q.stat(args.Handle)
	return r, q.status(err), true
}

func (q *request) getattr() {
	if r, status, ok := q.statArgument(); ok {
		res := nfs3.GetattrRes{Status: status, Attr: q.attr(r).Value}
		res.Encode(q.reply())
	}
}

func (q *request) setattr() {
	var args nfs3.SetattrArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var (
		attrs  namespace.Attrs
		effect catalog.Effect
	)
	ref, err := q.openToChange(args.Handle)
	if err == nil {
		attrs, err = q.attrsOf(args.Attr)
	}
	if args.Guard.Set {
		attrs.Set, attrs.Ctime = attrs.Set|namespace.Guard, storedTime(args.Guard.Value)
	}
	if err == nil {
		effect, err = q.server.fs.SetAttr(&q.Request, ref, attrs)
	}
	res := nfs3.WccRes{Status: q.status(err), Wcc: q.wccIfDone(effect, err)}
	res.Encode(q.reply())
}

// wccIfDone leaves out what a failed operation saw, which may not be durable.
func (q *request) wccIfDone(e catalog.Effect, err error) nfs3.Wcc {
	if err != nil {
		return nfs3.Wcc{}
	}
	return q.wcc(e)
}

func (q *request) access() {
	var args nfs3.AccessArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	r, err := q.stat(args.Handle)
	res := nfs3.AccessRes{Status: q.status(err), Attr: q.attr(r)}
	if err == nil {
		res.Access = args.Access & q.rights(r)
	}
	res.Encode(q.reply())
}

// rights reports the mode as it is, without the leeway that READ and WRITE give the owner.
func (q *request) rights(r *catalog.Record) (rights uint32) {
	grant := func(bits uint32, needs namespace.Right) {
		if namespace.Permits(q.Identity, r, needs) {
			rights |= bits
		}
	}
	grant(nfs3.AccessRead, namespace.Read)
	if r.Kind == xref.Directory {
		grant(nfs3.AccessLookup, namespace.Execute)
		grant(nfs3.AccessModify|nfs3.AccessExtend|nfs3.AccessDelete, namespace.Write|namespace.Execute)
	} else {
		grant(nfs3.AccessExecute, namespace.Execute)
		grant(nfs3.AccessModify|nfs3.AccessExtend, namespace.Write)
	}
	// Writing to a device or FIFO changes nothing on the export.
	if q.rule.ReadOnly && (r.Kind == xref.Directory || r.Kind == xref.File) {
		rights &^= nfs3.AccessModify | nfs3.AccessExtend | nfs3.AccessDelete
	}
	return rights
}

func (q *request) readlink() {
	r, status, ok := q.statArgument()
	if !ok {
		return
	}
	res := nfs3.ReadlinkRes{Status: status, Attr: q.attr(r)}
	if r != nil && r.Kind != xref.Symlink {
		res.Status = nfs3.ErrInval
	} else if r != nil {
		res.Target = r.Target
	}
	res.Encode(q.reply())
}

func (q *request) fsstat() {
	var args nfs3.HandleArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var room namespace.Allocation
	r, err := q.stat(args.Handle)
	if err == nil {
		room, err = q.server.fs.Allocation(&q.Request, r)
	}
	whole, free := q.server.engine.Pool.Space(), room.Size-min(room.Used, room.Size)
	res := nfs3.FsstatRes{
		Status: q.status(err), Attr: q.attr(r), TotalBytes: room.Size, FreeBytes: free, AvailBytes: free,
		TotalFiles: whole.Files, FreeFiles: whole.FreeFiles, AvailFiles: whole.FreeFiles,
	}
	res.Encode(q.reply())
}

func (q *request) fsinfo() {
	if r, status, ok := q.statArgument(); ok {
		res := nfs3.FsinfoRes{
			Status: status, Attr: q.attr(r),
			ReadMax: maxTransfer, ReadPref: maxTransfer, ReadMult: 4096,
			WriteMax: maxTransfer, WritePref: maxTransfer, WriteMult: 4096,
			DirPref: 64 << 10, MaxFileSize: namespace.MaxFileSize, TimeDelta: nfs3.Time{Nsec: 1},
			Properties: nfs3.FSLink | nfs3.FSSymlink | nfs3.FSHomogeneous | nfs3.FSCanSetTime,
		}
		res.Encode(q.reply())
	}
}

func (q *request) pathconf() {
	if r, status, ok := q.statArgument(); ok {
		res := nfs3.PathconfRes{
			Status: status, Attr: q.attr(r), LinkMax: namespace.MaxLinks, NameMax: stored.MaxName,
			NoTrunc: true, ChownRestricted: true, CasePreserving: true,
		}
		res.Encode(q.reply())
	}
}

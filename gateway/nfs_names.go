package gateway

import (
	"encoding/binary"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/control"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/xref"
)

// This file has the procedures that look up, make and remove names.

func (q *request) lookup() {
	var args nfs3.DirOp
	if args.Decode(q.args()); !q.decoded() || q.answerSelfProbe(args.Name) {
		return
	}
	var found, dir *catalog.Record
	in, err := q.open(args.Dir)
	if err == nil {
		found, dir, err = q.server.fs.Lookup(&q.Request, in, args.Name)
	}
	if args.Name == control.Name && err == error(syscall.ENOENT) && !q.fromView() { //nolint:errorlint // only a bare Errno is a refusal
		q.lookupHidden(dir)
		return
	}
	res := nfs3.LookupRes{Status: q.status(err)}
	if res.Status != nfs3.ErrJukebox {
		res.DirAttr = q.attr(dir)
	}
	if err == nil {
		res.Handle, res.Attr = q.handle(found.Ref), q.attr(found)
	}
	res.Encode(q.reply())
}

// make answers the four procedures that make an object.
func (q *request) make(where nfs3.DirOp, attrs nfs3.SetAttr, spec namespace.Spec) {
	var made namespace.Created
	in, err := q.openToChange(where.Dir)
	if err == nil {
		spec.Attrs, err = q.attrsOf(attrs)
	}
	if err == nil {
		made, err = q.server.fs.Create(&q.Request, in, where.Name, spec)
	}
	res := nfs3.CreateRes{Status: q.status(err), DirWcc: q.wccIfDone(made.Dir, err)}
	if err == nil {
		res.Handle, res.Attr = nfs3.Some(q.handle(made.Ref)), q.attr(made.Object)
	}
	res.Encode(q.reply())
}

func (q *request) create() {
	var args nfs3.CreateArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	spec := namespace.Spec{Kind: xref.File}
	switch args.Mode {
	case nfs3.Unchecked:
		spec.IfExists = namespace.Reuse
	case nfs3.Exclusive:
		spec.IfExists, spec.Verifier = namespace.ReuseIfSame, binary.BigEndian.Uint64(args.Verifier[:])
	}
	q.make(args.Where, args.Attr, spec)
}

func (q *request) mkdir() {
	var args nfs3.MkdirArgs
	if args.Decode(q.args()); q.decoded() {
		q.make(args.Where, args.Attr, namespace.Spec{Kind: xref.Directory})
	}
}

func (q *request) symlink() {
	var args nfs3.SymlinkArgs
	if args.Decode(q.args()); q.decoded() {
		q.make(args.Where, args.Attr, namespace.Spec{Kind: xref.Symlink, Target: args.Target})
	}
}

func (q *request) mknod() {
	var args nfs3.MknodArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	switch args.Type {
	case nfs3.TypeBlk, nfs3.TypeChr, nfs3.TypeSock, nfs3.TypeFifo:
		device := uint64(args.Device.Major)<<32 | uint64(args.Device.Minor)
		q.make(args.Where, args.Attr, namespace.Spec{Kind: xref.Kind(args.Type), Device: device})
	default:
		res := nfs3.CreateRes{Status: nfs3.ErrBadType}
		res.Encode(q.reply())
	}
}

// remove answers REMOVE and RMDIR.
func (q *request) remove() {
	var args nfs3.DirOp
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var dir catalog.Effect
	in, err := q.openToChange(args.Dir)
	if err == nil {
		dir, err = q.server.fs.Remove(&q.Request, in, args.Name, q.call.Procedure == nfs3.ProcRmdir)
	}
	res := nfs3.WccRes{Status: q.status(err), Wcc: q.wccIfDone(dir, err)}
	res.Encode(q.reply())
}

// openBoth opens the two handles of a change, which must be of one export.
func (q *request) openBoth(a, b nfs3.Handle) (first, second xref.Ref, err error) {
	if first, err = q.openToChange(a); err == nil {
		second, err = q.open(b)
	}
	return first, second, err
}

func (q *request) rename() {
	var args nfs3.RenameArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var fromDir, toDir catalog.Effect
	from, to, err := q.openBoth(args.From.Dir, args.To.Dir)
	if err == nil {
		fromDir, toDir, err = q.server.fs.Rename(&q.Request,
			namespace.Name{Dir: from, Name: args.From.Name}, namespace.Name{Dir: to, Name: args.To.Name})
	}
	res := nfs3.RenameRes{Status: q.status(err), FromWcc: q.wccIfDone(fromDir, err), ToWcc: q.wccIfDone(toDir, err)}
	res.Encode(q.reply())
}

func (q *request) link() {
	var args nfs3.LinkArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var object, dir catalog.Effect
	ref, in, err := q.openBoth(args.Handle, args.Link.Dir)
	if err == nil {
		object, dir, err = q.server.fs.Link(&q.Request, ref, in, args.Link.Name)
	}
	res := nfs3.LinkRes{Status: q.status(err), Attr: q.attr(object.After), DirWcc: q.wccIfDone(dir, err)}
	res.Encode(q.reply())
}

package gateway

import (
	"errors"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/control"
	"nfsquared/internal/handle"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/xref"
)

// This file has the procedures on control files. Those that only ask about one go through stat, and the rest are refused by open.

var controlProcedures = [nfs3.ProcCount]procedure{
	nfs3.ProcSetattr:     {(*request).setattrControl, waits},
	nfs3.ProcLookup:      {(*request).lookupControl, waits},
	nfs3.ProcRead:        {(*request).readControl, waits},
	nfs3.ProcWrite:       {(*request).writeControl, writesOnce},
	nfs3.ProcCreate:      {(*request).createControl, waits},
	nfs3.ProcReaddir:     {(*request).readdirControl, waits},
	nfs3.ProcReaddirplus: {(*request).readdirplusControl, waits},
	nfs3.ProcCommit:      {(*request).commitControl, waits},
}

// procedureOf goes by the handle with which every procedure's arguments begin.
func procedureOf(call *oncrpc.Call) procedure {
	if isForView(call) {
		return procedure{(*request).serveView, waits}
	}
	if p, args := controlProcedures[call.Procedure], call.Args; p.serve != nil && handle.IsControl(args.Opaque(nfs3.MaxHandle)) {
		return p
	}
	return procedures[call.Procedure]
}

// openControl applies the export's rules, by open or openToChange, as if to the object that a control file is about.
func (q *request) openControl(h nfs3.Handle, open func(*request, nfs3.Handle) (xref.Ref, error)) (handle.Target, error) {
	export, t, err := q.server.signer.OpenTarget(&q.scratch, h)
	if err == nil {
		_, err = open(q, q.server.signer.Sign(new(handle.Buffer), export, t.Ref))
	}
	return t, err
}

func (q *request) statControl(h nfs3.Handle) (*catalog.Record, error) {
	t, err := q.openControl(h, (*request).open)
	if err == nil && q.call.Procedure == nfs3.ProcAccess {
		q.server.control.Enter(&q.Request, t)
	} else if err == nil && q.call.Procedure == nfs3.ProcGetattr {
		err = q.server.control.Revalidate(&q.Request, t)
	}
	if err != nil {
		return nil, err
	}
	r, err := q.server.control.Stat(&q.Request, t)
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (q *request) controlAttr(t handle.Target, unless error) nfs3.Optional[nfs3.Attr] {
	if unless == nil {
		if r, err := q.server.control.Stat(&q.Request, t); err == nil {
			return q.attr(r)
		}
	}
	return nfs3.Optional[nfs3.Attr]{}
}

func (q *request) controlHandle(t handle.Target) nfs3.Handle {
	return q.server.signer.SignTarget(&q.scratch, q.export.id, t)
}

// lookupHidden answers for the control name in a directory that has no such entry.
//
// A request may be about to make a name there, which the client would not hear of and might
// take for missing for another minute. So the directory's ctime is given as a fraction of a
// millisecond later than it is, each time another, and the client checks its names again.
func (q *request) lookupHidden(dir *catalog.Record) {
	t := control.Top(dir.Ref)
	r, err := q.server.control.Stat(&q.Request, t)
	res := nfs3.LookupRes{Status: q.status(err)}
	if err == nil {
		if dir = dir.Clone(); !q.rule.ReadOnly {
			dir.Ctime += 1 + r.Ctime%999_983
		}
		res.Handle, res.Attr, res.DirAttr = q.controlHandle(t), q.attr(r), q.attr(dir)
	}
	res.Encode(q.reply())
}

func (q *request) lookupControl() {
	var args nfs3.DirOp
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var (
		res   nfs3.LookupRes
		found handle.Target
	)
	dir, err := q.openControl(args.Dir, (*request).open)
	if res.DirAttr = q.controlAttr(dir, err); err == nil {
		found, err = q.server.control.Lookup(&q.Request, dir, args.Name)
	}
	if res.Status = q.status(err); err == nil {
		res.Attr, res.Handle = q.controlAttr(found, nil), q.controlHandle(found)
	}
	res.Encode(q.reply())
}

// createControl is for the clients that open a file with O_CREAT without looking it up.
func (q *request) createControl() {
	var args nfs3.CreateArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var found handle.Target
	dir, err := q.openControl(args.Where.Dir, (*request).openToChange)
	if err == nil {
		found, err = q.server.control.Lookup(&q.Request, dir, args.Where.Name)
	}
	switch {
	case errors.Is(err, syscall.ENOENT):
		err = syscall.EACCES
	case err != nil:
	case args.Mode != nfs3.Unchecked || control.IsDir(found):
		err = syscall.EEXIST
	case args.Attr.Size.Set:
		err = q.server.control.SetAttr(&q.Request, found, namespace.Attrs{Set: namespace.Size, Size: args.Attr.Size.Value})
	}
	res := nfs3.CreateRes{Status: q.status(err), Attr: q.controlAttr(found, err)}
	if err == nil {
		res.Handle = nfs3.Some(q.controlHandle(found))
	}
	res.Encode(q.reply())
}

func (q *request) setattrControl() {
	var args nfs3.SetattrArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var attrs namespace.Attrs
	t, err := q.openControl(args.Handle, (*request).openToChange)
	if err == nil {
		attrs, err = q.attrsOf(args.Attr)
	}
	if err == nil {
		err = q.server.control.SetAttr(&q.Request, t, attrs)
	}
	res := nfs3.WccRes{Status: q.status(err), Wcc: nfs3.Wcc{After: q.controlAttr(t, err)}}
	res.Encode(q.reply())
}

func (q *request) readControl() {
	var args nfs3.ReadArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var text string
	t, err := q.openControl(args.Handle, (*request).open)
	if err == nil {
		text, err = q.server.control.Text(&q.Request, t)
	}
	text = text[min(args.Offset, uint64(len(text))):]
	n := min(len(text), int(min(args.Count, maxTransfer)))
	res := nfs3.ReadRes{Status: q.status(err), Attr: q.controlAttr(t, err), Data: []byte(text[:n]), EOF: n == len(text)}
	res.Encode(q.reply())
}

func (q *request) writeControl() {
	var args nfs3.WriteArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	t, err := q.openControl(args.Handle, (*request).openToChange)
	if err == nil {
		err = q.server.control.Write(&q.Request, t, args.Offset, args.Data)
	}
	res := nfs3.WriteRes{
		Status: q.status(err), Wcc: nfs3.Wcc{After: q.controlAttr(t, err)},
		Count: uint32(len(args.Data)), Committed: nfs3.FileSync, Verifier: verifierOf(q.server.engine.Content.Verifier()),
	}
	res.Encode(q.reply())
}

func (q *request) commitControl() {
	var args nfs3.CommitArgs
	if args.Decode(q.args()); q.decoded() {
		_, err := q.openControl(args.Handle, (*request).open)
		res := nfs3.CommitRes{Status: q.status(err), Verifier: verifierOf(q.server.engine.Content.Verifier())}
		res.Encode(q.reply())
	}
}

// listControl gives no handles, for a control file's is good for one use.
func (q *request) listControl(h nfs3.Handle, cookie uint64, count uint32, encode func(nfs3.Entry)) {
	t, err := q.openControl(h, (*request).open)
	if err == nil {
		_, err = q.server.control.Lookup(&q.Request, t, ".")
	}
	entries := control.Entries(t)
	const entrySize = 40 // at most
	first, room := int(min(cookie, uint64(len(entries)))), int(min(count, maxTransfer))-nfs3.DirOverhead
	end, status := min(first+max(room, 0)/entrySize, len(entries)), q.status(err)
	if err == nil && (room < 0 || end == first && end < len(entries)) {
		status = nfs3.ErrTooSmall
	}
	// Without attributes: new ones would have a client start the listing over.
	if nfs3.EncodeDirHead(q.reply(), status, nfs3.Optional[nfs3.Attr]{}, nfs3.Verifier{}); status != nfs3.OK {
		return
	}
	for i := first; i < end; i++ {
		encode(nfs3.Entry{FileID: control.FileID(entries[i].Target), Name: entries[i].Name, Cookie: uint64(i + 1)})
	}
	nfs3.EncodeDirEnd(q.reply(), end == len(entries))
}

func (q *request) readdirControl() {
	var args nfs3.ReaddirArgs
	if args.Decode(q.args()); q.decoded() {
		q.listControl(args.Dir, args.Cookie, args.Count, func(e nfs3.Entry) { e.Encode(q.reply()) })
	}
}

func (q *request) readdirplusControl() {
	var args nfs3.ReaddirplusArgs
	if args.Decode(q.args()); q.decoded() {
		q.listControl(args.Dir, args.Cookie, args.MaxCount, func(e nfs3.Entry) {
			(&nfs3.EntryPlus{FileID: e.FileID, Name: e.Name, Cookie: e.Cookie}).Encode(q.reply())
		})
	}
}

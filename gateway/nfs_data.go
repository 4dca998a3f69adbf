package gateway

import (
	"encoding/binary"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/nfs3"
)

// This file has the procedures that move a file's bytes.

// maxTransfer is the most that one READ, WRITE or listing carries.
const maxTransfer = 1 << 20

func (q *request) read() {
	var args nfs3.ReadArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	// Large replies are made by workers, which have the memory for them reserved.
	if q.unanswered = q.NoWait && args.Count > 32<<10; q.unanswered {
		return
	}
	var data content.Data
	ref, err := q.open(args.Handle)
	if err == nil {
		data, err = q.server.fs.Read(&q.Request, ref, args.Offset, int(min(args.Count, maxTransfer)))
	}
	res := nfs3.ReadRes{Status: q.status(err), Attr: q.attr(data.File), Data: data.Bytes}
	if err != nil {
		res.Encode(q.reply())
		return
	}
	res.EOF = args.Offset >= data.File.Size-uint64(len(data.Bytes))
	res.EncodeHead(q.reply())
	q.call.Attach(data.Bytes, data.Owner)
}

func verifierOf(v uint64) (verifier nfs3.Verifier) {
	binary.BigEndian.PutUint64(verifier[:], v)
	return verifier
}

func (q *request) write() {
	var args nfs3.WriteArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var (
		written  content.Written
		verifier uint64
	)
	ref, err := q.openToChange(args.Handle)
	if err == nil {
		written, verifier, err = q.server.fs.Write(&q.Request, ref, args.Offset, args.Data, args.Stable)
	}
	res := nfs3.WriteRes{
		Status: q.status(err), Wcc: q.wccIfDone(written.Effect, err),
		Count: uint32(len(args.Data)), Committed: written.Stability, Verifier: verifierOf(verifier),
	}
	res.Encode(q.reply())
}

func (q *request) commit() {
	var args nfs3.CommitArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	var (
		r        *catalog.Record
		verifier uint64
	)
	ref, err := q.open(args.Handle)
	if err == nil {
		r, verifier, err = q.server.fs.Commit(&q.Request, ref)
	}
	res := nfs3.CommitRes{Status: q.status(err), Wcc: q.wccIfDone(catalog.Effect{After: r}, err), Verifier: verifierOf(verifier)}
	res.Encode(q.reply())
}

package backend

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

const (
	// maxStale bounds the mounts that one operation can cause.
	maxStale = 16
	// maxPatience bounds how often an operation doubles its hang timeout.
	maxPatience = 3
)

// op is the state of one operation across its attempts. It is pooled, and has
// room for the messages of READ and WRITE, so that these allocate nothing.
type op struct {
	*store
	ctx        context.Context
	session    *session // of the present attempt
	unanswered []sentCall
	// patience grows each time the server seems to hang, so that one that is
	// merely slow gets to finish.
	patience int
	watched  watched

	request   oncrpc.Request
	reply     reply
	readArgs  nfs3.ReadArgs
	readRes   nfs3.ReadRes
	writeArgs writeHead
	writeRes  nfs3.WriteRes
}

// sentCall is a call that the server may have run, or may yet run.
type sentCall struct {
	xid, procedure uint32
	args           []byte
}

// reply decodes a result only if its status is OK: go-nfs cuts the failure arm
// of some short, and nothing in that arm is needed.
type reply struct {
	status nfs3.Status
	result xdr.Decodable
}

func (r *reply) Decode(d *xdr.Decoder) {
	peek := *d
	if r.status = nfs3.Status(peek.Uint32()); r.status == nfs3.OK {
		r.result.Decode(d)
	}
}

var spareOps = sync.Pool{New: func() any { return new(op) }}

func (st *store) begin(ctx context.Context) *op {
	o := spareOps.Get().(*op)
	o.store, o.ctx = st, ctx
	return o
}

func (o *op) end() {
	*o = op{}
	spareOps.Put(o)
}

// run calls attempt until it succeeds, is refused, or ctx ends. name and path
// are for the error.
func (st *store) run(ctx context.Context, name, path string, attempt func(*op) error) error {
	o := st.begin(ctx)
	defer o.end()
	st.client.watch.enter(&o.watched, name, path)
	err := o.persist(attempt)
	if err != nil {
		err = opError(name, path, err, o.session)
	}
	st.client.watch.leave(&o.watched, err)
	return err
}

func (o *op) persist(attempt func(*op) error) error {
	if o.trial != nil {
		o.session = o.trial
		err := attempt(o)
		if isPassing(err) || isStale(err) {
			return unavailable(err, o.ctx.Err())
		}
		return err
	}
	var delay backoff
	for stale := 0; ; {
		var err error
		if o.session, err = o.client.awaitSession(o.ctx); err != nil {
			return err
		}
		switch err = attempt(o); {
		case err == nil:
			return nil
		case isStale(err):
			o.client.retire(o.session)
			if stale++; stale == maxStale {
				return unavailable(err, nil)
			}
		case !isPassing(err):
			return err
		}
		if delay.wait(o.ctx); o.ctx.Err() != nil {
			return unavailable(err, o.ctx.Err())
		}
	}
}

// call makes one NFS call. The byte slices in result are its own.
func (o *op) call(procedure uint32, args xdr.Encodable, result xdr.Decodable) error {
	buf, err := o.exchange(procedure, args, nil, owned{result})
	buf.Release()
	return err
}

// owned decodes a value from a copy of the input.
type owned struct{ value xdr.Decodable }

func (v owned) Decode(d *xdr.Decoder) {
	*d = xdr.NewDecoder(bytes.Clone(d.Rest()))
	v.value.Decode(d)
}

// exchange makes one NFS call. After success, the byte slices in result alias
// the returned buffer. A status other than OK is returned as the error.
func (o *op) exchange(procedure uint32, args xdr.Encodable, payload []byte, result xdr.Decodable) (*bufpool.Buffer, error) {
	if err := o.ctx.Err(); err != nil {
		return nil, passingError{err}
	}
	stats := &o.client.stats
	o.reply = reply{result: result}
	o.request = oncrpc.Request{
		Program: nfs3.Program, Version: nfs3.Version, Procedure: procedure,
		XID: o.xidFor(procedure, args), Args: args, Payload: payload,
	}
	stats.inFlight.Add(1)
	buf, err := o.transmit()
	stats.inFlight.Add(-1)
	_, rejected := errors.AsType[*oncrpc.RejectedError](err)
	answered := err == nil || rejected
	if err == nil {
		if o.reply.status == nfs3.OK {
			return buf, nil
		}
		buf.Release()
		if err = o.reply.status; o.reply.status == nfs3.ErrJukebox {
			err = passingError{err}
		}
	}
	if isPassing(err) && !answered {
		o.unanswered = append(o.unanswered, sentCall{o.request.XID, procedure, encode(args)})
	}
	if o.reply.status != nfs3.ErrNoEnt && o.reply.status != nfs3.ErrExist && !errors.Is(err, ErrFenced) {
		stats.errors.Add(1)
	}
	return nil, err
}

// transmit sends o.request, and waits for o.reply.
func (o *op) transmit() (*bufpool.Buffer, error) {
	c, l := o.client, o.session.link
	lane := &l.lanes[o.lane]
	slot, conn, err := lane.acquire(o.ctx)
	if err != nil {
		c.stats.gaveUp(o.ctx)
		return nil, passingError{errSilent}
	}
	defer lane.release(slot, conn)
	if err := checkFences(o.ctx, o.request.Procedure); err != nil {
		return nil, err
	}
	slot.deadline.Store(l.tick.Load() + ticksPerHang<<o.patience)
	c.stats.calls.Add(1)
	sent := time.Now()
	buf, err := conn.rpc.Do(o.ctx, &o.request, &o.reply)
	if procedure := o.request.Procedure; o.lane == mainLane && c.opts.OnChange != nil && (changes(procedure) || procedure == nfs3.ProcCommit) {
		c.opts.OnChange()
	}
	if err != nil {
		return nil, o.classify(conn, err)
	}
	c.stats.replied(sent)
	if c.current.Load() == o.session {
		c.stats.setTrouble(nil)
	}
	return buf, nil
}

// classify acts on the failure of a call on conn, and says what it means.
func (o *op) classify(conn *conn, err error) error {
	l := o.session.link
	if rejected, ok := errors.AsType[*oncrpc.RejectedError](err); ok {
		return fromRejection(rejected)
	}
	switch {
	case errors.Is(err, oncrpc.ErrConnection) || l.ctx.Err() != nil:
		o.client.breakLink(l, err)
		cause := context.Cause(l.ctx)
		if errors.Is(cause, errSilent) {
			o.patience = min(o.patience+1, maxPatience)
		}
		return passingError{cause}
	case o.ctx.Err() != nil:
		conn.doubted.Store(true)
		o.client.stats.gaveUp(o.ctx)
		return passingError{errSilent}
	}
	return misbehaved("sent a malformed reply (%v)", err)
}

// xidFor returns the xid with which this very call went unanswered before, or
// else a new one.
func (o *op) xidFor(procedure uint32, args xdr.Encodable) uint32 {
	if len(o.unanswered) > 0 {
		encoded := encode(args)
		for i, sent := range o.unanswered {
			if sent.procedure == procedure && bytes.Equal(sent.args, encoded) {
				o.unanswered = slices.Delete(o.unanswered, i, i+1)
				return sent.xid
			}
		}
	}
	return o.client.nextXID()
}

func encode(v xdr.Encodable) []byte {
	var e xdr.Encoder
	v.Encode(&e)
	return e.Buf
}

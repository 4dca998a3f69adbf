package oncrpc

import (
	"context"
	"errors"
	"net/netip"

	"nfsquared/internal/xdr"
)

// One server can have another answer a call. The call then travels, with its
// Route and credentials, as the arguments of a call between the two.

// ErrDeclined says that a server left a forwarded call alone.
var ErrDeclined = errors.New("the call is for another server")

// fate begins the reply to a forwarded call.
type fate uint32

const (
	fateAnswered fate = iota
	fateDeclined
	fateDropped

	maxAddress = 128
)

// envelope is all of a call but its arguments.
type envelope struct{ *Call }

func (v envelope) Encode(e *xdr.Encoder) {
	var space [maxAddress]byte
	for _, address := range [...]netip.AddrPort{v.Peer, v.Local} {
		encoded, _ := address.AppendBinary(space[:0]) // it cannot fail
		e.Opaque(encoded)
	}
	e.Bool(v.UDP)
	e.Uint32(uint32(v.Security))
	e.Uint32(uint32(len(v.args)))
	encodeCallHeader(e, &Request{XID: v.XID, Program: v.Program, Version: v.Version, Procedure: v.Procedure}, &v.Cred)
}

// returned is the reply to a forwarded call.
type returned struct {
	fate    fate
	verdict verdict
	results []byte
}

func (r *returned) Decode(d *xdr.Decoder) {
	if r.fate = fate(d.Uint32()); r.fate == fateAnswered {
		d.Fixed(8)
		r.verdict, r.results = decodeVerdict(d), d.Rest()
	}
}

// Forward makes one attempt to have c answered by the procedure that carrier names, which calls
// Unwrap. The error is ErrDeclined, ErrNoReply or one of Do. Reply gets at least the results' first word.
func (c *Call) Forward(ctx context.Context, to *Client, carrier Request) error {
	carrier.Args, carrier.Payload = envelope{c}, c.args
	var r returned
	buffer, err := to.Do(ctx, &carrier, &r)
	switch {
	case err != nil:
		return err
	case r.fate == fateDeclined:
		err = ErrDeclined
	case r.fate != fateAnswered:
		err = ErrNoReply
	case len(r.results) > plainReply:
		c.verdict, c.Reply.Buf = r.verdict, append(c.Reply.Buf[:0], r.results[:4]...)
		c.Attach(r.results[4:], buffer)
		return nil
	default:
		c.verdict, c.Reply.Buf = r.verdict, append(c.Reply.Buf[:0], r.results...)
	}
	buffer.Release()
	return err
}

// Unwrap has answer serve the call that Forward put into c, and makes c's reply of the outcome.
// It believes what c says of the caller, so c must come from a server that is trusted.
func (c *Call) Unwrap(answer func(*Call) error) error {
	var route Route
	err := errors.Join(route.Peer.UnmarshalBinary(c.Args.Opaque(maxAddress)), route.Local.UnmarshalBinary(c.Args.Opaque(maxAddress)))
	route.UDP, route.Security = c.Args.Bool(), Security(c.Args.Uint32())
	size, inner := int(c.Args.Uint32()), newCall(route)
	defer inner.free()
	if err != nil || route.Security > Inner || inner.decodeHeader(c.Args.Rest()) != nil || !inner.verdict.success() || size > len(inner.args) {
		return ErrGarbageArgs
	}
	inner.args = inner.args[:size] // without padding, which would change the fingerprint
	inner.rewind()
	switch err := answer(inner); {
	case errors.Is(err, ErrDeclined):
		c.Reply.Uint32(uint32(fateDeclined))
	case err != nil:
		c.Reply.Uint32(uint32(fateDropped))
	default:
		c.Reply.Uint32(uint32(fateAnswered))
		inner.verdict.encode(&c.Reply, inner.XID)
		c.Reply.Buf = append(c.Reply.Buf, inner.Reply.Buf...)
		c.tail, inner.tail = inner.tail, attachment{}
	}
	return nil
}

// Answer serves a call that came by another server, with this one's programs
// and reply cache. The error is ErrNoReply, or nil.
func (s *Server) Answer(ctx context.Context, c *Call) error {
	s.sweeper.Do(func() { go s.sweepUntilClosed() })
	d := &s.dispatcher
	c.dontCache = false
	c.rewind()
	if c.program, c.verdict = d.find(c); c.program != nil {
		d.classify(c)
	}
	if c.verdict.success() && !d.serve(ctx, c) {
		return ErrNoReply
	}
	return nil
}

// Retract takes back the reply that Answer or Forward gave c.
func (c *Call) Retract() {
	c.verdict = verdict{}
	c.rewind()
}

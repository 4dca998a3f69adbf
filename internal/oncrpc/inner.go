package oncrpc

import (
	"context"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

// Origin is where a call came from. Unlike the Call, it may be kept.
type Origin struct {
	route Route
	conn  *serverConn
}

// Origin returns where c came from.
func (c *Call) Origin() Origin { return Origin{c.Route, c.conn} }

// Ask is Client.Do for a call that a server makes to its own programs, on behalf of one that came from
// somewhere. The call has that one's addresses, and the Security Inner. The error may also be ErrNoReply.
func (s *Server) Ask(ctx context.Context, from Origin, r *Request, reply xdr.Decodable) (*bufpool.Buffer, error) {
	from.route.Security, from.route.UDP = Inner, false
	c := newCall(from.route)
	defer c.free()
	c.XID, c.Program, c.Version, c.Procedure, c.Cred, c.conn = r.XID, r.Program, r.Version, r.Procedure, *r.Cred, from.conn
	c.Cred.Groups = c.Cred.Groups[:min(len(c.Cred.Groups), MaxGroups)]
	c.request = bufpool.Get(callHeadBuffer + len(r.Payload))
	args := xdr.Encoder{Buf: c.request.B[:0]}
	r.Args.Encode(&args)
	args.Fixed(r.Payload)
	c.args, c.size = args.Buf, args.Len()
	if err := s.Answer(ctx, c); err != nil {
		return nil, err
	}
	if !c.verdict.success() {
		return nil, new(RejectedError(c.verdict))
	}
	record := bufpool.Get(c.resultSize())
	results := xdr.Encoder{Buf: append(record.B[:0], c.Reply.Buf...)}
	results.Fixed(c.tail.data)
	d := xdr.NewDecoder(results.Buf)
	if reply.Decode(&d); d.Err() != nil {
		record.Release()
		return nil, ErrBadReply
	}
	return record, nil
}

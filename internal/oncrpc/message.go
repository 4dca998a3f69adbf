package oncrpc

import (
	"errors"
	"fmt"

	"nfsquared/internal/xdr"
)

// Message constants of RFC 5531 section 9.
const (
	rpcVersion = 2

	msgCall  = 0
	msgReply = 1

	msgAccepted = 0
	msgDenied   = 1

	deniedRPCMismatch = 0
	deniedAuthError   = 1

	maxReplyHeader = 32 // of the replies we send, whose verifier is empty
)

// AcceptStatus is a server's verdict on a call that passed authentication.
type AcceptStatus uint32

// The values of accept_stat.
const (
	Success AcceptStatus = iota
	ProgUnavail
	ProgMismatch
	ProcUnavail
	GarbageArgs
	SystemErr
)

// AuthStatus says why a server refused a call's credentials.
type AuthStatus uint32

// The values of auth_stat that concern AUTH_NONE and AUTH_SYS.
const (
	AuthOK AuthStatus = iota
	AuthBadCred
	AuthRejectedCred
	AuthBadVerf
	AuthRejectedVerf
	AuthTooWeak
)

// Errors that Program.Serve returns to choose its reply. On the client, a
// RejectedError matches the first three with errors.Is.
var (
	ErrProcUnavail = errors.New("no such procedure")
	ErrGarbageArgs = errors.New("arguments cannot be decoded")
	ErrAuthTooWeak = errors.New("credentials or source port refused as too weak")
	ErrNoReply     = errors.New("call dropped without a reply")
)

// ErrBadReply marks a reply that cannot be decoded.
var ErrBadReply = errors.New("malformed RPC reply")

// RejectedError is a refusal by the server's RPC layer. Exactly one of
// RPCMismatch, Auth and Accept is not zero.
type RejectedError struct {
	RPCMismatch bool
	Auth        AuthStatus
	Accept      AcceptStatus
	Low, High   uint32 // the versions on offer, for RPCMismatch and ProgMismatch
}

func (e *RejectedError) Error() string { return "server refused the call: " + e.reason() }

func (e *RejectedError) reason() string {
	switch {
	case e.Unwrap() != nil:
		return e.Unwrap().Error()
	case e.RPCMismatch:
		return fmt.Sprintf("it speaks only RPC versions %d to %d", e.Low, e.High)
	case e.Auth != AuthOK:
		return fmt.Sprintf("credentials not accepted (auth status %d)", e.Auth)
	case e.Accept == ProgUnavail:
		return "it does not serve this program on this port"
	case e.Accept == ProgMismatch:
		return fmt.Sprintf("it serves only versions %d to %d of this program", e.Low, e.High)
	case e.Accept == SystemErr:
		return "it had an internal error"
	default:
		return fmt.Sprintf("accept status %d", e.Accept)
	}
}

// Unwrap returns the error by which Program.Serve causes this refusal, if any.
func (e *RejectedError) Unwrap() error {
	switch {
	case e.Auth == AuthTooWeak:
		return ErrAuthTooWeak
	case e.Accept == ProcUnavail:
		return ErrProcUnavail
	case e.Accept == GarbageArgs:
		return ErrGarbageArgs
	default:
		return nil
	}
}

// verdict is what a reply header says. The zero value is success.
type verdict RejectedError

func (v verdict) success() bool { return v == verdict{} }

func (v verdict) encode(e *xdr.Encoder, xid uint32) {
	e.Uint32(xid)
	e.Uint32(msgReply)
	switch {
	case v.RPCMismatch:
		e.Uint32(msgDenied)
		e.Uint32(deniedRPCMismatch)
	case v.Auth != AuthOK:
		e.Uint32(msgDenied)
		e.Uint32(deniedAuthError)
		e.Uint32(uint32(v.Auth))
	default:
		e.Uint32(msgAccepted)
		encodeAuthNone(e)
		e.Uint32(uint32(v.Accept))
	}
	if v.RPCMismatch || v.Accept == ProgMismatch {
		e.Uint32(v.Low)
		e.Uint32(v.High)
	}
}

// decodeVerdict reads a reply header from just after its xid and message type.
func decodeVerdict(d *xdr.Decoder) verdict {
	var v verdict
	switch status := d.Uint32(); status {
	case msgAccepted:
		skipAuth(d)
		v.Accept = AcceptStatus(d.Uint32())
	case msgDenied:
		switch d.Uint32() {
		case deniedRPCMismatch:
			v.RPCMismatch = true
		case deniedAuthError:
			v.Auth = AuthStatus(d.Uint32())
		}
		if v.success() {
			d.Fail(errors.New("call denied for no known reason"))
		}
	default:
		d.Fail(fmt.Errorf("unknown reply status %d", status))
	}
	if v.RPCMismatch || v.Accept == ProgMismatch {
		v.Low, v.High = d.Uint32(), d.Uint32()
	}
	return v
}

func encodeCallHeader(e *xdr.Encoder, r *Request, cred *Credentials) {
	e.Uint32(r.XID)
	e.Uint32(msgCall)
	e.Uint32(rpcVersion)
	e.Uint32(r.Program)
	e.Uint32(r.Version)
	e.Uint32(r.Procedure)
	cred.encode(e)
	encodeAuthNone(e)
}

var errNotACall = errors.New("record is not an RPC call")

// decodeHeader fills in c from a call message. A header that deserves a
// refusal sets c.verdict; one that cannot even be answered is an error.
func (c *Call) decodeHeader(message []byte) error {
	d := xdr.NewDecoder(message)
	c.size = len(message)
	c.XID = d.Uint32()
	kind, version := d.Uint32(), d.Uint32()
	if d.Err() != nil || kind != msgCall {
		return errNotACall
	}
	if version != rpcVersion {
		c.verdict = verdict{RPCMismatch: true, Low: rpcVersion, High: rpcVersion}
		return nil
	}
	c.Program, c.Version, c.Procedure = d.Uint32(), d.Uint32(), d.Uint32()
	if d.Err() != nil {
		return errNotACall
	}
	c.verdict.Auth = c.Cred.decode(&d, &c.groupSpace)
	if skipAuth(&d); d.Err() != nil && c.verdict.success() {
		c.verdict.Auth = AuthBadVerf
	}
	c.args, c.Args = d.Rest(), d
	return nil
}

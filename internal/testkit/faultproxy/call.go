package faultproxy

import (
	"net/netip"
	"slices"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/xdr"
)

// Hook decides what happens to a call. Hooks run one at a time, in the order of
// Call.Seq, so they need no lock of their own but must not block: waiting
// belongs in Action.Before.
type Hook func(*Call) Action

// Action is the fate of a call, step by step. The zero Action passes it.
type Action struct {
	CutBefore   bool          // cut the connection; the server never sees the call
	Before      func()        // runs even if the call goes no further; may block
	Delay       time.Duration // hold the call back
	DropRequest bool          // lose the call
	Deny        bool          // answer AUTH_TOOWEAK in the server's place
	Status      nfs3.Status   // unless OK, fail in the server's place; NULL cannot fail
	Edit        func(Message) // change the server's result, such as an *nfs3.ReadRes
	After       func()        // runs once there is a reply, before the client sees it; may block
	CutAfter    bool          // cut the connection instead of replying
	DropReply   bool          // lose the reply
	Finally     func()        // runs last, whatever became of the call
}

// Message is a pointer to one of package nfs3's arguments or results.
type Message interface {
	xdr.Encodable
	xdr.Decodable
}

// Call is a call that has reached the proxy.
type Call struct {
	Seq                              int // counts all of the proxy's calls, from 1
	XID, Program, Version, Procedure uint32
	Peer                             netip.AddrPort
	UID, GID                         uint32 // 0 without AUTH_SYS
	// Args is, for example, an *nfs3.WriteArgs; nil if there are none or they do
	// not decode. A hook may change what it points to.
	Args Message
	// Path is the file that an NFS call is about, relative to the export, with
	// the name if the call has one. It is "?" for a handle that the proxy has
	// not seen given out, and does not follow renames.
	Path string

	header, body []byte
}

// Is reports whether this is an NFS call to one of the procedures; with none
// given, to any but NULL.
func (c *Call) Is(procedures ...uint32) bool {
	if len(procedures) == 0 {
		return c.Program == nfs3.Program && c.Procedure != nfs3.ProcNull
	}
	return c.Program == nfs3.Program && slices.Contains(procedures, c.Procedure)
}

// IsMount reports whether this is a MNT call.
func (c *Call) IsMount() bool {
	return c.Program == nfs3.MountProgram && c.Procedure == nfs3.MountProcMnt
}

// Message constants (RFC 5531, section 9).
const (
	msgReply        = 1
	msgAccepted     = 0
	msgDenied       = 1
	deniedAuthError = 1
	maxAuth         = 400
)

func parseCall(record []byte) (*Call, error) {
	d := xdr.NewDecoder(record)
	c := &Call{XID: d.Uint32()}
	d.Fixed(8) // message type and RPC version
	c.Program, c.Version, c.Procedure = d.Uint32(), d.Uint32(), d.Uint32()
	if flavor, cred := d.Uint32(), xdr.NewDecoder(d.Opaque(maxAuth)); flavor == uint32(oncrpc.AuthSys) {
		cred.Uint32()        // stamp
		cred.Opaque(maxAuth) // machine
		c.UID, c.GID = cred.Uint32(), cred.Uint32()
	}
	skipAuth(&d)
	if d.Err() != nil {
		return nil, d.Err()
	}
	c.body = d.Rest()
	c.header = record[:len(record)-len(c.body)]
	if args, _ := c.messages(); args != nil {
		if args.Decode(&d); d.Err() == nil {
			c.Args = args
		}
	}
	return c, nil
}

func skipAuth(d *xdr.Decoder) {
	d.Uint32()
	d.Opaque(maxAuth)
}

func (c *Call) encode() []byte {
	e := xdr.Encoder{Buf: slices.Clone(c.header)}
	if c.Args == nil {
		return append(e.Buf, c.body...)
	}
	c.Args.Encode(&e)
	return e.Buf
}

func (c *Call) reply(words ...uint32) *xdr.Encoder {
	e := new(xdr.Encoder)
	for _, w := range append([]uint32{c.XID, msgReply}, words...) {
		e.Uint32(w)
	}
	return e
}

// success starts a reply with an empty verifier, for a result to follow.
func (c *Call) success() *xdr.Encoder {
	return c.reply(msgAccepted, uint32(oncrpc.AuthNone), 0, uint32(oncrpc.Success))
}

func (c *Call) denial() []byte {
	return c.reply(msgDenied, deniedAuthError, uint32(oncrpc.AuthTooWeak)).Buf
}

// failure builds a reply with the procedure's failure arm.
func (c *Call) failure(status nfs3.Status) []byte {
	e := c.success()
	if _, result := c.messages(); result != nil {
		// Every failure arm is the status and up to four optional things.
		var arm xdr.Encoder
		arm.Uint32(uint32(status))
		arm.Fixed(make([]byte, 16))
		d := xdr.NewDecoder(arm.Buf)
		result.Decode(&d)
		result.Encode(e)
	}
	return e.Buf
}

// result decodes a reply, or returns nil if it holds no result.
func (c *Call) result(reply []byte) Message {
	d := xdr.NewDecoder(reply[minRecord:])
	accepted := d.Uint32() == msgAccepted
	skipAuth(&d)
	_, result := c.messages()
	if !accepted || d.Uint32() != uint32(oncrpc.Success) || result == nil {
		return nil
	}
	if result.Decode(&d); d.Err() != nil {
		return nil
	}
	return result
}

func (c *Call) edited(reply []byte, edit func(Message)) []byte {
	result := c.result(reply)
	if result == nil {
		return reply
	}
	edit(result)
	e := c.success()
	result.Encode(e)
	return e.Buf
}

// messages returns empty arguments and an empty result for the procedure.
func (c *Call) messages() (args, result Message) {
	if c.IsMount() {
		return new(nfs3.MountArgs), new(nfs3.MountRes)
	}
	if c.Program != nfs3.Program || c.Version != nfs3.Version {
		return nil, nil
	}
	switch c.Procedure {
	case nfs3.ProcGetattr:
		return new(nfs3.HandleArgs), new(nfs3.GetattrRes)
	case nfs3.ProcSetattr:
		return new(nfs3.SetattrArgs), new(nfs3.WccRes)
	case nfs3.ProcLookup:
		return new(nfs3.DirOp), new(nfs3.LookupRes)
	case nfs3.ProcAccess:
		return new(nfs3.AccessArgs), new(nfs3.AccessRes)
	case nfs3.ProcReadlink:
		return new(nfs3.HandleArgs), new(nfs3.ReadlinkRes)
	case nfs3.ProcRead:
		return new(nfs3.ReadArgs), new(nfs3.ReadRes)
	case nfs3.ProcWrite:
		return new(nfs3.WriteArgs), new(nfs3.WriteRes)
	case nfs3.ProcCreate:
		return new(nfs3.CreateArgs), new(nfs3.CreateRes)
	case nfs3.ProcMkdir:
		return new(nfs3.MkdirArgs), new(nfs3.CreateRes)
	case nfs3.ProcSymlink:
		return new(nfs3.SymlinkArgs), new(nfs3.CreateRes)
	case nfs3.ProcMknod:
		return new(nfs3.MknodArgs), new(nfs3.CreateRes)
	case nfs3.ProcRemove, nfs3.ProcRmdir:
		return new(nfs3.DirOp), new(nfs3.WccRes)
	case nfs3.ProcRename:
		return new(nfs3.RenameArgs), new(nfs3.RenameRes)
	case nfs3.ProcLink:
		return new(nfs3.LinkArgs), new(nfs3.LinkRes)
	case nfs3.ProcReaddir:
		return new(nfs3.ReaddirArgs), new(nfs3.ReaddirRes)
	case nfs3.ProcReaddirplus:
		return new(nfs3.ReaddirplusArgs), new(nfs3.ReaddirplusRes)
	case nfs3.ProcFsstat:
		return new(nfs3.HandleArgs), new(nfs3.FsstatRes)
	case nfs3.ProcFsinfo:
		return new(nfs3.HandleArgs), new(nfs3.FsinfoRes)
	case nfs3.ProcPathconf:
		return new(nfs3.HandleArgs), new(nfs3.PathconfRes)
	case nfs3.ProcCommit:
		return new(nfs3.CommitArgs), new(nfs3.CommitRes)
	}
	return nil, nil
}

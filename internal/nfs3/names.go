package nfs3

import "nfsquared/internal/xdr"

// LookupRes is the result of LOOKUP.
type LookupRes struct {
	Status  Status
	DirAttr Optional[Attr]

	// On success.
	Handle Handle
	Attr   Optional[Attr]
}

// Encode implements xdr.Encodable.
func (r *LookupRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	if r.Status == OK {
		e.Opaque(r.Handle)
		encodeOptionalAttr(e, &r.Attr)
	}
	encodeOptionalAttr(e, &r.DirAttr)
}

// Decode implements xdr.Decodable.
func (r *LookupRes) Decode(d *xdr.Decoder) {
	*r = LookupRes{Status: Status(d.Uint32())}
	if r.Status == OK {
		r.Handle = d.Opaque(MaxHandle)
		decodeOptionalAttr(d, &r.Attr)
	}
	decodeOptionalAttr(d, &r.DirAttr)
}

// CreateMode says what CREATE does about a name that exists.
type CreateMode uint32

// The create modes (RFC 1813 section 3.3.8).
const (
	Unchecked CreateMode = iota
	Guarded
	Exclusive
)

// CreateArgs is the arguments of CREATE.
type CreateArgs struct {
	Where    DirOp
	Mode     CreateMode
	Attr     SetAttr  // with Unchecked and Guarded
	Verifier Verifier // with Exclusive
}

// Encode implements xdr.Encodable.
func (a *CreateArgs) Encode(e *xdr.Encoder) {
	a.Where.Encode(e)
	e.Uint32(uint32(a.Mode))
	if a.Mode == Exclusive {
		e.Fixed(a.Verifier[:])
	} else {
		a.Attr.Encode(e)
	}
}

// Decode implements xdr.Decodable.
func (a *CreateArgs) Decode(d *xdr.Decoder) {
	*a = CreateArgs{}
	a.Where.Decode(d)
	a.Mode = decodeEnum(d, Exclusive)
	if a.Mode == Exclusive {
		a.Verifier = decodeVerifier(d)
	} else {
		a.Attr.Decode(d)
	}
}

// CreateRes is the result of CREATE, MKDIR, SYMLINK and MKNOD.
type CreateRes struct {
	Status Status
	DirWcc Wcc

	// On success.
	Handle Optional[Handle]
	Attr   Optional[Attr]
}

// Encode implements xdr.Encodable.
func (r *CreateRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	if r.Status == OK {
		encodeOptionalHandle(e, r.Handle)
		encodeOptionalAttr(e, &r.Attr)
	}
	r.DirWcc.Encode(e)
}

// Decode implements xdr.Decodable.
func (r *CreateRes) Decode(d *xdr.Decoder) {
	*r = CreateRes{Status: Status(d.Uint32())}
	if r.Status == OK {
		r.Handle = decodeOptionalHandle(d)
		decodeOptionalAttr(d, &r.Attr)
	}
	r.DirWcc.Decode(d)
}

// MkdirArgs is the arguments of MKDIR.
type MkdirArgs struct {
	Where DirOp
	Attr  SetAttr
}

// Encode implements xdr.Encodable.
func (a *MkdirArgs) Encode(e *xdr.Encoder) {
	a.Where.Encode(e)
	a.Attr.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *MkdirArgs) Decode(d *xdr.Decoder) {
	a.Where.Decode(d)
	a.Attr.Decode(d)
}

// SymlinkArgs is the arguments of SYMLINK.
type SymlinkArgs struct {
	Where  DirOp
	Attr   SetAttr
	Target string
}

// Encode implements xdr.Encodable.
func (a *SymlinkArgs) Encode(e *xdr.Encoder) {
	a.Where.Encode(e)
	a.Attr.Encode(e)
	e.String(a.Target)
}

// Decode implements xdr.Decodable.
func (a *SymlinkArgs) Decode(d *xdr.Decoder) {
	a.Where.Decode(d)
	a.Attr.Decode(d)
	a.Target = d.String(MaxString)
}

// MknodArgs is the arguments of MKNOD. Any Type decodes, so that a server can
// answer ErrBadType (RFC 1813 section 3.3.11).
type MknodArgs struct {
	Where  DirOp
	Type   FileType
	Attr   SetAttr // with TypeBlk, TypeChr, TypeSock and TypeFifo
	Device Device  // with TypeBlk and TypeChr
}

// Encode implements xdr.Encodable.
func (a *MknodArgs) Encode(e *xdr.Encoder) {
	a.Where.Encode(e)
	e.Uint32(uint32(a.Type))
	switch a.Type {
	case TypeBlk, TypeChr:
		a.Attr.Encode(e)
		a.Device.Encode(e)
	case TypeSock, TypeFifo:
		a.Attr.Encode(e)
	}
}

// Decode implements xdr.Decodable.
func (a *MknodArgs) Decode(d *xdr.Decoder) {
	*a = MknodArgs{}
	a.Where.Decode(d)
	a.Type = FileType(d.Uint32())
	switch a.Type {
	case TypeBlk, TypeChr:
		a.Attr.Decode(d)
		a.Device.Decode(d)
	case TypeSock, TypeFifo:
		a.Attr.Decode(d)
	}
}

// RenameArgs is the arguments of RENAME.
type RenameArgs struct {
	From DirOp
	To   DirOp
}

// Encode implements xdr.Encodable.
func (a *RenameArgs) Encode(e *xdr.Encoder) {
	a.From.Encode(e)
	a.To.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *RenameArgs) Decode(d *xdr.Decoder) {
	a.From.Decode(d)
	a.To.Decode(d)
}

// RenameRes is the result of RENAME.
type RenameRes struct {
	Status  Status
	FromWcc Wcc
	ToWcc   Wcc
}

// Encode implements xdr.Encodable.
func (r *RenameRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	r.FromWcc.Encode(e)
	r.ToWcc.Encode(e)
}

// Decode implements xdr.Decodable.
func (r *RenameRes) Decode(d *xdr.Decoder) {
	*r = RenameRes{Status: Status(d.Uint32())}
	r.FromWcc.Decode(d)
	r.ToWcc.Decode(d)
}

// LinkArgs is the arguments of LINK.
type LinkArgs struct {
	Handle Handle
	Link   DirOp
}

// Encode implements xdr.Encodable.
func (a *LinkArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	a.Link.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *LinkArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Link.Decode(d)
}

// LinkRes is the result of LINK.
type LinkRes struct {
	Status Status
	Attr   Optional[Attr]
	DirWcc Wcc
}

// Encode implements xdr.Encodable.
func (r *LinkRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	r.DirWcc.Encode(e)
}

// Decode implements xdr.Decodable.
func (r *LinkRes) Decode(d *xdr.Decoder) {
	*r = LinkRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	r.DirWcc.Decode(d)
}

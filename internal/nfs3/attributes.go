package nfs3

import "nfsquared/internal/xdr"

// HandleArgs is the arguments of GETATTR, READLINK, FSSTAT, FSINFO and
// PATHCONF.
type HandleArgs struct {
	Handle Handle
}

// Encode implements xdr.Encodable.
func (a *HandleArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
}

// Decode implements xdr.Decodable.
func (a *HandleArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
}

// GetattrRes is the result of GETATTR.
type GetattrRes struct {
	Status Status

	// On success.
	Attr Attr
}

// Encode implements xdr.Encodable.
func (r *GetattrRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	if r.Status == OK {
		r.Attr.Encode(e)
	}
}

// Decode implements xdr.Decodable.
func (r *GetattrRes) Decode(d *xdr.Decoder) {
	*r = GetattrRes{Status: Status(d.Uint32())}
	if r.Status == OK {
		r.Attr.Decode(d)
	}
}

// SetattrArgs is the arguments of SETATTR.
type SetattrArgs struct {
	Handle Handle
	Attr   SetAttr
	Guard  Optional[Time] // the ctime that the file must have
}

// Encode implements xdr.Encodable.
func (a *SetattrArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	a.Attr.Encode(e)
	encodeOptionalTime(e, a.Guard)
}

// Decode implements xdr.Decodable.
func (a *SetattrArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Attr.Decode(d)
	a.Guard = decodeOptionalTime(d)
}

// WccRes is the result of SETATTR, and of REMOVE and RMDIR, where it describes
// the directory.
type WccRes struct {
	Status Status
	Wcc    Wcc
}

// Encode implements xdr.Encodable.
func (r *WccRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	r.Wcc.Encode(e)
}

// Decode implements xdr.Decodable.
func (r *WccRes) Decode(d *xdr.Decoder) {
	*r = WccRes{Status: Status(d.Uint32())}
	r.Wcc.Decode(d)
}

// The rights that ACCESS asks about.
const (
	AccessRead = 1 << iota
	AccessLookup
	AccessModify
	AccessExtend
	AccessDelete
	AccessExecute
)

// AccessArgs is the arguments of ACCESS.
type AccessArgs struct {
	Handle Handle
	Access uint32
}

// Encode implements xdr.Encodable.
func (a *AccessArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	e.Uint32(a.Access)
}

// Decode implements xdr.Decodable.
func (a *AccessArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Access = d.Uint32()
}

// AccessRes is the result of ACCESS.
type AccessRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	Access uint32
}

// Encode implements xdr.Encodable.
func (r *AccessRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.Uint32(r.Access)
	}
}

// Decode implements xdr.Decodable.
func (r *AccessRes) Decode(d *xdr.Decoder) {
	*r = AccessRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		r.Access = d.Uint32()
	}
}

// ReadlinkRes is the result of READLINK.
type ReadlinkRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	Target string
}

// Encode implements xdr.Encodable.
func (r *ReadlinkRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.String(r.Target)
	}
}

// Decode implements xdr.Decodable.
func (r *ReadlinkRes) Decode(d *xdr.Decoder) {
	*r = ReadlinkRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		r.Target = d.String(MaxString)
	}
}

package nfs3

import "nfsquared/internal/xdr"

// Stability says how durable a write is when it is answered.
type Stability uint32

// The levels of stability, weakest first.
const (
	Unstable Stability = iota
	DataSync
	FileSync
)

// ReadArgs is the arguments of READ.
type ReadArgs struct {
	Handle Handle
	Offset uint64
	Count  uint32
}

// Encode implements xdr.Encodable.
func (a *ReadArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	e.Uint64(a.Offset)
	e.Uint32(a.Count)
}

// Decode implements xdr.Decodable.
func (a *ReadArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Offset = d.Uint64()
	a.Count = d.Uint32()
}

// ReadRes is the result of READ. The count on the wire is len(Data).
type ReadRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	EOF  bool
	Data []byte
}

// EncodeHead encodes all but the data and its padding, which the caller sends.
func (r *ReadRes) EncodeHead(e *xdr.Encoder) { r.EncodeHeadFor(e, len(r.Data)) }

// EncodeHeadFor is EncodeHead for n bytes that are not in Data.
func (r *ReadRes) EncodeHeadFor(e *xdr.Encoder, n int) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.Uint32(uint32(n))
		e.Bool(r.EOF)
		e.Uint32(uint32(n))
	}
}

// Encode implements xdr.Encodable.
func (r *ReadRes) Encode(e *xdr.Encoder) {
	r.EncodeHead(e)
	if r.Status == OK {
		e.Fixed(r.Data)
	}
}

// Decode implements xdr.Decodable.
func (r *ReadRes) Decode(d *xdr.Decoder) {
	*r = ReadRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		count := d.Uint32()
		r.EOF = d.Bool()
		r.Data = decodeData(d, count)
	}
}

// decodeData reads the data of READ or WRITE, whose length is sent twice. If
// the two differ, there is no telling which bytes were meant.
func decodeData(d *xdr.Decoder, count uint32) []byte {
	data := d.Opaque(maxData)
	if uint32(len(data)) != count {
		d.Fail(errCountMismatch)
		return nil
	}
	return data
}

// WriteArgs is the arguments of WRITE. The count on the wire is len(Data).
type WriteArgs struct {
	Handle Handle
	Offset uint64
	Stable Stability
	Data   []byte
}

// EncodeHead encodes all but the data and its padding, which the caller sends.
func (a *WriteArgs) EncodeHead(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	e.Uint64(a.Offset)
	e.Uint32(uint32(len(a.Data)))
	e.Uint32(uint32(a.Stable))
	e.Uint32(uint32(len(a.Data)))
}

// Encode implements xdr.Encodable.
func (a *WriteArgs) Encode(e *xdr.Encoder) {
	a.EncodeHead(e)
	e.Fixed(a.Data)
}

// Decode implements xdr.Decodable.
func (a *WriteArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Offset = d.Uint64()
	count := d.Uint32()
	a.Stable = decodeEnum(d, FileSync)
	a.Data = decodeData(d, count)
}

// WriteRes is the result of WRITE.
type WriteRes struct {
	Status Status
	Wcc    Wcc

	// On success.
	Count     uint32
	Committed Stability
	Verifier  Verifier
}

// Encode implements xdr.Encodable.
func (r *WriteRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	r.Wcc.Encode(e)
	if r.Status == OK {
		e.Uint32(r.Count)
		e.Uint32(uint32(r.Committed))
		e.Fixed(r.Verifier[:])
	}
}

// Decode implements xdr.Decodable.
func (r *WriteRes) Decode(d *xdr.Decoder) {
	*r = WriteRes{Status: Status(d.Uint32())}
	r.Wcc.Decode(d)
	if r.Status == OK {
		r.Count = d.Uint32()
		r.Committed = decodeEnum(d, FileSync)
		r.Verifier = decodeVerifier(d)
	}
}

// CommitArgs is the arguments of COMMIT.
type CommitArgs struct {
	Handle Handle
	Offset uint64
	Count  uint32 // 0 means to the end of the file
}

// Encode implements xdr.Encodable.
func (a *CommitArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Handle)
	e.Uint64(a.Offset)
	e.Uint32(a.Count)
}

// Decode implements xdr.Decodable.
func (a *CommitArgs) Decode(d *xdr.Decoder) {
	a.Handle = d.Opaque(MaxHandle)
	a.Offset = d.Uint64()
	a.Count = d.Uint32()
}

// CommitRes is the result of COMMIT.
type CommitRes struct {
	Status Status
	Wcc    Wcc

	// On success.
	Verifier Verifier
}

// Encode implements xdr.Encodable.
func (r *CommitRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	r.Wcc.Encode(e)
	if r.Status == OK {
		e.Fixed(r.Verifier[:])
	}
}

// Decode implements xdr.Decodable.
func (r *CommitRes) Decode(d *xdr.Decoder) {
	*r = CommitRes{Status: Status(d.Uint32())}
	r.Wcc.Decode(d)
	if r.Status == OK {
		r.Verifier = decodeVerifier(d)
	}
}

package nfs3

import "nfsquared/internal/xdr"

// Optional is a value that may be absent, as the zero Optional is.
type Optional[T any] struct {
	Set   bool
	Value T
}

// Some returns an Optional that holds v.
func Some[T any](v T) Optional[T] { return Optional[T]{Set: true, Value: v} }

// Each type has its own pair of functions: a call through a type parameter
// would move the message and the codec to the heap.

func encodeOptionalAttr(e *xdr.Encoder, o *Optional[Attr]) {
	e.Bool(o.Set)
	if o.Set {
		o.Value.Encode(e)
	}
}

func decodeOptionalAttr(d *xdr.Decoder, o *Optional[Attr]) {
	*o = Optional[Attr]{Set: d.Bool()}
	if o.Set {
		o.Value.Decode(d)
	}
}

func encodeOptionalHandle(e *xdr.Encoder, o Optional[Handle]) {
	e.Bool(o.Set)
	if o.Set {
		e.Opaque(o.Value)
	}
}

func decodeOptionalHandle(d *xdr.Decoder) (o Optional[Handle]) {
	if o.Set = d.Bool(); o.Set {
		o.Value = d.Opaque(MaxHandle)
	}
	return o
}

func encodeOptionalTime(e *xdr.Encoder, o Optional[Time]) {
	e.Bool(o.Set)
	if o.Set {
		o.Value.Encode(e)
	}
}

func decodeOptionalTime(d *xdr.Decoder) (o Optional[Time]) {
	if o.Set = d.Bool(); o.Set {
		o.Value.Decode(d)
	}
	return o
}

func encodeOptionalUint32(e *xdr.Encoder, o Optional[uint32]) {
	e.Bool(o.Set)
	if o.Set {
		e.Uint32(o.Value)
	}
}

func decodeOptionalUint32(d *xdr.Decoder) (o Optional[uint32]) {
	if o.Set = d.Bool(); o.Set {
		o.Value = d.Uint32()
	}
	return o
}

func encodeOptionalUint64(e *xdr.Encoder, o Optional[uint64]) {
	e.Bool(o.Set)
	if o.Set {
		e.Uint64(o.Value)
	}
}

func decodeOptionalUint64(d *xdr.Decoder) (o Optional[uint64]) {
	if o.Set = d.Bool(); o.Set {
		o.Value = d.Uint64()
	}
	return o
}

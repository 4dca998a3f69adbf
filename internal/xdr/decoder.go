package xdr

import (
	"encoding/binary"
	"errors"
)

// Errors that a Decoder reports.
var (
	ErrShort   = errors.New("xdr: message ends too soon")
	ErrTooLong = errors.New("xdr: field is longer than its limit")
	ErrBadBool = errors.New("xdr: boolean is neither 0 nor 1")
)

// Decodable is a value that can read itself. Failure shows in Decoder.Err.
type Decodable interface{ Decode(*Decoder) }

// Decoder reads values from a byte slice. The first error sticks: every later
// read returns a zero value, so callers check Err once, at the end. A copy of
// a Decoder reads on independently.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder returns a Decoder that reads b.
func NewDecoder(b []byte) Decoder { return Decoder{rest: b} }

// Err returns the first error met.
func (d *Decoder) Err() error { return d.err }

// Fail stops decoding with err, unless it has already failed.
func (d *Decoder) Fail(err error) {
	if d.err == nil && err != nil {
		d.rest, d.err = nil, err
	}
}

// Rest returns the unread bytes without consuming them.
func (d *Decoder) Rest() []byte { return d.rest }

// Uint32 reads an unsigned integer or an enum.
func (d *Decoder) Uint32() uint32 {
	if len(d.rest) < 4 {
		d.Fail(ErrShort)
		return 0
	}
	v := binary.BigEndian.Uint32(d.rest)
	d.rest = d.rest[4:]
	return v
}

// Uint64 reads an unsigned hyper integer.
func (d *Decoder) Uint64() uint64 {
	if len(d.rest) < 8 {
		d.Fail(ErrShort)
		return 0
	}
	v := binary.BigEndian.Uint64(d.rest)
	d.rest = d.rest[8:]
	return v
}

// Bool reads a boolean.
func (d *Decoder) Bool() bool {
	v := d.Uint32()
	if v > 1 {
		d.Fail(ErrBadBool)
	}
	return v == 1
}

// Fixed reads n bytes of opaque data and skips their padding. The result
// aliases the input, and is nil after an error.
func (d *Decoder) Fixed(n int) []byte {
	if n < 0 || n > len(d.rest)-Padding(n) {
		d.Fail(ErrShort)
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n+Padding(n):]
	return b
}

// Opaque reads variable-length opaque data of at most limit bytes. The result
// aliases the input.
func (d *Decoder) Opaque(limit int) []byte {
	n := d.Uint32()
	if int64(n) > int64(limit) {
		d.Fail(ErrTooLong)
		return nil
	}
	return d.Fixed(int(n))
}

// String reads a string of at most limit bytes.
func (d *Decoder) String(limit int) string { return string(d.Opaque(limit)) }

// Package xdr reads and writes the External Data Representation (RFC 4506),
// without reflection and without allocating per field.
//
// A Decoder never trusts a length it reads: it neither panics nor allocates
// more than its input holds.
package xdr

import "encoding/binary"

// Encodable is a value that can write itself.
type Encodable interface{ Encode(*Encoder) }

// Encoder appends values to Buf. The zero value is ready for use.
type Encoder struct{ Buf []byte }

// Padding returns how many zero bytes follow n bytes of opaque data.
func Padding(n int) int { return -n & 3 }

// Len returns the number of bytes in Buf.
func (e *Encoder) Len() int { return len(e.Buf) }

// Uint32 appends an unsigned integer or an enum.
func (e *Encoder) Uint32(v uint32) { e.Buf = binary.BigEndian.AppendUint32(e.Buf, v) }

// Uint64 appends an unsigned hyper integer.
func (e *Encoder) Uint64(v uint64) { e.Buf = binary.BigEndian.AppendUint64(e.Buf, v) }

// Bool appends a boolean.
func (e *Encoder) Bool(v bool) {
	var word uint32
	if v {
		word = 1
	}
	e.Uint32(word)
}

// Fixed appends fixed-length opaque data and its padding.
func (e *Encoder) Fixed(b []byte) {
	e.Buf = append(e.Buf, b...)
	e.pad(len(b))
}

// Opaque appends variable-length opaque data.
func (e *Encoder) Opaque(b []byte) {
	e.Uint32(uint32(len(b)))
	e.Fixed(b)
}

// String appends a string.
func (e *Encoder) String(s string) {
	e.Uint32(uint32(len(s)))
	e.Buf = append(e.Buf, s...)
	e.pad(len(s))
}

func (e *Encoder) pad(n int) { e.Buf = append(e.Buf, "\x00\x00\x00"[:Padding(n)]...) }

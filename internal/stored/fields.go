package stored

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

// Tag numbers a field within its message. A tag keeps its meaning for good.
type Tag = protowire.Number

// Fields builds a message of tagged fields in the Protocol Buffers wire format.
// Zero and empty values are left out.
type Fields []byte

// Uint appends a number.
func (f *Fields) Uint(tag Tag, v uint64) {
	if v != 0 {
		*f = protowire.AppendVarint(protowire.AppendTag(*f, tag, protowire.VarintType), v)
	}
}

// Int appends a number that may be negative.
func (f *Fields) Int(tag Tag, v int64) { f.Uint(tag, protowire.EncodeZigZag(v)) }

// Bool appends a flag.
func (f *Fields) Bool(tag Tag, v bool) { f.Uint(tag, protowire.EncodeBool(v)) }

// Bytes appends a byte string.
func (f *Fields) Bytes(tag Tag, v []byte) {
	if len(v) > 0 {
		*f = protowire.AppendBytes(protowire.AppendTag(*f, tag, protowire.BytesType), v)
	}
}

// String appends a byte string.
func (f *Fields) String(tag Tag, v string) {
	if v != "" {
		*f = protowire.AppendString(protowire.AppendTag(*f, tag, protowire.BytesType), v)
	}
}

// Begin opens a nested message, which holds the fields appended until End.
func (f *Fields) Begin(tag Tag) (start int) {
	*f = append(protowire.AppendTag(*f, tag, protowire.BytesType), 0)
	return len(*f)
}

// End closes the nested message that Begin opened.
func (f *Fields) End(start int) {
	n := len(*f) - start
	if extra := protowire.SizeVarint(uint64(n)) - 1; extra > 0 {
		*f = append(*f, make([]byte, extra)...)
		copy((*f)[start+extra:], (*f)[start:start+n])
	}
	protowire.AppendVarint((*f)[:start-1], uint64(n))
}

// Scanner reads a message field by field. The first error ends the scan.
type Scanner struct {
	Tag Tag

	rest    []byte
	isBytes bool
	number  uint64
	bytes   []byte
	err     error
}

// Scan starts reading a message.
func Scan(message []byte) Scanner { return Scanner{rest: message} }

// Next moves to the next field and reports whether there is one.
func (s *Scanner) Next() bool {
	if s.err != nil || len(s.rest) == 0 {
		return false
	}
	tag, wireType, n := protowire.ConsumeTag(s.rest)
	m := -1
	switch {
	case n < 0:
	case wireType == protowire.VarintType:
		s.number, m = protowire.ConsumeVarint(s.rest[n:])
	case wireType == protowire.BytesType:
		s.bytes, m = protowire.ConsumeBytes(s.rest[n:])
	}
	if m < 0 {
		s.err = Damaged("malformed field")
		return false
	}
	s.Tag, s.isBytes, s.rest = tag, wireType == protowire.BytesType, s.rest[n+m:]
	return true
}

// UpTo returns the field as a number no larger than limit.
func (s *Scanner) UpTo(limit uint64) uint64 {
	if s.isBytes || s.number > limit {
		s.Check(Damaged("field %d is not a number up to %d", s.Tag, limit))
		return 0
	}
	return s.number
}

// Uint returns the field as a number.
func (s *Scanner) Uint() uint64 { return s.UpTo(math.MaxUint64) }

// Int returns the field as a number that may be negative.
func (s *Scanner) Int() int64 { return protowire.DecodeZigZag(s.Uint()) }

// Uint32 returns the field as a 32-bit number.
func (s *Scanner) Uint32() uint32 { return uint32(s.UpTo(math.MaxUint32)) }

// Bool returns the field as a flag.
func (s *Scanner) Bool() bool { return s.UpTo(1) == 1 }

// Bytes returns the field as a byte string or nested message. It aliases the input.
func (s *Scanner) Bytes() []byte {
	if !s.isBytes {
		s.Check(Damaged("field %d is not a byte string", s.Tag))
		return nil
	}
	return s.bytes
}

// Text returns a copy of the field as a string.
func (s *Scanner) Text() string { return string(s.Bytes()) }

// Unknown ends the scan because the caller does not know the field.
func (s *Scanner) Unknown() { s.Check(Damaged("unknown field %d", s.Tag)) }

// Check ends the scan if err is not nil.
func (s *Scanner) Check(err error) {
	if s.err == nil {
		s.err = err
	}
}

// Err returns what ended the scan early, if anything did.
func (s *Scanner) Err() error { return s.err }

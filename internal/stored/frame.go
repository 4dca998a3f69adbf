// Package stored holds the byte formats that everything on a partition is made
// of: checksummed frames, tagged fields, and table files.
//
// Decoders never trust their input, and refuse what they do not understand, so
// an old program cannot drop a field that a newer one wrote.
package stored

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// ErrDamaged marks stored bytes that are not what was written.
var ErrDamaged = errors.New("damaged")

// Damaged returns an error that matches ErrDamaged.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// A frame is the unit of checksumming. Integers are big-endian.
//
//	+----------+------------+---------+
//	| CRC-32C  | length (4) | payload |
//	+----------+------------+---------+
//
// The CRC covers length and payload, and starts from a salt that the user of
// the frame chooses. A frame is never empty, so zeros are never a frame.
const FrameHeader = 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// SealFrame fills in the header of a frame whose payload follows FrameHeader spare bytes.
func SealFrame(frame []byte, salt uint32) {
	binary.BigEndian.PutUint32(frame[4:], uint32(len(frame)-FrameHeader))
	binary.BigEndian.PutUint32(frame, crc32.Update(salt, castagnoli, frame[4:]))
}

// AppendFrame appends payload to dst as one unsalted frame.
func AppendFrame(dst, payload []byte) []byte {
	start := len(dst)
	dst = append(append(dst, make([]byte, FrameHeader)...), payload...)
	SealFrame(dst[start:], 0)
	return dst
}

// OpenFrame returns the payload of the frame that b starts with, if it is whole.
func OpenFrame(b []byte, salt uint32) (payload []byte, ok bool) {
	if len(b) < FrameHeader {
		return nil, false
	}
	end := FrameHeader + uint64(binary.BigEndian.Uint32(b[4:]))
	if end == FrameHeader || end > uint64(len(b)) ||
		crc32.Update(salt, castagnoli, b[4:end]) != binary.BigEndian.Uint32(b) {
		return nil, false
	}
	return b[FrameHeader:end], true
}

// Sum extends the running checksum of a file with the bytes that come next.
// Its polynomial is not the frames' own: a CRC over data that contains that
// same CRC would not depend on the data.
func Sum(sum uint32, next []byte) uint32 { return crc32.Update(sum, crc32.IEEETable, next) }

// Epoch counts the times that a catalog was opened for writing. An owner writes
// only files of its own epoch, so a former owner's late write lands where nobody reads.
type Epoch uint32

// PartitionID names a member of a pool for life. The first is 1.
type PartitionID uint16

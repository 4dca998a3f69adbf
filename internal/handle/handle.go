// Package handle makes and checks the file handles that clients hold.
//
//	+-------------+----------+------------+---------------+----------+
//	| version (1) | kind (1) | export (2) | reference (8) | tag (16) |
//	+-------------+----------+------------+---------------+----------+
//
// The tag is the AES encryption, under the pool's secret, of the bytes before
// it and a serial (4). On a single block that is a sound MAC, and it costs
// nanoseconds. An object's handle has the kind and the serial 0, and depends on
// nothing that a rename, a move or a restart changes.
package handle

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"errors"

	"nfsquared/xref"
)

// Size is the length of every handle.
const Size = bodySize + aes.BlockSize

const (
	version  = 1
	bodySize = 12
)

// Export numbers what a client mounted.
type Export uint16

// Buffer is room for one handle.
type Buffer [Size]byte

// The ways in which a handle can be bad.
var (
	ErrMalformed = errors.New("not a file handle")
	ErrForeign   = errors.New("not a file handle of this pool")
	ErrControl   = errors.New("the handle of a control file")
)

// Signer is safe for concurrent use.
type Signer struct{ block cipher.Block }

// NewSigner returns the signer for a pool's secret.
func NewSigner(secret []byte) (Signer, error) {
	block, err := aes.NewCipher(secret)
	return Signer{block}, err
}

// Target is what a handle names. Kind and Serial are 0 for an object, and else tell the control files about it apart.
type Target struct {
	Ref    xref.Ref
	Kind   uint8
	Serial uint32
}

// Sign writes the handle of an object, reached through an export, into b.
func (s Signer) Sign(b *Buffer, export Export, ref xref.Ref) []byte {
	return s.SignTarget(b, export, Target{Ref: ref})
}

// SignTarget is Sign for any target.
func (s Signer) SignTarget(b *Buffer, export Export, t Target) []byte {
	*b = Buffer{0: version, 1: t.Kind}
	binary.BigEndian.PutUint16(b[2:], uint16(export))
	binary.BigEndian.PutUint64(b[4:], uint64(t.Ref))
	tag := b[bodySize:]
	copy(tag, b[:bodySize])
	binary.BigEndian.PutUint32(tag[bodySize:], t.Serial)
	s.block.Encrypt(tag, tag)
	return b[:]
}

// IsControl reports whether a handle claims to be a control file's.
func IsControl(h []byte) bool { return len(h) == Size && h[1] != 0 }

// Open checks an object's handle and returns what it names. It overwrites scratch.
func (s Signer) Open(scratch *Buffer, h []byte) (Export, xref.Ref, error) {
	export, t, err := s.OpenTarget(scratch, h)
	if err == nil && t.Kind != 0 {
		return 0, 0, ErrControl
	}
	return export, t.Ref, err
}

// OpenTarget is Open for any handle.
func (s Signer) OpenTarget(scratch *Buffer, h []byte) (Export, Target, error) {
	if len(h) != Size || h[0] != version {
		return 0, Target{}, ErrMalformed
	}
	export, t := Export(binary.BigEndian.Uint16(h[2:])), Target{Ref: xref.Ref(binary.BigEndian.Uint64(h[4:])), Kind: h[1]}
	if t.Kind != 0 {
		s.block.Decrypt(scratch[:], h[bodySize:])
		t.Serial = binary.BigEndian.Uint32(scratch[bodySize:])
	}
	if subtle.ConstantTimeCompare(h, s.SignTarget(scratch, export, t)) != 1 {
		return 0, Target{}, ErrForeign
	}
	return export, t, nil
}

// Package handle makes and checks the file handles that clients hold.
//
//	+-------------+-------+------------+---------------+----------+
//	| version (1) | 0 (1) | export (2) | reference (8) | tag (16) |
//	+-------------+-------+------------+---------------+----------+
//
// The tag is the AES encryption, under the pool's secret, of the bytes before
// it padded with zeros. On a single block that is a sound MAC, and it costs
// nanoseconds. A handle depends on nothing that a rename, a move or a restart changes.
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
)

// Signer is safe for concurrent use.
type Signer struct{ block cipher.Block }

// NewSigner returns the signer for a pool's secret.
func NewSigner(secret []byte) (Signer, error) {
	block, err := aes.NewCipher(secret)
	return Signer{block}, err
}

// Sign writes the handle of an object, reached through an export, into b.
func (s Signer) Sign(b *Buffer, export Export, ref xref.Ref) []byte {
	*b = Buffer{0: version}
	binary.BigEndian.PutUint16(b[2:], uint16(export))
	binary.BigEndian.PutUint64(b[4:], uint64(ref))
	tag := b[bodySize:]
	copy(tag, b[:bodySize])
	s.block.Encrypt(tag, tag)
	return b[:]
}

// Open checks a handle and returns what it names. It overwrites scratch.
func (s Signer) Open(scratch *Buffer, h []byte) (Export, xref.Ref, error) {
	if len(h) != Size || h[0] != version {
		return 0, 0, ErrMalformed
	}
	export, ref := Export(binary.BigEndian.Uint16(h[2:])), xref.Ref(binary.BigEndian.Uint64(h[4:]))
	if subtle.ConstantTimeCompare(h, s.Sign(scratch, export, ref)) != 1 {
		return 0, 0, ErrForeign
	}
	return export, ref, nil
}

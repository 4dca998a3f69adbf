package handle

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"slices"
	"sync"

	"nfsquared/internal/nfs3"
)

// The handle of a view has a length of its own:
//
//	+----------+------------+-------+--------+---------+
//	| form (1) | export (2) | plain | hidden | tag (8) |
//	+----------+------------+-------+--------+---------+
//
// The tag is an HMAC of all the rest, and of a context that the handle is bound to. The hidden
// part is encrypted with the tag as the nonce, so that a client cannot take it elsewhere.

// ViewForm says what the parts of a view's handle mean. It has the top bit set, as no volume's first byte has.
type ViewForm byte

const (
	viewBit    = 0x80
	viewHeader = 3
	viewTag    = 8

	// ViewRoom is the most that the plain and hidden parts hold together.
	ViewRoom = nfs3.MaxHandle - viewHeader - viewTag
)

// IsView reports whether a handle claims to be a view's.
func IsView(h []byte) bool { return len(h) >= viewHeader+viewTag && h[0]&viewBit != 0 }

// ViewClaims returns what a handle for which IsView holds says of itself, unchecked. The body is its two parts.
func ViewClaims(h []byte) (form ViewForm, export Export, body []byte) {
	return ViewForm(h[0]), Export(binary.BigEndian.Uint16(h[1:])), h[viewHeader : len(h)-viewTag]
}

// ViewSigner is safe for concurrent use.
type ViewSigner struct {
	block cipher.Block
	macs  sync.Pool
}

// NewViewSigner returns the signer for a pool's secret.
func NewViewSigner(secret []byte) (*ViewSigner, error) {
	derive := func(purpose string) []byte {
		mac := hmac.New(sha256.New, secret)
		mac.Write([]byte(purpose))
		return mac.Sum(nil)
	}
	block, err := aes.NewCipher(derive("view cipher"))
	s, key := &ViewSigner{block: block}, derive("view tag")
	s.macs.New = func() any { return hmac.New(sha256.New, key) }
	return s, err
}

// Sign returns a new handle.
func (s *ViewSigner) Sign(form ViewForm, export Export, plain []byte, hidden, context string) []byte {
	h := append(make([]byte, 0, nfs3.MaxHandle), byte(form))
	h = append(append(binary.BigEndian.AppendUint16(h, uint16(export)), plain...), hidden...)
	mac := s.macs.Get().(hash.Hash)
	defer s.macs.Put(mac)
	mac.Reset()
	mac.Write(slices.Concat([]byte{byte(len(h))}, h, []byte(context)))
	h = append(h, mac.Sum(nil)[:viewTag]...)
	s.veil(h[viewHeader+len(plain):len(h)-viewTag], h)
	return h
}

// Hidden returns the hidden part of a handle whose plain part has some length, unchecked. Sign it again to check it.
func (s *ViewSigner) Hidden(h []byte, plain int) string {
	_, _, body := ViewClaims(h)
	hidden := slices.Clone(body[min(plain, len(body)):])
	s.veil(hidden, h)
	return string(hidden)
}

func (s *ViewSigner) veil(part, h []byte) {
	if len(part) > 0 {
		var nonce [aes.BlockSize]byte
		copy(nonce[:], h[len(h)-viewTag:])
		cipher.NewCTR(s.block, nonce[:]).XORKeyStream(part, part)
	}
}

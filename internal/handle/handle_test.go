package handle

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"
)

func signer(t testing.TB, fill byte) Signer {
	s, err := NewSigner(bytes.Repeat([]byte{fill}, 32))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// Clients keep handles across upgrades, so the bytes are fixed.
func TestHandleBytes(t *testing.T) {
	h := signer(t, 7).Sign(new(Buffer), 1, 0x1234)
	if got, want := hex.EncodeToString(h), "0100000100000000000012348f73bf2c51e1ba7f8f0953432ffaa1c6"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if export, ref, err := signer(t, 7).Open(new(Buffer), h); export != 1 || ref != 0x1234 || err != nil {
		t.Errorf("opened as %d, %d, %v", export, ref, err)
	}
}

func TestEveryChangedBitIsRefused(t *testing.T) {
	s := signer(t, 7)
	h := s.Sign(new(Buffer), 1, 16)
	for bit := range 8 * Size {
		forged := bytes.Clone(h)
		forged[bit/8] ^= 1 << (bit % 8)
		if _, _, err := s.Open(new(Buffer), forged); err == nil {
			t.Errorf("accepted with bit %d flipped", bit)
		}
	}
	if _, _, err := signer(t, 8).Open(new(Buffer), h); !errors.Is(err, ErrForeign) {
		t.Errorf("another pool's handle: %v", err)
	}
}

func FuzzOpen(f *testing.F) {
	s := signer(f, 7)
	genuine := s.Sign(new(Buffer), 1, 16)
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, h []byte) {
		if _, _, err := s.Open(new(Buffer), h); (err == nil) != bytes.Equal(h, genuine) {
			t.Errorf("%x: %v", h, err)
		}
	})
}

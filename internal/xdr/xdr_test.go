package xdr

import (
	"bytes"
	"errors"
	"math"
	"testing"
)

const sample = "\x00\x00\x00\x07" + "\x01\x02\x03\x04\x05\x06\x07\x08" + "\x00\x00\x00\x01" +
	"\x00\x00\x00\x05hello\x00\x00\x00" + "\x00\x00\x00\x04four" + "ab\x00\x00"

func decodeSample(d *Decoder) bool {
	return d.Uint32() == 7 && d.Uint64() == 0x0102030405060708 && d.Bool() &&
		d.String(5) == "hello" && string(d.Opaque(4)) == "four" && string(d.Fixed(2)) == "ab"
}

func TestKnownBytes(t *testing.T) {
	var e Encoder
	e.Uint32(7)
	e.Uint64(0x0102030405060708)
	e.Bool(true)
	e.String("hello")
	e.Opaque([]byte("four"))
	e.Fixed([]byte("ab"))
	if string(e.Buf) != sample {
		t.Errorf("encoded %q", e.Buf)
	}
	if d := NewDecoder([]byte(sample)); !decodeSample(&d) || d.Err() != nil || len(d.Rest()) != 0 {
		t.Errorf("decoding ended with %v and %q left", d.Err(), d.Rest())
	}
}

func TestEveryTruncationFails(t *testing.T) {
	for n := range len(sample) {
		if d := NewDecoder([]byte(sample[:n])); decodeSample(&d) || !errors.Is(d.Err(), ErrShort) {
			t.Errorf("%d bytes: %v", n, d.Err())
		}
	}
}

func TestFirstErrorSticks(t *testing.T) {
	for name, test := range map[string]struct {
		read func(*Decoder)
		want error
	}{
		"over the limit": {func(d *Decoder) { d.Opaque(6) }, ErrTooLong},
		"bad boolean":    {func(d *Decoder) { d.Bool() }, ErrBadBool},
		"negative size":  {func(d *Decoder) { d.Fixed(-1) }, ErrShort},
		"huge size":      {func(d *Decoder) { d.Fixed(math.MaxInt) }, ErrShort},
	} {
		d := NewDecoder([]byte(sample))
		test.read(&d)
		d.Fail(errors.New("later"))
		if d.Uint32() != 0 || !errors.Is(d.Err(), test.want) {
			t.Errorf("%s: got %v, want %v", name, d.Err(), test.want)
		}
	}
}

func TestAppendingToOpaqueSparesTheInput(t *testing.T) {
	input := []byte(sample)
	d := NewDecoder(input)
	_ = append(d.Fixed(4), 0xff)
	if string(input) != sample {
		t.Errorf("input became %q", input)
	}
}

// FuzzDecoder reads fields as a script says, and checks that encoding them
// gives back the bytes consumed, padding aside.
func FuzzDecoder(f *testing.F) {
	f.Add([]byte{0, 1, 2, 3, 3, 14}, []byte(sample))
	f.Add([]byte{3}, []byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, script, input []byte) {
		d := NewDecoder(input)
		for _, op := range script {
			var e Encoder
			var data []byte
			before := d.Rest()
			switch op % 5 {
			case 0:
				e.Uint32(d.Uint32())
			case 1:
				e.Uint64(d.Uint64())
			case 2:
				e.Bool(d.Bool())
			case 3:
				data = d.Opaque(math.MaxInt)
				e.Opaque(data)
			default:
				data = d.Fixed(int(op / 5))
				e.Fixed(data)
			}
			if d.Err() != nil {
				return
			}
			if len(before)-len(d.Rest()) != e.Len() || !bytes.HasPrefix(before, e.Buf[:e.Len()-Padding(len(data))]) {
				t.Fatalf("op %d read %x as %x", op, before, e.Buf)
			}
		}
	})
}

package nlm

import (
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"nfsquared/internal/xdr"
)

type message interface {
	xdr.Encodable
	xdr.Decodable
}

var (
	sampleLock   = Lock{"h", []byte{0xf1}, []byte{0x0e}, -2, 1 << 32, 5}
	sampleCookie = []byte{0xc0}
	sampleWatch  = Watch{"h", "w", Program, Version, ProcRebooted}
)

const (
	cookieBytes = "00000001 c0000000 "
	nameBytes   = "00000001 68000000 "
	ownerBytes  = nameBytes + "00000001 f1000000 00000001 0e000000 "
	lockBytes   = ownerBytes + "fffffffe 0000000100000000 0000000000000005 "
	watchBytes  = nameBytes + "00000001 77000000 000186b5 00000004 00000010 "
	tokenBytes  = "09000000 00000000 00000000 00000000"
)

// samples has every message, and its bytes as the protocols' definitions lay them out.
var samples = []struct {
	message message
	bytes   string
}{
	{&TestArgs{sampleCookie, true, sampleLock}, cookieBytes + "00000001" + lockBytes},
	{&CancelArgs{sampleCookie, true, false, sampleLock}, cookieBytes + "00000001 00000000" + lockBytes},
	{&LockArgs{CancelArgs{sampleCookie, false, true, sampleLock}, true, 7}, cookieBytes + "00000000 00000001" + lockBytes + "00000001 00000007"},
	{&UnlockArgs{sampleCookie, sampleLock}, cookieBytes + lockBytes},
	{&Result{sampleCookie, Failed}, cookieBytes + "00000009"},
	{&TestResult{Result: Result{sampleCookie, DeniedGracePeriod}}, cookieBytes + "00000004"},
	{&TestResult{Result{sampleCookie, Denied}, Holder{true, 2, 3, 4}}, cookieBytes + "00000001 00000001 00000002 00000000 0000000000000003 0000000000000004"},
	{&ShareArgs{sampleCookie, "h", []byte{0xf1}, []byte{0x0e}, Write, Read, true}, cookieBytes + ownerBytes + "00000002 00000001 00000001"},
	{&ShareResult{Result{sampleCookie, Denied}}, cookieBytes + "00000001 00000000"},
	{new(HostName("h")), nameBytes},
	{&StatResult{true, 7}, "00000001 00000007"},
	{&Notice{"h", 7}, nameBytes + "00000007"},
	{&Relayed{Notice{"h", 7}, Token{9}}, nameBytes + "00000007" + tokenBytes},
	{&sampleWatch, watchBytes},
	{&MonArgs{sampleWatch, Token{9}}, watchBytes + tokenBytes},
}

func encoded(m message) []byte {
	var e xdr.Encoder
	m.Encode(&e)
	return e.Buf
}

func decodedLike(m message, b []byte) (message, error) {
	fresh, d := reflect.New(reflect.TypeOf(m).Elem()).Interface().(message), xdr.NewDecoder(b)
	fresh.Decode(&d)
	return fresh, d.Err()
}

func TestMessagesOnTheWire(t *testing.T) {
	for _, s := range samples {
		b := encoded(s.message)
		same(t, reflect.TypeOf(s.message).String(), hex.EncodeToString(b), strings.ReplaceAll(s.bytes, " ", ""))
		if got, err := decodedLike(s.message, b); err != nil || !reflect.DeepEqual(got, s.message) {
			t.Errorf("got %+v, %v; want %+v", got, err, s.message)
		}
		if _, err := decodedLike(s.message, b[:len(b)-1]); err == nil {
			t.Errorf("a short %T decodes", s.message)
		}
	}
}

func FuzzMessages(f *testing.F) {
	for i, s := range samples {
		f.Add(uint8(i), encoded(s.message))
	}
	f.Fuzz(func(t *testing.T, kind uint8, b []byte) {
		first, err := decodedLike(samples[int(kind)%len(samples)].message, b)
		if err != nil {
			return
		}
		if again, err := decodedLike(first, encoded(first)); err != nil || !reflect.DeepEqual(again, first) {
			t.Fatalf("%+v became %+v, %v", first, again, err)
		}
	})
}

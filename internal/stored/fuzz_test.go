package stored_test

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
)

func FuzzFrame(f *testing.F) {
	f.Add(stored.AppendFrame(nil, []byte("payload")), uint32(0))
	f.Add(make([]byte, 16), uint32(0))
	f.Add(bytes.Repeat([]byte{0xff}, 9), uint32(7))
	f.Fuzz(func(t *testing.T, b []byte, salt uint32) {
		seal := func(payload []byte) []byte {
			frame := append(make([]byte, stored.FrameHeader), payload...)
			stored.SealFrame(frame, salt)
			return frame
		}
		if payload, ok := stored.OpenFrame(b, salt); ok && !bytes.HasPrefix(b, seal(payload)) {
			t.Fatalf("opened as %x", payload)
		}
		frame := seal(b)
		if payload, ok := stored.OpenFrame(append(frame, b...), salt); ok != (len(b) > 0) || !bytes.Equal(payload, b) {
			t.Fatalf("sealed and opened as %x, %v", payload, ok)
		}
		_, wrongSalt := stored.OpenFrame(frame, salt+1)
		if _, short := stored.OpenFrame(frame[:len(frame)-1], salt); wrongSalt || short {
			t.Fatalf("opened with the wrong salt: %v, cut short: %v", wrongSalt, short)
		}
	})
}

// copyFields takes a field for a number, a nested message, or a string, by its tag.
func copyFields(message []byte) (out stored.Fields, err error) {
	s := stored.Scan(message)
	for s.Next() {
		switch s.Tag % 6 {
		case 0:
			out.Bool(s.Tag, s.Bool())
		case 1:
			out.Uint(s.Tag, s.Uint())
		case 2:
			out.Int(s.Tag, s.Int())
		case 3:
			out.Uint(s.Tag, uint64(s.Uint32()))
		case 4:
			start := out.Begin(s.Tag)
			out = append(out, s.Bytes()...)
			out.End(start)
		default:
			out.String(s.Tag, s.Text())
		}
	}
	return out, s.Err()
}

// withoutZeros is what copyFields must return, by way of the protobuf library alone.
func withoutZeros(t *testing.T, message []byte) (out []byte) {
	for len(message) > 0 {
		tag, wireType, n := protowire.ConsumeField(message)
		storedtest.Must(t, protowire.ParseError(n))
		_, _, skip := protowire.ConsumeTag(message)
		if number, size := protowire.ConsumeVarint(message[skip:]); number != 0 || tag%6 == 4 {
			out = append(protowire.AppendVarint(protowire.AppendTag(out, tag, wireType), number), message[skip+size:n]...)
		}
		message = message[n:]
	}
	return out
}

func FuzzFields(f *testing.F) {
	for _, size := range []int{1, 127, 128, 1 << 14} { // the length of a nested message takes one to three bytes
		var seed stored.Fields
		seed.Uint(1, math.MaxUint64)
		seed.Int(2, math.MinInt64)
		seed.Uint(3, math.MaxUint32)
		seed.String(4, "<"+strings.Repeat("x", size-1))
		seed.String(5, "text")
		seed.Bool(600, true)
		f.Add([]byte(seed))
	}
	f.Add([]byte{3 << 3, 0x80, 0x80, 0x80, 0x80, 0x10}) // 2^32
	f.Add([]byte{5<<3 | 2, 0xff, 0xff, 0xff, 0xff, 0x0f})
	f.Fuzz(func(t *testing.T, message []byte) {
		if got, ok := storedtest.Decode(t, message, copyFields); ok && !bytes.Equal(got, withoutZeros(t, message)) {
			t.Fatalf("copied as %x", got)
		}
	})
}

func FuzzTableFile(f *testing.F) {
	file := storedtest.TableFile(someTable, append(put("a", "1"), stored.Item{Key: []byte("b"), Deleted: true}))
	f.Add(file)
	f.Add(file[len(storedtest.TableFile(someTable))+stored.FrameHeader:])
	f.Add([]byte("nfsq\x01R\x00\x00\x00\x00\x00\x00\x00\x07"))
	f.Add(bytes.Repeat([]byte{0xff}, 20))
	f.Fuzz(func(t *testing.T, b []byte) {
		// A fuzzer cannot make checksums, so its bytes also serve as each kind of payload.
		for _, file := range [][]byte{b, stored.AppendFrame(nil, b), stored.AppendFrame(storedtest.TableFile(someTable), b)} {
			var salvaged []stored.Item
			storedtest.Frugally(t, file, func() { salvaged = salvage(file) })
			items, ok := storedtest.Decode(t, file, func(b []byte) ([]stored.Item, error) { return readTable(bytes.NewReader(b)) })
			if !ok {
				continue
			}
			again, err := readTable(bytes.NewReader(storedtest.TableFile(someTable, items)))
			if err != nil || !sameItems(again, items) || !sameItems(salvaged, items) {
				t.Fatalf("%v was salvaged as %v, and written again as %v: %v", items, salvaged, again, err)
			}
		}
	})
}

func FuzzEntry(f *testing.F) {
	for _, name := range []string{"a", "caf\xe9", "..", "a/b", "a\x00", strings.Repeat("x", stored.MaxName+1)} {
		e := someEntry
		e.Name = name
		f.Add(e.Item().Key, e.Item().Value)
	}
	f.Fuzz(func(t *testing.T, key, value []byte) {
		e, ok := storedtest.Decode(t, value, func(value []byte) (stored.Entry, error) { return stored.DecodeEntry(key, value) })
		if !ok {
			return
		}
		unsafe := slices.Contains([]string{"", ".", ".."}, e.Name) || strings.ContainsAny(e.Name, "/\x00") || len(e.Name) > 255
		if item := e.Item(); unsafe || !bytes.Equal(item.Key, key) || !bytes.Equal(item.Value, value) {
			t.Fatalf("decoded as %+v", e)
		}
	})
}

package oncrpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"slices"
	"testing"
	"testing/iotest"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/xdr"
)

// fragmented frames a record in pieces of the given size, and an empty last one.
func fragmented(record []byte, size int) []byte {
	var stream []byte
	for piece := range slices.Chunk(record, size) {
		stream = append(binary.BigEndian.AppendUint32(stream, uint32(len(piece))), piece...)
	}
	return append(stream, words(lastFragment)...)
}

// splitRecords is the plain way to do what recordReader does.
func splitRecords(stream []byte, limit int) (records []string) {
	record, empties := "", 0
	for len(stream) >= markSize {
		mark := binary.BigEndian.Uint32(stream)
		size := int(mark &^ lastFragment)
		if size == 0 {
			empties++
		}
		if stream = stream[markSize:]; size > len(stream) || len(record)+size > limit || empties > maxEmptyFragments {
			break
		}
		record, stream = record+string(stream[:size]), stream[size:]
		if mark&lastFragment != 0 {
			records, record, empties = append(records, record), "", 0
		}
	}
	return records
}

func FuzzRecordReader(f *testing.F) {
	for _, size := range []int{1, 5, 28, 29, 100} {
		f.Add(slices.Concat(fragmented(noise(1, 90), size), framed(noise(2, size)), fragmented(noise(3, 20), size)))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		const limit = 200
		for _, source := range []io.Reader{
			bytes.NewReader(stream),
			iotest.OneByteReader(bytes.NewReader(stream)),
			iotest.DataErrReader(bytes.NewReader(stream)),
		} {
			r := recordReader{source: source, limit: limit, buf: make([]byte, 32)}
			r.allocate = func(size int) (*bufpool.Buffer, error) {
				if size > limit {
					t.Fatalf("allocated %d bytes", size)
				}
				return bufpool.Get(size), nil
			}
			var got []string
			for record, owner, err := r.next(); err == nil; record, owner, err = r.next() {
				got = append(got, string(record))
				owner.Release()
			}
			if want := splitRecords(stream, limit); !slices.Equal(got, want) {
				t.Fatalf("got %x, want %x", got, want)
			}
		}
	})
}

func FuzzCallHeader(f *testing.F) {
	f.Add(callRecord(1, 2, words(3)))
	f.Add([]byte(words(1, 0, 2, 3, 4, 5, 1, 28, 0, 1, 0x61000000, 7, 8, 1, 9, 0, 0)))
	f.Fuzz(func(t *testing.T, message []byte) {
		c, again := newCall(Route{}), newCall(Route{})
		if c.decodeHeader(message) != nil || !c.verdict.success() {
			return
		}
		var e xdr.Encoder
		encodeCallHeader(&e, &Request{XID: c.XID, Program: c.Program, Version: c.Version, Procedure: c.Procedure}, &c.Cred)
		must(t, again.decodeHeader(append(e.Buf, c.Args.Rest()...)))
		if !again.verdict.success() || !reflect.DeepEqual(again.Cred, c.Cred) || again.Fingerprint() != c.Fingerprint() {
			t.Fatalf("%x was encoded again as %x", message, e.Buf)
		}
	})
}

func FuzzReplyHeader(f *testing.F) {
	for _, seed := range [][]byte{replyRecord(1, nil), words(1, 1, 0, 0, 0, 2, 3, 3), words(1, 1, 1, 0, 2, 2), words(1, 1, 1, 1, 5)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		err := decodeReply(record, new(raw))
		rejected, ok := errors.AsType[*RejectedError](err)
		if !ok {
			if err != nil && !errors.Is(err, ErrBadReply) {
				t.Fatal(err)
			}
			return
		}
		var e xdr.Encoder
		verdict(*rejected).encode(&e, 1)
		if again := decodeReply(e.Buf, nil); again == nil || again.Error() != err.Error() || e.Len() > maxReplyHeader {
			t.Fatalf("%v was encoded again as %v", err, again)
		}
	})
}

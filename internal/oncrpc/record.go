package oncrpc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"nfsquared/internal/bufpool"
)

// Record marking (RFC 5531 section 11): a record is a series of fragments.
//
//	| last: 1 bit | length: 31 bits | length bytes of data |
const (
	markSize     = 4
	lastFragment = 1 << 31

	// Empty fragments are legal, but bring the end of a record no nearer.
	maxEmptyFragments = 1024
)

var (
	errRecordTooLarge = errors.New("RPC record too large")
	errEmptyFragments = errors.New("RPC record has too many empty fragments")

	zeroPadding [3]byte
)

// putMark writes the mark of a one-fragment record of the given length.
func putMark(b []byte, length int) { binary.BigEndian.PutUint32(b, lastFragment|uint32(length)) }

// recordReader splits a stream into records. Those that fit in its buffer are
// returned in place; larger ones are read straight into a buffer of their own.
type recordReader struct {
	source   io.Reader
	limit    int
	allocate func(size int) (*bufpool.Buffer, error)

	buf        []byte
	assembled  int // buf[:assembled] holds the record's earlier fragments
	start, end int // buf[start:end] is unread input
	length     int // of the record's fragments so far
	empties    int
}

// midRecord reports whether part of a record has arrived.
func (r *recordReader) midRecord() bool { return r.end > r.start || r.length > 0 || r.empties > 0 }

// next returns a record and, if it was allocated, the buffer that holds it.
// Otherwise the record is valid until the next call. Errors are final.
func (r *recordReader) next() ([]byte, *bufpool.Buffer, error) {
	r.assembled, r.length, r.empties = 0, 0, 0
	for {
		size, last, err := r.readMark()
		if err != nil {
			return nil, nil, err
		}
		// Even a large record must fill the buffer first: a bare claim gets no memory.
		room := len(r.buf) - markSize - r.assembled
		if err := r.fill(min(size, room)); err != nil {
			return nil, nil, err
		}
		if size > room {
			return r.readLarge(size, last)
		}
		fragment := r.buf[r.start : r.start+size : r.start+size]
		r.start += size
		if last && r.assembled == 0 {
			return fragment, nil, nil
		}
		r.assembled += copy(r.buf[r.assembled:], fragment)
		if last {
			return r.buf[:r.assembled:r.assembled], nil, nil
		}
	}
}

func (r *recordReader) readMark() (size int, last bool, err error) {
	if err := r.fill(markSize); err != nil {
		return 0, false, err
	}
	mark := binary.BigEndian.Uint32(r.buf[r.start:])
	r.start += markSize
	size, last = int(mark&^lastFragment), mark&lastFragment != 0
	if size > r.limit-r.length {
		return 0, false, fmt.Errorf("%w: %d bytes claimed, the limit is %d",
			errRecordTooLarge, int64(r.length)+int64(size), r.limit)
	}
	r.length += size
	if size == 0 {
		if r.empties++; r.empties > maxEmptyFragments {
			return 0, false, errEmptyFragments
		}
	}
	return size, last, nil
}

// readLarge finishes a record whose present fragment overflows the buffer.
func (r *recordReader) readLarge(size int, last bool) ([]byte, *bufpool.Buffer, error) {
	capacity := r.limit
	if last {
		capacity = r.length
	}
	owner, err := r.allocate(capacity)
	if err != nil {
		return nil, nil, err
	}
	copy(owner.B, r.buf[:r.assembled])
	r.assembled = 0
	for err == nil {
		if err = r.readFull(owner.B[r.length-size : r.length]); err != nil {
			break
		}
		if last {
			owner.B = owner.B[:r.length]
			return owner.B, owner, nil
		}
		size, last, err = r.readMark()
	}
	owner.Release()
	return nil, nil, err
}

func (r *recordReader) readFull(b []byte) error {
	n := copy(b, r.buf[r.start:r.end])
	r.start += n
	_, err := io.ReadFull(r.source, b[n:])
	return err
}

// fill reads until there are n bytes of unread input.
func (r *recordReader) fill(n int) error {
	if r.end-r.start >= n {
		return nil
	}
	r.end = r.assembled + copy(r.buf[r.assembled:], r.buf[r.start:r.end])
	r.start = r.assembled
	for r.end-r.start < n {
		got, err := r.source.Read(r.buf[r.end:])
		if r.end += got; err != nil && r.end-r.start < n {
			return err
		}
	}
	return nil
}

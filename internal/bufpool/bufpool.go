// Package bufpool lends out byte buffers, so that moving data makes no garbage.
//
// A buffer has one owner at a time, who releases it at most once. Its contents
// are whatever the previous owner left.
package bufpool

import (
	"math/bits"
	"sync"
)

const (
	minShift = 8  // the smallest class holds 256 bytes
	maxShift = 24 // buffers much above 16 MiB are not pooled

	// Payloads are mostly powers of two and travel with a header, so each
	// class exceeds its power of two by an eighth, up to maxHeadroom.
	maxHeadroom = 8 << 10
)

var pools [maxShift - minShift + 1]sync.Pool

// Buffer is a borrowed byte slice. Its owner may reslice or replace B.
type Buffer struct {
	B []byte

	whole    []byte
	released bool
}

// Get returns a buffer with len(B) == n. It is not zeroed.
func Get(n int) *Buffer {
	class := classOf(n)
	var b *Buffer
	if class < len(pools) {
		b, _ = pools[class].Get().(*Buffer)
	}
	if b == nil {
		b = &Buffer{whole: make([]byte, Capacity(n))}
	}
	b.B, b.released = b.whole[:n], false
	return b
}

// Release gives the buffer back; no slice of it may be used afterwards.
// Releasing nil does nothing.
func (b *Buffer) Release() {
	if b == nil || b.whole == nil {
		return
	}
	if b.released {
		// Going on would let two owners overwrite each other's data.
		panic("bufpool: buffer released twice")
	}
	b.B, b.released = nil, true
	if class := classOf(len(b.whole)); class < len(pools) {
		pools[class].Put(b)
	}
}

// Capacity returns how much memory Get(n) holds.
func Capacity(n int) int {
	if class := classOf(n); class < len(pools) {
		return classSize(class)
	}
	return n
}

func classSize(class int) int {
	size := 1 << (class + minShift)
	return size + min(size/8, maxHeadroom)
}

// classOf returns the smallest class that holds n bytes.
func classOf(n int) int {
	class := max(bits.Len(uint(n))-1-minShift, 0)
	if n > classSize(class) {
		class++
	}
	return class
}

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
)

const (
	page = 4 << 10
	mib  = 1 << 20
)

var errWrongData = errors.New("wrong data")

// Each page of a file is a stamp, of the file's number and the page's offset, and then noise that no layer can compress.
const stampSize = 16

// noise is the same in every page, so that it stays in the processor's cache while reads are compared with it.
var noise = sync.OnceValue(func() []byte {
	b := make([]byte, page-stampSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return b
})

// pages is a buffer for what is written.
type pages []byte

// of returns size bytes of a file, which are valid until the next call.
func (p *pages) of(number, offset, size int) []byte {
	for len(*p) < size {
		*p = append(append(*p, make([]byte, stampSize)...), noise()...)
	}
	for at := 0; at < size; at += page {
		binary.LittleEndian.PutUint64((*p)[at:], uint64(number))
		binary.LittleEndian.PutUint64((*p)[at+8:], uint64(offset+at))
	}
	return (*p)[:size]
}

// checkPages compares every byte of whole pages that were read.
func checkPages(data []byte, number, offset int) error {
	for want := noise(); len(data) > 0; data, offset = data[page:], offset+page {
		if binary.LittleEndian.Uint64(data) != uint64(number) || binary.LittleEndian.Uint64(data[8:]) != uint64(offset) ||
			!bytes.Equal(data[stampSize:page], want) {
			return fmt.Errorf("%w in %s, in the page at offset %d", errWrongData, fileName(number), offset)
		}
	}
	return nil
}

// fileName is Sprintf("file-%08d"), which would be a good part of the client's work for a lookup.
func fileName(number int) string {
	name := []byte("file-00000000")
	for at := len(name) - 1; number > 0; at, number = at-1, number/10 {
		name[at] = '0' + byte(number%10)
	}
	return string(name)
}

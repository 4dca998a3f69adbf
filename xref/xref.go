// Package xref defines the cross-partition reference: the number by which a
// directory entry, a file handle or a file id names an object of a pool.
//
// A reference is given out once and names its object for life. It contains its
// home, so it is routed without a table, and each catalog numbers its objects
// without asking any other.
package xref

import (
	"math/bits"
	"strconv"
)

// CatalogID names a catalog: the metadata that one partition holds. The first is 1.
type CatalogID uint16

// MaxCatalog is the highest id that a reference can carry.
const MaxCatalog CatalogID = 8 + 64 + 512 + 4096

// Ref names an object. The zero Ref names none.
//
// The low bits hold the home in a prefix-free code and the others a sequence
// number, so small pools keep their file ids below 2^32 for longest:
//
//	catalogs   1..8      sequence | 3 bits  | 0
//	catalogs   9..72     sequence | 6 bits  | 01
//	catalogs  73..584    sequence | 9 bits  | 011
//	catalogs 585..4680   sequence | 12 bits | 0111
type Ref uint64

var firstOfClass = [...]CatalogID{1, 9, 73, 585}

// New returns the reference of the seq-th object of a catalog, counted from 1.
func New(home CatalogID, seq uint64) Ref {
	class := len(firstOfClass) - 1
	for class > 0 && home < firstOfClass[class] {
		class--
	}
	code := uint64(home-firstOfClass[class])<<(class+1) | (1<<class - 1)
	return Ref(seq<<(4*(class+1)) | code)
}

func (r Ref) class() int { return bits.TrailingZeros64(^uint64(r)) }

// Valid reports whether New could have returned r.
func (r Ref) Valid() bool { return r.class() < len(firstOfClass) && r.Seq() > 0 }

// Home returns the catalog that holds the object's record, or 0 if r is not valid.
func (r Ref) Home() CatalogID {
	if !r.Valid() {
		return 0
	}
	class := r.class()
	return firstOfClass[class] + CatalogID(uint64(r)&(1<<(4*(class+1))-1)>>(class+1))
}

// Seq returns the object's sequence number in its home.
func (r Ref) Seq() uint64 { return uint64(r) >> (4 * (r.class() + 1)) }

// String returns the number that clients see as the file id.
func (r Ref) String() string { return strconv.FormatUint(uint64(r), 10) }

// Kind is the type of an object. The values are stored.
type Kind uint8

// The kinds of object.
const (
	File Kind = iota + 1
	Directory
	BlockDevice
	CharDevice
	Symlink
	Socket
	FIFO
)

var kindNames = [...]string{"", "file", "directory", "block-device", "char-device", "symlink", "socket", "fifo"}

// Valid reports whether k is one of the kinds above.
func (k Kind) Valid() bool { return k >= File && k <= FIFO }

func (k Kind) String() string {
	if !k.Valid() {
		return "kind-" + strconv.Itoa(int(k))
	}
	return kindNames[k]
}

package stored

import (
	"encoding/binary"
	"strings"

	"nfsquared/xref"
)

// MaxName is the longest name of a directory entry, in bytes.
const MaxName = 255

// Cookie is an entry's place in its directory. It never changes and is never reused.
type Cookie uint64

// FirstCookie is the first entry's cookie. Those below stand for "." and "..".
const FirstCookie Cookie = 3

// Entry is one name in a directory. As an item of a directory file:
//
//	key:   cookie (8)
//	value: kind (1) | reference (8) | name
type Entry struct {
	Name   string    `cbor:"name"`
	Ref    xref.Ref  `cbor:"ref"`
	Cookie Cookie    `cbor:"cookie"`
	Kind   xref.Kind `cbor:"kind"`
}

const entryNameOffset = 9

// Key returns the key of the entry with this cookie. Keys sort as cookies do.
func (c Cookie) Key() []byte { return binary.BigEndian.AppendUint64(nil, uint64(c)) }

// Item returns the entry as it is stored.
func (e Entry) Item() Item {
	b := make([]byte, 0, 8+entryNameOffset+len(e.Name))
	b = append(binary.BigEndian.AppendUint64(b, uint64(e.Cookie)), byte(e.Kind))
	b = append(binary.BigEndian.AppendUint64(b, uint64(e.Ref)), e.Name...)
	return Item{Key: b[:8:8], Value: b[8:]}
}

// DecodeEntry is the inverse of Entry.Item.
func DecodeEntry(key, value []byte) (Entry, error) {
	if len(key) != 8 || len(value) <= entryNameOffset {
		return Entry{}, Damaged("malformed directory entry")
	}
	e := Entry{
		Cookie: Cookie(binary.BigEndian.Uint64(key)),
		Kind:   xref.Kind(value[0]),
		Ref:    xref.Ref(binary.BigEndian.Uint64(value[1:])),
		Name:   string(value[entryNameOffset:]),
	}
	if e.Cookie < FirstCookie || !e.Kind.Valid() || !e.Ref.Valid() || !ValidName(e.Name) {
		return Entry{}, Damaged("invalid directory entry %q", e.Name)
	}
	return e, nil
}

// ValidName reports whether a directory can hold an entry of this name.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxName &&
		strings.IndexByte(name, '/') < 0 && strings.IndexByte(name, 0) < 0
}

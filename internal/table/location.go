package table

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// ID names a table.
type ID = stored.TableID

// Shard numbers a record table. It holds ShardSize consecutive objects.
type Shard uint64

// ShardSize is small enough that a cold lookup reads about 100 KiB.
const ShardSize = 1024

// ShardOf returns the shard that holds an object's record.
func ShardOf(ref xref.Ref) Shard { return Shard(ref.Seq() / ShardSize) }

// ShardWith returns the shard in whose directory a record table or a directory file lies.
func ShardWith(id ID) Shard {
	if isDirectory(id) {
		return ShardOf(xref.Ref(id.Number))
	}
	return Shard(id.Number)
}

// Meta is the table at the top of the tree.
var Meta = ID{Kind: stored.MetaTable}

// Records returns a shard's table.
func Records(shard Shard) ID { return ID{Kind: stored.RecordTable, Number: uint64(shard)} }

// Directory returns a directory's table.
func Directory(ref xref.Ref) ID { return ID{Kind: stored.DirectoryTable, Number: uint64(ref)} }

// parent returns the table and key that hold a table's location. Keys that
// start with a table kind are therefore the tree's own.
func parent(id ID) (ID, []byte) {
	key := binary.BigEndian.AppendUint64([]byte{byte(id.Kind)}, id.Number)
	if id.Kind == stored.DirectoryTable {
		return Records(ShardOf(xref.Ref(id.Number))), key
	}
	return Meta, key
}

// Generation names the checkpoint that began a file.
type Generation struct {
	Epoch      stored.Epoch
	Checkpoint uint64
}

func (g Generation) compare(other Generation) int {
	return cmp.Or(cmp.Compare(g.Epoch, other.Epoch), cmp.Compare(g.Checkpoint, other.Checkpoint))
}

// Part is one file of a table. Bytes past Length are a torn tail and ignored;
// bad or missing bytes before it are damage.
type Part struct {
	Generation
	Length uint64
	Sum    uint32
}

// Location says where a table is stored. An empty table has no parts.
type Location struct {
	Parts []Part

	// These counts decide when the table is compacted.
	Items, Deletes uint64
	Compacted      uint64 // Items after the last compaction
}

func (l Location) size() (n uint64) {
	for _, p := range l.Parts {
		n += p.Length
	}
	return n
}

const root = "tables"

func shardDir(shard Shard) string { return fmt.Sprintf("%s/%x", root, shard) }

// FileName returns where a part lies within the catalog.
func FileName(id ID, g Generation) string {
	stem := root + "/meta"
	switch id.Kind {
	case stored.RecordTable:
		stem = shardDir(Shard(id.Number)) + "/records"
	case stored.DirectoryTable:
		stem = fmt.Sprintf("%s/dir-%d", shardDir(ShardOf(xref.Ref(id.Number))), id.Number)
	}
	return fmt.Sprintf("%s.%d.%d", stem, g.Epoch, g.Checkpoint)
}

// Encode returns the location's stored form, which is empty for an empty table.
func (l Location) Encode() []byte {
	var f stored.Fields
	for _, p := range l.Parts {
		start := f.Begin(1)
		f.Uint(1, uint64(p.Epoch))
		f.Uint(2, p.Checkpoint)
		f.Uint(3, p.Length)
		f.Uint(4, uint64(p.Sum))
		f.End(start)
	}
	f.Uint(2, l.Items)
	f.Uint(3, l.Deletes)
	f.Uint(4, l.Compacted)
	return f
}

// DecodeLocation is the inverse of Location.Encode.
func DecodeLocation(b []byte) (l Location, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			p, err := decodePart(s.Bytes())
			l.Parts = append(l.Parts, p)
			s.Check(err)
		case 2:
			l.Items = s.Uint()
		case 3:
			l.Deletes = s.Uint()
		case 4:
			l.Compacted = s.Uint()
		default:
			s.Unknown()
		}
	}
	return l, s.Err()
}

func decodePart(b []byte) (p Part, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			p.Epoch = stored.Epoch(s.Uint32())
		case 2:
			p.Checkpoint = s.Uint()
		case 3:
			p.Length = s.Uint()
		case 4:
			p.Sum = s.Uint32()
		default:
			s.Unknown()
		}
	}
	return p, s.Err()
}

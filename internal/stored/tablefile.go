package stored

import (
	"bytes"
	"encoding/binary"
	"io"
)

// A table file is a log of changes to a map. Directory files, record files and
// a catalog's meta file are all table files.
//
//	+--------------+-------------+-------------+---
//	| header frame | items frame | items frame | ...
//	+--------------+-------------+-------------+---
//
//	header: "nfsq" | format (1) | kind (1) | number (8)
//	items:  fields 1 (put) and 2 (delete), each a message of 1 (key), 2 (value)
//
// A later item replaces an earlier one with the same key.
const (
	tableMagic = "nfsq"

	// A frame is closed once it passes frameTarget, which bounds what one bad sector takes.
	frameTarget = 8 << 10
	// MaxValue is the largest value that a table holds.
	MaxValue = 256 << 10
	maxFrame = frameTarget + 2*MaxValue

	tagPut, tagDelete = 1, 2
	tagKey, tagValue  = 1, 2
)

// TableKind says what a table holds.
type TableKind byte

// The kinds of table.
const (
	MetaTable      TableKind = 'M'
	RecordTable    TableKind = 'R'
	DirectoryTable TableKind = 'D'
)

// TableID names a table within its catalog.
type TableID struct {
	Kind   TableKind
	Number uint64 // the shard of a record table, the reference of a directory
}

// Item is one change to a table. The delete of a directory entry carries the
// old value, so that an index by name can follow without reading.
type Item struct {
	Key     []byte `cbor:"key"`
	Value   []byte `cbor:"value"`
	Deleted bool   `cbor:"deleted"`
}

// AppendTableHeader appends the frame that a table file starts with.
func AppendTableHeader(dst []byte, id TableID) []byte {
	return AppendFrame(dst, binary.BigEndian.AppendUint64(append([]byte(tableMagic), FileVersion, byte(id.Kind)), id.Number))
}

// ItemWriter packs items into frames.
type ItemWriter struct {
	Out  []byte // the closed frames
	open Fields
}

// Add appends an item.
func (w *ItemWriter) Add(item Item) {
	tag := Tag(tagPut)
	if item.Deleted {
		tag = tagDelete
	}
	start := w.open.Begin(tag)
	w.open.Bytes(tagKey, item.Key)
	w.open.Bytes(tagValue, item.Value)
	w.open.End(start)
	if len(w.open) >= frameTarget {
		w.Flush()
	}
}

// Flush closes the open frame.
func (w *ItemWriter) Flush() {
	if len(w.open) > 0 {
		w.Out, w.open = AppendFrame(w.Out, w.open), w.open[:0]
	}
}

// TableReader reads a table file, or its tail, frame by frame.
type TableReader struct {
	Source io.Reader
	Sum    uint32 // the running checksum of all that was read

	frame []byte
}

// next returns the next frame's payload, or io.EOF at a clean end.
func (r *TableReader) next() ([]byte, error) {
	r.frame = append(r.frame[:0], make([]byte, FrameHeader)...)
	_, err := io.ReadFull(r.Source, r.frame)
	if err == nil {
		n := binary.BigEndian.Uint32(r.frame[4:])
		if n > maxFrame {
			return nil, Damaged("a frame claims %d bytes", n)
		}
		r.frame = append(r.frame, make([]byte, n)...)
		if _, err = io.ReadFull(r.Source, r.frame[FrameHeader:]); err == io.EOF { //nolint:errorlint // only the bare io.EOF is an end
			err = io.ErrUnexpectedEOF
		}
	}
	if err == io.ErrUnexpectedEOF { //nolint:errorlint // a Source error that wraps it is no damage
		return nil, Damaged("the file ends within a frame")
	}
	if err != nil {
		return nil, err
	}
	payload, ok := OpenFrame(r.frame, 0)
	if !ok {
		return nil, Damaged("checksum mismatch")
	}
	r.Sum = Sum(r.Sum, r.frame)
	return payload, nil
}

// Header reads the first frame and returns the table that it names.
func (r *TableReader) Header() (TableID, error) {
	payload, err := r.next()
	if err != nil && err != io.EOF { //nolint:errorlint // only the bare io.EOF is an end
		return TableID{}, err
	}
	rest, ok := bytes.CutPrefix(payload, []byte(tableMagic))
	if !ok || len(rest) != 10 {
		return TableID{}, Damaged("not a table file")
	}
	if rest[0] != FileVersion {
		return TableID{}, Damaged("format %d, where this program reads %d", rest[0], FileVersion)
	}
	return TableID{TableKind(rest[1]), binary.BigEndian.Uint64(rest[2:])}, nil
}

// Items calls each with every remaining item. An item is valid during the call only.
func (r *TableReader) Items(each func(Item) error) error {
	for {
		payload, err := r.next()
		if err == io.EOF { //nolint:errorlint // only the bare io.EOF is an end
			return nil
		}
		if err == nil {
			err = decodeItems(payload, each)
		}
		if err != nil {
			return err
		}
	}
}

// SalvageItems calls each with the items of every whole frame in a damaged file.
func SalvageItems(file []byte, each func(Item)) {
	for inStep := true; len(file) > FrameHeader; {
		end := FrameHeader + uint64(binary.BigEndian.Uint32(file[4:]))
		switch payload := wholeFrame(file); {
		case payload != nil:
			// The header frame holds no items, which is the error ignored here.
			_ = decodeItems(payload, func(item Item) error { each(item); return nil })
			file, inStep = file[end:], true
		case inStep && endsAt(file, end):
			file = file[end:] // looking inside could find frames among a user's bytes
		default:
			file, inStep = file[1:], false
		}
	}
}

// endsAt reports whether the damaged frame that file starts with is as long as it claims.
func endsAt(file []byte, claimed uint64) bool {
	if claimed > min(uint64(len(file)), FrameHeader+maxFrame) || claimed < uint64(len(file)) && wholeFrame(file[claimed:]) == nil {
		return false
	}
	// A damaged length may lead to a later frame. The checksum then fits a shorter one.
	frame := bytes.Clone(file[:claimed])
	for end := FrameHeader + 1; end < len(frame); end++ {
		binary.BigEndian.PutUint32(frame[4:], uint32(end-FrameHeader))
		if wholeFrame(frame[end:]) != nil && wholeFrame(frame) != nil {
			return false
		}
	}
	return true
}

// wholeFrame returns the payload of the table frame that b starts with, or nil.
func wholeFrame(b []byte) []byte {
	payload, _ := OpenFrame(b[:min(len(b), FrameHeader+maxFrame)], 0)
	return payload
}

func decodeItems(payload []byte, each func(Item) error) error {
	s := Scan(payload)
	for s.Next() {
		if s.Tag != tagPut && s.Tag != tagDelete {
			s.Unknown()
			break
		}
		item := Item{Deleted: s.Tag == tagDelete}
		fields := Scan(s.Bytes())
		for fields.Next() {
			switch fields.Tag {
			case tagKey:
				item.Key = fields.Bytes()
			case tagValue:
				item.Value = fields.Bytes()
			default:
				fields.Unknown()
			}
		}
		if s.Check(fields.Err()); len(item.Key) == 0 {
			s.Check(Damaged("an item has no key"))
		}
		if s.Err() == nil {
			s.Check(each(item))
		}
	}
	return s.Err()
}

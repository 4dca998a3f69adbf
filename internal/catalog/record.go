package catalog

import (
	"math"
	"slices"
	"sync/atomic"
	"time"

	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Root is the pool's root directory.
var Root = xref.New(pool.RootCatalog, 1)

// RootName is the root's name, and so that of the first export.
const RootName = "pool"

// Time counts nanoseconds from the Unix epoch.
type Time int64

var lastTime atomic.Int64

// Now never returns the same time twice in a row, so every change moves a timestamp.
func Now() Time {
	now := time.Now().UnixNano()
	for {
		last := lastTime.Load()
		if now <= last && last-now < int64(time.Second) {
			now = last + 1
		}
		if lastTime.CompareAndSwap(last, now) {
			return Time(now)
		}
	}
}

// Record is all that is known of an object. One that a catalog has seen is never changed: Clone it.
type Record struct {
	Ref      xref.Ref  `cbor:"ref"`
	Kind     xref.Kind `cbor:"kind"`
	Mode     uint32    `cbor:"mode"` // permission, setuid, setgid and sticky bits
	UID      uint32    `cbor:"uid"`
	GID      uint32    `cbor:"gid"`
	Nlink    uint32    `cbor:"nlink"`
	Size     uint64    `cbor:"size"`
	Used     uint64    `cbor:"used"`
	Atime    Time      `cbor:"atime"`
	Mtime    Time      `cbor:"mtime"`
	Ctime    Time      `cbor:"ctime"`
	LastRead Time      `cbor:"last_read"` // roughly, and for policies alone: reading moves no time that clients see

	// Parent and Name are exact for a directory; a root is its own parent.
	// For anything else they are the last name that it was given, and only a hint.
	Parent xref.Ref `cbor:"parent"`
	Name   string   `cbor:"name"`

	Entries    uint64        `cbor:"entries"`     // of a directory
	NextCookie stored.Cookie `cbor:"next_cookie"` // of a directory
	Target     string        `cbor:"target"`      // of a symlink
	Device     uint64        `cbor:"device"`      // major<<32 | minor

	// Exclusive says that the file was made by an exclusive create, with this Verifier.
	Exclusive bool   `cbor:"exclusive"`
	Verifier  uint64 `cbor:"verifier"`

	Holding Holding `cbor:"holding"`
	InUse   uint64  `cbor:"in_use"` // of an allocation

	// Shape is what a directory hands to new files and directories. It is never changed.
	Shape *layout.Shape `cbor:"shape"`

	Layout     layout.Layout `cbor:"layout"`
	NextSerial uint32        `cbor:"next_serial"`
	// Writing is the epoch in which the file was marked as being written. While it is
	// set, the backend may know of a later size and mtime than the record does.
	Writing stored.Epoch `cbor:"writing"`
	// Under is the write verifier of that time. If it is another now, copies may have come to differ.
	Under uint64 `cbor:"under"`
	// Resizing says that the backend file has yet to be given the record's size,
	// and that its bytes from Keep on are from before a truncate.
	Resizing bool   `cbor:"resizing"`
	Keep     uint64 `cbor:"keep"`
	// Inline is the start of a small file that has not reached its backend file yet. The rest is zeros.
	Inline []byte `cbor:"inline"`
}

// NewRecord returns the record of an object that is made now, with one name, for root.
func NewRecord(ref xref.Ref, kind xref.Kind, mode uint32) *Record {
	now := Now()
	r := &Record{Ref: ref, Kind: kind, Mode: mode, Nlink: 1, Atime: now, Mtime: now, Ctime: now}
	if kind == xref.Directory {
		r.Nlink, r.NextCookie = 2, stored.FirstCookie
	}
	return r
}

// Clone returns a copy that may be changed. Its Layout is still shared: replace that, do not edit it.
func (r *Record) Clone() *Record {
	c := *r
	return &c
}

// CloneLayout is Clone, with a Layout of its own.
func (r *Record) CloneLayout() *Record {
	c := r.Clone()
	c.Layout = slices.Clone(r.Layout)
	return c
}

// Lagging reports whether the record and its backend files have yet to be brought in line.
func (r *Record) Lagging() bool { return r.Writing != 0 || r.Resizing || len(r.Inline) > 0 }

// Filling reports whether a new piece is being made, or was when a gateway stopped.
func (r *Record) Filling() bool {
	return r.Layout.Has(func(p layout.Piece) bool { return p.State == layout.Filling })
}

// Unsettled reports whether the file is Lagging, Filling or Misbooked. The record may be nil.
func (r *Record) Unsettled() bool { return r != nil && (r.Lagging() || r.Filling() || r.Misbooked()) }

// Wanting reports whether a piece waits for repair. The record may be nil.
func (r *Record) Wanting() bool { return r != nil && r.Layout.Has(layout.Piece.NeedsRepair) }

// cost estimates the memory that caching the record takes.
func (r *Record) cost() int {
	if r == nil {
		return 48
	}
	return 288 + len(r.Name) + len(r.Target) + len(r.Inline) + 112*len(r.Layout)
}

func (r *Record) encode(f *stored.Fields) {
	f.Uint(1, uint64(r.Ref))
	f.Uint(2, uint64(r.Kind))
	f.Uint(3, uint64(r.Mode))
	f.Uint(4, uint64(r.UID))
	f.Uint(5, uint64(r.GID))
	f.Uint(6, uint64(r.Nlink))
	f.Uint(7, r.Size)
	f.Uint(8, r.Used)
	f.Uint(9, uint64(r.Atime))
	f.Uint(10, uint64(r.Mtime))
	f.Uint(11, uint64(r.Ctime))
	f.Uint(12, uint64(r.Parent))
	f.String(13, r.Name)
	for _, p := range r.Layout {
		start := f.Begin(14)
		p.Encode(f)
		f.End(start)
	}
	f.Uint(15, uint64(r.NextSerial))
	f.Uint(16, r.Entries)
	f.Uint(17, uint64(r.NextCookie))
	f.String(18, r.Target)
	f.Uint(19, r.Device)
	f.Bool(20, r.Exclusive)
	f.Uint(21, r.Verifier)
	f.Uint(22, uint64(r.Writing))
	f.Bool(23, r.Resizing)
	f.Uint(24, r.Keep)
	f.Bytes(25, r.Inline)
	f.Uint(26, r.Under)
	f.Uint(29, uint64(r.Holding.In))
	f.Uint(30, r.Holding.Bytes)
	f.Uint(31, r.InUse)
	f.Uint(28, uint64(r.LastRead))
	if r.Shape != nil {
		start := f.Begin(27)
		r.Shape.Encode(f)
		f.End(start)
	}
}

func decodeRecord(b []byte) (*Record, error) {
	r, s := new(Record), stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			r.Ref = xref.Ref(s.Uint())
		case 2:
			r.Kind = xref.Kind(s.UpTo(math.MaxUint8))
		case 3:
			r.Mode = uint32(s.UpTo(0o7777))
		case 4:
			r.UID = s.Uint32()
		case 5:
			r.GID = s.Uint32()
		case 6:
			r.Nlink = s.Uint32()
		case 7:
			r.Size = s.Uint()
		case 8:
			r.Used = s.Uint()
		case 9:
			r.Atime = Time(s.Uint())
		case 10:
			r.Mtime = Time(s.Uint())
		case 11:
			r.Ctime = Time(s.Uint())
		case 12:
			r.Parent = xref.Ref(s.Uint())
		case 13:
			r.Name = s.Text()
		case 14:
			p, err := layout.DecodePiece(s.Bytes())
			r.Layout = append(r.Layout, p)
			s.Check(err)
		case 15:
			r.NextSerial = s.Uint32()
		case 16:
			r.Entries = s.Uint()
		case 17:
			r.NextCookie = stored.Cookie(s.Uint())
		case 18:
			r.Target = s.Text()
		case 19:
			r.Device = s.Uint()
		case 20:
			r.Exclusive = s.Bool()
		case 21:
			r.Verifier = s.Uint()
		case 22:
			r.Writing = stored.Epoch(s.Uint32())
		case 23:
			r.Resizing = s.Bool()
		case 24:
			r.Keep = s.Uint()
		case 25:
			r.Inline = slices.Clone(s.Bytes())
		case 26:
			r.Under = s.Uint()
		case 28:
			r.LastRead = Time(s.Uint())
		case 27:
			shape, err := layout.DecodeShape(s.Bytes())
			r.Shape = shape
			s.Check(err)
		case 29:
			r.Holding.In = xref.Ref(s.Uint())
		case 30:
			r.Holding.Bytes = s.UpTo(4 * MaxAllocation)
		case 31:
			r.InUse = s.UpTo(math.MaxInt64)
		default:
			s.Unknown()
		}
	}
	if !r.Ref.Valid() || !r.Kind.Valid() || (r.Kind == xref.File) != (len(r.Layout) > 0) {
		s.Check(stored.Damaged("invalid record of object %d", r.Ref))
	}
	return r, s.Err()
}

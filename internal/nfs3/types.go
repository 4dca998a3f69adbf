package nfs3

import (
	"math"
	"time"

	"nfsquared/internal/xdr"
)

// Handle is a server's opaque name for a file, of at most MaxHandle bytes.
type Handle []byte

// Verifier is a write, create or cookie verifier.
type Verifier [8]byte

func decodeVerifier(d *xdr.Decoder) (v Verifier) {
	copy(v[:], d.Fixed(len(v)))
	return v
}

// decodeEnum reads an enum whose values run from 0 to last.
func decodeEnum[E ~uint32](d *xdr.Decoder, last E) E {
	v := E(d.Uint32())
	if v > last {
		d.Fail(errBadEnum)
		return 0
	}
	return v
}

// FileType is the kind of a file.
type FileType uint32

// The file types.
const (
	TypeReg FileType = iota + 1
	TypeDir
	TypeBlk
	TypeChr
	TypeLnk
	TypeSock
	TypeFifo
)

// Time counts from the Unix epoch.
type Time struct {
	Sec  uint32
	Nsec uint32
}

// Encode implements xdr.Encodable.
func (t *Time) Encode(e *xdr.Encoder) {
	e.Uint32(t.Sec)
	e.Uint32(t.Nsec)
}

// Decode implements xdr.Decodable.
func (t *Time) Decode(d *xdr.Decoder) {
	t.Sec = d.Uint32()
	t.Nsec = d.Uint32()
}

// TimeOf converts t, clamped to the years 1970 to 2106 that a Time can hold.
func TimeOf(t time.Time) Time {
	switch sec := t.Unix(); {
	case sec < 0:
		return Time{}
	case sec > math.MaxUint32:
		return Time{Sec: math.MaxUint32, Nsec: 999_999_999}
	default:
		return Time{Sec: uint32(sec), Nsec: uint32(t.Nanosecond())}
	}
}

// Time converts t.
func (t Time) Time() time.Time { return time.Unix(int64(t.Sec), int64(t.Nsec)) }

// Device numbers a block or character device.
type Device struct {
	Major uint32
	Minor uint32
}

// Encode implements xdr.Encodable.
func (v *Device) Encode(e *xdr.Encoder) {
	e.Uint32(v.Major)
	e.Uint32(v.Minor)
}

// Decode implements xdr.Decodable.
func (v *Device) Decode(d *xdr.Decoder) {
	v.Major = d.Uint32()
	v.Minor = d.Uint32()
}

// AttrSize is the encoded size of an Attr.
const AttrSize = 84

// Attr holds a file's attributes (fattr3).
type Attr struct {
	Type   FileType
	Mode   uint32 // permission, setuid, setgid and sticky bits
	Nlink  uint32
	UID    uint32
	GID    uint32
	Size   uint64
	Used   uint64 // bytes of disk
	Rdev   Device
	FSID   uint64
	FileID uint64
	Atime  Time
	Mtime  Time
	Ctime  Time
}

// Encode implements xdr.Encodable.
func (a *Attr) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(a.Type))
	e.Uint32(a.Mode)
	e.Uint32(a.Nlink)
	e.Uint32(a.UID)
	e.Uint32(a.GID)
	e.Uint64(a.Size)
	e.Uint64(a.Used)
	a.Rdev.Encode(e)
	e.Uint64(a.FSID)
	e.Uint64(a.FileID)
	a.Atime.Encode(e)
	a.Mtime.Encode(e)
	a.Ctime.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *Attr) Decode(d *xdr.Decoder) {
	a.Type = FileType(d.Uint32())
	a.Mode = d.Uint32()
	a.Nlink = d.Uint32()
	a.UID = d.Uint32()
	a.GID = d.Uint32()
	a.Size = d.Uint64()
	a.Used = d.Uint64()
	a.Rdev.Decode(d)
	a.FSID = d.Uint64()
	a.FileID = d.Uint64()
	a.Atime.Decode(d)
	a.Mtime.Decode(d)
	a.Ctime.Decode(d)
}

// WccAttr returns the part of a that goes in Wcc.Before.
func (a *Attr) WccAttr() WccAttr { return WccAttr{Size: a.Size, Mtime: a.Mtime, Ctime: a.Ctime} }

// WccAttr holds the attributes by which a client validates its cache.
type WccAttr struct {
	Size  uint64
	Mtime Time
	Ctime Time
}

// Encode implements xdr.Encodable.
func (a *WccAttr) Encode(e *xdr.Encoder) {
	e.Uint64(a.Size)
	a.Mtime.Encode(e)
	a.Ctime.Encode(e)
}

// Decode implements xdr.Decodable.
func (a *WccAttr) Decode(d *xdr.Decoder) {
	a.Size = d.Uint64()
	a.Mtime.Decode(d)
	a.Ctime.Decode(d)
}

// Wcc is weak cache consistency data: a file just before and after a change.
type Wcc struct {
	Before Optional[WccAttr]
	After  Optional[Attr]
}

// Encode implements xdr.Encodable.
func (w *Wcc) Encode(e *xdr.Encoder) {
	e.Bool(w.Before.Set)
	if w.Before.Set {
		w.Before.Value.Encode(e)
	}
	encodeOptionalAttr(e, &w.After)
}

// Decode implements xdr.Decodable.
func (w *Wcc) Decode(d *xdr.Decoder) {
	w.Before = Optional[WccAttr]{Set: d.Bool()}
	if w.Before.Set {
		w.Before.Value.Decode(d)
	}
	decodeOptionalAttr(d, &w.After)
}

// TimeHow says how to set a timestamp.
type TimeHow uint32

// The ways to set a timestamp.
const (
	DontChange TimeHow = iota
	SetToServerTime
	SetToClientTime
)

// SetTime is a change to a timestamp. The zero value changes nothing.
type SetTime struct {
	How  TimeHow
	Time Time // with SetToClientTime
}

// Encode implements xdr.Encodable.
func (s *SetTime) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(s.How))
	if s.How == SetToClientTime {
		s.Time.Encode(e)
	}
}

// Decode implements xdr.Decodable.
func (s *SetTime) Decode(d *xdr.Decoder) {
	*s = SetTime{How: decodeEnum(d, SetToClientTime)}
	if s.How == SetToClientTime {
		s.Time.Decode(d)
	}
}

// SetAttr is a change to attributes (sattr3). The zero value changes nothing.
type SetAttr struct {
	Mode  Optional[uint32]
	UID   Optional[uint32]
	GID   Optional[uint32]
	Size  Optional[uint64]
	Atime SetTime
	Mtime SetTime
}

// Encode implements xdr.Encodable.
func (s *SetAttr) Encode(e *xdr.Encoder) {
	encodeOptionalUint32(e, s.Mode)
	encodeOptionalUint32(e, s.UID)
	encodeOptionalUint32(e, s.GID)
	encodeOptionalUint64(e, s.Size)
	s.Atime.Encode(e)
	s.Mtime.Encode(e)
}

// Decode implements xdr.Decodable.
func (s *SetAttr) Decode(d *xdr.Decoder) {
	s.Mode = decodeOptionalUint32(d)
	s.UID = decodeOptionalUint32(d)
	s.GID = decodeOptionalUint32(d)
	s.Size = decodeOptionalUint64(d)
	s.Atime.Decode(d)
	s.Mtime.Decode(d)
}

// DirOp names an entry of a directory. It is the arguments of LOOKUP, REMOVE
// and RMDIR.
type DirOp struct {
	Dir  Handle
	Name string
}

// Encode implements xdr.Encodable.
func (o *DirOp) Encode(e *xdr.Encoder) {
	e.Opaque(o.Dir)
	e.String(o.Name)
}

// Decode implements xdr.Decodable.
func (o *DirOp) Decode(d *xdr.Decoder) {
	o.Dir = d.Opaque(MaxHandle)
	o.Name = d.String(MaxString)
}

package nfs3

import "nfsquared/internal/xdr"

// FsstatRes is the result of FSSTAT.
type FsstatRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	TotalBytes uint64
	FreeBytes  uint64
	AvailBytes uint64 // free to the caller
	TotalFiles uint64
	FreeFiles  uint64
	AvailFiles uint64
	InvarSec   uint32 // seconds for which the figures will hold
}

// Encode implements xdr.Encodable.
func (r *FsstatRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.Uint64(r.TotalBytes)
		e.Uint64(r.FreeBytes)
		e.Uint64(r.AvailBytes)
		e.Uint64(r.TotalFiles)
		e.Uint64(r.FreeFiles)
		e.Uint64(r.AvailFiles)
		e.Uint32(r.InvarSec)
	}
}

// Decode implements xdr.Decodable.
func (r *FsstatRes) Decode(d *xdr.Decoder) {
	*r = FsstatRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		r.TotalBytes = d.Uint64()
		r.FreeBytes = d.Uint64()
		r.AvailBytes = d.Uint64()
		r.TotalFiles = d.Uint64()
		r.FreeFiles = d.Uint64()
		r.AvailFiles = d.Uint64()
		r.InvarSec = d.Uint32()
	}
}

// The bits of FsinfoRes.Properties.
const (
	FSLink        = 0x01
	FSSymlink     = 0x02
	FSHomogeneous = 0x08
	FSCanSetTime  = 0x10
)

// FsinfoRes is the result of FSINFO.
type FsinfoRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	ReadMax     uint32
	ReadPref    uint32
	ReadMult    uint32
	WriteMax    uint32
	WritePref   uint32
	WriteMult   uint32
	DirPref     uint32
	MaxFileSize uint64
	TimeDelta   Time
	Properties  uint32
}

// Encode implements xdr.Encodable.
func (r *FsinfoRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.Uint32(r.ReadMax)
		e.Uint32(r.ReadPref)
		e.Uint32(r.ReadMult)
		e.Uint32(r.WriteMax)
		e.Uint32(r.WritePref)
		e.Uint32(r.WriteMult)
		e.Uint32(r.DirPref)
		e.Uint64(r.MaxFileSize)
		r.TimeDelta.Encode(e)
		e.Uint32(r.Properties)
	}
}

// Decode implements xdr.Decodable.
func (r *FsinfoRes) Decode(d *xdr.Decoder) {
	*r = FsinfoRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		r.ReadMax = d.Uint32()
		r.ReadPref = d.Uint32()
		r.ReadMult = d.Uint32()
		r.WriteMax = d.Uint32()
		r.WritePref = d.Uint32()
		r.WriteMult = d.Uint32()
		r.DirPref = d.Uint32()
		r.MaxFileSize = d.Uint64()
		r.TimeDelta.Decode(d)
		r.Properties = d.Uint32()
	}
}

// PathconfRes is the result of PATHCONF.
type PathconfRes struct {
	Status Status
	Attr   Optional[Attr]

	// On success.
	LinkMax         uint32
	NameMax         uint32
	NoTrunc         bool
	ChownRestricted bool
	CaseInsensitive bool
	CasePreserving  bool
}

// Encode implements xdr.Encodable.
func (r *PathconfRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	encodeOptionalAttr(e, &r.Attr)
	if r.Status == OK {
		e.Uint32(r.LinkMax)
		e.Uint32(r.NameMax)
		e.Bool(r.NoTrunc)
		e.Bool(r.ChownRestricted)
		e.Bool(r.CaseInsensitive)
		e.Bool(r.CasePreserving)
	}
}

// Decode implements xdr.Decodable.
func (r *PathconfRes) Decode(d *xdr.Decoder) {
	*r = PathconfRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.Attr)
	if r.Status == OK {
		r.LinkMax = d.Uint32()
		r.NameMax = d.Uint32()
		r.NoTrunc = d.Bool()
		r.ChownRestricted = d.Bool()
		r.CaseInsensitive = d.Bool()
		r.CasePreserving = d.Bool()
	}
}

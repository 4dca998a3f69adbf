package nfs3

import "nfsquared/internal/xdr"

// DirOverhead is the size of a successful READDIR or READDIRPLUS result that
// has the directory's attributes and no entries. It includes the status word.
const DirOverhead = 4 + 4 + AttrSize + len(Verifier{}) + 4 + 4

// EncodeDirHead starts a READDIR or READDIRPLUS result that is written entry by
// entry. If status is OK, the entries and EncodeDirEnd must follow.
func EncodeDirHead(e *xdr.Encoder, status Status, dirAttr Optional[Attr], verifier Verifier) {
	e.Uint32(uint32(status))
	encodeOptionalAttr(e, &dirAttr)
	if status == OK {
		e.Fixed(verifier[:])
	}
}

// EncodeDirEnd ends what EncodeDirHead began.
func EncodeDirEnd(e *xdr.Encoder, eof bool) {
	e.Bool(false)
	e.Bool(eof)
}

// EntrySize returns the encoded size of an Entry with this name. It is also
// what an EntryPlus counts against ReaddirplusArgs.DirCount.
func EntrySize(name string) int { return 4 + 8 + opaqueSize(len(name)) + 8 }

// EntryPlusSize returns the encoded size of an EntryPlus that has this name,
// attributes, and a handle of handleLen bytes.
func EntryPlusSize(name string, handleLen int) int {
	return EntrySize(name) + 4 + AttrSize + 4 + opaqueSize(handleLen)
}

func opaqueSize(n int) int { return 4 + n + xdr.Padding(n) }

// ReaddirArgs is the arguments of READDIR.
type ReaddirArgs struct {
	Dir      Handle
	Cookie   uint64
	Verifier Verifier
	Count    uint32 // limit on the result's size
}

// Encode implements xdr.Encodable.
func (a *ReaddirArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Dir)
	e.Uint64(a.Cookie)
	e.Fixed(a.Verifier[:])
	e.Uint32(a.Count)
}

// Decode implements xdr.Decodable.
func (a *ReaddirArgs) Decode(d *xdr.Decoder) {
	a.Dir = d.Opaque(MaxHandle)
	a.Cookie = d.Uint64()
	a.Verifier = decodeVerifier(d)
	a.Count = d.Uint32()
}

// Entry is one name in a READDIR result.
type Entry struct {
	FileID uint64
	Name   string
	Cookie uint64 // resumes the listing after this entry
}

// Encode appends the entry, after the word which says that one follows.
func (n *Entry) Encode(e *xdr.Encoder) {
	e.Bool(true)
	e.Uint64(n.FileID)
	e.String(n.Name)
	e.Uint64(n.Cookie)
}

func (n *Entry) decode(d *xdr.Decoder) {
	n.FileID = d.Uint64()
	n.Name = d.String(MaxString)
	n.Cookie = d.Uint64()
}

// ReaddirRes is the result of READDIR.
type ReaddirRes struct {
	Status  Status
	DirAttr Optional[Attr]

	// On success.
	Verifier Verifier
	Entries  []Entry
	EOF      bool
}

// Encode implements xdr.Encodable.
func (r *ReaddirRes) Encode(e *xdr.Encoder) {
	EncodeDirHead(e, r.Status, r.DirAttr, r.Verifier)
	if r.Status != OK {
		return
	}
	for i := range r.Entries {
		r.Entries[i].Encode(e)
	}
	EncodeDirEnd(e, r.EOF)
}

// Decode implements xdr.Decodable.
func (r *ReaddirRes) Decode(d *xdr.Decoder) {
	*r = ReaddirRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.DirAttr)
	if r.Status != OK {
		return
	}
	r.Verifier = decodeVerifier(d)
	for d.Bool() {
		var entry Entry
		entry.decode(d)
		r.Entries = append(r.Entries, entry)
	}
	r.EOF = d.Bool()
}

// ReaddirplusArgs is the arguments of READDIRPLUS.
type ReaddirplusArgs struct {
	Dir      Handle
	Cookie   uint64
	Verifier Verifier
	DirCount uint32 // limit on the entries' size without attributes and handles
	MaxCount uint32 // limit on the result's size
}

// Encode implements xdr.Encodable.
func (a *ReaddirplusArgs) Encode(e *xdr.Encoder) {
	e.Opaque(a.Dir)
	e.Uint64(a.Cookie)
	e.Fixed(a.Verifier[:])
	e.Uint32(a.DirCount)
	e.Uint32(a.MaxCount)
}

// Decode implements xdr.Decodable.
func (a *ReaddirplusArgs) Decode(d *xdr.Decoder) {
	a.Dir = d.Opaque(MaxHandle)
	a.Cookie = d.Uint64()
	a.Verifier = decodeVerifier(d)
	a.DirCount = d.Uint32()
	a.MaxCount = d.Uint32()
}

// EntryPlus is one name in a READDIRPLUS result.
type EntryPlus struct {
	FileID uint64
	Name   string
	Cookie uint64 // resumes the listing after this entry
	Attr   Optional[Attr]
	Handle Optional[Handle]
}

// Encode appends the entry, after the word which says that one follows.
func (n *EntryPlus) Encode(e *xdr.Encoder) {
	e.Bool(true)
	e.Uint64(n.FileID)
	e.String(n.Name)
	e.Uint64(n.Cookie)
	encodeOptionalAttr(e, &n.Attr)
	encodeOptionalHandle(e, n.Handle)
}

func (n *EntryPlus) decode(d *xdr.Decoder) {
	n.FileID = d.Uint64()
	n.Name = d.String(MaxString)
	n.Cookie = d.Uint64()
	decodeOptionalAttr(d, &n.Attr)
	n.Handle = decodeOptionalHandle(d)
}

// Size returns the entry's encoded size.
func (n *EntryPlus) Size() int {
	size := EntrySize(n.Name) + 4 + 4
	if n.Attr.Set {
		size += AttrSize
	}
	if n.Handle.Set {
		size += opaqueSize(len(n.Handle.Value))
	}
	return size
}

// ReaddirplusRes is the result of READDIRPLUS.
type ReaddirplusRes struct {
	Status  Status
	DirAttr Optional[Attr]

	// On success.
	Verifier Verifier
	Entries  []EntryPlus
	EOF      bool
}

// Encode implements xdr.Encodable.
func (r *ReaddirplusRes) Encode(e *xdr.Encoder) {
	EncodeDirHead(e, r.Status, r.DirAttr, r.Verifier)
	if r.Status != OK {
		return
	}
	for i := range r.Entries {
		r.Entries[i].Encode(e)
	}
	EncodeDirEnd(e, r.EOF)
}

// Decode implements xdr.Decodable.
func (r *ReaddirplusRes) Decode(d *xdr.Decoder) {
	*r = ReaddirplusRes{Status: Status(d.Uint32())}
	decodeOptionalAttr(d, &r.DirAttr)
	if r.Status != OK {
		return
	}
	r.Verifier = decodeVerifier(d)
	for d.Bool() {
		var entry EntryPlus
		entry.decode(d)
		r.Entries = append(r.Entries, entry)
	}
	r.EOF = d.Bool()
}

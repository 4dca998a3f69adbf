package nfs3

import "nfsquared/internal/xdr"

// The RPC program of MOUNT version 3 (RFC 1813 appendix I).
const (
	MountProgram = 100005
	MountVersion = 3
)

// The MOUNT procedures, with their arguments and results.
const (
	MountProcNull    = 0
	MountProcMnt     = 1 // MountArgs, MountRes
	MountProcDump    = 2 // no arguments, DumpRes
	MountProcUmnt    = 3 // MountArgs, no result
	MountProcUmntAll = 4
	MountProcExport  = 5 // no arguments, ExportRes
)

// MountArgs is the arguments of MNT and UMNT.
type MountArgs struct {
	Path string
}

// Encode implements xdr.Encodable.
func (a *MountArgs) Encode(e *xdr.Encoder) {
	e.String(a.Path)
}

// Decode implements xdr.Decodable.
func (a *MountArgs) Decode(d *xdr.Decoder) {
	a.Path = d.String(MaxString)
}

// MountRes is the result of MNT.
type MountRes struct {
	Status MountStatus

	// On success.
	Handle      Handle
	AuthFlavors []uint32
}

// Encode implements xdr.Encodable.
func (r *MountRes) Encode(e *xdr.Encoder) {
	e.Uint32(uint32(r.Status))
	if r.Status != MountOK {
		return
	}
	e.Opaque(r.Handle)
	e.Uint32(uint32(len(r.AuthFlavors)))
	for _, flavor := range r.AuthFlavors {
		e.Uint32(flavor)
	}
}

// Decode implements xdr.Decodable.
func (r *MountRes) Decode(d *xdr.Decoder) {
	*r = MountRes{Status: MountStatus(d.Uint32())}
	if r.Status != MountOK {
		return
	}
	r.Handle = d.Opaque(MaxHandle)
	for n := d.Uint32(); n > 0 && d.Err() == nil; n-- {
		r.AuthFlavors = append(r.AuthFlavors, d.Uint32())
	}
}

// Mount records that a client has mounted a path.
type Mount struct{ Host, Path string }

// DumpRes is the result of DUMP.
type DumpRes struct{ Mounts []Mount }

// Encode implements xdr.Encodable.
func (r *DumpRes) Encode(e *xdr.Encoder) {
	for _, m := range r.Mounts {
		e.Bool(true)
		e.String(m.Host)
		e.String(m.Path)
	}
	e.Bool(false)
}

// Decode implements xdr.Decodable.
func (r *DumpRes) Decode(d *xdr.Decoder) {
	r.Mounts = nil
	for d.Bool() {
		r.Mounts = append(r.Mounts, Mount{Host: d.String(MaxString), Path: d.String(MaxString)})
	}
}

// Export is a path that can be mounted, and who may mount it.
type Export struct {
	Path   string
	Groups []string
}

// ExportRes is the result of EXPORT.
type ExportRes struct{ Exports []Export }

// Encode implements xdr.Encodable.
func (r *ExportRes) Encode(e *xdr.Encoder) {
	for _, export := range r.Exports {
		e.Bool(true)
		e.String(export.Path)
		for _, group := range export.Groups {
			e.Bool(true)
			e.String(group)
		}
		e.Bool(false)
	}
	e.Bool(false)
}

// Decode implements xdr.Decodable.
func (r *ExportRes) Decode(d *xdr.Decoder) {
	r.Exports = nil
	for d.Bool() {
		export := Export{Path: d.String(MaxString)}
		for d.Bool() {
			export.Groups = append(export.Groups, d.String(MaxString))
		}
		r.Exports = append(r.Exports, export)
	}
}

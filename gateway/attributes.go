package gateway

import (
	"syscall"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/xref"
)

// directorySize is what every directory claims. Some programs take 0 for "not a real directory".
const directorySize = 4096

func wireTime(t catalog.Time) nfs3.Time {
	const second = catalog.Time(time.Second)
	t = min(max(t, 0), 1<<32*second-1)
	return nfs3.Time{Sec: uint32(t / second), Nsec: uint32(t % second)}
}

func storedTime(t nfs3.Time) catalog.Time {
	return catalog.Time(t.Sec)*catalog.Time(time.Second) + catalog.Time(t.Nsec)
}

// attr returns the attributes of a record that may be nil.
func (q *request) attr(r *catalog.Record) nfs3.Optional[nfs3.Attr] {
	if r == nil {
		return nfs3.Optional[nfs3.Attr]{}
	}
	a := nfs3.Attr{
		Type: nfs3.FileType(r.Kind), // the kinds are numbered as RFC 1813 numbers the types
		Mode: r.Mode, Nlink: r.Nlink, UID: q.rule.UnmapUID(r.UID), GID: q.rule.UnmapGID(r.GID), Size: r.Size, Used: r.Used,
		Rdev: nfs3.Device{Major: uint32(r.Device >> 32), Minor: uint32(r.Device)},
		FSID: q.export.fsid, FileID: uint64(r.Ref),
		Atime: wireTime(r.Atime), Mtime: wireTime(r.Mtime), Ctime: wireTime(r.Ctime),
	}
	if r.Kind == xref.Directory {
		a.Size, a.Used = directorySize, directorySize
	}
	return nfs3.Some(a)
}

func (q *request) wcc(e catalog.Effect) nfs3.Wcc {
	wcc := nfs3.Wcc{After: q.attr(e.After)}
	if before := q.attr(e.Before); before.Set {
		wcc.Before = nfs3.Some(before.Value.WccAttr())
	}
	return wcc
}

// attrsOf translates a change of attributes.
func (q *request) attrsOf(s nfs3.SetAttr) (namespace.Attrs, error) {
	if max(s.Atime.Time.Nsec, s.Mtime.Time.Nsec) >= uint32(time.Second) {
		return namespace.Attrs{}, syscall.EINVAL
	}
	a := namespace.Attrs{
		Mode: s.Mode.Value, UID: q.rule.MapUID(s.UID.Value), GID: q.rule.MapGID(s.GID.Value), Size: s.Size.Value,
		Atime: storedTime(s.Atime.Time), Mtime: storedTime(s.Mtime.Time),
	}
	set := func(field namespace.Field, wanted bool) {
		if wanted {
			a.Set |= field
		}
	}
	const noID = 1<<32 - 1 // chown's -1, which some clients send as it is
	set(namespace.Mode, s.Mode.Set)
	set(namespace.UID, s.UID.Set && s.UID.Value != noID)
	set(namespace.GID, s.GID.Set && s.GID.Value != noID)
	set(namespace.Size, s.Size.Set)
	set(namespace.Atime, s.Atime.How == nfs3.SetToClientTime)
	set(namespace.Mtime, s.Mtime.How == nfs3.SetToClientTime)
	set(namespace.AtimeNow, s.Atime.How == nfs3.SetToServerTime)
	set(namespace.MtimeNow, s.Mtime.How == nfs3.SetToServerTime)
	return a, nil
}

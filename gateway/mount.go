package gateway

import (
	"cmp"
	"context"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/xref"
)

var mountProcedures = map[uint32]func(*request){
	nfs3.MountProcNull:    func(*request) {},
	nfs3.MountProcMnt:     (*request).mount,
	nfs3.MountProcDump:    (*request).dump,
	nfs3.MountProcUmnt:    (*request).unmount,
	nfs3.MountProcUmntAll: func(q *request) { q.server.mounts.remove(q.Client.String(), "") },
	nfs3.MountProcExport:  (*request).listExports,
}

func (s *server) serveMount(ctx context.Context, call *oncrpc.Call) error {
	serve := mountProcedures[call.Procedure]
	if serve == nil {
		return oncrpc.ErrProcUnavail
	}
	return s.serve(ctx, call, procedure{serve, waits})
}

const maxMountPath = 1024 // MNTPATHLEN

func (q *request) mount() {
	var args nfs3.MountArgs
	if args.Decode(q.args()); !q.decoded() {
		return
	}
	at := path.Clean("/" + args.Path)
	h, status := q.handleAt(at)
	res := nfs3.MountRes{Status: nfs3.MountStatus(status)}
	switch status {
	case nfs3.OK:
		res.Handle, res.AuthFlavors = h, []uint32{uint32(oncrpc.AuthSys)}
		if q.call.Security != oncrpc.Inner {
			q.server.mounts.add(nfs3.Mount{Host: q.Client.String(), Path: at})
		}
	case nfs3.ErrJukebox:
		q.unanswered = true // MOUNT has no "later", but a client that hears nothing tries again
	case nfs3.ErrStale:
		res.Status = nfs3.MountErrNoEnt
	}
	res.Encode(q.reply())
}

// handleAt returns the directory at a clean path. The caller must be able to search those above it.
func (q *request) handleAt(at string) (nfs3.Handle, nfs3.Status) {
	if len(at) > maxMountPath {
		return nil, nfs3.ErrNameTooLong
	}
	name, below, _ := strings.Cut(at[1:], "/")
	if h, status, isView := q.mountView(name, below); isView {
		return h, status
	}
	dir, err := q.resolve(name, below)
	if err != nil {
		return nil, q.status(err)
	}
	return q.handle(dir), nfs3.OK
}

func (q *request) resolve(name, below string) (xref.Ref, error) {
	e := q.server.exports.byName(name)
	if e == nil || e.view != nil {
		return 0, cmp.Or(q.server.engine.Volumes.Doubt(), error(syscall.ENOENT))
	}
	if err := q.enter(e); err != nil || below == "" {
		return e.root, err
	}
	r, err := q.server.fs.Walk(&q.Request, e.root, below)
	if err != nil {
		return 0, err
	}
	if r.Kind != xref.Directory {
		return 0, syscall.ENOTDIR
	}
	return r.Ref, nil
}

func (q *request) unmount() {
	var args nfs3.MountArgs
	if args.Decode(q.args()); q.decoded() {
		q.server.mounts.remove(q.Client.String(), path.Clean("/"+args.Path))
	}
}

// dump shows a client the mounts of the exports that admit it.
func (q *request) dump() {
	res := nfs3.DumpRes{Mounts: slices.DeleteFunc(q.server.mounts.list(), func(m nfs3.Mount) bool {
		name, _, _ := strings.Cut(m.Path[1:], "/")
		e := q.server.exports.byName(name)
		if e == nil {
			return true
		}
		_, err := e.rules.Admit(q.call.Peer)
		return err != nil
	})}
	res.Encode(q.reply())
}

func (q *request) listExports() {
	var res nfs3.ExportRes
	for _, e := range q.server.exports.current().list {
		if len(e.rules) == 0 {
			continue // it would show as open to everyone
		}
		entry := nfs3.Export{Path: "/" + e.name}
		for _, rule := range e.rules {
			entry.Groups = append(entry.Groups, rule.Client())
		}
		res.Exports = append(res.Exports, entry)
	}
	res.Encode(q.reply())
}

// mounts is who has mounted what since the gateway started. It is advice only
// (RFC 1813, 5.2.2), so past maxMountBytes new ones go unlisted.
type mounts struct {
	mu    sync.Mutex // guards the fields below
	set   map[nfs3.Mount]bool
	bytes int
}

// maxMountBytes bounds the list as DUMP sends it.
const maxMountBytes = 256 << 10

// listedSize allows for three words and the padding of two strings.
func listedSize(mount nfs3.Mount) int { return len(mount.Host) + len(mount.Path) + 20 }

func (m *mounts) add(mount nfs3.Mount) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.set == nil {
		m.set = map[nfs3.Mount]bool{}
	}
	if !m.set[mount] && m.bytes+listedSize(mount) <= maxMountBytes {
		m.set[mount] = true
		m.bytes += listedSize(mount)
	}
}

// remove forgets a host's mount of a path, or of all if that is empty.
func (m *mounts) remove(host, at string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for mount := range m.set {
		if mount.Host == host && (at == "" || mount.Path == at) {
			delete(m.set, mount)
			m.bytes -= listedSize(mount)
		}
	}
}

func (m *mounts) list() []nfs3.Mount {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.SortedFunc(maps.Keys(m.set), func(a, b nfs3.Mount) int {
		return cmp.Or(cmp.Compare(a.Host, b.Host), cmp.Compare(a.Path, b.Path))
	})
}

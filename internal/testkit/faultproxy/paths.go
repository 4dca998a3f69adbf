package faultproxy

import (
	"path"
	"sync"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

// pathBook learns from replies which path each handle stands for.
type pathBook struct {
	mu    sync.Mutex // guards paths
	paths map[string]string
}

// of returns the value for c.Path.
func (b *pathBook) of(c *Call) string {
	if !c.Is() {
		return ""
	}
	d := xdr.NewDecoder(c.body)
	file, ok := b.find(&d)
	if !ok {
		file = "?"
	}
	if c.Is(nfs3.ProcLookup, nfs3.ProcCreate, nfs3.ProcMkdir, nfs3.ProcSymlink, nfs3.ProcMknod,
		nfs3.ProcRemove, nfs3.ProcRmdir, nfs3.ProcRename) {
		return path.Join(file, d.String(nfs3.MaxString))
	}
	return file
}

// knows reports whether the handle in c has been given out.
func (b *pathBook) knows(c *Call) bool {
	d := xdr.NewDecoder(c.body)
	_, ok := b.find(&d)
	return ok
}

// find reads the handle with which the arguments of every NFS call start.
func (b *pathBook) find(args *xdr.Decoder) (string, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	file, ok := b.paths[string(args.Opaque(nfs3.MaxHandle))]
	return file, ok
}

func (b *pathBook) learn(c *Call, result Message) {
	switch res := result.(type) {
	case *nfs3.MountRes:
		b.note(res.Handle, "")
	case *nfs3.LookupRes:
		b.note(res.Handle, c.Path)
	case *nfs3.CreateRes:
		b.note(res.Handle.Value, c.Path)
	case *nfs3.ReaddirplusRes:
		for _, e := range res.Entries {
			if e.Name != "." && e.Name != ".." {
				b.note(e.Handle.Value, path.Join(c.Path, e.Name))
			}
		}
	}
}

func (b *pathBook) note(handle nfs3.Handle, file string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.paths == nil {
		b.paths = map[string]string{}
	}
	if len(handle) > 0 {
		b.paths[string(handle)] = file
	}
}

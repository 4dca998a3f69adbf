package share

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

type rig struct {
	*nfsclient.Client
	t      *testing.T
	config Config
	server *Server
	root   nfs3.Handle
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fill makes files whose content is their name.
func fill(t *testing.T, dir string, names ...string) string {
	for _, name := range names {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o644))
	}
	return dir
}

func specFile(t *testing.T, text string) string {
	name := filepath.Join(t.TempDir(), "spec.star")
	must(t, os.WriteFile(name, []byte(text), 0o644))
	return name
}

func newRig(t *testing.T, config Config) *rig {
	config.Log = slog.New(slog.DiscardHandler)
	r := &rig{t: t, config: config}
	r.start()
	t.Cleanup(func() { must(t, r.server.Close()) })
	r.root = r.Mount("/").Handle
	return r
}

func (r *rig) start() {
	server, err := Start(r.t.Context(), r.config)
	must(r.t, err)
	r.server, r.Client = server, nfsclient.New(r.t, server.Addr().String)
}

func (r *rig) restart() {
	must(r.t, r.server.Close())
	r.start()
}

func (r *rig) find(path string) nfs3.LookupRes {
	res := nfs3.LookupRes{Handle: r.root}
	for name := range strings.SplitSeq(path, "/") {
		if res = r.Lookup(res.Handle, name); res.Status != nfs3.OK {
			break
		}
	}
	return res
}

// cat returns the start of a file, or its error.
func (r *rig) cat(path string) string {
	found := r.find(path)
	if found.Status != nfs3.OK {
		return found.Status.Error()
	}
	res := r.Read(found.Handle, 0, maxRead)
	if res.Status != nfs3.OK {
		return res.Status.Error()
	}
	return string(res.Data)
}

func (r *rig) names(dir nfs3.Handle) string {
	entries, status := r.List(dir, 4096)
	must(r.t, status.Err())
	var names []string
	for _, e := range entries[2:] {
		names = append(names, e.Name)
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

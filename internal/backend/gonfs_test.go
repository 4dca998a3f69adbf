package backend_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-git/go-billy/v5/osfs"
	gonfs "github.com/willscott/go-nfs"
	"github.com/willscott/go-nfs/helpers"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
)

func init() { gonfs.Log.SetLevel(gonfs.PanicLevel) }

// serveGoNFS starts the real go-nfs, remembering only so many handles.
func serveGoNFS(t *testing.T, dir string, handles int) string {
	l := listen(t)
	handler := helpers.NewCachingHandler(helpers.NewNullAuthHandler(osfs.New(dir)), handles)
	go func() { _ = gonfs.Serve(l, handler) }()
	return l.Addr().String()
}

func TestEveryMethodOnGoNFS(t *testing.T) {
	for _, handles := range []int{8, 1024} {
		r := rigOn(t, serveGoNFS(t, t.TempDir(), handles))
		r.label()
		exercise(r, 3<<20+1)
		if space, err := r.Space(r.ctx); err != nil || !space.Unknown || !r.NeverSyncs() {
			t.Errorf("not recognised: %+v, %v", space, err)
		}
	}
}

func TestGoNFSWithTrueSizesIsRecognised(t *testing.T) {
	r := rigOn(t, serveGoNFS(t, t.TempDir(), 1024))
	r.proxy.SetHook(edit(nfs3.ProcFsstat, func(res *nfs3.FsstatRes) { res.TotalBytes = 1 << 40 }))
	if space, err := r.Space(r.ctx); err != nil || space.Unknown || !r.NeverSyncs() {
		t.Errorf("space %+v, %v; never syncs: %v", space, err, r.NeverSyncs())
	}
	if n := r.proxy.Accepted(); n != 5 {
		t.Errorf("%d connections, want 4 and the probe's", n)
	}
}

func TestGoNFSEvictingAndRestartingUnderLoad(t *testing.T) {
	dir := t.TempDir()
	r := rigOn(t, serveGoNFS(t, dir, 32))
	r.label()
	r.proxy.SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Seq%400 == 0 {
			r.proxy.SetTarget(serveGoNFS(t, dir, 32))
		}
		return faultproxy.Action{}
	})
	const workers, files = 8, 25
	path := func(w, i int) string { return fmt.Sprintf("nfsq/%d/%d-%d", i%3, w, i) }
	together(t, workers, func(w int) error {
		for i := range files {
			if err := r.Create(r.ctx, path(w, i)); err != nil {
				return err
			}
			if _, err := r.Write(r.ctx, path(w, i), 0, []byte(path(w, i)), nfs3.FileSync); err != nil {
				return err
			}
		}
		for i := range files {
			r.holds(path(w, i), []byte(path(w, i)))
		}
		return nil
	})
	if r.losses.Load() == 0 {
		t.Error("no restart was noticed")
	}
}

func TestGoNFSCreatesDoNotTruncateEachOther(t *testing.T) {
	r := rigOn(t, serveGoNFS(t, t.TempDir(), 1024))
	const writers = 8
	for round := range 20 {
		path := fmt.Sprint("d/", round)
		together(t, writers, func(i int) error {
			if err := r.Create(r.ctx, path); err != nil {
				return err
			}
			_, err := r.Write(r.ctx, path, uint64(i), []byte{1}, nfs3.FileSync)
			return err
		})
		r.holds(path, bytes.Repeat([]byte{1}, writers))
	}
}

func TestGoNFSListingSurvivesARestart(t *testing.T) {
	dir := t.TempDir()
	r := rigOn(t, serveGoNFS(t, dir, 16))
	const files = 40
	together(t, files, func(i int) error { return os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), nil, 0o600) })
	seen := 0
	check(t, r.List(r.ctx, "", func(e backend.Entry) error {
		if seen++; seen != 3 {
			return nil
		}
		r.proxy.SetTarget(serveGoNFS(t, dir, 16))
		return r.Remove(r.ctx, e.Name) // shifts every cookie
	}))
	if seen != files {
		t.Errorf("saw %d of %d", seen, files)
	}
}

// The handles of go-nfs are paths, which do not go stale when files vanish.
func TestGoNFSLosingFilesWithoutNoticing(t *testing.T) {
	dir := t.TempDir()
	r := rigOn(t, serveGoNFS(t, dir, 1024))
	r.label()
	lose := func(path string) {
		r.put("nfsq/d/f", []byte("data"))
		check(t, os.RemoveAll(filepath.Join(dir, path)))
	}
	lose("nfsq/d")
	_, err := r.Stat(r.ctx, "nfsq/d/other")
	wantError(t, err, fs.ErrNotExist)
	lose("nfsq/d")
	check(t, r.Create(r.ctx, "nfsq/d/other"))
	lose("nfsq")
	_, _, err = r.Read(briefly(t), "nfsq/d/f", 0, 4)
	wantError(t, err, backend.ErrUnavailable)
	wantDownNotGone(r)
}

package billynfs_test

import (
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
)

// describe prints a store's whole tree.
func describe(store billy.Filesystem) (tree string) {
	_ = util.Walk(store, ".", func(path string, info fs.FileInfo, err error) error {
		data, _ := util.ReadFile(store, path)
		tree += fmt.Sprintf("%s %v %q %v\n", path, info.Mode(), data, err)
		return nil
	})
	return tree
}

func TestRepliesAreDurable(t *testing.T) {
	store := crashfs.New()
	r := serve(t, store)
	var d, f nfs3.Handle
	for i, step := range []func(){
		func() { d = r.mkdir(r.root, "d") },
		func() { f = r.create(d, "f") },
		func() { r.ok(r.write(f, 0, "data", nfs3.DataSync).Status) },
		func() { r.ok(r.write(f, 4, "file", nfs3.FileSync).Status) },
		func() { r.ok(r.write(f, 8, "later", nfs3.Unstable).Status); r.ok(r.commit(f).Status) },
		func() { r.ok(r.setattr(f, nfs3.SetAttr{Size: nfs3.Some[uint64](2)}).Status) },
		func() { r.ok(r.setattr(f, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o600)}).Status) },
		func() { r.ok(r.setattr(d, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o700)}).Status) },
		func() { r.symlink(d, "s", "f") },
		func() { r.ok(r.link(f, at(r.root, "g")).Status) },
		func() { r.ok(r.rename(at(d, "s"), at(r.root, "t"))) },
		func() { r.ok(r.remove(d, "f")) },
		func() { r.ok(r.rmdir(r.root, "d")) },
	} {
		before := describe(store)
		step()
		equal(t, fmt.Sprint("step ", i, " changes something"), describe(store) != before, true)
		equal(t, fmt.Sprint("after step ", i), describe(store.PowerLoss(crashfs.LoseAll, 0)), describe(store))
	}
}

func TestLazyNames(t *testing.T) {
	store := crashfs.New()
	r := connect(t, billynfs.Start, store, billynfs.Options{LazyNames: true})
	d := r.mkdir(r.root, "d")
	kept, lost := r.fileWith(d, "kept"), r.fileWith(d, "lost")
	r.ok(r.commit(kept).Status)
	r.ok(r.remove(d, "kept"))
	r = serve(t, store.PowerLoss(crashfs.LoseAll, 0))
	equal(t, "committed", r.content(kept), "kept")
	equal(t, "never synced", r.getattr(lost).Status, nfs3.ErrStale)
}

func TestStableWriteSyncsThePathOnce(t *testing.T) {
	store := crashfs.New()
	r := serve(t, store)
	r.check(store.MkdirAll("a/b", 0o755))
	r.check(util.WriteFile(store, "a/b/f", nil, 0o644))
	synced := make(chan string, 16)
	store.IgnoreSync(func(path string) bool { synced <- path; return false })
	for range 2 {
		r.ok(r.write(r.find("a/b/f"), 0, "x", nfs3.DataSync).Status)
	}
	var paths []string
	for len(synced) > 0 {
		paths = append(paths, <-synced)
	}
	equal(t, "synced", fmt.Sprint(paths), "[a/b/f a/b a . a/b/f]")
}

// hookedSyncs is a store that calls hook before each sync, and fails with it.
type hookedSyncs struct {
	*crashfs.FS
	hook func() error
}

type hookedFile struct {
	billy.File
	hook func() error
}

func (s hookedSyncs) OpenFile(name string, flag int, perm os.FileMode) (billy.File, error) {
	file, err := s.FS.OpenFile(name, flag, perm)
	return hookedFile{file, s.hook}, err
}

func (s hookedSyncs) OpenDir(name string) (billynfs.Dir, error) {
	dir, err := s.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return hookedFile{dir.(billy.File), s.hook}, nil
}

func (f hookedFile) Datasync() error { return f.Sync() }

func (f hookedFile) Sync() error {
	if err := f.hook(); err != nil {
		return err
	}
	return f.File.(billynfs.Syncer).Sync()
}

func TestFailedSyncChangesTheVerifier(t *testing.T) {
	var failNext atomic.Bool
	r := serveCramped(t, hookedSyncs{crashfs.New(), func() error {
		if failNext.Swap(false) {
			return syscall.EIO
		}
		return nil
	}})
	others := []nfs3.Handle{r.create(r.root, "a"), r.create(r.root, "b")}
	h := r.create(r.root, "f")
	for name, event := range map[string]func(){
		"COMMIT":       func() { equal(t, "COMMIT", r.commit(h).Status, nfs3.ErrIO) },
		"stable WRITE": func() { equal(t, "WRITE", r.write(h, 0, "y", nfs3.DataSync).Status, nfs3.ErrIO) },
		"eviction":     func() { r.content(others[0]); r.content(others[1]); r.content(others[0]) },
	} {
		written := r.write(h, 0, "x", nfs3.Unstable).Verifier
		failNext.Store(true)
		event()
		committed := r.commit(h)
		r.ok(committed.Status)
		equal(t, "verifier kept after a failure at "+name, committed.Verifier == written, false)
	}
	failNext.Store(true)
	equal(t, "REMOVE", r.remove(r.root, "a"), nfs3.ErrIO)

	written := r.write(h, 0, "x", nfs3.Unstable).Verifier
	equal(t, "verifier when all is well", r.commit(h).Verifier, written)
	equal(t, "verifier kept after a restart", r.restart().commit(h).Verifier == written, false)
}

func TestCreatesShareDirectorySyncs(t *testing.T) {
	const files = 32
	store := crashfs.New()
	var syncs atomic.Int32
	r := serve(t, hookedSyncs{store, func() error {
		syncs.Add(1)
		for len(must(store.ReadDir("."))) < files && t.Context().Err() == nil {
			time.Sleep(time.Millisecond) // The first sync is slow enough for all the creates to queue behind it.
		}
		return nil
	}})
	var clients sync.WaitGroup
	for i := range files {
		clients.Go(func() {
			r.create(r.root, fmt.Sprint(i))
			must(store.PowerLoss(crashfs.LoseAll, 0).Lstat(fmt.Sprint(i)))
		})
	}
	clients.Wait()
	if n := syncs.Load(); n >= files {
		t.Errorf("%d syncs for %d creates", n, files)
	}
}

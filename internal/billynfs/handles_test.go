package billynfs_test

import (
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
)

func TestHandlesOutliveRestartAtAnyDepth(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		var files []nfs3.Handle
		for dir := r.root; len(files) < 40; dir = r.mkdir(dir, "d") {
			r.mkdir(dir, "decoy")
			files = append(files, r.fileWith(dir, fmt.Sprint(len(files))))
		}
		r.ok(r.rename(at(r.root, "d"), at(r.root, "renamed")))
		for i, h := range files {
			r = r.restart()
			equal(t, "content", r.content(h), fmt.Sprint(i))
		}
		equal(t, "the same handle", string(r.find("renamed/d/2")), string(files[2]))
	})
}

func TestHandlesOfRemovedFilesAreStale(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		var old []nfs3.Handle
		for range 10 { // ext4 hands out the same inode number each time.
			old = append(old, r.fileWith(r.root, "f"), r.mkdir(r.root, "d"))
			r.ok(r.remove(r.root, "f"))
			r.ok(r.rmdir(r.root, "d"))
		}
		old = append(old, r.fileWith(r.root, "f"), r.fileWith(r.root, "behind"))
		r.fileWith(r.root, "new")
		r.ok(r.rename(at(r.root, "new"), at(r.root, "f")))
		r.check(store.Remove("behind"))
		r.mkdir(r.root, "d")
		for range 2 {
			for _, h := range old {
				equal(t, "write", r.write(h, 0, "x", nfs3.Unstable).Status, nfs3.ErrStale)
				equal(t, "getattr", r.getattr(h).Status, nfs3.ErrStale)
			}
			r = r.restart()
		}
		equal(t, "another store's root", serve(t, crashfs.New()).getattr(r.root).Status, nfs3.ErrStale)
	})
}

func TestHandlesOutliveMovesAndEviction(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serveCramped(t, store)
		a, b := r.mkdir(r.root, "a"), r.mkdir(r.root, "b")
		files := map[string]nfs3.Handle{
			"moved": r.fileWith(a, "moved"), "linked": r.fileWith(a, "linked"),
			"below": r.fileWith(r.mkdir(r.mkdir(a, "dir"), "sub"), "below"),
		}
		r.ok(r.rename(at(a, "moved"), at(b, "x")))
		r.ok(r.rename(at(a, "dir"), at(b, "y")))
		r.ok(r.link(files["linked"], at(b, "z")).Status)
		r.ok(r.remove(a, "linked"))
		r.ok(r.rename(at(r.root, "b"), at(a, "b")))
		for i := range 50 {
			files[fmt.Sprint(i)] = r.fileWith(r.root, fmt.Sprint(i))
		}
		for name, h := range files {
			equal(t, "content", r.content(h), name)
		}
		if nodes, open := r.server.Cached(); nodes > 12 || open > 2 {
			t.Errorf("%d nodes and %d open files are cached", nodes, open)
		}
	})
}

func TestConcurrentMovesLoseNoHandle(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serveCramped(t, store)
		homes := []nfs3.Handle{r.mkdir(r.root, "a"), r.mkdir(r.root, "b")}
		dir := r.mkdir(homes[0], "d")
		var workers sync.WaitGroup
		for w := range 6 {
			workers.Go(func() {
				for i := range 25 {
					name := fmt.Sprint(w, "-", i)
					h := r.fileWith(dir, name)
					r.ok(r.rename(at(dir, name), at(dir, name+"~")))
					r.ok(r.commit(h).Status)
					equal(t, "content", r.content(h), name)
					r.ok(r.remove(dir, name+"~"))
					equal(t, "removed", r.read(h, 0, 1).Status, nfs3.ErrStale)
				}
			})
		}
		workers.Go(func() {
			for i := range 100 {
				r.ok(r.rename(at(homes[i%2], "d"), at(homes[(i+1)%2], "d")))
			}
		})
		workers.Wait()
	})
}

// scanCounter counts directory scans.
type scanCounter struct {
	*crashfs.FS
	scans atomic.Int32
}

func (c *scanCounter) ReadDir(name string) ([]fs.FileInfo, error) {
	c.scans.Add(1)
	return c.FS.ReadDir(name)
}

func bigDirectory(t *testing.T, files int) (*rig, *scanCounter, nfs3.Handle) {
	store := &scanCounter{FS: crashfs.New()}
	r := serveCramped(t, store)
	dir := r.mkdir(r.root, "d")
	for i := range files {
		r.check(must(store.Create(fmt.Sprint("d/", i))).Close())
	}
	return r, store, dir
}

func TestMissesShareOneScan(t *testing.T) {
	r, store, dir := bigDirectory(t, 4096)
	var handles []nfs3.Handle
	for i := range 4096 {
		handles = append(handles, r.lookup(dir, fmt.Sprint(i)).Handle)
	}
	for i := range 100 {
		r.check(store.Remove(fmt.Sprint("d/", i)))
	}
	r = serveCramped(t, store)
	for i, h := range handles {
		equal(t, "stale", r.getattr(h).Status == nfs3.ErrStale, i < 100)
	}
	equal(t, "scans", store.scans.Load(), 2)
}

// page returns some names, and the cookie that follows them or 0 at the end.
type page func(r *rig, dir nfs3.Handle, cookie uint64) (names []string, next uint64)

var pagers = map[string]page{
	"READDIR": func(r *rig, dir nfs3.Handle, cookie uint64) (names []string, next uint64) {
		res := call[nfs3.ReaddirRes](r, nfs3.ProcReaddir, &nfs3.ReaddirArgs{Dir: dir, Cookie: cookie, Count: 1024})
		r.ok(res.Status)
		for _, e := range res.Entries {
			names, next = append(names, e.Name), e.Cookie
		}
		if res.EOF {
			next = 0
		}
		return names, next
	},
	"READDIRPLUS": func(r *rig, dir nfs3.Handle, cookie uint64) (names []string, next uint64) {
		res := call[nfs3.ReaddirplusRes](r, nfs3.ProcReaddirplus, &nfs3.ReaddirplusArgs{Dir: dir, Cookie: cookie, DirCount: 4096, MaxCount: 4096})
		r.ok(res.Status)
		for _, e := range res.Entries {
			names, next = append(names, e.Name), e.Cookie
			equal(r, "file id", r.getattr(e.Handle.Value).Attr.FileID, e.FileID)
		}
		if res.EOF {
			next = 0
		}
		return names, next
	},
}

func TestListingWhileRemoving(t *testing.T) {
	for name, page := range pagers {
		t.Run(name, func(t *testing.T) {
			const files = 500
			r, store, dir := bigDirectory(t, files)
			first, cookie := page(r, dir, 0)
			equal(t, "dots", fmt.Sprint(first[:2]), "[. ..]")
			r = r.restart()
			second, cookie := page(r, dir, cookie)
			listed := slices.Concat(first[2:], second)
			ahead, _ := page(r, dir, cookie)
			for _, name := range append(listed, ahead[0]) {
				r.ok(r.remove(dir, name))
			}
			for cookie != 0 {
				listed, cookie = page(r, dir, cookie)
				for _, name := range listed {
					r.ok(r.remove(dir, name)) // fails for a name listed twice, or after its removal
				}
			}
			r.ok(r.rmdir(r.root, "d"))
			equal(t, "at most one scan of each directory by each server", store.scans.Load() <= 4, true)
			tiny := call[nfs3.ReaddirRes](r, nfs3.ProcReaddir, &nfs3.ReaddirArgs{Dir: r.root, Count: 50})
			equal(t, "no room", tiny.Status, nfs3.ErrTooSmall)
		})
	}
}

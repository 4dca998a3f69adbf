package billynfs_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"nfsquared/internal/nfs3"
)

// serveBesideSecret exports a directory, and checks at the end that the file
// "secret" next to it is untouched.
func serveBesideSecret(t *testing.T) (r *rig, outside, export string) {
	outside = t.TempDir()
	export, secret := filepath.Join(outside, "export"), filepath.Join(outside, "secret")
	if err := os.Mkdir(export, 0o700); err != nil {
		t.Fatal(err)
	}
	r = serve(t, disk(t, export))
	r.check(os.WriteFile(secret, []byte("secret"), 0o600))
	state := func() string {
		info := must(os.Stat(secret))
		return fmt.Sprint(info.Mode(), info.ModTime(), string(must(os.ReadFile(secret))), len(must(os.ReadDir(outside))))
	}
	before := state()
	t.Cleanup(func() { equal(t, "outside the export", state(), before) })
	return r, outside, export
}

func TestNamesStayInside(t *testing.T) {
	r, outside, _ := serveBesideSecret(t)
	f := r.create(r.root, "f")
	equal(t, "above the root", string(r.find("../../.")), string(r.root))
	for _, name := range []string{"", ".", "..", "../secret", "../new", outside + "/secret", "a/b", "f\x00"} {
		where := at(r.root, name)
		statuses := []nfs3.Status{
			call[nfs3.CreateRes](r, nfs3.ProcCreate, &nfs3.CreateArgs{Where: where}).Status,
			call[nfs3.CreateRes](r, nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: where}).Status,
			call[nfs3.CreateRes](r, nfs3.ProcSymlink, &nfs3.SymlinkArgs{Where: where, Target: "x"}).Status,
			r.link(f, where).Status, r.remove(r.root, name), r.rmdir(r.root, name),
			r.rename(where, at(r.root, "g")), r.rename(at(r.root, "f"), where),
		}
		if slices.Contains(statuses, nfs3.OK) || slices.Contains(statuses, nfs3.ErrIO) {
			t.Errorf("name %q: %v", name, statuses)
		}
	}
}

func TestSymbolicLinksAreNotFollowed(t *testing.T) {
	r, outside, export := serveBesideSecret(t)
	inside := r.fileWith(r.root, "inside")
	before := r.getattr(inside).Attr
	for i, target := range []string{"../secret", outside + "/secret", "..", ".", "inside"} {
		link := r.symlink(r.root, fmt.Sprint(i), target)
		equal(t, "read", r.read(link, 0, 10).Status, nfs3.ErrInval)
		equal(t, "write", r.write(link, 0, "x", nfs3.FileSync).Status, nfs3.ErrInval)
		equal(t, "truncate", r.setattr(link, nfs3.SetAttr{Size: nfs3.Some[uint64](0)}).Status, nfs3.ErrInval)
		equal(t, "lookup", r.lookup(link, "secret").Status, nfs3.ErrNotDir)
		equal(t, "create", call[nfs3.CreateRes](r, nfs3.ProcCreate, &nfs3.CreateArgs{Where: at(r.root, fmt.Sprint(i))}).Status, nfs3.ErrExist)
		equal(t, "link", r.link(link, at(r.root, fmt.Sprint("hard", i))).Attr.Value.Type, nfs3.TypeLnk)
		r.ok(r.setattr(link, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o777), Mtime: nfs3.SetTime{How: nfs3.SetToClientTime}}).Status)
	}
	equal(t, "a target inside", r.getattr(inside).Attr, before)

	dir := r.mkdir(r.root, "d")
	file := r.create(dir, "secret")
	r.check(os.RemoveAll(filepath.Join(export, "d")))
	r.check(os.Symlink("..", filepath.Join(export, "d")))
	equal(t, "under a directory swapped for a link", r.getattr(file).Status, nfs3.ErrStale)
	equal(t, "the directory", r.lookup(dir, "secret").Status, nfs3.ErrStale)
}

func TestForgedHandles(t *testing.T) {
	r, outside, _ := serveBesideSecret(t)
	above := serve(t, disk(t, outside))
	equal(t, "the parent directory", r.getattr(above.root).Status, nfs3.ErrStale)
	equal(t, "a file outside", r.read(above.find("secret"), 0, 10).Status, nfs3.ErrStale)

	good := r.create(r.mkdir(r.root, "d"), "f")
	for i := range good {
		r = r.restart()
		equal(t, "cut short", r.getattr(good[:i]).Status, nfs3.ErrBadHandle)
		forged := slices.Clone(good)
		forged[i] ^= 0x80
		if status := r.getattr(forged).Status; status != nfs3.ErrStale && status != nfs3.ErrBadHandle {
			t.Errorf("byte %d changed: %v", i, status)
		}
	}
}

func TestSpecialFiles(t *testing.T) {
	r, _, export := serveBesideSecret(t)
	r.check(syscall.Mkfifo(filepath.Join(export, "fifo"), 0o600))
	fifo := r.find("fifo")
	equal(t, "type", r.getattr(fifo).Attr.Type, nfs3.TypeFifo)
	equal(t, "read", r.read(fifo, 0, 1).Status, nfs3.ErrInval)
	equal(t, "commit", r.commit(fifo).Status, nfs3.ErrInval)
	r.ok(r.setattr(fifo, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o640)}).Status)
	device := &nfs3.MknodArgs{Where: at(r.root, "null"), Type: nfs3.TypeChr, Device: nfs3.Device{Major: 1, Minor: 3}}
	equal(t, "mknod", call[nfs3.CreateRes](r, nfs3.ProcMknod, device).Status, nfs3.ErrNotSupp)

	setID := nfs3.SetAttr{Mode: nfs3.Some[uint32](0o6755)}
	made := r.made(nfs3.ProcCreate, &nfs3.CreateArgs{Where: at(r.root, "made"), Attr: setID})
	equal(t, "made set-id", r.getattr(made).Attr.Mode, 0o755)
	equal(t, "changed to set-id", r.setattr(made, setID).Wcc.After.Value.Mode, 0o755)
	r.check(os.WriteFile(filepath.Join(export, "found"), nil, 0o600))
	r.check(os.Chmod(filepath.Join(export, "found"), fs.ModeSetuid|0o700))
	equal(t, "written while set-id", r.write(r.find("found"), 0, "x", nfs3.Unstable).Wcc.After.Value.Mode, 0o700)
}

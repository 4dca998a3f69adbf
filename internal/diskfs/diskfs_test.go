package diskfs_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/diskfs"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *diskfs.FS {
	store, err := diskfs.Open(dir)
	check(t, err)
	t.Cleanup(func() { check(t, store.Close()) })
	return store
}

func errorOf[T any](_ T, err error) error { return err }

func TestNothingLeadsOutside(t *testing.T) {
	outside := t.TempDir()
	dir, secret := filepath.Join(outside, "store"), filepath.Join(outside, "secret")
	check(t, os.Mkdir(dir, 0o700))
	check(t, os.WriteFile(secret, []byte("secret"), 0o600))
	store := open(t, dir)
	check(t, store.Symlink("..", "up"))
	check(t, util.WriteFile(store, "f", nil, 0o600))
	for _, name := range []string{"..", "../secret", "a/../../secret", "up/secret", secret, "/"} {
		for op, err := range map[string]error{
			"open": errorOf(store.Open(name)), "create": errorOf(store.Create(name)),
			"lstat": errorOf(store.Lstat(name)), "readdir": errorOf(store.ReadDir(name)),
			"chmod": store.Chmod(name, 0o700), "chtimes": store.Chtimes(name, time.Now(), time.Now()),
			"link": store.Link(name, "g"), "remove": store.Remove(name),
			"rename from": store.Rename(name, "g"), "rename to": store.Rename("f", name),
		} {
			if err == nil {
				t.Errorf("%s %q worked", op, name)
			}
		}
	}
}

func TestOnlyRegularFilesOpen(t *testing.T) {
	dir := t.TempDir()
	store := open(t, dir)
	check(t, util.WriteFile(store, "f", nil, 0o600))
	check(t, store.Symlink("f", "link"))
	check(t, syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o600))
	for _, name := range []string{"link", "fifo", "."} {
		if errorOf(store.Open(name)) == nil {
			t.Errorf("opened %q", name)
		}
	}
	if errorOf(store.OpenDir("fifo")) == nil || store.Chmod("link", 0o777) == nil {
		t.Error("opened a FIFO as a directory, or followed a link")
	}
}

func TestIdentity(t *testing.T) {
	store := open(t, t.TempDir())
	seen := map[billynfs.Identity]bool{}
	for range 20 {
		file, err := store.Create("f")
		check(t, err)
		opened, err := file.(billynfs.Statter).Stat()
		check(t, err)
		check(t, file.Close())
		id := opened.Sys().(*billynfs.Inode).Identity
		if seen[id] {
			t.Fatalf("identity %v came again", id)
		}
		seen[id] = true

		check(t, store.Rename("f", "g"))
		listed, err := store.ReadDir(".")
		check(t, err)
		if got := listed[0].Sys().(*billynfs.Inode).Identity; got != id {
			t.Fatalf("identity %v became %v", id, got)
		}
		check(t, store.Remove("g"))
	}
}

func TestStoresOnOneDiskShareAnFSID(t *testing.T) {
	a, err := open(t, t.TempDir()).Usage()
	check(t, err)
	b, err := open(t, t.TempDir()).Usage()
	check(t, err)
	if a.FSID == 0 || a.FSID != b.FSID || a.TotalBytes == 0 || a.AvailBytes > a.TotalBytes {
		t.Errorf("usage %+v and %+v", a, b)
	}
}

package crashfs_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/testkit/crashfs"
)

type file interface {
	billy.File
	billynfs.Syncer
	io.WriterAt
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func write(disk *crashfs.FS, name, data string) file {
	f := must(disk.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o644)).(file)
	must(f.Write([]byte(data)))
	return f
}

// tree prints every path, with its bytes if it is a file.
func tree(disk *crashfs.FS) string {
	var items []string
	check(util.Walk(disk, ".", func(path string, info fs.FileInfo, err error) error {
		if info.Mode().IsRegular() {
			path += "=" + string(must(util.ReadFile(disk, path)))
		}
		items = append(items, path)
		return err
	}))
	return strings.Join(items[1:], " ")
}

func durable(disk *crashfs.FS) string { return tree(disk.PowerLoss(crashfs.LoseAll, 0)) }

func inode(disk *crashfs.FS, name string) *billynfs.Inode {
	return must(disk.Lstat(name)).Sys().(*billynfs.Inode)
}

func TestWhatSyncsKeep(t *testing.T) {
	disk := crashfs.New()
	check(disk.MkdirAll("a/b", 0o755))
	f := write(disk, "a/b/f", "one")
	write(disk, "a/b/g", "two")
	equal(t, "nothing synced", durable(disk), "")
	check(f.Datasync())
	equal(t, "file synced", durable(disk), "a a/b a/b/f=one")
	check(must(disk.OpenDir("a/b")).Sync())
	equal(t, "directory synced", durable(disk), "a a/b a/b/f=one a/b/g=")

	check(f.Truncate(1))
	check(disk.Rename("a/b/f", "f"))
	check(disk.Remove("a/b/g"))
	equal(t, "changes unsynced", durable(disk), "a a/b a/b/f=one a/b/g=")
	check(must(disk.OpenDir(".")).Sync())
	equal(t, "one side of a rename synced", durable(disk), "a a/b a/b/g= f=one")
	equal(t, "all kept", durable(disk.PowerLoss(crashfs.KeepAll, 0)), "a a/b f=o")

	check(disk.Chmod("f", 0o600))
	mode := func() fs.FileMode { return must(disk.PowerLoss(crashfs.LoseAll, 0).Lstat("f")).Mode() }
	check(f.Datasync())
	equal(t, "mode after Datasync", mode(), 0o644)
	check(f.Sync())
	equal(t, "mode after Sync", mode(), 0o600)
}

func TestTearMixesWholeSectors(t *testing.T) {
	disk := crashfs.New()
	check(write(disk, "f", strings.Repeat("o", 8192)).Sync())
	disk.FreezeSyncs()
	equal(t, "frozen", errors.Is(write(disk, "f", strings.Repeat("n", 9216)).Sync(), syscall.EIO), true)
	outcomes, sizes := map[string]bool{}, map[int]bool{}
	for seed := range uint64(30) {
		after := disk.PowerLoss(crashfs.Tear, seed)
		equal(t, "same seed", tree(disk.PowerLoss(crashfs.Tear, seed)), tree(after))
		data := string(must(util.ReadFile(after, "f")))
		outcomes[data], sizes[len(data)] = true, true
		for at := 0; at < len(data); at += 512 {
			equal(t, "whole sector", data[at:at+512] == strings.Repeat(data[at:at+1], 512), true)
			equal(t, "hole in synced bytes", at < 8192 && data[at] == 0, false)
		}
		check(write(after, "f", "x").Sync())
	}
	equal(t, "outcomes", len(outcomes), 30)
	equal(t, "sizes", fmt.Sprint(sizes), "map[8192:true 9216:true]")
}

// Whatever is renamed around it, a synced file that nobody removed is there once.
func TestTornNamesKeepSyncedFiles(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func() string {
			names := make([]string, 1+random.IntN(3))
			for i := range names {
				names[i] = string(rune('a' + random.IntN(3)))
			}
			return strings.Join(names, "/")
		}
		disk := crashfs.New()
		check(disk.MkdirAll("a/b", 0o755))
		check(write(disk, "a/b/f", "precious").Sync())
		for range 200 { // Many of these fail, harmlessly.
			switch name := pick(); random.IntN(8) {
			case 0:
				_ = disk.MkdirAll(name, 0o755)
			case 1, 2:
				_ = disk.Remove(name)
			case 3, 4:
				_ = disk.Rename(name+"/f", pick()+"/f")
			case 5, 6:
				_ = disk.Rename(name, pick())
			default:
				if dir, err := disk.OpenDir(name); err == nil {
					check(dir.Sync())
				}
			}
		}
		equal(t, "KeepAll", tree(disk.PowerLoss(crashfs.KeepAll, 0)), tree(disk))
		for _, mode := range []crashfs.Loss{crashfs.LoseAll, crashfs.Tear} {
			equal(t, fmt.Sprint("copies, seed ", seed, " ", mode), strings.Count(tree(disk.PowerLoss(mode, seed)), "precious"), 1)
		}
	}
}

func TestCopiesAreIndependent(t *testing.T) {
	disk := crashfs.New()
	check(write(disk, "f", "old").Sync())
	write(disk, "f", "new")
	check(disk.Link("f", "g"))
	clone, after := disk.Clone(), disk.PowerLoss(crashfs.LoseAll, 0)
	equal(t, "the clone's unsynced state", durable(clone), "f=old")
	check(write(clone, "f", "NEW").Sync())
	equal(t, "clone", durable(clone), "f=NEW g=NEW")
	equal(t, "original", tree(disk)+" | "+durable(disk), "f=new g=new | f=old")
	equal(t, "links", inode(after, "f").Nlink, 1)
	equal(t, "identity", inode(after, "f").Identity, inode(disk, "f").Identity)
	write(disk, "h", "")
	write(after, "h", "")
	equal(t, "number reused", inode(after, "h").Number == inode(disk, "h").Number, false)
	equal(t, "FSID", must(after.Usage()).FSID, must(disk.Usage()).FSID)
	equal(t, "FSID shared", must(crashfs.New().Usage()).FSID == must(disk.Usage()).FSID, false)
}

func TestCapacity(t *testing.T) {
	disk := crashfs.New()
	disk.SetCapacity(8192)
	f := write(disk, "f", "")
	const far = 1 << 40
	n, err := f.WriteAt(make([]byte, 10000), far+96)
	equal(t, "partial write", n, 8096)
	equal(t, "full", errors.Is(err, syscall.ENOSPC), true)
	equal(t, "overwrite", must(f.WriteAt([]byte("abc"), far)), 3)
	equal(t, "free", must(disk.Usage()).AvailBytes, 0)
	equal(t, "used after power loss", disk.PowerLoss(crashfs.KeepAll, 0).Used(), 8192)

	check(f.Truncate(far + 1))
	check(f.Truncate(far + 3))
	got := make([]byte, 3)
	must(f.ReadAt(got, far))
	equal(t, "cut bytes", string(got), "a\x00\x00")
	equal(t, "used after truncate", disk.Used(), 4096)
	check(disk.Remove("f"))
	equal(t, "used after remove", disk.Used(), 0)
}

func TestIgnoreSync(t *testing.T) {
	disk := crashfs.New()
	check(disk.MkdirAll("d", 0o755))
	disk.IgnoreSync(func(path string) bool { return path == "d/journal" })
	check(write(disk, "d/journal", "x").Sync())
	check(write(disk, "d/other", "y").Sync())
	equal(t, "durable", durable(disk), "d d/other=y")
}

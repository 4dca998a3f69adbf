package gateway

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
)

func (r *rig) wantName(dir nfs3.Handle, name string, want nfs3.Handle) {
	r.t.Helper()
	if res := r.Lookup(dir, name); res.Status != nfs3.OK || !slices.Equal(res.Handle, want) {
		r.t.Errorf("LOOKUP %q: %q with the handle %x, want %x", name, res.Status, res.Handle, want)
	}
}

func TestUncheckedAndGuardedCreate(t *testing.T) {
	r := newRig(t)
	attr := mode(0o100640) // some clients send the type too
	attr.Size, attr.Mtime = nfs3.Some[uint64](3), at(nfs3.Time{Sec: 5, Nsec: 6})
	res := r.As(alice).Create(r.root, "f", nfs3.Unchecked, attr)
	f, a := r.made(res), res.Attr.Value
	equal(t, "attributes", r.stat(f), nfs3.Attr{
		Type: nfs3.TypeReg, Mode: 0o640, Nlink: 1, UID: alice.UID, GID: alice.GID, Size: 3,
		FSID: r.stat(r.root).FSID, FileID: a.FileID, Atime: a.Ctime, Mtime: attr.Mtime.Time, Ctime: a.Ctime,
	})
	r.wantBytes(f, 0, make([]byte, 3))
	r.put(f, 0, []byte("data"))
	before := r.stat(f)

	r.want("GUARDED", r.Create(r.root, "f", nfs3.Guarded, size(0)).Status, nfs3.ErrExist)
	r.wantName(r.root, "f", r.made(r.Create(r.root, "f", nfs3.Unchecked, mode(0o777))))
	equal(t, "after UNCHECKED with a mode", r.stat(f), before)
	for _, what := range []string{"a full file", "an empty one"} { // make relies on `: > stamp`
		res = r.Create(r.root, "f", nfs3.Unchecked, size(0))
		if a = r.stat(f); a != res.Attr.Value || a.Size != 0 || !later(a.Mtime, before.Mtime) {
			t.Errorf("O_TRUNC of %s: from %+v to %+v, with the reply %+v", what, before, a, res)
		}
		before = a
	}
	r.dir(r.root, "d", alice, 0o755)
	r.want("UNCHECKED over a directory", r.Create(r.root, "d", nfs3.Unchecked, size(0)).Status, nfs3.ErrExist)
	r.want("MKDIR over a file", r.Mkdir(r.root, "f", mode(0)).Status, nfs3.ErrExist)
}

func TestExclusiveCreate(t *testing.T) {
	r := newRig(t)
	mine := nfs3.Verifier{0xff, 1, 2, 3, 0xff, 5, 6, 7}
	f := r.made(r.CreateExclusive(r.root, "f", mine))
	for _, restart := range restarts {
		restart.do(r)
		equal(t, "handle after "+restart.name, string(r.made(r.CreateExclusive(r.root, "f", mine))), string(f))
		r.want("another verifier", r.CreateExclusive(r.root, "f", nfs3.Verifier{0x7f, 1, 2, 3, 0xff, 5, 6, 7}).Status, nfs3.ErrExist)
	}
	r.ok(r.Setattr(f, mode(0o644)).Status)
	r.want("after the SETATTR that ends the create", r.CreateExclusive(r.root, "f", mine).Status, nfs3.ErrExist)

	r.put(r.made(r.CreateExclusive(r.root, "written", mine)), 0, []byte("x"))
	r.want("after a write", r.CreateExclusive(r.root, "written", mine).Status, nfs3.ErrExist)
	r.file(r.root, "plain", alice, 0o644)
	r.want("a zero verifier and a plain file", r.CreateExclusive(r.root, "plain", nfs3.Verifier{}).Status, nfs3.ErrExist)
}

func TestSymlinksAndSpecialFiles(t *testing.T) {
	r := newRig(t)
	target := "../\xff" + strings.Repeat("t", 4091)
	link := r.made(r.As(alice).Symlink(r.root, "link", target))
	r.ok(r.As(alice).Setattr(link, mode(0o600)).Status)
	objects := map[nfs3.FileType]nfs3.Handle{nfs3.TypeLnk: link}
	device := nfs3.Device{Major: 1<<32 - 1, Minor: 3}
	for kind, forUser := range map[nfs3.FileType]nfs3.Status{
		nfs3.TypeBlk: nfs3.ErrPerm, nfs3.TypeChr: nfs3.ErrPerm, nfs3.TypeSock: nfs3.OK, nfs3.TypeFifo: nfs3.OK,
	} {
		r.want("MKNOD by a user", r.As(alice).Mknod(r.root, fmt.Sprint("user", kind), kind, mode(0o600), device).Status, forUser)
		objects[kind] = r.made(r.Mknod(r.root, fmt.Sprint(kind), kind, mode(0o640), device))
	}
	r.crash()
	r.start()

	equal(t, "READLINK", r.Readlink(link).Target, target)
	equal(t, "a symlink's size", r.stat(link).Size, uint64(len(target)))
	r.wantMode("a symlink after chmod", link, 0o777)
	for kind, h := range objects {
		equal(t, "type", r.stat(h).Type, kind)
		equal(t, "has a device number", r.stat(h).Rdev == device, kind == nfs3.TypeBlk || kind == nfs3.TypeChr)
		r.want("READ", r.Read(h, 0, 1).Status, nfs3.ErrInval)
		r.want("WRITE", r.Write(h, 0, []byte("x"), nfs3.FileSync).Status, nfs3.ErrInval)
		r.want("truncate", r.Setattr(h, size(0)).Status, nfs3.ErrInval)
		r.want("LOOKUP", r.Lookup(h, ".").Status, nfs3.ErrNotDir)
		r.want("READDIR", r.Readdir(nfs3.ReaddirArgs{Dir: h, Count: 4096}).Status, nfs3.ErrNotDir)
	}
	for _, kind := range []nfs3.FileType{0, nfs3.TypeReg, nfs3.TypeDir, nfs3.TypeLnk, 8} {
		r.want("MKNOD of another type", r.Mknod(r.root, "bad", kind, mode(0), device).Status, nfs3.ErrBadType)
	}
	r.want("READLINK of a directory", r.Readlink(r.root).Status, nfs3.ErrInval)
	for target, want := range map[string]nfs3.Status{"": nfs3.ErrInval, "a\x00b": nfs3.ErrInval, target + "t": nfs3.ErrNameTooLong} {
		r.want("a bad target", r.Symlink(r.root, "bad", target).Status, want)
	}
}

func TestHardLinksAcrossPartitions(t *testing.T) {
	r := newRig(t)
	a, b := r.dir(r.root, "p2.a", alice, 0o755), r.dir(r.root, "p3.b", alice, 0o755)
	f, data := r.file(a, "p1.f", alice, 0o644), noise(1, large)
	r.put(f, 0, data)
	equal(t, "links", r.Link(f, b, "g").Attr.Value.Nlink, 2)
	r.wantName(b, "g", f)
	r.want("a taken name", r.Link(f, b, "g").Status, nfs3.ErrExist)
	r.want("a directory", r.Link(a, b, "a").Status, nfs3.ErrIsDir)

	r.ok(r.Rename(a, "p1.f", b, "g").Status) // two names of one file both stay
	r.ok(r.Remove(a, "p1.f").Status)
	r.ok(r.Rmdir(r.root, "p2.a").Status)
	r.ok(r.Rename(b, "g", b, ".nfs000000000000001200000001").Status) // as when an open file is removed
	equal(t, "links left", r.stat(f).Nlink, 1)
	r.wantBytes(f, 0, data)
	r.ok(r.Remove(b, ".nfs000000000000001200000001").Status)
	for name, call := range handleCalls(r.Client, r.root) {
		r.want(name+" of a removed file", call(f), nfs3.ErrStale)
		r.want(name+" of a removed directory", call(a), nfs3.ErrStale)
	}
}

func TestRenameAndRemove(t *testing.T) {
	r := newRig(t)
	a, b := r.dir(r.root, "p2.a", alice, 0o755), r.dir(r.root, "p3.b", alice, 0o755)
	sub, empty := r.dir(a, "p1.sub", alice, 0o755), r.dir(b, "p2.empty", alice, 0o755)
	deep := r.dir(sub, "p3.deep", alice, 0o755)
	f, g := r.file(a, "f", alice, 0o644), r.file(b, "g", alice, 0o644)
	for what, c := range map[string][2]nfs3.Status{
		"a missing name":               {r.Rename(a, "none", b, "x").Status, nfs3.ErrNoEnt},
		"a file over a directory":      {r.Rename(a, "f", b, "p2.empty").Status, nfs3.ErrIsDir},
		"a directory over a file":      {r.Rename(a, "p1.sub", b, "g").Status, nfs3.ErrNotDir},
		"over a full directory":        {r.Rename(b, "p2.empty", a, "p1.sub").Status, nfs3.ErrNotEmpty},
		"over its own parent":          {r.Rename(sub, "p3.deep", a, "p1.sub").Status, nfs3.ErrNotEmpty},
		"into itself":                  {r.Rename(a, "p1.sub", sub, "x").Status, nfs3.ErrInval},
		"far below itself":             {r.Rename(r.root, "p2.a", deep, "x").Status, nfs3.ErrInval},
		"from a dot":                   {r.Rename(sub, ".", b, "x").Status, nfs3.ErrInval},
		"to two dots":                  {r.Rename(b, "p2.empty", deep, "..").Status, nfs3.ErrInval},
		"onto itself":                  {r.Rename(a, "p1.sub", a, "p1.sub").Status, nfs3.OK},
		"REMOVE of a directory":        {r.Remove(b, "p2.empty").Status, nfs3.ErrIsDir},
		"REMOVE of a dot":              {r.Remove(empty, ".").Status, nfs3.ErrIsDir},
		"REMOVE of a missing name":     {r.Remove(b, "none").Status, nfs3.ErrNoEnt},
		"RMDIR of a file":              {r.Rmdir(a, "f").Status, nfs3.ErrNotDir},
		"RMDIR of a full directory":    {r.Rmdir(a, "p1.sub").Status, nfs3.ErrNotEmpty},
		"RMDIR of a dot":               {r.Rmdir(empty, ".").Status, nfs3.ErrInval},
		"RMDIR of two dots":            {r.Rmdir(empty, "..").Status, nfs3.ErrNotEmpty},
		"MKDIR of two dots":            {r.Mkdir(empty, "..", mode(0)).Status, nfs3.ErrExist},
		"an UNCHECKED CREATE of a dot": {r.Create(empty, ".", nfs3.Unchecked, size(0)).Status, nfs3.ErrExist},
	} {
		r.want(what, c[0], c[1])
	}

	r.ok(r.Rename(a, "f", b, "g").Status)
	r.ok(r.Rename(a, "p1.sub", b, "p2.empty").Status)
	r.wantName(b, "g", f)
	r.wantName(b, "p2.empty", sub)
	r.wantName(sub, "..", b)
	r.wantName(r.root, "..", r.root)
	r.want("the replaced file", r.Getattr(g).Status, nfs3.ErrStale)
	r.want("the replaced directory", r.Getattr(empty).Status, nfs3.ErrStale)
	equal(t, "link counts", [2]uint32{r.stat(a).Nlink, r.stat(b).Nlink}, [2]uint32{2, 3})
}

func TestNamesAreBytes(t *testing.T) {
	r := newRig(t)
	names := []string{
		"caf\u00e9", "cafe\u0301", "caf\xe9", "CAF\xe9", "\xff\xfe", " ", "...", "a\nb", `a\b:*`, "\x1b[2J", "nfsq",
		strings.Repeat("\xff", 255),
	}
	handles := map[string]nfs3.Handle{}
	for _, name := range names {
		handles[name] = r.file(r.root, name, alice, 0o644)
	}
	for _, restart := range restarts {
		restart.do(r)
		entries, _ := r.List(r.root, 4096)
		if !slices.EqualFunc(entries[2:], names, func(e nfs3.EntryPlus, name string) bool { return e.Name == name }) {
			t.Errorf("after %s the listing is %+v", restart.name, entries)
		}
		for name, h := range handles {
			r.wantName(r.root, name, h)
		}
	}
}

// Each of a ring of directories is moved into the next at once. All but one may succeed.
func TestRivalRenamesMakeNoLoop(t *testing.T) {
	r := newRig(t)
	for round := range 12 {
		top := r.dir(r.root, fmt.Sprint(round), alice, 0o755)
		ring := 2 + round%3
		var inside []nfs3.Handle
		for i := range ring {
			inside = append(inside, r.dir(r.dir(top, fmt.Sprint(i), alice, 0o755), "inside", alice, 0o755))
		}
		results := make([]nfs3.Status, ring)
		var all sync.WaitGroup
		for i := range ring {
			all.Go(func() { results[i] = r.Rename(top, fmt.Sprint(i), inside[(i+1)%ring], "moved").Status })
		}
		all.Wait()
		if slices.Sort(results); results[ring-2] != nfs3.OK || results[ring-1] != nfs3.ErrInval {
			t.Fatalf("round %d: %q", round, results)
		}
	}
}

// The first rename has found its way clear, and waits for the record of what it replaces.
func TestRenameDuringAnotherMakesNoLoop(t *testing.T) {
	r := newRig(t)
	inA := r.dir(r.dir(r.root, "p1.a", alice, 0o755), "p1.in", alice, 0o755)
	inB := r.dir(r.dir(r.root, "p1.b", alice, 0o755), "p1.in", alice, 0o755)
	r.dir(inB, "p3.replaced", alice, 0o755)
	r.stop()
	r.wipe("")
	r.start()
	reading, resume := make(chan struct{}), make(chan struct{})
	announce := sync.OnceFunc(func() { close(reading) })
	r.servers[2].SetHook(func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(nfs3.ProcRead) && strings.Contains(c.Path, "records") {
			return faultproxy.Action{Before: func() { announce(); <-resume }}
		}
		return faultproxy.Action{}
	})
	first := make(chan nfs3.Status)
	go func() { first <- r.Rename(r.root, "p1.a", inB, "p3.replaced").Status }()
	<-reading
	time.AfterFunc(100*time.Millisecond, func() { close(resume) }) // time enough for the second to go wrong
	r.want("the second", r.Rename(r.root, "p1.b", inA, "b").Status, nfs3.ErrInval)
	r.want("the first", <-first, nfs3.OK)
}

func TestLookupOfDotsRacingWithRmdir(t *testing.T) {
	r := newRig(t)
	for range 15 {
		parent := r.dir(r.root, "parent", alice, 0o755)
		child := r.dir(parent, "child", alice, 0o755)
		var all sync.WaitGroup
		for _, name := range []string{".", "..", ".", ".."} {
			all.Go(func() {
				status := nfs3.OK
				for status == nfs3.OK {
					status = r.Lookup(child, name).Status
				}
				r.want("LOOKUP "+name, status, nfs3.ErrStale)
			})
		}
		r.ok(r.Rmdir(parent, "child").Status)
		r.ok(r.Rmdir(r.root, "parent").Status)
		all.Wait()
	}
}

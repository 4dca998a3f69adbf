package billynfs_test

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/go-git/go-billy/v5"
	"github.com/go-git/go-billy/v5/memfs"
	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nfsdial"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/crashfs"
)

func TestReadAndWrite(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		h := r.create(r.root, "f")
		const far = 5 << 30
		big := strings.Repeat("0123456789abcdef", 1<<16)
		equal(t, "count", r.write(h, far, big, nfs3.DataSync).Count, 1<<20)
		r.ok(r.write(h, far+1<<20, "end", nfs3.Unstable).Status)

		for _, want := range []struct {
			offset uint64
			count  uint32
			data   string
			eof    bool
		}{
			{far, math.MaxUint32, big, false},
			{far + 5, 1 << 20, big[5:] + "end", true},
			{far - 2, 4, "\x00\x0001", false},
			{far + 1<<20, 3, "end", true},
			{math.MaxUint64, 10, "", true},
		} {
			res := r.read(h, want.offset, want.count)
			if res.Status != nfs3.OK || string(res.Data) != want.data || res.EOF != want.eof {
				t.Errorf("read at %d: %v, %d bytes, eof %v", want.offset, res.Status, len(res.Data), res.EOF)
			}
		}
		equal(t, "sparse", r.getattr(h).Attr.Used < 8<<20, true)
		equal(t, "write near 2^64", r.write(h, math.MaxUint64-1, "abc", nfs3.Unstable).Status, nfs3.ErrFBig)
		equal(t, "size near 2^64", r.setattr(h, nfs3.SetAttr{Size: nfs3.Some[uint64](math.MaxUint64)}).Status, nfs3.ErrFBig)
		equal(t, "read of a directory", r.read(r.root, 0, 1).Status, nfs3.ErrIsDir)
	})
}

func TestCreateModes(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		create := func(args nfs3.CreateArgs) nfs3.CreateRes { return call[nfs3.CreateRes](r, nfs3.ProcCreate, &args) }
		h := r.fileWith(r.root, "f")
		equal(t, "guarded", create(nfs3.CreateArgs{Where: at(r.root, "f"), Mode: nfs3.Guarded}).Status, nfs3.ErrExist)
		r.ok(create(nfs3.CreateArgs{Where: at(r.root, "f")}).Status)
		equal(t, "after unchecked", r.content(h), "f")
		r.ok(create(nfs3.CreateArgs{Where: at(r.root, "f"), Attr: nfs3.SetAttr{Size: nfs3.Some[uint64](0)}}).Status)
		equal(t, "after truncating", r.content(h), "")

		open := create(nfs3.CreateArgs{Where: at(r.root, "open"), Attr: nfs3.SetAttr{Mode: nfs3.Some[uint32](0o666)}})
		equal(t, "mode despite the umask", open.Attr.Value.Mode, 0o666)
		equal(t, "wcc", open.DirWcc.Before.Set && open.DirWcc.After.Value == r.getattr(r.root).Attr, true)

		readOnly := create(nfs3.CreateArgs{Where: at(r.root, "ro"), Attr: nfs3.SetAttr{Mode: nfs3.Some[uint32](0o444)}})
		exclusive := nfs3.CreateArgs{Where: at(r.root, "x"), Mode: nfs3.Exclusive, Verifier: nfs3.Verifier{255, 2, 3, 4, 255, 6, 7, 8}}
		first := create(exclusive)
		r.ok(first.Status)
		r = r.restart()
		equal(t, "resent exclusive", string(create(exclusive).Handle.Value), string(first.Handle.Value))
		exclusive.Verifier[7]++
		equal(t, "another exclusive", create(exclusive).Status, nfs3.ErrExist)

		written := r.write(readOnly.Handle.Value, 0, "x", nfs3.FileSync)
		r.ok(written.Status)
		equal(t, "mode after the owner's write", written.Wcc.After.Value.Mode, 0o444)
	})
}

func TestAttributes(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		h := r.fileWith(r.root, "abcdef")
		old, when := r.getattr(h).Attr, nfs3.Time{Sec: 1e9, Nsec: 123456789}
		args := nfs3.SetattrArgs{Handle: h, Guard: nfs3.Some(when), Attr: nfs3.SetAttr{
			Mode: nfs3.Some[uint32](0o640), Size: nfs3.Some[uint64](3), GID: nfs3.Some(old.GID),
			Mtime: nfs3.SetTime{How: nfs3.SetToClientTime, Time: when},
		}}
		equal(t, "wrong guard", call[nfs3.WccRes](r, nfs3.ProcSetattr, &args).Status, nfs3.ErrNotSync)
		args.Guard.Value = old.Ctime
		res := call[nfs3.WccRes](r, nfs3.ProcSetattr, &args)
		r.ok(res.Status)
		if a := res.Wcc.After.Value; a.Mode != 0o640 || a.Mtime != when || a.Atime != old.Atime || res.Wcc.Before.Value.Size != 6 {
			t.Errorf("after SETATTR: %+v", res.Wcc)
		}
		equal(t, "content", r.content(h), "abc")
		access := call[nfs3.AccessRes](r, nfs3.ProcAccess, &nfs3.AccessArgs{Handle: h, Access: 0x3f})
		equal(t, "access", access.Access, nfs3.AccessRead|nfs3.AccessModify|nfs3.AccessExtend)

		root, usage := &nfs3.HandleArgs{Handle: r.root}, must(store.(billynfs.UsageReporter).Usage())
		equal(t, "fsid", old.FSID, usage.FSID)
		equal(t, "size", call[nfs3.FsstatRes](r, nfs3.ProcFsstat, root).TotalBytes, usage.TotalBytes)
		equal(t, "wtmax", call[nfs3.FsinfoRes](r, nfs3.ProcFsinfo, root).WriteMax, 1<<20)
		equal(t, "name_max", call[nfs3.PathconfRes](r, nfs3.ProcPathconf, root).NameMax, 255)

		d := r.mkdir(r.root, "d")
		equal(t, "closing a directory", r.setattr(d, nfs3.SetAttr{Mode: nfs3.Some[uint32](0)}).Status, nfs3.OK)
		equal(t, "setgid directory", r.setattr(d, nfs3.SetAttr{Mode: nfs3.Some[uint32](0o3700)}).Wcc.After.Value.Mode, 0o3700)
	})
}

func TestNames(t *testing.T) {
	onEachStore(t, func(t *testing.T, store billy.Filesystem) {
		r := serve(t, store)
		d := r.mkdir(r.root, "d")
		f := r.fileWith(d, "f")
		r.mkdir(r.root, "empty")
		link := r.symlink(r.root, "link", "../any/text")
		equal(t, "target", call[nfs3.ReadlinkRes](r, nfs3.ProcReadlink, &nfs3.HandleArgs{Handle: link}).Target, "../any/text")
		equal(t, "links", r.link(f, at(d, "g")).Attr.Value.Nlink, 2)

		for i, c := range [][2]nfs3.Status{
			{r.lookup(d, "missing").Status, nfs3.ErrNoEnt},
			{r.lookup(f, "x").Status, nfs3.ErrNotDir},
			{r.lookup(d, strings.Repeat("n", 256)).Status, nfs3.ErrNameTooLong},
			{call[nfs3.CreateRes](r, nfs3.ProcMkdir, &nfs3.MkdirArgs{Where: at(r.root, "d")}).Status, nfs3.ErrExist},
			{call[nfs3.ReadlinkRes](r, nfs3.ProcReadlink, &nfs3.HandleArgs{Handle: f}).Status, nfs3.ErrInval},
			{r.remove(r.root, "empty"), nfs3.ErrIsDir},
			{r.remove(r.root, "missing"), nfs3.ErrNoEnt},
			{r.rmdir(d, "f"), nfs3.ErrNotDir},
			{r.rmdir(r.root, "d"), nfs3.ErrNotEmpty},
			{r.link(f, at(d, "g")).Status, nfs3.ErrExist},
			{r.link(d, at(r.root, "e")).Status, nfs3.ErrIsDir},
			{r.rename(at(r.root, "d"), at(d, "inside")), nfs3.ErrInval},
			{r.rename(at(d, "f"), at(r.root, "empty")), nfs3.ErrIsDir},
			{r.rename(at(r.root, "empty"), at(r.root, "d")), nfs3.ErrNotEmpty},
			{r.rename(at(d, "f"), at(d, "g")), nfs3.OK},
			{r.lookup(d, "f").Status, nfs3.OK},
			{r.rename(at(r.root, "d"), at(r.root, "empty")), nfs3.OK},
			{r.lookup(r.root, "d").Status, nfs3.ErrNoEnt},
		} {
			equal(t, fmt.Sprint("case ", i), c[0], c[1])
		}
		equal(t, "content", r.content(r.find("empty/g")), "f")
	})
}

func TestMount(t *testing.T) {
	r := serve(t, crashfs.New())
	sub := r.mkdir(r.mkdir(r.root, "a"), "b")
	r.symlink(r.root, "link", "a")
	equal(t, "subdirectory", string(r.mount("/a//b/").Handle), string(sub))
	equal(t, "above the root", string(r.mount("/../..").Handle), string(r.root))
	equal(t, "missing", r.mount("/c").Status, nfs3.MountErrNoEnt)
	equal(t, "through a link", r.mount("/link/b").Status, nfs3.MountErrNotDir)
	var exports nfs3.ExportRes
	r.check(r.rpc(nfs3.MountProgram, nfs3.MountProcExport, nil, &exports))
	equal(t, "exports", fmt.Sprint(exports.Exports), "[{/ []}]")
	equal(t, "no arguments", errors.Is(r.rpc(nfs3.Program, nfs3.ProcRead, nil, nil), oncrpc.ErrGarbageArgs), true)
	equal(t, "no procedure", errors.Is(r.rpc(nfs3.Program, nfs3.ProcCount, nil, nil), oncrpc.ErrProcUnavail), true)
}

func TestOnlyAllowedClientsGetIn(t *testing.T) {
	store := crashfs.New()
	allowing := func(prefix string) *rig {
		return connect(t, billynfs.Start, store, billynfs.Options{Allow: []netip.Prefix{netip.MustParsePrefix(prefix)}})
	}
	admitted, refused := allowing("127.0.0.0/8"), allowing("192.0.2.0/24")
	admitted.ok(admitted.getattr(admitted.root).Status)
	equal(t, "MNT", refused.mount("/").Status, nfs3.MountErrAccess)
	err := refused.rpc(nfs3.Program, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: admitted.root}, nil)
	equal(t, "refused with a good handle", errors.Is(err, oncrpc.ErrAuthTooWeak), true)
}

func TestFullAndReadOnly(t *testing.T) {
	store := crashfs.New()
	store.SetCapacity(8192)
	r := serve(t, store)
	h := r.create(r.root, "f")
	equal(t, "short write", r.write(h, 0, strings.Repeat("x", 10000), nfs3.FileSync).Count, 8192)
	equal(t, "the rest", r.write(h, 8192, "x", nfs3.FileSync).Status, nfs3.ErrNoSpc)
	store.SetReadOnly(true)
	equal(t, "write", r.write(h, 0, "x", nfs3.Unstable).Status, nfs3.ErrROFS)
	equal(t, "remove", r.remove(r.root, "f"), nfs3.ErrROFS)
	equal(t, "read", len(r.restart().content(h)), 8192)
}

func TestStoreWithNoExtras(t *testing.T) {
	store := memfs.New()
	if err := store.MkdirAll("d", 0o755); err != nil {
		t.Fatal(err)
	}
	r := serve(t, store)
	d := r.find("d")
	h := r.fileWith(d, "name")
	r.ok(r.write(h, 2, "ps", nfs3.FileSync).Status)
	equal(t, "link", r.link(h, at(d, "g")).Status, nfs3.ErrNotSupp)
	r = r.restart()
	equal(t, "content", r.content(h), "naps")
	r.ok(r.remove(d, "name"))
	equal(t, "removed", r.read(h, 0, 1).Status, nfs3.ErrStale)
}

func TestIndependentClient(t *testing.T) {
	r := serve(t, disk(t, t.TempDir()))
	conn := must(nfsdial.TCP(r.addr, false))
	defer conn.Close()
	target := must(nfs.NewTargetWithClient(conn, rpc.AuthNull, r.root, "/", 0))
	must(target.Mkdir("d", 0o755))
	want := strings.Repeat("independent ", 200_000)
	out := must(target.OpenFile("d/f", 0o644))
	must(out.Write([]byte(want)))
	r.check(out.Close())
	r.check(target.Rename("d/f", "d/g"))
	equal(t, "same bytes", string(must(io.ReadAll(must(target.Open("d/g"))))) == want, true)
	sizes := map[string]int64{}
	for _, e := range must(target.ReadDirPlus("d")) {
		sizes[e.Name()] = e.Size()
	}
	equal(t, "listed size", sizes["g"], int64(len(want)))
	r.check(target.RemoveAll("d"))
	equal(t, "removed", r.lookup(r.root, "d").Status, nfs3.ErrNoEnt)
}

package share

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/xdr"
)

func TestFilesAndTheirAttributes(t *testing.T) {
	dir := fill(t, t.TempDir(), "a/b/caf\xe9", "top")
	must(t, os.WriteFile(filepath.Join(dir, "large"), make([]byte, 2*maxRead), 0o755))
	must(t, os.Chmod(filepath.Join(dir, "a"), 0o755|os.ModeSticky))
	r := newRig(t, Config{Dir: dir})
	want(t, "content", r.cat("a/b/../b/./caf\xe9"), "a/b/caf\xe9")
	want(t, "above the root", r.cat("../../top"), "top")
	want(t, "a name with a slash", r.Lookup(r.root, "a/b").Status, nfs3.ErrNoEnt)
	want(t, "mode", r.find("a").Attr.Value.Mode, 0o1755)
	want(t, "subdirectory mount", r.names(r.Mount("/a/b").Handle), "caf\xe9")
	want(t, "mount of a file", r.Mount("/top").Status, nfs3.MountErrNotDir)
	want(t, "access", r.Access(r.find("top").Handle, 0x3f).Access, nfs3.AccessRead)
	want(t, "access to a program", r.Access(r.find("large").Handle, 0x3f).Access, nfs3.AccessRead|nfs3.AccessExecute)
	entries, _ := r.List(r.root, 4096)
	for _, e := range entries {
		want(t, "the listed attributes of "+e.Name, e.Attr.Value, r.Getattr(e.Handle.Value).Attr)
	}
	large := r.find("large").Handle
	if res := r.Read(large, 1, math.MaxUint32); len(res.Data) != int(r.Fsinfo(r.root).ReadMax) || res.EOF {
		t.Errorf("the largest read gives %d bytes, eof %t", len(res.Data), res.EOF)
	}
	if res := r.Read(large, math.MaxUint64, 10); res.Status != nfs3.OK || len(res.Data) > 0 || !res.EOF {
		t.Errorf("a read far beyond the end gives %+v", res)
	}
}

func TestNothingCanBeChanged(t *testing.T) {
	r := newRig(t, Config{Dir: fill(t, t.TempDir(), "f")})
	f, none := r.find("f").Handle, nfs3.SetAttr{}
	for i, status := range []nfs3.Status{
		r.Write(f, 0, []byte("x"), nfs3.FileSync).Status, r.Setattr(f, nfs3.SetAttr{Size: nfs3.Some[uint64](0)}).Status, r.Commit(f).Status,
		r.Create(r.root, "n", nfs3.Exclusive, none).Status, r.Mkdir(r.root, "n", none).Status, r.Symlink(r.root, "n", "f").Status,
		r.Mknod(r.root, "n", nfs3.TypeFifo, none, nfs3.Device{}).Status, r.Link(f, r.root, "n").Status,
		r.Rename(r.root, "f", r.root, "n").Status, r.Remove(r.root, "f").Status, r.Rmdir(r.root, "f").Status,
	} {
		want(t, fmt.Sprint("change ", i), status, nfs3.ErrROFS)
	}
	want(t, "what is there", r.names(r.root)+r.cat("f"), "ff")
}

func TestOnlyAllowedAddressesGetIn(t *testing.T) {
	r := newRig(t, Config{Dir: t.TempDir()})
	r.config.Allow = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	r.restart()
	want(t, "mount", r.Mount("/").Status, nfs3.MountErrAccess)
	want(t, "exports", len(r.Exports()), 0)
	if err := r.Call(t.Context(), nfs3.Program, nfs3.Version, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: r.root}, nil); !errors.Is(err, oncrpc.ErrAuthTooWeak) {
		t.Errorf("a known handle gives %v", err)
	}
}

func TestSymlinksAndSpecialFilesAreShownButNotOpened(t *testing.T) {
	outside, dir := fill(t, t.TempDir(), "secret"), fill(t, t.TempDir(), "token")
	must(t, os.Symlink(outside, filepath.Join(dir, "link")))
	must(t, syscall.Mkfifo(filepath.Join(dir, "fifo"), 0o644))
	r := newRig(t, Config{Dir: dir, Secret: filepath.Join(dir, "token")})
	want(t, "target", r.Readlink(r.find("link").Handle).Target, outside)
	want(t, "through the link", r.find("link/secret").Status, nfs3.ErrNotDir)
	want(t, "mount of the link", r.Mount("/link").Status, nfs3.MountErrNotDir)
	want(t, "type", r.find("fifo").Attr.Value.Type, nfs3.TypeFifo)
	want(t, "fifo", r.cat("fifo"), nfs3.ErrInval.Error())
	want(t, "token", r.cat("token"), nfs3.ErrAccess.Error())
	must(t, os.Rename(filepath.Join(dir, "token"), filepath.Join(dir, "old")))
	fill(t, dir, "token")
	want(t, "the token before", r.cat("old"), nfs3.ErrAccess.Error())
	want(t, "a new token in its place", r.cat("token"), nfs3.ErrAccess.Error())
	for _, path := range []string{"/link/secret", "/../" + filepath.Base(outside) + "/secret"} {
		if _, err := walk(t.Context(), mustOpen(t, r), path); !isAbsent(err) {
			t.Errorf("a handle's path %s gives %v", path, err)
		}
	}
}

// The source is asked about what it has found before, as if the name changed between two steps of a call.
func TestANameThatChangesUnderACallLeadsNowhere(t *testing.T) {
	dir := fill(t, t.TempDir(), "open/f", "g", "h", "pruned/f")
	r := newRig(t, Config{Dir: dir})
	host, root := r.server.shape.host, mustOpen(t, r)
	for path, swap := range map[string]func(string) error{
		"open/f": func(string) error { return os.Symlink("pruned", filepath.Join(dir, "open")) },
		"g":      func(name string) error { return os.Symlink("pruned/f", name) },
		"h":      func(name string) error { return syscall.Mkfifo(name, 0o644) },
	} {
		p, err := walk(t.Context(), root, path)
		must(t, err)
		first, _, _ := strings.Cut(path, "/")
		must(t, os.RemoveAll(filepath.Join(dir, first)))
		must(t, swap(filepath.Join(dir, first)))
		if _, err := host.openFile(p.Object); !errors.Is(err, nfs3.ErrStale) {
			t.Errorf("opening %s gives %v", path, err)
		}
		if children, err := host.List(t.Context(), p.Parent.Object); first != path && err == nil {
			t.Errorf("listed %v through a symlink", children)
		}
	}
}

func TestHandlesOutliveTheShareButNotTheirFiles(t *testing.T) {
	paths := []string{"f", strings.Repeat("n", 58), strings.Repeat("n", 59), strings.Repeat("long", 60) + "/x/y", strings.Repeat("d/", 60) + "a", strings.Repeat("d/", 60) + "b"}
	dir := fill(t, t.TempDir(), paths...)
	r := newRig(t, Config{Dir: dir})
	var before []nfs3.LookupRes
	for _, path := range paths {
		before = append(before, r.find(path))
	}
	r.restart()
	for i, path := range paths {
		res := r.Read(before[i].Handle, 0, 1000)
		want(t, "after a restart", string(res.Data), path)
		want(t, "file id", res.Attr.Value.FileID, before[i].Attr.Value.FileID)
		must(t, os.Rename(filepath.Join(fill(t, dir, "new"), "new"), filepath.Join(dir, path)))
		want(t, "replaced", r.Getattr(before[i].Handle).Status, nfs3.ErrStale)
		must(t, os.Remove(filepath.Join(dir, path)))
	}
	r.restart()
	for _, res := range before {
		want(t, "removed", r.Getattr(res.Handle).Status, nfs3.ErrStale)
	}
}

func TestAListingGoesOnThroughChangesAndRestarts(t *testing.T) {
	dir := t.TempDir()
	const files = 300
	for i := range files {
		fill(t, dir, fmt.Sprint(i))
	}
	r := newRig(t, Config{Dir: dir})
	seen := map[string]bool{}
	for args := (nfs3.ReaddirArgs{Dir: r.root, Count: 2048}); ; r.restart() {
		page := r.Readdir(args)
		must(t, page.Status.Err())
		var encoded xdr.Encoder
		page.Encode(&encoded)
		want(t, "the page fits", encoded.Len() <= int(args.Count), true)
		for _, e := range page.Entries {
			want(t, "seen before: "+e.Name, seen[e.Name], false)
			if seen[e.Name], args.Cookie = true, e.Cookie; e.Name[0] != '.' {
				must(t, os.Remove(filepath.Join(dir, e.Name)))
			}
		}
		if page.EOF {
			break
		}
	}
	want(t, "entries", len(seen), files+2)
	want(t, "a tiny page", r.Readdir(nfs3.ReaddirArgs{Dir: r.root, Count: 10}).Status, nfs3.ErrTooSmall)
}

func TestGeneratedFilesHaveTheirTrueSize(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /proc")
	}
	r := newRig(t, Config{Dir: "/proc"})
	found := r.find("meminfo")
	head := r.Read(found.Handle, 0, 10)
	rest := r.Read(found.Handle, 10, maxRead)
	text := string(head.Data) + string(rest.Data)
	if !strings.HasPrefix(text, "MemTotal:") || head.EOF || !rest.EOF || found.Attr.Value.Size < 100 || head.Attr.Value.Size != uint64(len(text)) {
		t.Errorf("a size of %d for %q", found.Attr.Value.Size, text)
	}
	want(t, "its own environment", r.cat(fmt.Sprint(os.Getpid(), "/environ")), nfs3.ErrAccess.Error())
	uptime := r.find("uptime")
	eventually(t, "a change of uptime", func() bool { return r.Getattr(uptime.Handle).Attr.Mtime != uptime.Attr.Value.Mtime })
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func TestMalformedCallsDoNoHarm(t *testing.T) {
	r := newRig(t, Config{Dir: fill(t, t.TempDir(), "f", strings.Repeat("long/", 15)+"f")})
	handles := []nfs3.Handle{r.root, r.find("f").Handle, r.find(strings.Repeat("long/", 15) + "f").Handle}
	random := rand.New(rand.NewPCG(1, 2))
	for range 1500 {
		var args xdr.Encoder
		args.Opaque(handles[random.IntN(len(handles))])
		for range random.IntN(8) {
			args.Uint32([]uint32{0, 1, 2, 1 << 31, math.MaxUint32, random.Uint32()}[random.IntN(6)])
		}
		if random.IntN(2) == 0 {
			args.Buf[random.IntN(args.Len())] = byte(random.Uint32())
		}
		err := r.Call(t.Context(), nfs3.Program, nfs3.Version, random.Uint32N(nfs3.ProcCount), nfsclient.Raw(args.Buf), new(nfsclient.Raw))
		if err != nil && !errors.Is(err, oncrpc.ErrGarbageArgs) {
			t.Fatalf("%x: %v", args.Buf, err)
		}
	}
	conn, err := net.Dial("tcp", r.server.Addr().String())
	must(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte{0xff, 0xff, 0xff, 0xff})
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	if _, err := conn.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a record of 2 GiB is waited for: %v", err)
	}
	want(t, "afterwards", r.cat("f"), "f")
}

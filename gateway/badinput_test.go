package gateway

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
)

// handleCalls has every place where a procedure takes a handle. Where it takes two, the other is dir.
func handleCalls(c *nfsclient.Client, dir nfs3.Handle) map[string]func(nfs3.Handle) nfs3.Status {
	calls := map[string]func(nfs3.Handle) nfs3.Status{
		"GETATTR":     func(h nfs3.Handle) nfs3.Status { return c.Getattr(h).Status },
		"SETATTR":     func(h nfs3.Handle) nfs3.Status { return c.Setattr(h, mode(0)).Status },
		"ACCESS":      func(h nfs3.Handle) nfs3.Status { return c.Access(h, allRights).Status },
		"READLINK":    func(h nfs3.Handle) nfs3.Status { return c.Readlink(h).Status },
		"READ":        func(h nfs3.Handle) nfs3.Status { return c.Read(h, 0, 1).Status },
		"WRITE":       func(h nfs3.Handle) nfs3.Status { return c.Write(h, 0, []byte("x"), nfs3.FileSync).Status },
		"LINK of":     func(h nfs3.Handle) nfs3.Status { return c.Link(h, dir, "x").Status },
		"READDIR":     func(h nfs3.Handle) nfs3.Status { return c.Readdir(nfs3.ReaddirArgs{Dir: h, Count: 4096}).Status },
		"READDIRPLUS": func(h nfs3.Handle) nfs3.Status { _, status := c.List(h, 4096); return status },
		"FSSTAT":      func(h nfs3.Handle) nfs3.Status { return c.Fsstat(h).Status },
		"FSINFO":      func(h nfs3.Handle) nfs3.Status { return c.Fsinfo(h).Status },
		"PATHCONF":    func(h nfs3.Handle) nfs3.Status { return c.Pathconf(h).Status },
		"COMMIT":      func(h nfs3.Handle) nfs3.Status { return c.Commit(h).Status },
	}
	for name, call := range nameCalls(c, dir) {
		calls[name] = func(h nfs3.Handle) nfs3.Status { return call(h, "x") }
	}
	return calls
}

// nameCalls has every place where a procedure takes a name.
func nameCalls(c *nfsclient.Client, other nfs3.Handle) map[string]func(nfs3.Handle, string) nfs3.Status {
	return map[string]func(nfs3.Handle, string) nfs3.Status{
		"LOOKUP":  func(d nfs3.Handle, name string) nfs3.Status { return c.Lookup(d, name).Status },
		"CREATE":  func(d nfs3.Handle, name string) nfs3.Status { return c.Create(d, name, nfs3.Unchecked, mode(0)).Status },
		"MKDIR":   func(d nfs3.Handle, name string) nfs3.Status { return c.Mkdir(d, name, mode(0)).Status },
		"SYMLINK": func(d nfs3.Handle, name string) nfs3.Status { return c.Symlink(d, name, "x").Status },
		"MKNOD": func(d nfs3.Handle, name string) nfs3.Status {
			return c.Mknod(d, name, nfs3.TypeFifo, mode(0), nfs3.Device{}).Status
		},
		"REMOVE":      func(d nfs3.Handle, name string) nfs3.Status { return c.Remove(d, name).Status },
		"RMDIR":       func(d nfs3.Handle, name string) nfs3.Status { return c.Rmdir(d, name).Status },
		"RENAME from": func(d nfs3.Handle, name string) nfs3.Status { return c.Rename(d, name, other, "x").Status },
		"RENAME to":   func(d nfs3.Handle, name string) nfs3.Status { return c.Rename(other, "x", d, name).Status },
		"LINK into":   func(d nfs3.Handle, name string) nfs3.Status { return c.Link(other, d, name).Status },
	}
}

func TestBadHandles(t *testing.T) {
	r := newRig(t)
	stranger := startRig(t, 1, Config{})
	equal(t, "two pools have one fsid", r.stat(r.root).FSID == stranger.stat(stranger.root).FSID, false)
	bad := map[string]nfs3.Status{string(stranger.root): nfs3.ErrStale, string(r.root) + "\x00": nfs3.ErrBadHandle}
	for i := range r.root {
		forged := slices.Clone(r.root)
		forged[i] ^= 2
		bad[string(r.root[:i])], bad[string(forged)] = nfs3.ErrBadHandle, nfs3.ErrStale
		if i == 0 { // its version
			bad[string(forged)] = nfs3.ErrBadHandle
		}
	}
	before := r.stat(r.root)
	for name, call := range handleCalls(r.Client, r.root) {
		for h, want := range bad {
			r.want(fmt.Sprintf("%s %x", name, h), call(nfs3.Handle(h)), want)
		}
	}
	equal(t, "the root", r.stat(r.root), before)
}

func TestBadNames(t *testing.T) {
	r := newRig(t)
	r.file(r.dir(r.root, "x", alice, 0o755), "f", alice, 0o644)
	before := r.stat(r.root)
	for what, call := range nameCalls(r.Client, r.root) {
		for _, name := range []string{"", "/", "x/f", "x/", "../x", "\x00", "x\x00", "x\x00f"} {
			r.want(fmt.Sprintf("%s %q", what, name), call(r.root, name), nfs3.ErrAccess)
		}
		for _, n := range []int{256, 4096, nfs3.MaxString} {
			r.want(fmt.Sprint(what, " with a name of ", n), call(r.root, strings.Repeat("x", n)), nfs3.ErrNameTooLong)
		}
	}
	equal(t, "the root", r.stat(r.root), before)
}

func TestHugeOffsetsAndCounts(t *testing.T) {
	r := newRig(t)
	for _, n := range []int{10, maxTransfer} {
		f := r.file(r.root, fmt.Sprint(n), alice, 0o644)
		r.put(f, 0, noise(1, n))
		before := r.stat(f)
		for _, offset := range []uint64{math.MaxInt64 - 1, math.MaxInt64, 1 << 63, math.MaxUint64 - 1, math.MaxUint64} {
			what := fmt.Sprintf("at %#x: ", offset)
			if res := r.Read(f, offset, math.MaxUint32); res.Status != nfs3.OK || len(res.Data) != 0 || !res.EOF {
				t.Errorf("%sREAD gave %+v", what, res)
			}
			r.want(what+"WRITE", r.Write(f, offset, []byte("xy"), nfs3.FileSync).Status, nfs3.ErrFBig)
			var committed nfs3.CommitRes
			args := &nfs3.CommitArgs{Handle: f, Offset: offset, Count: math.MaxUint32}
			if err := r.Call(t.Context(), nfs3.Program, 3, nfs3.ProcCommit, args, &committed); err != nil || committed.Status != nfs3.OK {
				t.Errorf("%sCOMMIT gave %q, %v", what, committed.Status, err)
			}
			if page := r.Readdir(nfs3.ReaddirArgs{Dir: r.root, Cookie: offset, Count: math.MaxUint32}); len(page.Entries) != 0 || !page.EOF {
				t.Errorf("%sREADDIR gave %+v", what, page)
			}
			if offset > math.MaxInt64 {
				r.want(what+"truncate", r.Setattr(f, size(offset)).Status, nfs3.ErrFBig)
				r.want(what+"CREATE", r.Create(r.root, "new", nfs3.Guarded, size(offset)).Status, nfs3.ErrFBig)
			}
		}
		equal(t, "the file's last change", r.stat(f).Ctime, before.Ctime)

		r.ok(r.Setattr(f, size(math.MaxInt64)).Status)
		if res := r.Read(f, 0, math.MaxUint32); len(res.Data) != maxTransfer || res.EOF {
			t.Errorf("a READ of 4 GiB gave %q, %d bytes, eof %t", res.Status, len(res.Data), res.EOF)
		}
		if res := r.Read(f, math.MaxInt64-2, math.MaxUint32); string(res.Data) != "\x00\x00" || !res.EOF {
			t.Errorf("the end of the largest file: %+v", res)
		}
	}
}

func TestMalformedArguments(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o644)
	wantGarbage := func(what string, c sample, args []byte) {
		t.Helper()
		if err := r.Call(t.Context(), c.program, 3, c.procedure, nfsclient.Raw(args), nil); !errors.Is(err, oncrpc.ErrGarbageArgs) {
			t.Errorf("procedure %d of program %d, %s: %v", c.procedure, c.program, what, err)
		}
	}
	before := [2]nfs3.Attr{r.stat(r.root), r.stat(f)}
	for _, c := range samples(r.root, f) {
		for n := range c.args {
			wantGarbage(fmt.Sprint("cut to ", n), c, c.args[:n])
		}
	}
	wantGarbage("a handle of 65 bytes", sample{program: nfs3.Program, procedure: nfs3.ProcGetattr}, encoded(&nfs3.HandleArgs{Handle: make([]byte, 65)}))
	write := encoded(&nfs3.WriteArgs{Handle: f, Data: []byte("data")})
	copy(write[len(write)-16:], "\xff\xff\xff\xff")
	wantGarbage("a count of 4 GiB for 4 bytes", sample{program: nfs3.Program, procedure: nfs3.ProcWrite}, write)
	equal(t, "the objects", [2]nfs3.Attr{r.stat(r.root), r.stat(f)}, before)
}

package backend_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

// exercise uses every method, and expects the same of any server.
func exercise(r *rig, size int) {
	t, ctx := r.t, r.ctx
	data := noise(size)
	r.put("a/b/file", data)
	check(t, r.Create(ctx, "a/b/file"))
	wantError(t, r.CreateNew(ctx, "a/b/file"), fs.ErrExist)
	r.holds("a/b/file", data)
	if attr, err := r.Probe().Stat(ctx, "a/b/file"); err != nil || attr.Size != uint64(size) {
		t.Errorf("size %d, %v; want %d", attr.Size, err, size)
	}
	if attr, err := r.Stat(ctx, ""); err != nil || attr.Type != nfs3.TypeDir {
		t.Errorf("the root is %+v, %v", attr, err)
	}

	check(t, r.Truncate(ctx, "a/b/file", 5))
	_, err := r.Write(ctx, "a/b/file", 7, []byte("x"), nfs3.Unstable)
	check(t, err)
	_, err = r.Commit(ctx, "a/b/file")
	check(t, err)
	r.holds("a/b/file", append(data[:5:5], 0, 0, 'x'))
	if n, err := r.ReadAt(ctx, "a/b/file", data, 1<<40); n != 0 || err != nil {
		t.Errorf("read %d bytes past the end, %v", n, err)
	}

	want := []string{"b"}
	for i := range 150 {
		want = append(want, fmt.Sprintf("%03d \xff%0100d", i, 0))
		check(t, r.CreateNew(ctx, "a/"+want[i+1]))
	}
	slices.Sort(want)
	names, err := r.Names(ctx, "a")
	if slices.Sort(names); err != nil || !slices.Equal(names, want) {
		t.Errorf("Names gave %d names, %v; want %d", len(names), err, len(want))
	}
	names = nil
	check(t, r.List(ctx, "a", func(e backend.Entry) error {
		if names = append(names, e.Name); e.Attr.Type == nfs3.TypeDir {
			return nil
		}
		return r.Remove(ctx, "a/"+e.Name)
	}))
	if slices.Sort(names); !slices.Equal(names, want) {
		t.Errorf("List gave %d names, want %d", len(names), len(want))
	}

	if granted, err := r.Access(ctx, "a", nfs3.AccessModify); err != nil || granted != nfs3.AccessModify {
		t.Errorf("granted %#x, %v", granted, err)
	}
	if space, err := r.Space(ctx); err != nil || space.Free == 0 || space.Free > space.Total {
		t.Errorf("space %+v, %v", space, err)
	}

	wantError(t, r.RemoveDir(ctx, "a/b"), nfs3.ErrNotEmpty)
	for range 2 {
		check(t, errors.Join(r.Remove(ctx, "a/b/file"), r.RemoveDir(ctx, "a/b"), r.RemoveDir(ctx, "a")))
	}
	_, err = r.Write(ctx, "a/b/file", 0, data, nfs3.FileSync)
	wantError(t, err, fs.ErrNotExist)
	_, _, err = r.Read(ctx, "a/b/file", 0, 1)
	wantError(t, err, fs.ErrNotExist)
	wantLine(t, err, `read "a/b/file"`)
	_, err = r.Names(ctx, "a")
	wantError(t, err, fs.ErrNotExist)
}

func TestEveryMethodOnOddServers(t *testing.T) {
	const small, large = 70_001, 3<<20 + 1
	everyNth := func(n int, a faultproxy.Action) faultproxy.Hook {
		return func(c *faultproxy.Call) faultproxy.Action {
			if c.Seq%n == 0 && !c.Is(nfs3.ProcCreate) { // a resent CreateNew may find its own file
				return a
			}
			return faultproxy.Action{}
		}
	}
	for name, c := range map[string]struct {
		hook faultproxy.Hook
		size int
	}{
		"plain":          {nil, large},
		"short reads":    {faultproxy.ShortReads(1001), small},
		"short writes":   {faultproxy.ShortWrites(1001), small},
		"8 KiB limit":    {faultproxy.TransferLimit(8 << 10), small},
		"64 MiB limit":   {faultproxy.TransferLimit(64 << 20), large},
		"no optionals":   {faultproxy.NoOptionals(), small},
		"weak commits":   {faultproxy.WeakCommits(), large},
		"no READDIRPLUS": {faultproxy.Always(faultproxy.Action{Status: nfs3.ErrNotSupp}, nfs3.ProcReaddirplus), small},
		"never says eof": {faultproxy.Chain(faultproxy.NoOptionals(), edit(nfs3.ProcRead, func(r *nfs3.ReadRes) { r.EOF = false })), small},
		"early eof":      {faultproxy.Chain(faultproxy.ShortReads(1001), edit(nfs3.ProcRead, func(r *nfs3.ReadRes) { r.EOF = true })), small},
		"jukebox":        {everyNth(11, faultproxy.Action{Status: nfs3.ErrJukebox}), large},
		"bad handles":    {everyNth(23, faultproxy.Action{Status: nfs3.ErrBadHandle}), small},
		"cuts":           {everyNth(23, faultproxy.Action{CutAfter: true}), large},
		"all at once": {faultproxy.Chain(faultproxy.TransferLimit(8<<10), faultproxy.ShortReads(3001), faultproxy.ShortWrites(3001),
			faultproxy.NoOptionals(), faultproxy.WeakCommits(), everyNth(97, faultproxy.Action{CutBefore: true})), small},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.proxy.SetHook(c.hook)
			exercise(r, c.size)
			if n := r.losses.Load(); n != 0 || r.NeverSyncs() {
				t.Errorf("%d losses, never syncs: %v", n, r.NeverSyncs())
			}
		})
	}
}

func TestModesLinksAndLimits(t *testing.T) {
	r := newRig(t, func(o *backend.Options) { o.Handles = backend.NewHandleCache(1) })
	r.put("d/e/f", nil)
	for path, want := range map[string]uint32{"d": 0o700, "d/e": 0o700, "d/e/f": 0o600} {
		if attr, err := r.Stat(r.ctx, path); err != nil || attr.Mode != want {
			t.Errorf("%s has mode %o, %v; want %o", path, attr.Mode, err, want)
		}
	}
	check(t, r.disk.Symlink("far/away", "d/link"))
	if target, err := r.Readlink(r.ctx, "d/link"); err != nil || target != "far/away" {
		t.Errorf("target %q, %v", target, err)
	}
	for _, path := range []string{"", "/d", "d/", "d//f", "../f", "d/./f", "d/\x00"} {
		wantError(t, r.Create(r.ctx, path), nfs3.ErrInval)
	}
	_, err := r.Write(r.ctx, "d/e/f", math.MaxUint64-1, []byte("wrap"), nfs3.Unstable)
	wantError(t, err, nfs3.ErrFBig)
	if n, err := r.ReadAt(r.ctx, "d/e/f", make([]byte, 9), math.MaxUint64-1); n != 0 || err != nil {
		t.Errorf("read %d bytes at the last offset, %v", n, err)
	}
	wantError(t, r.List(r.ctx, "d", func(backend.Entry) error { return errNotOurs }), errNotOurs)
}

func TestBrokenRepliesAreErrors(t *testing.T) {
	read := func(r *rig) error { _, err := r.ReadAt(r.ctx, "f", make([]byte, 2), 0); return err }
	write := func(r *rig) error { _, err := r.Write(r.ctx, "f", 0, []byte("x"), nfs3.Unstable); return err }
	list := func(r *rig) error { _, err := r.Names(r.ctx, ""); return err }
	for name, c := range map[string]struct {
		hook faultproxy.Hook
		do   func(*rig) error
	}{
		"reads nothing":   {edit(nfs3.ProcRead, func(r *nfs3.ReadRes) { r.Data, r.EOF = nil, false }), read},
		"reads too much":  {edit(nfs3.ProcRead, func(r *nfs3.ReadRes) { r.Data = noise(3) }), read},
		"writes nothing":  {edit(nfs3.ProcWrite, func(r *nfs3.WriteRes) { r.Count = 0 }), write},
		"writes too much": {edit(nfs3.ProcWrite, func(r *nfs3.WriteRes) { r.Count++ }), write},
		"lists nothing":   {edit(nfs3.ProcReaddir, func(r *nfs3.ReaddirRes) { r.Entries, r.EOF = nil, false }), list},
		"lists a path":    {edit(nfs3.ProcReaddir, func(r *nfs3.ReaddirRes) { r.Entries[0].Name = "../x" }), list},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.put("f", []byte("data"))
			r.proxy.SetHook(c.hook)
			wantError(t, c.do(r), nfs3.ErrIO)
		})
	}
}

func TestListingSurvivesARefusedCookie(t *testing.T) {
	r := newRig(t)
	const files = 300
	together(t, files, func(i int) error { return r.Create(r.ctx, fmt.Sprintf("d/%0200d", i)) })
	refuse := func(times int) faultproxy.Hook {
		return func(c *faultproxy.Call) faultproxy.Action {
			if args, ok := c.Args.(*nfs3.ReaddirArgs); ok && args.Cookie != 0 && times > 0 {
				times--
				return faultproxy.Action{Status: nfs3.ErrBadCookie}
			}
			return faultproxy.Action{}
		}
	}
	r.proxy.SetHook(refuse(2))
	if names, err := r.Names(r.ctx, "d"); err != nil || len(names) != files {
		t.Errorf("%d names, %v; want %d", len(names), err, files)
	}
	r.proxy.SetHook(refuse(math.MaxInt))
	_, err := r.Names(r.ctx, "d")
	wantError(t, err, nfs3.ErrBadCookie)
}

func TestHandlesAreLearntOnce(t *testing.T) {
	r := newRig(t)
	calls := r.spy()
	var winners atomic.Int32
	together(t, 50, func(int) error {
		err := r.CreateNew(r.ctx, "a/b/f")
		if err == nil {
			winners.Add(1)
		} else if !errors.Is(err, fs.ErrExist) {
			return err
		}
		return nil
	})
	if n := len(calls(nfs3.ProcMkdir)); n != 2 || winners.Load() != 1 {
		t.Errorf("%d MKDIRs and %d winners, want 2 and 1", n, winners.Load())
	}

	check(t, r.Connect(r.ctx))
	calls = r.spy()
	together(t, 50, func(int) error { return r.Truncate(r.ctx, "a/b/f", 1) })
	if n := len(calls(nfs3.ProcLookup)); n != 3 {
		t.Errorf("%d LOOKUPs, want 3", n)
	}

	check(t, r.Connect(r.ctx))
	check(t, r.List(r.ctx, "a/b", func(backend.Entry) error { return nil }))
	calls = r.spy()
	r.write("a/b/f", noise(1<<20), nfs3.FileSync)
	_, owner, err := r.Read(r.ctx, "a/b/f", 0, 1<<20)
	owner.Release()
	if n := len(calls()); err != nil || n != 2 {
		t.Errorf("a write and a read took %d calls, %v", n, err)
	}
	if s := r.Stats(); s.BytesRead != 1<<20 || s.BytesWritten != 1<<20 || s.InFlight != 0 || s.Errors != 0 ||
		s.Calls == 0 || s.Latency <= 0 || s.LastReply.IsZero() || s.LastError != nil {
		t.Errorf("stats %+v", s)
	}
}

func TestClientsShareACacheButNotHandles(t *testing.T) {
	cache := backend.NewHandleCache(8)
	share := func(o *backend.Options) { o.Handles = cache }
	a, b := newRig(t, share), newRig(t, share)
	a.put("f", []byte("a"))
	b.put("f", []byte("b"))
	a.holds("f", []byte("a"))
	if n := a.verifies.Load(); n != 1 {
		t.Errorf("mounted %d times", n)
	}
}

func TestALateReplyDoesNotReviveARemovedHandle(t *testing.T) {
	r := newRig(t)
	r.put("f", nil)
	r.proxy.SetHook(faultproxy.Times(1, faultproxy.Action{After: func() {
		if err := r.Remove(r.ctx, "f"); err != nil {
			t.Error(err)
		}
	}}, nfs3.ProcReaddirplus))
	check(t, r.List(r.ctx, "", func(backend.Entry) error { return nil }))
	calls := r.spy()
	_, err := r.Write(r.ctx, "f", 0, []byte("x"), nfs3.FileSync)
	if wantError(t, err, fs.ErrNotExist); len(calls(nfs3.ProcWrite)) != 0 {
		t.Error("wrote to the handle of a removed file")
	}
}

// The figures include the server's share, as it runs in this process.
func BenchmarkHotPath(b *testing.B) {
	c := backend.New(direct(b, serve(b, crashfs.New())), backend.Options{})
	defer c.Close()
	ctx, data := b.Context(), noise(4096)
	check(b, c.Create(ctx, "f"))
	b.Run("write", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, err := c.Write(ctx, "f", 0, data, nfs3.Unstable)
			check(b, err)
		}
	})
	b.Run("read", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, owner, err := c.Read(ctx, "f", 0, len(data))
			check(b, err)
			owner.Release()
		}
	})
}

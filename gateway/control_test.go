package gateway

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"nfsquared/internal/control"
	"nfsquared/internal/handle"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

func wantWords(t testing.TB, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(text) {
		t.Errorf("want %q in:\n%s", pattern, text)
	}
}

func (r *rig) listed(dir nfs3.Handle, page uint32) (names string) {
	r.t.Helper()
	entries, status := r.List(dir, page)
	r.ok(status)
	for _, e := range entries {
		names += e.Name + " "
	}
	return strings.TrimSpace(names)
}

func TestControlNameIsHiddenAndYields(t *testing.T) {
	r := newRig(t)
	dir := r.dir(r.root, "d", alice, 0o755)
	top := r.Lookup(dir, control.Name)
	equal(t, "the handle's size", len(top.Handle), handle.Size)
	equal(t, "the listing", r.listed(dir, 4096), ". ..")
	equal(t, "the control directory", r.listed(top.Handle, 200), ". .. alloc tree log where layout alloc-of json")
	equal(t, "its parent", string(r.Lookup(top.Handle, "..").Handle), string(dir))
	r.want("nesting", r.Lookup(top.Handle, control.Name).Status, nfs3.ErrNoEnt)

	file := r.file(r.root, "f", alice, 0o644)
	for what, status := range map[string]nfs3.Status{
		"mkdir": r.Mkdir(top.Handle, "x", mode(0o755)).Status, "create": r.Create(top.Handle, "x", nfs3.Unchecked, mode(0o644)).Status,
		"remove": r.Remove(top.Handle, "alloc").Status, "link": r.Link(file, top.Handle, "x").Status,
		"rename into it": r.Rename(r.root, "f", top.Handle, "x").Status, "a write to the tree": tell(r.Client, dir, "x 1M", "tree"),
	} {
		r.want(what, status, nfs3.ErrAccess)
	}
	alloc := hidden(r.Client, dir, "alloc").Handle
	for i := 1; i < handle.Size; i++ {
		changed := slices.Clone(alloc)
		changed[i] ^= 1
		r.want("a changed handle", r.Read(changed, 0, 100).Status, nfs3.ErrStale)
	}

	real := r.file(dir, control.Name, alice, 0o644)
	equal(t, "a real entry", string(r.Lookup(dir, control.Name).Handle), string(real))
	r.ok(r.Remove(dir, control.Name).Status)
	r.ok(r.Rmdir(r.root, "d").Status)
	r.want("the control directory of a removed one", r.Getattr(top.Handle).Status, nfs3.ErrStale)
}

func TestControlFilesOutwitCaches(t *testing.T) {
	r := newRig(t)
	dir := r.allocation(r.root, "job", 8*oneMiB)
	first, second := r.Lookup(dir, control.Name), r.Lookup(dir, control.Name)
	if first.DirAttr.Value.Ctime == second.DirAttr.Value.Ctime || !later(second.Attr.Value.Ctime, first.Attr.Value.Ctime) {
		t.Errorf("a client would keep its names: %+v, then %+v", first, second)
	}
	old, before := hidden(r.Client, dir, "alloc"), r.text(r.Client, dir, "alloc")
	r.put(r.file(dir, "f", alice, 0o644), 0, noise(1, large))
	wantWords(t, r.text(r.Client, dir, "alloc"), `8 MiB +64 KiB +7.9 MiB +/pool/job\n$`)
	r.wantBytes(old.Handle, 0, []byte(before))
	equal(t, "the size of one that is open", r.stat(old.Handle).Size, uint64(len(before)))

	// As Linux does when it opens a file again without a lookup.
	current := hidden(r.Client, dir, "alloc").Handle
	for file, want := range map[*nfs3.Handle]nfs3.Status{&current: nfs3.OK, &old.Handle: nfs3.ErrStale} {
		r.ok(r.Access(first.Handle, allRights).Status)
		r.want("opening again", r.Getattr(*file).Status, want)
	}

	// As a client does that creates without a lookup, and sends a page again with one more line.
	opened := r.made(r.Create(first.Handle, "alloc", nfs3.Unchecked, size(0)))
	equal(t, "the size after O_TRUNC", r.stat(opened).Size, 0)
	r.put(opened, 0, []byte("a 1M\n"))
	r.ok(r.Rmdir(dir, "a").Status)
	r.put(opened, 0, []byte("a 1M\nb 2M\n"))
	r.put(old.Handle, uint64(len(before)), []byte("c 3M")) // an append
	equal(t, "what was made", r.listed(dir, 4096), ". .. f b c")
	r.want("a write far out", r.Write(opened, 1<<63, []byte("d 1M\n"), nfs3.FileSync).Status, nfs3.ErrFBig)

	r.stop()
	r.start()
	r.want("a file from before a restart", r.Getattr(old.Handle).Status, nfs3.ErrStale)
	r.ok(r.Lookup(first.Handle, "alloc").Status)
}

func TestControlFilesActAsTheCaller(t *testing.T) {
	r := newRig(t)
	private, shared := r.dir(r.root, "private", alice, 0o700), r.dir(r.root, "shared", alice, 0o777)
	r.allocation(private, "secret", oneMiB)
	r.allocation(r.allocation(shared, "outer", 2*oneMiB), "inner\x1b", oneMiB)
	r.put(r.file(shared, "p2.f", alice, 0o666), 0, noise(1, large))

	wantWords(t, r.text(r.As(alice), r.root, "tree"), `\(the whole pool\)\n.* /pool/private/secret\n.* /pool/shared/outer\n.*/pool/shared/outer/inner\\x1b"\n$`)
	wantWords(t, r.text(r.As(bob), r.root, "tree"), `\(the whole pool\)\n.* /pool/shared/outer\n.*inner.*\n$`)
	wantWords(t, r.text(r.As(bob), shared, "alloc-of", "outer"), `2 MiB +1 MiB +1 MiB +/pool/shared/outer\n$`)
	r.want("in a private directory", hidden(r.As(bob), private).Status, nfs3.ErrAccess)
	r.want("by its handle", r.As(bob).Lookup(hidden(r.Client, private, "where").Handle, "secret").Status, nfs3.ErrAccess)
	r.want("another's log", r.As(bob).Read(hidden(r.As(alice), shared, "log").Handle, 0, 100).Status, nfs3.ErrAccess)
	r.want("a missing file", hidden(r.Client, shared, "where", "none").Status, nfs3.ErrNoEnt)

	wantWords(t, r.text(r.As(bob), shared, "where", "p2.f"), `path +/pool/shared/p2.f\n(?s:.*)64 KiB on p2\n`)
	layout := hidden(r.As(bob), shared, "layout", "p2.f").Handle
	equal(t, "another's rights", r.As(bob).Access(layout, allRights).Access, nfs3.AccessRead)
	r.want("another's layout", tell(r.As(bob), shared, "copies=2", "layout", "p2.f"), nfs3.ErrPerm)
	r.want("the pool's copies", tell(r.Client, r.root, "copies=2", "layout", control.Name), nfs3.ErrPerm)
	for line, words := range map[string]string{"copies=9": "cop", "colour=red": "takes copies=", "add=p9": "p9", "stripe=1M": "looks like"} {
		r.want(line, tell(r.As(alice), shared, line, "layout", "p2.f"), nfs3.ErrInval)
		wantWords(t, r.text(r.As(alice), shared, "log"), line+": failed: .*"+words+".*\n$")
	}
	equal(t, "a move", r.convertAs(r.As(alice), shared, "p2.f", "add=p3 drop=p2"), "done")
	wantWords(t, r.text(r.As(bob), shared, "layout", "p2.f"), `HOLDS +FILE\np3 +current +all .*\n$`)
}

func TestControlFilesFollowTheExportsRules(t *testing.T) {
	r := newRig(t)
	dir := r.allocation(r.root, "job", oneMiB)
	rootOnly, top := r.dir(dir, "root's", nfsclient.User{}, 0o755), hidden(r.Client, dir).Handle
	allow := func(rule string) { r.stop(); r.config.Allow = []string{rule}; r.start() }

	allow("127.0.0.1(rw,insecure)")
	r.want("squashed root", mkalloc(r.Client, rootOnly, "x", oneBlock), nfs3.ErrAccess)
	allow("127.0.0.1(ro,insecure)")
	r.wantUse(dir, oneMiB, 0)
	equal(t, "the rights", r.Access(hidden(r.Client, dir, "alloc").Handle, allRights).Access, nfs3.AccessRead)
	r.want("a read-only export", mkalloc(r.Client, dir, "x", oneBlock), nfs3.ErrROFS)
	allow("198.51.100.7(rw)")
	r.want("a client that is not admitted", r.Lookup(top, "alloc").Status, nfs3.ErrAccess)
}

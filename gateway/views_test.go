package gateway

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/view"
)

func TestViewPassesWritesThrough(t *testing.T) {
	r := newViewRig(t)
	r.plant("both/p mine/f other/f same")
	far := foreign(t, "both/q far/g same")
	far.SetHook(faultproxy.TransferLimit(8 << 10))
	root := r.view("v", `root = merge([pool("/pool"), nfs(%q)], group)`, far.URL())
	equal(t, "the top", r.names(root), "both far mine other same")
	equal(t, "a merged directory", r.names(r.find(root, "both")), "p q")
	equal(t, "a group", r.names(r.find(root, "same")), "0 1")
	equal(t, "its mark", view.IsGroup(r.stat(r.find(root, "same"))), true)
	for _, dir := range []nfs3.Handle{root, r.find(root, "both"), r.find(root, "same")} {
		r.want("CREATE in what is composed", r.Create(dir, "x", nfs3.Guarded, mode(0o644)).Status, nfs3.ErrROFS)
		r.want("REMOVE", r.Remove(dir, "p").Status, nfs3.ErrROFS)
		r.want("SETATTR", r.Setattr(dir, mode(0o777)).Status, nfs3.ErrROFS)
	}
	r.put(r.find(root, "same/0"), 0, []byte("SA"))
	equal(t, "a member that was written", r.content(r.find(r.root, "same")), "SAme")

	mine, other, away := r.find(root, "mine"), r.find(root, "other"), r.find(root, "far")
	f := r.made(r.As(alice).Create(mine, "new", nfs3.Guarded, mode(0o600)))
	equal(t, "the owner in the pool", r.stat(r.find(r.root, "mine/new")).UID, alice.UID)
	r.want("another's READ", r.As(bob).Read(f, 0, 1).Status, nfs3.ErrAccess)
	written := r.As(alice).Write(f, 0, noise(1, large), nfs3.Unstable)
	equal(t, "the verifier", written.Verifier, r.Commit(r.find(r.root, "mine/new")).Verifier)
	r.ok(r.Rename(mine, "new", other, "moved").Status)
	equal(t, "the handle is kept", bytes.Equal(r.find(other, "moved"), f), true)
	r.wantBytes(f, 0, noise(1, large))
	r.ok(r.Link(f, mine, "again").Status)
	equal(t, "a link's file id", r.stat(r.find(mine, "again")).FileID, r.stat(f).FileID)
	equal(t, "a symlink", r.Readlink(r.made(r.Symlink(mine, "l", "/etc"))).Target, "/etc")
	r.want("RENAME between sources", r.Rename(other, "moved", away, "x").Status, nfs3.ErrXDev)
	r.want("LINK between sources", r.Link(f, away, "x").Status, nfs3.ErrXDev)
	r.want("RENAME to a volume", r.Rename(other, "moved", r.root, "x").Status, nfs3.ErrXDev)
	r.want("RENAME from a volume", r.Rename(r.root, "same", other, "x").Status, nfs3.ErrXDev)

	g := r.made(r.Create(away, "big", nfs3.Guarded, mode(0o644)))
	written = r.Write(g, 0, noise(2, large), nfs3.Unstable)
	equal(t, "what a server with small writes took", written.Count, large)
	equal(t, "the verifier at COMMIT", r.Commit(g).Verifier, written.Verifier)
	written = r.Write(g, 0, []byte("lost"), nfs3.Unstable)
	far.PowerCut(crashfs.LoseAll, 1)
	var committed nfs3.CommitRes
	r.ok(r.await(func() nfs3.Status { committed = r.Commit(r.find(root, "far/big")); return committed.Status }))
	equal(t, "the verifier is the same after the source lost power", committed.Verifier == written.Verifier, false)
}

func TestViewHasAVolumesRules(t *testing.T) {
	r := newViewRig(t)
	r.plant("open/f")
	far := foreign(t, "d/secret")
	root := r.view("v", `root = graft(extend(pool("/pool/open"), "p"), nfs(%q), "far")`, far.URL())
	equal(t, "the exports", fmt.Sprint(r.Exports()[1].Path), "/v")
	if _, err := admin.CreateVolume.Call(t.Context(), admin.Local(r.config.Data), admin.CreateVolumeArgs{Name: "v"}); err == nil || r.tryView("pool", "root = empty()") == nil {
		t.Error("a view and a volume can have one name")
	}
	p, d, secret := r.find(root, "p"), r.find(root, "far/d"), r.find(root, "far/d/secret")

	r.ok(r.Setattr(d, mode(0o755)).Status)
	r.ok(r.As(carol).Read(secret, 0, 1).Status)
	r.ok(r.Setattr(secret, mode(0o600)).Status)
	for what, status := range map[string]nfs3.Status{
		"READ": r.As(carol).Read(secret, 0, 1).Status, "WRITE": r.As(carol).Write(secret, 0, []byte("x"), nfs3.FileSync).Status,
		"truncating": r.As(carol).Setattr(secret, size(0)).Status, "REMOVE": r.As(carol).Remove(d, "secret").Status,
		"RENAME": r.As(carol).Rename(d, "secret", d, "x").Status, "MKDIR": r.As(carol).Mkdir(d, "x", mode(0o777)).Status,
	} {
		r.want(what+" at a server that would allow it", status, nfs3.ErrAccess)
	}
	r.want("chmod", r.As(carol).Setattr(secret, mode(0o666)).Status, nfs3.ErrPerm)
	equal(t, "ACCESS", r.As(carol).Access(secret, 0x3f).Access, 0)
	r.ok(r.Setattr(d, mode(0o700)).Status)
	r.want("LOOKUP", r.As(carol).Lookup(d, "secret").Status, nfs3.ErrAccess)
	r.want("READDIR", r.As(carol).Readdir(nfs3.ReaddirArgs{Dir: d, Count: 4096}).Status, nfs3.ErrAccess)

	r.setRules("pool", "192.0.2.0/24(ro)") // which the view does not heed
	r.setRules("v", "127.0.0.1(rw,insecure)")
	equal(t, "root is squashed", r.stat(r.made(r.Create(p, "squashed", nfs3.Guarded, mode(0o644)))).UID, 65534)
	r.setRules("v", "127.0.0.1(rw,insecure,uidmap=1001:5001:1,gidmap=1001:5001:1)")
	equal(t, "the owner that a mapped user sees", r.stat(r.made(r.As(alice).Create(p, "mapped", nfs3.Guarded, ownedBy(alice, 0o644)))).UID, alice.UID)
	r.setRules("v", "127.0.0.1(ro,insecure,no_root_squash)")
	r.want("a change under ro", r.Remove(p, "f").Status, nfs3.ErrROFS)
	r.setRules("v", "192.0.2.0/24(rw)")
	r.want("a client that is not admitted", r.Getattr(p).Status, nfs3.ErrAccess)
	equal(t, "its MNT", r.Mount("/v").Status, nfs3.MountErrAccess)
	r.setRules("pool")
	equal(t, "the mapped owner in the pool", r.stat(r.find(r.root, "open/mapped")).UID, 5001)
}

func TestViewLeadsNowhereElse(t *testing.T) {
	r := newViewRig(t)
	r.plant("top/in/deep/er/f top/hidden/f outside/f")
	r.made(r.Symlink(r.find(r.root, "top/in"), "out", "/pool/outside"))
	const spec = `root = graft(prune(pool("/pool/top"), "hidden"), nfs(%q), getenv("PATH", "again"))`
	root := r.view("v", spec, r.url("/pool/top/in"))
	equal(t, "the top, with no variable of the gateway's", r.names(root), "again in")
	deep := r.find(root, "in/deep")
	for path, want := range map[string]nfs3.Handle{
		"..": root, "in/..": root, "again/..": root, "in/deep/../..": root, "in/deep/er/..": deep, "again/deep/../..": root,
	} {
		equal(t, path, bytes.Equal(r.find(root, path), want), true)
	}
	equal(t, "MNT of a directory", bytes.Equal(r.Mount("/v/in/deep").Handle, deep), true)
	equal(t, "MNT through a symlink", r.Mount("/v/in/out/f").Status, nfs3.MountErrNotDir)
	for _, dir := range []nfs3.Handle{root, deep, r.find(root, "again")} {
		for _, name := range []string{".nfsq", "hidden", "../hidden", ""} {
			r.want("LOOKUP of "+name, r.Lookup(dir, name).Status, nfs3.ErrNoEnt)
		}
	}
	r.want("MKDIR of a path", r.Mkdir(deep, "../../hidden/x", mode(0o777)).Status, nfs3.ErrInval)

	twin, f := r.view("twin", spec, r.url("/pool/top/in")), r.find(deep, "er/f")
	equal(t, "the pool's handle shows in the view's", bytes.Contains(f, r.find(r.root, "top/in/deep/er/f")[12:]), false)
	for _, h := range []nfs3.Handle{f, r.find(root, "in")} {
		for i := range h {
			changed := slices.Clone(h)
			if changed[i] ^= 1; r.Getattr(changed).Status == nfs3.OK {
				t.Errorf("a handle is taken with byte %d changed", i)
			}
		}
		moved := slices.Concat(h[:1], twin[1:3], h[3:])
		r.want("a handle under another view's id", r.Getattr(moved).Status, nfs3.ErrStale)
	}

	r.ok(r.Rename(r.find(r.root, "top/in"), "deep", r.find(r.root, "top/hidden"), "deep").Status)
	r.want(".. of what was moved out of the view", r.Lookup(deep, "..").Status, nfs3.ErrStale)
	r.view("v", `root = pool("/pool/outside")`)
	r.want("a file of the spec that was replaced", r.Getattr(f).Status, nfs3.ErrStale)
	equal(t, "the root after it", r.names(root), "f")
	ask(r, admin.RemoveView, admin.RemoveViewArgs{Name: "v"})
	r.view("v", `root = pool("/pool/outside")`)
	r.want("the root of a view that was removed", r.Getattr(root).Status, nfs3.ErrStale)
}

func TestViewHandlesLast(t *testing.T) {
	r := newViewRig(t)
	long := strings.Repeat("d/", 24) + "f"
	r.plant("a/b/c/f a/b/e/g same")
	far, forgetful := foreign(t, "x/y/f same"), startGoNFS(t, "n/o/f n/p/g same "+long)
	// Each view of a view makes the pool's handles longer, until they no longer fit.
	r.view("v1", `root = pool("/pool")`)
	r.view("v2", `root = pool("/v1")`)
	r.view("v3", `root = pool("/v2")`)
	root := r.view("v", `root = graft(merge([pool("/pool"), nfs(%q), nfs(%q)], group), pool("/v3"), "nested")`, far.URL(), forgetful.URL())
	third := r.Mount("/v3").Handle

	handles, ids := map[string]nfs3.Handle{}, map[uint64]string{}
	keep := func(path string, h nfs3.Handle) {
		id := r.stat(h).FileID
		if ids[id] != "" {
			t.Errorf("%s has the file id of %s", path, ids[id])
		}
		handles[path], ids[id] = h, path
	}
	for path := range strings.FieldsSeq("a a/b/c a/b/c/f x/y/f n n/o n/o/f same same/0 same/1 same/2 nested/a/b/c nested/a/b/c/f " + long) {
		keep(path, r.find(root, path))
	}
	rename := func(top nfs3.Handle, from, name, to string) {
		h := r.find(top, from+"/"+name)
		r.ok(r.Rename(r.find(top, from), name, r.find(top, to), "moved").Status)
		equal(t, "the handle of "+to+"/moved is kept", bytes.Equal(r.find(top, to+"/moved"), h), true)
		keep(to+"/moved", h)
	}
	rename(root, "n/p", "g", "n/p")
	rename(third, "a/b/e", "g", "a")
	forgetful.restart()
	equal(t, "a file after its server forgot it", r.content(handles["n/o/f"]), "n/o/f")

	for _, restart := range restarts[1:] {
		restart.do(r)
		forgetful.restart()
		equal(t, "the parent after "+restart.name, bytes.Equal(r.find(handles["a/b/c"], "../.."), handles["a"]), true)
		for path, h := range handles {
			var res nfs3.GetattrRes
			r.want(path+" after "+restart.name, r.await(func() nfs3.Status { res = r.Getattr(h); return res.Status }), nfs3.OK)
			equal(t, "its file id", ids[res.Attr.FileID], path)
			if path != "a/moved" {
				equal(t, "a new lookup of "+path, bytes.Equal(r.find(root, path), h), true)
			}
		}
	}
	equal(t, "the bytes of a moved file", r.content(handles["a/moved"]), "a/b/e/g")
	r.ok(r.Remove(handles["n/o"], "f").Status)
	r.ok(r.Remove(handles["a/b/c"], "f").Status)
	for _, path := range []string{"n/o/f", "a/b/c/f", "nested/a/b/c/f"} {
		r.want("the removed "+path, r.Getattr(handles[path]).Status, nfs3.ErrStale)
	}
}

func TestViewFollowsItsSources(t *testing.T) {
	r := newViewRig(t)
	var many []string
	for i := range 60 {
		many = append(many, fmt.Sprint("f", i))
	}
	far := foreign(t, strings.Join(many, " "))
	r.plant("d/f0 d/own")
	root := r.view("v", `root = merge([pool("/pool/d"), nfs(%q)], rename)`, far.URL())
	chosen := r.view("chosen", `root = subtree(pool("/pool"), "new") or empty()`)
	equal(t, "before", r.names(chosen), "")
	before, first := r.stat(root), r.Readdir(nfs3.ReaddirArgs{Dir: root, Count: 800})
	r.ok(first.Status)

	r.plant("d/added new/f")
	testpool.Eventually(t, "the views follow", func() bool { return strings.HasPrefix(r.names(root), "added") && r.names(chosen) == "f" })
	equal(t, "the directory's time is as it was", r.stat(root).Mtime == before.Mtime, false)

	r.stop()
	r.start()
	seen := map[string]int{}
	for page := first; ; page = r.Readdir(nfs3.ReaddirArgs{Dir: root, Cookie: page.Entries[len(page.Entries)-1].Cookie, Verifier: page.Verifier, Count: 800}) {
		r.ok(page.Status)
		for _, e := range page.Entries {
			seen[e.Name]++
		}
		if page.EOF {
			break
		}
	}
	for _, name := range append(many[1:], "f0.0", "f0.1", "own", ".", "..") {
		equal(t, name+" in a listing that spans a change and a restart", seen[name], 1)
	}
}

func TestViewWithADeadSource(t *testing.T) {
	r := newViewRig(t)
	r.Client = r.Impatient()
	r.plant("d/mine same")
	far := foreign(t, "d/theirs same")
	const sources = `a, b = pool("/pool"), nfs(%q)` + "\n"
	sites := r.view("sites", sources+`root = graft(extend(a, "here"), b, "there")`, far.URL())
	layers := r.view("layers", sources+`root = merge([a, b], overlay)`, far.URL())
	groups := r.view("groups", sources+`root = merge([a, b], group)`, far.URL())
	r.find(groups, "d/mine")
	there, theirs := r.find(sites, "there"), r.find(sites, "there/d/theirs")

	far.Freeze() // as a pulled cable: nothing is refused
	var waiting sync.WaitGroup
	for range 40 {
		waiting.Go(func() { r.want("READ", r.Read(theirs, 0, 1).Status, nfs3.ErrJukebox) })
	}
	equal(t, "the pool meanwhile", r.content(r.find(sites, "here/d/mine")), "d/mine")
	waiting.Wait()
	testpool.Eventually(t, "the views have noticed", func() bool {
		return r.Readdir(nfs3.ReaddirArgs{Dir: r.find(layers, "d"), Count: 4096}).Status == nfs3.ErrJukebox
	})
	equal(t, "the sites", r.names(sites), "here there")
	equal(t, "the dead site is a directory", r.stat(there).Type, nfs3.TypeDir)
	equal(t, "a file of the upper layer", r.content(r.find(layers, "d/mine")), "d/mine")
	equal(t, "a file that was in no group", r.content(r.find(groups, "d/mine")), "d/mine")
	equal(t, "the group", r.names(r.find(groups, "same")), "0 1")
	equal(t, "its live member", r.content(r.find(groups, "same/0")), "same")
	for what, status := range map[string]nfs3.Status{
		"the dead site's listing": r.Readdir(nfs3.ReaddirArgs{Dir: there, Count: 4096}).Status,
		"a name there":            r.Lookup(there, "d").Status,
		"a change there":          r.Mkdir(there, "x", mode(0o777)).Status,
		"a name that it may have": r.Lookup(layers, "nonesuch").Status,
		"the dead member":         r.Lookup(r.find(groups, "same"), "1").Status,
	} {
		r.want(what, status, nfs3.ErrJukebox)
	}
	far.Thaw()
	equal(t, "once it is back", r.content(theirs), "d/theirs")
	equal(t, "the merged directory", r.names(r.find(layers, "d")), "mine theirs")
}

func TestViewRunsAResentCallOnce(t *testing.T) {
	r := newViewRig(t)
	far := foreign(t, "f g")
	r.plant("d/f")
	root := r.view("v", `root = graft(extend(pool("/pool/d"), "p"), nfs(%q), "far")`, far.URL())
	p, away := r.find(root, "p"), r.find(root, "far")

	removes := countCalls(far.Proxy, nil, nfs3.ProcRemove)
	r.ok(r.WithXID(7).Remove(away, "f").Status)
	r.ok(r.WithXID(7).Remove(away, "f").Status)
	equal(t, "the calls that reached the source", removes.Load(), 1)
	removes = countCalls(far.Proxy, faultproxy.Times(1, faultproxy.Action{CutAfter: true}, nfs3.ProcRemove), nfs3.ProcRemove)
	r.want("a REMOVE whose reply from the source is lost", r.WithXID(8).Remove(away, "g").Status, nfs3.OK)
	equal(t, "its sendings", removes.Load(), 2)

	r.ok(r.WithXID(9).Remove(p, "f").Status)
	r.crash()
	r.start()
	r.want("a resend to the pool after a crash", r.WithXID(9).Remove(p, "f").Status, nfs3.OK)
	r.want("a resend to the source after it", r.WithXID(8).Remove(away, "g").Status, nfs3.OK)
}

func TestBadViewsAreRefused(t *testing.T) {
	r := newViewRig(t)
	other := startRig(t, 1, Config{})
	r.view("a", `root = empty()`)
	r.view("b", `root = extend(pool("/a"), "x")`)
	other.view("far", `root = extend(nfs(%q), "x")`, r.url("/a"))
	for spec, want := range map[string]string{
		`root = pool("/a")`:                                                   "a.star:1:12: /a leads back to /a, and a view cannot contain itself",
		`root = extend(pool("/b"), "y")`:                                      "cannot contain itself",
		`root = walk(pool("/b"), "x/y")`:                                      "cannot contain itself",
		fmt.Sprintf(`root = extend(nfs(%q), "y")`, r.url("/a")):               "cannot contain itself",
		fmt.Sprintf(`root = extend(nfs(%q), "y")`, other.url("/far")):         "cannot contain itself",
		fmt.Sprintf(`root = nfs(%q)`, other.url("/none")):                     "a.star:1:11: nfs://127.0.0.1/none",
		"\nroot = pool('/pool/none')":                                         "a.star:2:12: /pool/none: no such file or directory",
		`root = nfs("http://x")`:                                              "a.star:1:11: nfs: bad NFS address",
		`root = local("/")`:                                                   "a.star:1:13: local is not available here",
		`root = subtree(pool("/pool"), "none")`:                               "a.star:1:6: root is a subtree at a path that does not exist",
		`root = merge([pool("/b"), pool("/b")], lambda p, v: 1 // 0)`:         "cannot contain itself",
		"x = extend(empty(), 'x')\nroot = merge([x, x], lambda p, v: 1 // 0)": "a.star:2:37: floored division by zero",
	} {
		if err := r.tryView("a", spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %s", spec, err, want)
		}
	}
	if err := r.tryView("new", fmt.Sprintf(`root = nfs(%q)`, r.url("/new"))); err == nil || !strings.Contains(err.Error(), "cannot contain itself") {
		t.Errorf("a new view of itself: %v", err)
	}

	// A loop that is closed while one gateway cannot be asked is found when it is used.
	link := faultproxy.New(t, other.gateway.Addr().String())
	link.Refuse(true)
	root := r.view("a", `root = extend(nfs(%q), "y")`, strings.Replace(link.URL(), "/?", "/far?", 1))
	link.Refuse(false)
	r.want("the way round", r.await(func() nfs3.Status { return r.Lookup(r.find(root, "y/x"), "y").Status }), nfs3.ErrRemote)
}

func TestSourcesJoinAView(t *testing.T) {
	r := newViewRig(t)
	one, two := startGoNFS(t, "load"), foreign(t, "load")
	join := func(view, name, url string) error {
		_, err := admin.JoinView.Call(t.Context(), admin.Local(r.config.Data), admin.JoinViewArgs{View: view, Name: name, URL: url})
		return err
	}
	testpool.Must(t, join("hosts", "one", one.URL()))
	testpool.Must(t, join("hosts", "two", two.URL()))
	version := r.gateway.engine.Pool.Config().Version
	testpool.Must(t, join("hosts", "two", two.URL()))
	equal(t, "the settings after joining again", r.gateway.engine.Pool.Config().Version, version)
	load := r.find(r.Mount("/hosts").Handle, "load")
	first, second := r.find(load, "one"), r.find(load, "two")

	one.Close()
	one.Proxy = faultproxy.New(t, one.boot())
	testpool.Must(t, join("hosts", "one", one.URL()))
	equal(t, "the members", r.names(load), "one two")
	equal(t, "a file of the source that moved", r.content(first), "load")
	ask(r, admin.RemoveView, admin.RemoveViewArgs{Name: "hosts", Source: "two"})
	r.want("a file of the source that was removed", r.Getattr(second).Status, nfs3.ErrStale)

	r.view("closed", `root = empty()`)
	for want, err := range map[string]error{
		"does not call joined()": join("closed", "one", one.URL()), "is a volume": join("pool", "one", one.URL()),
		"cannot name a source": join("hosts", "a/b", one.URL()), "cannot contain itself": join("hosts", "self", r.url("/hosts")),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %s", err, want)
		}
	}
}

func TestLocksInAView(t *testing.T) {
	r := newLockRig(t, Config{})
	r.plant("f")
	root := r.view("v", `root = graft(pool("/pool"), nfs(%q), "far")`, foreign(t, "g").URL())
	f := r.find(root, "f")
	r.a.Want(nlm.ProcLock, r.a.Whole(f, true), nlm.Granted)
	r.b.Want(nlm.ProcLock, r.b.Whole(r.find(r.root, "f"), true), nlm.Denied)
	r.a.Want(nlm.ProcLock, r.a.Whole(r.find(root, "far/g"), true), nlm.Failed)
	ask(r.rig, admin.RemoveView, admin.RemoveViewArgs{Name: "v"})
	r.a.Want(nlm.ProcUnlock, r.a.Whole(f, true), nlm.Granted)
	r.wantLocks()
}

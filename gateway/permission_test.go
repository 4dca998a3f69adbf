package gateway

import (
	"fmt"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

func allowedIf(allowed bool) nfs3.Status {
	if allowed {
		return nfs3.OK
	}
	return nfs3.ErrAccess
}

func TestFilePermissions(t *testing.T) {
	r := newRig(t)
	const read, write, run = nfs3.AccessRead, nfs3.AccessModify | nfs3.AccessExtend, nfs3.AccessExecute
	lastGroup := nfsclient.User{UID: 7, GID: 7, Groups: append(make([]uint32, 15), staff)}
	f := r.file(r.root, "f", nfsclient.User{UID: alice.UID, GID: staff}, 0)
	for _, c := range []struct {
		why           string
		who           nfsclient.User
		mode, access  uint32
		reads, writes bool
	}{
		{"git writes its 0444 files", alice, 0o444, read, true, true},
		{"the owner gets the owner's bits alone", alice, 0o077, 0, true, true},
		{"the group's bits", bob, 0o060, read | write, true, true},
		{"the group gets the group's bits alone", bob, 0o707, 0, false, false},
		{"the sixteenth group counts", lastGroup, 0o040, read, true, false},
		{"others may not", carol, 0o770, 0, false, false},
		{"others may write", carol, 0o002, write, false, true},
		{"running takes reading", carol, 0o001, run, true, false},
		{"root runs nothing without an x", nfsclient.User{}, 0, read | write, true, true},
		{"root runs what anyone may", nfsclient.User{}, 0o010, read | write | run, true, true},
	} {
		r.ok(r.Setattr(f, mode(c.mode)).Status)
		as := r.As(c.who)
		equal(t, c.why+": ACCESS", as.Access(f, allRights).Access, c.access)
		equal(t, c.why+": ACCESS of one right", as.Access(f, read).Access, c.access&read)
		r.want(c.why+": READ", as.Read(f, 0, 1).Status, allowedIf(c.reads))
		r.want(c.why+": WRITE", as.Write(f, 0, []byte("x"), nfs3.FileSync).Status, allowedIf(c.writes))
		r.want(c.why+": truncate", as.Setattr(f, size(0)).Status, allowedIf(c.writes))
		r.want(c.why+": O_TRUNC", as.Create(r.root, "f", nfs3.Unchecked, size(0)).Status, allowedIf(c.writes))
		r.want(c.why+": touch", as.Setattr(f, touch).Status, allowedIf(c.writes))
	}
}

func TestDirectoryPermissions(t *testing.T) {
	r := newRig(t)
	as := r.As(carol)
	own := r.dir(r.root, "own", carol, 0o700)
	for bits := range uint32(8) {
		lists, searches, changes := bits&4 != 0, bits&1 != 0, bits&3 == 3
		name := fmt.Sprint("d", bits)
		d := r.dir(r.root, name, alice, 0o770|bits)
		f := r.file(d, "f", alice, 0)
		r.file(d, "leaving", alice, 0)
		r.dir(d, "sub", alice, 0)
		r.file(own, name, carol, 0)

		r.want(name+": LOOKUP", as.Lookup(d, "f").Status, allowedIf(searches))
		r.want(name+": LOOKUP ..", as.Lookup(d, "..").Status, allowedIf(searches))
		r.want(name+": READDIR", as.Readdir(nfs3.ReaddirArgs{Dir: d, Count: 4096}).Status, allowedIf(lists))
		entries, status := as.List(d, 4096)
		r.want(name+": READDIRPLUS", status, allowedIf(lists))
		for _, e := range entries {
			equal(t, name+": handle and attributes of "+e.Name, [2]bool{e.Handle.Set, e.Attr.Set}, [2]bool{searches, searches})
		}
		equal(t, name+": ACCESS to delete", as.Access(d, nfs3.AccessDelete).Access != 0, changes)
		equal(t, name+": ACCESS to look up", as.Access(d, nfs3.AccessLookup).Access != 0, searches)
		for what, status := range map[string]nfs3.Status{
			"CREATE": as.Create(d, "new", nfs3.Guarded, mode(0)).Status, "MKDIR": as.Mkdir(d, "dir", mode(0)).Status,
			"SYMLINK": as.Symlink(d, "sym", "f").Status, "LINK": as.Link(f, d, "link").Status,
			"REMOVE": as.Remove(d, "f").Status, "RMDIR": as.Rmdir(d, "sub").Status,
			"RENAME out": as.Rename(d, "leaving", own, "left").Status, "RENAME in": as.Rename(own, name, d, "came").Status,
		} {
			r.want(name+": "+what, status, allowedIf(changes))
		}
	}
	r.dir(own, "closed", carol, 0o500)
	r.want("a new name for a read-only directory", as.Rename(own, "closed", own, "shut").Status, nfs3.OK)
	r.want("a new parent for it", as.Rename(own, "shut", r.root, "shut").Status, nfs3.ErrAccess)
}

func TestWhoMaySetAttributes(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o666)
	for _, c := range []struct {
		what string
		who  nfsclient.User
		attr nfs3.SetAttr
		want nfs3.Status
	}{
		{"chmod by another", bob, mode(0o777), nfs3.ErrPerm},
		{"taking a file", bob, owner(bob.UID), nfs3.ErrPerm},
		{"chgrp by another", bob, group(staff), nfs3.ErrPerm},
		{"utimes by another", bob, nfs3.SetAttr{Mtime: at(nfs3.Time{Sec: 1})}, nfs3.ErrPerm},
		{"giving a file away", alice, owner(bob.UID), nfs3.ErrPerm},
		{"chgrp to a foreign group", alice, group(carol.GID), nfs3.ErrPerm},
		{"half of it allowed", alice, ownedBy(bob, 0o600), nfs3.ErrPerm},
		{"chown to the owner", alice, owner(alice.UID), nfs3.OK},
		{"chgrp to an own group", alice, group(staff), nfs3.OK},
		{"chown to -1", alice, owner(1<<32 - 1), nfs3.OK},
	} {
		before := r.stat(f)
		if r.want(c.what, r.As(c.who).Setattr(f, c.attr).Status, c.want); c.want != nfs3.OK {
			equal(t, "after "+c.what, r.stat(f), before)
		}
	}
	equal(t, "owner", [2]uint32{r.stat(f).UID, r.stat(f).GID}, [2]uint32{alice.UID, staff})
}

func TestStickyDirectory(t *testing.T) {
	r := newRig(t)
	r.wantMode("the root", r.root, 0o1777)
	d := r.dir(r.root, "tmp", alice, 0o1777)
	for who, c := range map[string]*nfsclient.Client{"the file's owner": r.As(bob), "the directory's": r.As(alice), "root": r.Client} {
		r.file(d, "bobs", bob, 0o666)
		r.dir(d, "bobs.d", bob, 0o777)
		r.file(d, "carols", carol, 0o666)
		r.want("REMOVE", r.As(carol).Remove(d, "bobs").Status, nfs3.ErrPerm)
		r.want("RMDIR", r.As(carol).Rmdir(d, "bobs.d").Status, nfs3.ErrPerm)
		r.want("RENAME away", r.As(carol).Rename(d, "bobs", d, "x").Status, nfs3.ErrPerm)
		r.want("RENAME over", r.As(carol).Rename(d, "carols", d, "bobs").Status, nfs3.ErrPerm)
		r.want("REMOVE of her own", r.As(carol).Remove(d, "carols").Status, nfs3.OK)
		r.want("RENAME by "+who, c.Rename(d, "bobs", d, "x").Status, nfs3.OK)
		r.want("REMOVE by "+who, c.Remove(d, "x").Status, nfs3.OK)
		r.want("RMDIR by "+who, c.Rmdir(d, "bobs.d").Status, nfs3.OK)
	}
}

func TestSetgidDirectory(t *testing.T) {
	r := newRig(t)
	d := r.dir(r.root, "shared", nfsclient.User{GID: staff}, 0o2777)
	for what, c := range map[string]struct {
		res       nfs3.CreateRes
		gid, mode uint32
	}{
		"a file":                    {r.As(carol).Create(d, "f", nfs3.Guarded, mode(0o644)), staff, 0o644},
		"an exclusive one":          {r.As(carol).CreateExclusive(d, "x", nfs3.Verifier{1}), staff, 0o600},
		"a directory":               {r.As(carol).Mkdir(d, "d", mode(0o755)), staff, 0o2755},
		"a symlink":                 {r.As(carol).Symlink(d, "l", "f"), staff, 0o777},
		"a member's setgid program": {r.As(bob).Create(d, "b", nfs3.Guarded, mode(0o2755)), staff, 0o2755},
		"a stranger's":              {r.As(carol).Create(d, "c", nfs3.Guarded, mode(0o2755)), staff, 0o755},
		"a directory elsewhere":     {r.As(carol).Mkdir(r.root, "d", mode(0o755)), carol.GID, 0o755},
	} {
		h := r.made(c.res)
		equal(t, "group of "+what, r.stat(h).GID, c.gid)
		r.wantMode(what, h, c.mode)
	}
}

func TestPrivilegesAreCleared(t *testing.T) {
	r := newRig(t)
	write := func(n int) func(*nfsclient.Client, nfs3.Handle) nfs3.Status {
		return func(c *nfsclient.Client, f nfs3.Handle) nfs3.Status {
			return c.Write(f, 0, noise(1, n), nfs3.Unstable).Status
		}
	}
	set := func(attr nfs3.SetAttr) func(*nfsclient.Client, nfs3.Handle) nfs3.Status {
		return func(c *nfsclient.Client, f nfs3.Handle) nfs3.Status { return c.Setattr(f, attr).Status }
	}
	root := nfsclient.User{}
	cases := []struct {
		what          string
		who           nfsclient.User
		do            func(*nfsclient.Client, nfs3.Handle) nfs3.Status
		before, after uint32
	}{
		{"a small write", carol, write(1), 0o6777, 0o777},
		{"a large write", alice, write(large), 0o6777, 0o777},
		{"an empty write", carol, write(0), 0o6777, 0o6777},
		{"root's write", root, write(1), 0o6777, 0o6777},
		{"a member's write, without group execute", bob, write(1), 0o6666, 0o2666},
		{"a stranger's", carol, write(1), 0o6666, 0o666},
		{"truncate", carol, set(size(5)), 0o6777, 0o777},
		{"truncate to the same size", carol, set(size(0)), 0o6777, 0o777},
		{"root's truncate", root, set(size(5)), 0o6777, 0o6777},
		{"chown", root, set(owner(bob.UID)), 0o6755, 0o755},
		{"chgrp", alice, set(group(alice.GID)), 0o6755, 0o755},
		{"touch", alice, set(touch), 0o6755, 0o6755},
	}
	var files []nfs3.Handle
	for i, c := range cases {
		files = append(files, r.file(r.root, c.what, nfsclient.User{UID: alice.UID, GID: staff}, c.before))
		r.ok(c.do(r.As(c.who), files[i]))
	}
	r.crash()
	r.start()
	for i, c := range cases {
		r.wantMode(c.what, files[i], c.after)
	}

	d := r.dir(r.root, "d", alice, 0o6755)
	r.ok(r.Setattr(d, group(carol.GID)).Status)
	r.wantMode("chgrp of a directory", d, 0o6755)
	r.ok(r.As(alice).Setattr(d, mode(0o6750)).Status)
	r.wantMode("chmod outside the group", d, 0o4750)
}

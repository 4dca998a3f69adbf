package gateway

import (
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/nfsclient"
)

const allRights = 0x3f

func (r *rig) allow(rule string) {
	r.stop()
	r.config.Allow = []string{rule}
	r.start()
}

func TestRulesKeepClientsOut(t *testing.T) {
	r := newRig(t)
	for _, rule := range []string{
		"192.0.2.0/24(rw,insecure)",
		"127.0.0.1(rw)", // the client's port is a high one
	} {
		r.allow(rule)
		equal(t, rule+": MNT", r.Mount("/pool").Status, nfs3.MountErrAccess)
		for name, call := range handleCalls(r.Client, r.root) {
			r.want(rule+": "+name, call(r.root), nfs3.ErrAccess)
		}
	}
}

func TestReadOnlyRule(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "f", alice, 0o666)
	r.put(f, 0, []byte("kept"))
	fifo := r.made(r.Mknod(r.root, "fifo", nfs3.TypeFifo, mode(0o666), nfs3.Device{}))
	r.allow("127.0.0.1(ro,insecure,no_root_squash)")

	calls := handleCalls(r.Client, r.root)
	for _, name := range []string{"SETATTR", "CREATE", "MKDIR", "SYMLINK", "MKNOD", "REMOVE", "RMDIR", "RENAME from", "LINK into"} {
		r.want(name, calls[name](r.root), nfs3.ErrROFS)
	}
	r.want("WRITE", calls["WRITE"](f), nfs3.ErrROFS)
	r.wantBytes(f, 0, []byte("kept"))
	equal(t, "ACCESS of a file", r.Access(f, allRights).Access, nfs3.AccessRead)
	equal(t, "ACCESS of a directory", r.Access(r.root, allRights).Access, nfs3.AccessRead|nfs3.AccessLookup)
	equal(t, "ACCESS of a FIFO", r.Access(fifo, allRights).Access, nfs3.AccessRead|nfs3.AccessModify|nfs3.AccessExtend)
}

func TestSquashing(t *testing.T) {
	r := newRig(t)
	secret := r.file(r.root, "secret", nfsclient.User{}, 0o660)
	wantOwner := func(c *nfsclient.Client, name string, id uint32) {
		t.Helper()
		a := r.stat(r.made(c.Create(r.root, name, nfs3.Guarded, ownedBy(nfsclient.User{}, 0o644))))
		equal(t, name, [2]uint32{a.UID, a.GID}, [2]uint32{id, id})
		r.want(name+" reads root's file", c.Read(secret, 0, 1).Status, nfs3.ErrAccess)
	}
	wantOwner(r.Anonymous(), "AUTH_NONE", 65534)
	r.allow("127.0.0.1(rw,insecure)")
	wantOwner(r.Client, "squashed root", 65534)
	wantOwner(r.As(alice), "alice", alice.UID)
	r.allow("127.0.0.1(rw,insecure,all_squash,anonuid=77,anongid=77)")
	wantOwner(r.As(alice), "squashed alice", 77)
}

func TestIDMapsApplyBothWays(t *testing.T) {
	r := newRig(t)
	unmapped := r.file(r.root, "unmapped", carol, 0o644)
	r.allow("127.0.0.1(rw,insecure,uidmap=500:1001,gidmap=20:1001,gidmap=80:50)")
	c := r.As(nfsclient.User{UID: 500, GID: 20, Groups: []uint32{80}})
	wantOwner := func(what string, h nfs3.Handle, uid, gid uint32) {
		t.Helper()
		a := r.stat(h)
		equal(t, what, [2]uint32{a.UID, a.GID}, [2]uint32{uid, gid})
	}
	f := r.made(c.Create(r.root, "f", nfs3.Guarded, mode(0o600)))
	wantOwner("a new file", f, 500, 20)
	r.ok(c.Setattr(f, nfs3.SetAttr{UID: nfs3.Some[uint32](500), GID: nfs3.Some[uint32](80)}).Status)
	wantOwner("after chgrp", f, 500, 80)
	wantOwner("a file beyond the maps", unmapped, 65534, 65534)
	r.allow("127.0.0.1(rw,insecure)")
	wantOwner("in the pool", f, alice.UID, staff)
}

package gateway

import (
	"bytes"
	"fmt"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

func ask[Args, Result any](r *rig, route admin.Route[Args, Result], args Args) Result {
	r.t.Helper()
	result, err := route.Call(r.t.Context(), admin.Local(r.config.Data), args)
	testpool.Must(r.t, err)
	return result
}

// newHome makes the volume home with the gateway's rules, and mounts it.
func (r *rig) newHome() nfs3.Handle {
	r.t.Helper()
	ask(r, admin.CreateVolume, admin.CreateVolumeArgs{Name: "home"})
	mounted := r.Mount("/home")
	testpool.Must(r.t, mounted.Status.Err())
	return mounted.Handle
}

// setRules changes a volume's rules while the gateway runs. With none, it has the gateway's.
func (r *rig) setRules(name string, rules ...string) {
	r.t.Helper()
	ask(r, admin.SetVolume, admin.SetVolumeArgs{Name: name, Allow: rules, Default: len(rules) == 0})
}

func TestVolumesAreApart(t *testing.T) {
	r := newRig(t)
	home := r.newHome()
	inPool, inHome := r.file(r.root, "secret", alice, 0o666), r.file(home, "f", alice, 0o666)
	sub := r.dir(home, "sub", alice, 0o777)

	equal(t, "the fsids are the same", r.stat(home).FSID == r.stat(r.root).FSID, false)
	equal(t, "a file's fsid", r.stat(inHome).FSID, r.stat(home).FSID)
	for what, h := range map[string]nfs3.Handle{
		".. of the root": r.Lookup(home, "..").Handle, ".. below it": r.Lookup(sub, "..").Handle, "MNT of sub/..": r.Mount("/home/sub/..").Handle,
	} {
		equal(t, what+" is the root", bytes.Equal(h, home), true)
	}
	entries, _ := r.List(home, 4096)
	equal(t, ".. in a listing", entries[1].FileID, r.stat(home).FileID)
	r.want("the volume's name in /pool", r.Lookup(r.root, "home").Status, nfs3.ErrNoEnt)
	r.want("RENAME in", r.Rename(r.root, "secret", home, "x").Status, nfs3.ErrXDev)
	r.want("RENAME out", r.Rename(home, "sub", r.root, "x").Status, nfs3.ErrXDev)
	r.want("LINK", r.Link(inPool, home, "x").Status, nfs3.ErrXDev)

	r.setRules("pool", "192.0.2.0/24(rw)")
	equal(t, "MNT through the volume", r.Mount("/home/../pool").Status, nfs3.MountErrAccess)
	equal(t, "the exports", fmt.Sprint(r.Exports()), "[{/pool [192.0.2.0/24]} {/home [127.0.0.0/8 ::1]}]")
	for _, m := range r.Mounts() {
		equal(t, "a mount that the client may know of", m.Path, "/home")
	}
	relabelled := bytes.Clone(inPool)
	copy(relabelled[:4], inHome) // it now claims the volume that admits us
	for name, call := range handleCalls(r.Client, home) {
		r.want(name+" of a relabelled handle", call(relabelled), nfs3.ErrStale)
		if status := call(inPool); status != nfs3.ErrAccess && status != nfs3.ErrXDev {
			t.Errorf("%s of a handle of /pool: %v", name, status)
		}
	}
	r.ok(r.Getattr(inHome).Status)
}

func TestLostAndFoundLeadsNoVolumeIntoThePool(t *testing.T) {
	r := newRig(t)
	dir := r.dir(r.newHome(), "p1.d", alice, 0o777)
	r.file(dir, "f", alice, 0o666)
	e, op, ref := r.gateway.engine, &catalog.Op{Ctx: t.Context()}, xref.Ref(r.stat(dir).FileID)
	lost, err := e.Catalogs.Record(op, ref)
	testpool.Must(t, err)
	_, err = e.Catalogs.Execute(op, 0, // damage leaves no trace of its volume
		catalog.Step{Action: catalog.SetEntry, Dir: lost.Parent, Name: lost.Name, Old: ref}, catalog.Step{Action: catalog.Move, Ref: ref, Dir: ref, Name: "d"})
	testpool.Must(t, err)
	_, err = fsck.Check(t.Context(), e, fsck.Options{Repair: true}, nil)
	testpool.Must(t, err)
	top := r.Lookup(r.Lookup(dir, "..").Handle, "..")
	equal(t, "two above it", top.Attr.Value.FileID, uint64(catalog.Root))
	r.want("LOOKUP there", r.Lookup(top.Handle, "lost+found").Status, nfs3.ErrStale)
}

func TestHandlesLastAsLongAsTheirVolume(t *testing.T) {
	r := newRig(t)
	home := r.newHome()
	f := r.file(r.dir(home, "p2.d", alice, 0o777), "f", alice, 0o666)
	r.put(f, 0, []byte("kept"))
	r.setRules("home", "127.0.0.1(ro,insecure)")
	for _, restart := range restarts {
		restart.do(r)
		r.wantBytes(f, 0, []byte("kept"))
		r.want("WRITE after "+restart.name, r.Write(f, 0, []byte("x"), nfs3.FileSync).Status, nfs3.ErrROFS)
	}

	_, err := r.gateway.engine.Volumes.Remove(t.Context(), "home", true) // and no job is started
	testpool.Must(t, err)
	equal(t, "MNT", r.Mount("/home").Status, nfs3.MountErrNoEnt)
	again := r.newHome()
	for name, call := range handleCalls(r.Client, home) {
		r.want(name, call(f), nfs3.ErrStale)
	}
	r.crash()
	r.start()
	testpool.Eventually(t, "the next gateway has removed it", func() bool { return len(ask(r, admin.ListVolumes, admin.None{}).Volumes) == 2 })
	equal(t, "objects", ask(r, admin.GetStatus, admin.None{}).Objects, 2)
	r.want("the old root", r.Getattr(home).Status, nfs3.ErrStale)
	r.ok(r.Getattr(again).Status)
}

func TestAVolumeOfANewerListIsNotGone(t *testing.T) {
	r := newRig(t)
	r.stop()
	old := r.servers[1].Disk.Clone()
	r.start()
	home := r.newHome()
	r.stop()
	now := r.servers[1].Disk
	r.servers[1].Replace(old)
	r.servers[0].Refuse(true)
	r.servers[2].Refuse(true)
	r.startPartly()
	r.want("while only an old label is in sight", r.Impatient().Getattr(home).Status, nfs3.ErrJukebox)
	r.crash()
	r.servers[1].Replace(now)
	r.start()
	r.ok(r.Getattr(home).Status)
}

func TestRulesThatCannotBeReadAdmitNobody(t *testing.T) {
	r := newRig(t)
	testpool.Must(t, r.gateway.engine.Pool.Update(t.Context(), func(c *pool.Config) error {
		first := volume.Entry{ID: volume.First, Name: "pool", Root: catalog.Root, Allow: []string{"*(rw,insecure,of_a_later_release)"}}
		return c.SetSetting("exports", volume.List{Last: volume.First, Entries: []volume.Entry{first}})
	}))
	r.want("GETATTR", r.Getattr(r.root).Status, nfs3.ErrAccess)
	equal(t, "exports", len(r.Exports()), 0)
	equal(t, "warnings", len(ask(r, admin.GetStatus, admin.None{}).Warnings), 1)
	r.setRules("pool")
	r.ok(r.Getattr(r.root).Status)
}

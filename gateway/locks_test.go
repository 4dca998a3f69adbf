package gateway

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/nlm"
	"nfsquared/internal/nlm/nlmtest"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

// lockRig is a rig with client machines: a at 127.0.0.1, and so on.
type lockRig struct {
	*rig
	hosts   []*nlmtest.Host
	a, b, c *nlmtest.Host
}

func newLockRig(t *testing.T, config Config) *lockRig {
	t.Parallel()
	hosts := nlmtest.Hosts(t, 6)
	config.Policy, config.Grace, config.clientPortmapPort = byName(), cmp.Or(config.Grace, time.Hour), hosts[0].Address.Port()
	r := &lockRig{startRig(t, 3, config), hosts, hosts[0], hosts[1], hosts[2]}
	r.b.UDP = true
	r.aim()
	return r
}

// aim points the hosts at the present gateway.
func (r *lockRig) aim() {
	for _, h := range r.hosts {
		h.Server = netip.MustParseAddrPort(r.gateway.Addr().String())
	}
}

func (r *lockRig) wantLocks(want ...string) {
	r.t.Helper()
	all, err := admin.ListLocks.Call(r.t.Context(), admin.Local(r.config.Data), admin.None{})
	testpool.Must(r.t, err)
	var got []string
	for _, l := range all.Locks {
		got = append(got, fmt.Sprint(l.Path, " ", l.Address, " ", l.Kind, " ", l.Waiting))
	}
	equal(r.t, "locks", strings.Join(got, "; "), strings.Join(want, "; "))
}

func actAs(h *nlmtest.Host, u nfsclient.User) {
	h.Cred = oncrpc.Credentials{Flavor: oncrpc.AuthSys, UID: u.UID, GID: u.GID, Groups: u.Groups}
}

func reclaim(h *nlmtest.Host, file nfs3.Handle, want nlm.Status) {
	h.Hear(nlm.MonitorProgram, nlm.MonitorProcNotify, new(nlm.Notice))
	args := h.Whole(file, true)
	args.Reclaim = true
	h.Want(nlm.ProcLock, args, want)
}

func TestLocksHeedPermissions(t *testing.T) {
	r := newLockRig(t, Config{})
	f := r.file(r.root, "f", alice, 0o440)
	r.ok(r.Setattr(f, group(staff)).Status)
	for _, c := range []struct {
		user        nfsclient.User
		read, write nlm.Status
	}{{alice, nlm.Granted, nlm.Granted}, {bob, nlm.Granted, nlm.Failed}, {carol, nlm.Failed, nlm.Failed}} {
		actAs(r.b, c.user)
		r.b.Want(nlm.ProcTest, r.b.Whole(f, true), c.read)
		r.b.Want(nlm.ProcLock, r.b.Whole(f, false), c.read)
		r.b.Want(nlm.ProcLockMsg, r.b.Whole(f, true), c.read) // as flock -x asks
		r.b.Want(nlm.ProcNMLock, r.b.Whole(f, true), c.read)
		r.b.WantShare(nlm.ProcShare, f, nlm.NoAccess, nlm.Read, c.read)
		r.b.WantShare(nlm.ProcShare, f, nlm.ReadWrite, nlm.NoAccess, c.write)
	}
	r.c.Cred = oncrpc.Credentials{}
	r.c.Want(nlm.ProcLock, r.c.Whole(f, false), nlm.Failed)
	r.c.Want(nlm.ProcLock, r.c.Whole(r.file(r.root, "open", alice, 0o666), true), nlm.Granted)

	dropBox := r.file(r.root, "drop box", alice, 0o622)
	r.c.Want(nlm.ProcLock, r.c.Whole(dropBox, true), nlm.Granted)
	r.c.Want(nlm.ProcUnlock, r.c.Whole(dropBox, true), nlm.Granted)

	forged := append(nfs3.Handle{}, f...)
	forged[len(forged)-1]++
	r.b.Want(nlm.ProcUnlock, r.b.Whole(forged, true), nlm.StaleHandle)
	r.a.Want(nlm.ProcLock, r.a.Whole(f[:3], true), nlm.StaleHandle)

	// What is held can be given up by a user who has no rights, of a file that is gone.
	r.ok(r.Remove(r.root, "f").Status)
	r.a.Want(nlm.ProcLock, r.a.Whole(f, true), nlm.StaleHandle)
	r.b.Want(nlm.ProcUnlock, r.b.Whole(f, true), nlm.Granted)
	r.b.WantShare(nlm.ProcUnshare, f, nlm.NoAccess, nlm.NoAccess, nlm.Granted)
	r.wantLocks("/pool/open 127.0.0.3 write false")
}

func TestLocksHeedAccessRules(t *testing.T) {
	r := newLockRig(t, Config{Allow: []string{
		"127.0.0.1(rw,no_root_squash,insecure)", "127.0.0.2(ro,no_root_squash,insecure)", "127.0.0.3(rw,insecure)", "127.0.0.4(rw,no_root_squash)",
	}})
	f := r.file(r.root, "f", alice, 0o600)
	r.b.Want(nlm.ProcLock, r.b.Whole(f, true), nlm.ReadOnly)
	r.b.WantShare(nlm.ProcShare, f, nlm.Write, nlm.NoAccess, nlm.ReadOnly)
	r.b.Want(nlm.ProcLock, r.b.Whole(f, false), nlm.Granted)
	r.c.Want(nlm.ProcLock, r.c.Whole(f, false), nlm.Failed) // root is squashed
	for _, refused := range r.hosts[3:5] {                  // for its port, and for its address
		for procedure := uint32(nlm.ProcTest); procedure <= nlm.ProcUnlock; procedure++ {
			refused.Want(procedure, refused.Whole(f, false), nlm.Failed)
		}
		refused.Call(nlm.Program, nlm.ProcTestMsg, &nlm.TestArgs{Lock: refused.Whole(f, false).Lock}, nil)
	}
	r.wantLocks("/pool/f 127.0.0.2 read false")
	equal(t, "calls to refused hosts", r.hosts[3].Unheard()+r.hosts[4].Unheard(), 0)
}

func TestLocksOfARemovedVolumeCanBeGivenUp(t *testing.T) {
	r := newLockRig(t, Config{})
	f := r.file(r.newHome(), "f", alice, 0o644)
	r.a.Want(nlm.ProcLock, r.a.Whole(f, true), nlm.Granted)
	removal := ask(r.rig, admin.RemoveVolume, admin.RemoveVolumeArgs{Name: "home", Force: true})
	ask(r.rig, admin.WaitJob, admin.JobArgs{ID: removal.ID})
	r.b.Want(nlm.ProcLock, r.b.Whole(f, false), nlm.StaleHandle)
	r.a.Want(nlm.ProcUnlock, r.a.Whole(f, true), nlm.Granted)
	r.wantLocks()
}

func TestLocksBelongToTheObject(t *testing.T) {
	r := newLockRig(t, Config{})
	f := r.file(r.root, "f", alice, 0o644)
	r.a.Want(nlm.ProcLock, r.a.Whole(f, true), nlm.Granted)
	r.ok(r.Rename(r.root, "f", r.dir(r.root, "p2.d", alice, 0o755), "g").Status)
	waiting := r.b.Whole(f, false)
	waiting.Block = true
	r.b.Want(nlm.ProcLock, waiting, nlm.Blocked)
	r.wantLocks("/pool/p2.d/g 127.0.0.1 write false", "/pool/p2.d/g 127.0.0.2 read true")

	freed, err := admin.FreeLocks.Call(t.Context(), admin.Local(r.config.Data), admin.FreeLocksArgs{Host: "a"})
	equal(t, "freed", fmt.Sprint(freed, err), "{1} <nil>")
	r.b.HearBack(nlm.ProcGranted, new(nlm.TestArgs))
	r.wantLocks("/pool/p2.d/g 127.0.0.2 read false")
}

func TestLocksAreReclaimedAfterRestarts(t *testing.T) {
	r := newLockRig(t, Config{})
	f := r.file(r.root, "f", alice, 0o644)
	r.a.Want(nlm.ProcLock, r.a.Whole(f, true), nlm.Granted)
	r.a.Want(nlm.ProcUnlock, r.a.Whole(f, true), nlm.Granted)
	r.stop()
	r.start()
	r.aim()
	r.b.Want(nlm.ProcLock, r.b.Whole(f, true), nlm.Granted) // with no grace period
	for _, restart := range restarts {
		restart.do(r.rig)
		r.aim()
		r.c.Want(nlm.ProcLock, r.c.Whole(f, true), nlm.DeniedGracePeriod)
		reclaim(r.b, f, nlm.Granted)
		r.wantLocks("/pool/f 127.0.0.2 write false")
	}
	equal(t, "notices to the host without locks", r.a.Unheard(), 0)

	r.config.Grace = time.Millisecond
	r.stop()
	r.start()
	r.aim()
	testpool.Eventually(t, "the grace period is over", func() bool { return r.c.Ask(nlm.ProcLock, r.c.Whole(f, true)).Status == nlm.Granted })
}

func TestLocksWhileAPartitionIsDown(t *testing.T) {
	r := newLockRig(t, Config{})
	far, near := r.file(r.dir(r.root, "p2.d", alice, 0o755), "f", alice, 0o644), r.file(r.root, "p2.f", alice, 0o644)
	r.b.Want(nlm.ProcLock, r.b.Whole(far, true), nlm.Granted)
	r.stop()
	r.servers[1].Refuse(true)
	defer r.servers[1].Refuse(false)
	r.startPartly()
	r.aim()
	reclaim(r.b, far, nlm.Granted)
	r.b.Call(nlm.MonitorProgram, nlm.MonitorProcNotify, &nlm.Notice{Host: "b", State: 5}, nil)

	// A lock needs the file's record, and not its bytes.
	testpool.Eventually(t, "the grace period is over", func() bool { return r.c.Ask(nlm.ProcLock, r.c.Whole(near, true)).Status == nlm.Granted })
	r.c.Want(nlm.ProcLock, r.c.Whole(far, true), nlm.DeniedGracePeriod)
}

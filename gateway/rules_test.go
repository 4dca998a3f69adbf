package gateway

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"nfsquared/internal/access"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testlog"
	"nfsquared/internal/testkit/testpool"
)

// from returns root's client on a loopback address, with a reserved port or any.
func (r *rig) from(ip string, reserved bool) *nfsclient.Client {
	r.t.Helper()
	local := &net.TCPAddr{IP: net.ParseIP(ip)}
	var err error
	for range 100 {
		if reserved {
			local.Port = 665 + rand.N(359)
		}
		var probe *net.TCPListener
		if probe, err = net.ListenTCP("tcp", local); err == nil {
			_ = probe.Close()
			return nfsclient.From(r.t, local, func() string { return *r.addr.Load() })
		}
	}
	r.t.Skipf("it needs Linux, and root: %v", err)
	return nil
}

func TestRulesChangeUnderMountedClients(t *testing.T) {
	t.Parallel()
	var log testlog.Book
	r := startRig(t, 1, Config{Log: slog.New(slog.NewTextHandler(&log, nil))})
	home := r.newHome()
	f := r.file(home, "f", alice, 0o666)
	clients := [3]*nfsclient.Client{r.from("127.0.6.1", false), r.from("127.0.6.1", true), r.from("127.0.7.1", true)}
	const yes, no, ro = nfs3.OK, nfs3.ErrAccess, nfs3.ErrROFS
	for _, c := range []struct {
		rules  string
		writes [3]nfs3.Status
		logged string
	}{
		{"127.0.6.0/24(rw,insecure)", [3]nfs3.Status{yes, yes, no}, "no rule admits 127.0.7.1: to let it in, add the rule '127.0.7.1(rw)'"},
		{"127.0.0.0/8(rw)", [3]nfs3.Status{no, yes, yes}, "change the rule to '127.0.0.0/8(rw,insecure)'"},
		{"*(rw,insecure) 127.0.7.1", [3]nfs3.Status{yes, yes, ro}, "127.0.7.1 may only read: to let it write, change its rule to '127.0.7.1(rw)'"},
		{"::1(rw,insecure)", [3]nfs3.Status{no, no, no}, "add the rule '127.0.6.1(rw,insecure)'"},
		{"", [3]nfs3.Status{yes, yes, yes}, `rules were changed" export=/home rules=[]`},
	} {
		r.setRules("home", strings.Fields(c.rules)...)
		for i, client := range clients {
			for range 3 {
				r.want(c.rules+": WRITE", client.Write(f, 0, []byte("x"), nfs3.Unstable).Status, c.writes[i])
			}
			equal(t, c.rules+": READ", client.Read(f, 0, 1).Status == nfs3.OK, c.writes[i] != no)
			equal(t, c.rules+": MNT", client.Mount("/home").Status == nfs3.MountOK, c.writes[i] != no)
			r.ok(client.Getattr(r.root).Status)
		}
		equal(t, "lines with "+c.logged, log.Count(c.logged), 1)
	}
}

func TestEachRuleGivesItsIdentity(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, Config{})
	home := r.newHome()
	root := nfsclient.User{}
	for _, c := range []struct {
		options string
		user    nfsclient.User
		acts    [2]uint32 // as seen in the pool
	}{
		{"root_squash", root, [2]uint32{65534, 65534}},
		{"root_squash", alice, [2]uint32{1001, 1001}},
		{"no_root_squash", root, [2]uint32{0, 0}},
		{"anonuid=77,anongid=88", root, [2]uint32{77, 88}},
		{"all_squash,no_root_squash", root, [2]uint32{65534, 65534}},
		{"all_squash,anonuid=77,anongid=88", alice, [2]uint32{77, 88}},
		{"uidmap=1000:51000:2,gidmap=1001:9", alice, [2]uint32{51001, 9}},
		{"uidmap=1000:51000:2,gidmap=1001:9", bob, [2]uint32{65534, 65534}},
	} {
		r.setRules("home")
		own := r.file(home, "own", nfsclient.User{UID: c.acts[0], GID: 4242}, 0o600)
		others := r.file(home, "others", carol, 0o660)
		r.setRules("home", "127.0.0.1(rw,insecure,"+c.options+")")
		client := r.As(c.user)
		made := r.made(client.Create(home, "made", nfs3.Guarded, mode(0o600)))
		r.ok(client.Read(own, 0, 1).Status)
		equal(t, c.options+": it reads another's file", client.Read(others, 0, 1).Status == nfs3.OK, c.acts[0] == 0)
		equal(t, c.options+": it gives a file away", client.Setattr(own, owner(1000)).Status == nfs3.OK, c.acts[0] == 0)
		r.setRules("home")
		equal(t, c.options+": the owner", [2]uint32{r.stat(made).UID, r.stat(made).GID}, c.acts)
		for _, name := range []string{"own", "others", "made"} {
			r.ok(r.Remove(home, name).Status)
		}
	}
}

func TestOwnersThatAreSetGoThroughTheMaps(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, Config{})
	r.setRules("pool", "127.0.0.1(rw,insecure,no_root_squash,uidmap=0:0,uidmap=1000:51000:9,gidmap=1000:61000:9)")
	created, changed := r.file(r.root, "created", alice, 0o600), r.dir(r.root, "changed", bob, 0o700)
	equal(t, "the reply to SETATTR", r.Setattr(changed, ownedBy(alice, 0o700)).Wcc.After.Value.UID, alice.UID)
	entries, _ := r.List(r.root, 4096)
	equal(t, "a listing", entries[2].Attr.Value.GID, alice.GID)
	r.setRules("pool")
	for _, h := range []nfs3.Handle{created, changed} {
		equal(t, "in the pool", [2]uint32{r.stat(h).UID, r.stat(h).GID}, [2]uint32{51001, 61001})
	}
}

func TestGroupsAreLookedUp(t *testing.T) {
	t.Parallel()
	const fortieth = 140
	asked, answer := make(chan struct{}), make(chan struct{})
	r := startRig(t, 1, Config{ManageGIDs: true, groupSource: func(_ context.Context, uid uint32) (groups []uint32, _ error) {
		switch uid {
		case carol.UID:
			close(asked) // so a second lookup panics
			<-answer
		case bob.UID:
			return nil, nil
		}
		for gid := range uint32(40) {
			groups = append(groups, fortieth-gid)
		}
		return append(groups, 0), nil
	}})
	ofGroup := func(name string, gid uint32) nfs3.Handle {
		return r.file(r.root, name, nfsclient.User{UID: 9, GID: gid}, 0o060)
	}
	many, staffs, wheels := ofGroup("many", fortieth), ofGroup("staff", staff), ofGroup("wheel", 0)
	r.setRules("pool", "127.0.0.1(rw,insecure)")

	var waiting sync.WaitGroup
	waiting.Go(func() { r.want("a user whose lookup is slow", r.As(carol).Read(many, 0, 1).Status, nfs3.OK) })
	<-asked
	r.want("meanwhile, on the same connection", r.As(alice).Read(many, 0, 1).Status, nfs3.OK)
	close(answer)
	waiting.Wait()
	r.want("from the cache", r.As(carol).Read(many, 0, 1).Status, nfs3.OK)
	r.want("a group that only the client claims", r.As(alice).Read(staffs, 0, 1).Status, nfs3.ErrAccess)
	r.want("root's group", r.As(alice).Read(wheels, 0, 1).Status, nfs3.ErrAccess)
	r.want("an unknown user's own group", r.As(bob).Read(staffs, 0, 1).Status, nfs3.OK)
	r.want("an unknown user", r.As(bob).Read(many, 0, 1).Status, nfs3.ErrAccess)
	r.want("squashed root", r.Read(many, 0, 1).Status, nfs3.ErrAccess)
	r.setRules("pool", "127.0.0.1(rw,insecure,all_squash)")
	r.want("a squashed user", r.As(alice).Read(many, 0, 1).Status, nfs3.ErrAccess)
}

func TestAdmittingACallAllocatesNothing(t *testing.T) {
	r := startRig(t, 1, Config{})
	home := r.newHome()
	r.setRules("home", "*", "192.0.2.0/24(rw,uidmap=1000:51000:9,gidmap=50:60)")
	s, err := newServer(r.gateway.engine, access.Default())
	testpool.Must(t, err)
	s.groups = access.NewGroups(func(context.Context, uint32) ([]uint32, error) { return []uint32{0, 7}, nil }, s.log)
	q := &request{server: s, call: &oncrpc.Call{Program: nfs3.Program, Cred: oncrpc.Credentials{UID: 1001, Groups: []uint32{staff}}}}
	q.Ctx, q.call.Peer = t.Context(), netip.MustParseAddrPort("192.0.2.7:700")
	allocations := testing.AllocsPerRun(1000, func() {
		q.export = nil
		if _, err := q.openToChange(home); err != nil || q.UID != 51001 || !q.InGroup(7) {
			t.Fatalf("admitted as %+v: %v", q.Identity, err)
		}
	})
	equal(t, "allocations", allocations, 0)
}

func TestNoisyClientsHideNoOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, e := refusalLog{log: slog.New(slog.DiscardHandler)}, new(export)
		logged := func(n int, next func(i int) refusedCall) (lines int) {
			for i := range n {
				if l.due(next(i)) {
					lines++
				}
			}
			return lines
		}
		from := func(a, b, c, d int) refusedCall {
			return refusedCall{client: netip.AddrFrom4([4]byte{byte(a), byte(b), byte(c), byte(d)}), export: e}
		}
		equal(t, "one client", logged(5000, func(int) refusedCall { return from(192, 0, 2, 1) }), 1)
		equal(t, "at many exports", logged(5000, func(int) refusedCall { c := from(192, 0, 2, 2); c.export = new(export); return c }), linesPerClient)
		equal(t, "its neighbour", l.due(from(192, 0, 2, 3)), true)
		equal(t, "a whole network", logged(256, func(i int) refusedCall { return from(198, 51, 100, i) }), clientsPerNetwork)
		equal(t, "another network", l.due(from(203, 0, 113, 1)), true)
		logged(1<<16, func(i int) refusedCall { return from(10, i>>8, i, 1) })
		equal(t, "clients in memory", len(l.lines), clientsInAll)
		time.Sleep(refusalWindow)
		equal(t, "a minute later", l.due(from(192, 0, 2, 1)), true)
	})
}

package proof

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/peer"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

func TestTeamServesEveryOperationAtEveryGateway(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	for i := range 9 {
		c, other := tm.at(i), tm.at(i+1)
		dir, next := fmt.Sprintf("d%d@%d", i, i/3+1), fmt.Sprintf("e%d@%d", i, (i/3+1)%3+1)
		c.mkdir(dir)
		c.mkdir(next)
		c.mkdir(dir + "/sub@3")
		c.make(dir+"/link", namespace.Spec{Kind: xref.Symlink, Target: "caf\xe9"})
		c.create(dir + "/f@2")
		tm.ownerOf(dir).writeAndCommit(dir+"/f@2", 0, large)
		if _, _, err := c.FS.Write(c.root(), c.stat(dir+"/f@2").Ref, 0, noise(large), nfs3.FileSync); (i%3 != i/3) != errors.Is(err, peer.ErrNotHere) {
			t.Fatalf("a write to catalog %d at gateway %d: %v", i/3+1, i%3, err)
		}
		c.link(dir+"/f@2", next+"/second")
		c.rename(dir+"/f@2", next+"/moved")
		c.rename(dir+"/sub@3", next+"/sub")
		c.make(next+"/moved", namespace.Spec{Kind: xref.File, IfExists: namespace.Reuse, Attrs: namespace.Attrs{Set: namespace.Size, Size: 5000}})
		c.setattr(next+"/moved", namespace.Attrs{Set: namespace.Mode, Mode: 0o604})
		if r := other.stat(next + "/second"); r.Nlink != 2 || r.Size != 5000 || r.Mode != 0o604 || other.stat(dir+"/link").Target != "caf\xe9" ||
			int(other.stat(dir).Ref.Home()) != i/3+1 || other.stat(next+"/sub").Parent != other.stat(next).Ref {
			t.Fatalf("round %d: another gateway sees %+v", i, r)
		}
		tm.wantContent(next+"/second", noise(large)[:5000])
		page, err := other.FS.List(other.root(), other.stat(next).Ref, 0, 16)
		if c.must(err); len(page.Entries) != 5 || slices.Contains(other.FS.Peek(other.root(), page), nil) {
			t.Fatalf("round %d: the listing is %+v", i, page)
		}
		c.remove(next + "/second")
		c.remove(dir + "/link")
		c.rmdir(dir)
	}
}

func TestTeamIsLinearizableThroughFailovers(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	for round := range teamRounds(12) {
		h, random := tm.newHistory(round), rand.New(rand.NewPCG(uint64(round), 99))
		var calls, sent atomic.Int64
		var over atomic.Bool
		tm.SetHook(func(testpool.PeerCall) testpool.Fate {
			return map[int64]testpool.Fate{7: testpool.LoseCall, 23: testpool.LoseReply}[sent.Add(1)%41]
		})
		var clients sync.WaitGroup
		for i := range uint64(4) {
			clients.Go(func() {
				for random, n := rand.New(rand.NewPCG(uint64(round), i)), 0; n < 400 && !over.Load(); n++ {
					h.do(h.draw(random))
					calls.Add(1)
				}
			})
		}
		progress := func() {
			goal := min(calls.Load()+25, 4*400)
			testpool.Eventually(t, "the clients go on", func() bool { return calls.Load() >= goal })
		}
		for step := range 3 {
			progress()
			id := xref.CatalogID(1 + random.IntN(3))
			victim := slices.IndexFunc([]int{0, 1, 2}, func(i int) bool { return tm.gateway(i) == tm.Owner(id) })
			switch old, heir := tm.gateway(victim), tm.gateway(victim+1+random.IntN(2)); (round + step) % 3 {
			case 0:
				heir.Take(id)
			case 1:
				tm.replace(victim)
			default:
				old.Pause()
				heir.Take(old.Held()...)
				_, err := heir.FS.Stat(heir.AsRoot(h.ctx), xref.New(id, 1))
				if old.Wake(); err != nil && !errors.Is(err, syscall.ESTALE) {
					t.Error(err)
				}
			}
		}
		progress()
		over.Store(true)
		clients.Wait()
		tm.SetHook(nil)
		h.wantLinearizable()
	}
}

func TestTeamMakesNoLoop(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	for round := range teamRounds(36) {
		h := tm.newHistory(round)
		h.route = func(q request) (r reply) { // each at another gateway
			r.err = tm.deliver(0, func(fs *namespace.FS, req *namespace.Request) error { r = q.run(fs, req); return r.err })
			return r
		}
		opposingRenames(h, uint64(round))
		h.wantLinearizable()
	}
}

// The second rename runs whole after the first has walked up the tree, and shares no directory with it.
func TestTeamRefusesTheSecondOfOpposingRenames(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	first, second := tm.at(0), tm.at(1)
	for _, dir := range []string{"p@2", "p@2/a@1", "p@2/a@1/x@2", "q@3", "q@3/b@1", "q@3/b@1/y@3"} {
		first.mkdir(dir)
	}
	var once sync.Once
	tm.SetHook(func(call testpool.PeerCall) testpool.Fate {
		if call.From == tm.gateway(0) && call.Method == "execute" {
			once.Do(func() { survive(func() { second.rename("q@3/b@1", "p@2/a@1/x@2/b") }) })
		}
		return testpool.Deliver
	})
	if _, _, err := first.FS.Rename(first.root(), first.name("p@2/a@1"), first.name("q@3/b@1/y@3/a")); !errors.Is(err, syscall.EINVAL) {
		t.Fatalf("a rename into its own subtree: %v", err)
	}
	first.stat("p@2/a@1/x@2/b/y@3")
}

// Each change crosses three owners. Each of its calls in turn is lost, unanswered, late, or the last of its sender or receiver.
func TestTeamChangesAreAtomicAtEveryCall(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	tm.leader().mkdir("files@3")
	tm.leader().mkdir("plain@2")
	tm.leader().allocate("limited@1", mebibyte)
	tm.put("files@3/f@1", large)
	tm.leader().rename("files@3/f@1", "plain@2/0")
	file, books := tm.leader().stat("plain@2/0").Ref, tm.leader().stat("limited@1").Ref
	dirs, moves := []xref.Ref{tm.leader().stat("plain@2").Ref, books}, 0
	background := []string{"report", "config", "followed", "outcome", "read", "resent", "meta"}

	for _, mishap := range []string{"lost", "unanswered", "late", "sender dies", "receiver dies"} {
		for _, direction := range []int{0, 1} {
			for nth, struck := 1, true; struck; nth++ {
				move := func() {
					from, to := namespace.Name{Dir: dirs[moves%2], Name: fmt.Sprint(moves)}, namespace.Name{Dir: dirs[(moves+1)%2], Name: fmt.Sprint(moves + 1)}
					moves++
					testpool.Must(t, tm.deliver(from.Dir.Home(), func(fs *namespace.FS, req *namespace.Request) error {
						_, _, err := fs.Rename(req, from, to)
						return err
					}))
				}
				if moves%2 != direction {
					move()
				}
				var seen atomic.Int64
				tm.SetHook(func(call testpool.PeerCall) testpool.Fate {
					if slices.Contains(background, call.Method) || seen.Add(1) != int64(nth) {
						return testpool.Deliver
					}
					for i := range tm.gateways {
						if g := tm.gateway(i); mishap == "sender dies" && g == call.From || mishap == "receiver dies" && g == call.To {
							g.Pause() // it can do no more, and needs no new index
							held := g.Held()
							tm.gateway(i + 1).Take(held...)
							go g.Wake()
						}
					}
					return map[string]testpool.Fate{"lost": testpool.LoseCall, "unanswered": testpool.LoseReply, "late": testpool.Postpone}[mishap]
				})
				move()
				tm.SetHook(nil)
				struck = seen.Load() >= int64(nth)
				for i := range tm.gateways {
					testpool.Eventually(t, "the gateway is awake", func() bool { return tm.gateway(i).ID() != "" })
					tm.gateway(i).DeliverPostponed()
					tm.gateway(i).Take(xref.CatalogID(i + 1))
				}
				c := tm.at(nth)
				here, err := c.FS.List(c.root(), dirs[moves%2], 2, 8)
				c.must(err)
				there, err := c.FS.List(c.root(), dirs[(moves+1)%2], 2, 8)
				c.must(err)
				used := c.stat("limited@1").InUse
				if len(here.Entries) != 1 || here.Entries[0].Ref != file || len(there.Entries) != 0 || used != uint64(moves%2)*20480 || !struck && nth < 4 {
					t.Fatalf("call %d %s: the new directory has %+v, the old %+v, and %d bytes are charged", nth, mishap, here.Entries, there.Entries, used)
				}
			}
		}
	}
}

// holdWrite holds back the next WRITE to a path until release, which returns once the server has it.
func holdWrite(t *testing.T, server *testpool.Server, path string) (arrived chan struct{}, release func()) {
	arrived = make(chan struct{})
	free, landed, armed := make(chan struct{}), make(chan struct{}), true
	server.SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if !armed || !call.Is(nfs3.ProcWrite) || !strings.Contains(call.Path, path) {
			return faultproxy.Action{}
		}
		armed = false
		return faultproxy.Action{Before: func() { close(arrived); <-free }, Finally: func() { close(landed) }}
	})
	letGo := sync.OnceFunc(func() { close(free) })
	t.Cleanup(letGo)
	return arrived, func() { letGo(); <-landed }
}

func TestTeamFencesAPausedOwner(t *testing.T) {
	for _, late := range []string{"journal", "head"} {
		t.Run(late, func(t *testing.T) {
			tm := newTeam(t, snugServers(t, 2))
			old, heir := tm.at(1), tm.at(2)
			old.mkdir("d@2")
			tm.put("d@2/kept@1", large)
			old.settle()
			old.checkpoint()
			old.create("d@2/gone")
			dir, kept := old.stat("d@2").Ref, old.stat("d@2/kept@1").Ref
			arrived, release := holdWrite(t, tm.Servers[1], "catalogs/2/"+late)
			answer := make(chan error, 1)
			go func() {
				if cat, _ := old.Catalogs.Get(2); late == "head" {
					_ = cat.Checkpoint(old.ctx) // if it ends, the create must not
				}
				_, err := old.FS.Create(old.root(), dir, "late", namespace.Spec{Kind: xref.File})
				answer <- err
			}()
			<-arrived
			tm.gateway(1).Pause()
			tm.gateway(2).Take(2)
			heir.remove("d@2/gone")
			heir.write("d@2/kept@1", 0, large+1)
			release()

			brief, cancel := context.WithTimeout(old.ctx, 100*time.Millisecond)
			defer cancel()
			if r, _, err := old.FS.Lookup(old.AsRoot(brief), dir, "gone"); err == nil {
				t.Fatalf("the paused gateway still finds %+v", r)
			}
			if _, _, err := old.FS.Write(old.AsRoot(brief), kept, 0, noise(large), nfs3.FileSync); err == nil || len(answer) > 0 {
				t.Fatalf("the paused gateway answered a write or a create: %v", err)
			}
			tm.gateway(1).Wake()
			err := <-answer // a create that began after the checkpoint may reach the new owner
			tm.gateway(1).Take(2)
			tm.replace(1)
			page, listErr := heir.FS.List(heir.root(), dir, 2, 8)
			if heir.must(listErr); late == "journal" && err == nil || len(page.Entries) != map[bool]int{false: 1, true: 2}[err == nil] {
				t.Fatalf("the late create got %v, and the directory has %+v", err, page.Entries)
			}
			tm.wantContent("d@2/kept@1", noise(large+1))
		})
	}
}

func TestPoolGoesFromOneGatewayToSeveralAndBack(t *testing.T) {
	lone := newClient(t, snugServers(t, 3))
	lone.Options.Pool.Beat = 500 * time.Millisecond
	lone.open()
	lone.populate()
	want := lone.tree()
	lone.Stop()

	tm := newTeam(t, lone.Servers)
	tm.at(2).rename("d1@1/file@2", "d2@2/moved")
	tm.gateway(1).Stop()
	if err := lone.wantRefusal("one of a cluster"); !errors.Is(err, pool.ErrInUse) {
		t.Errorf("a lone gateway beside a team: %v", err)
	}
	tm.gateway(2).Take(1, 2)
	tm.gateway(0).Stop()
	tm.at(2).rename("d2@2/moved", "d1@1/file@2")
	got := tm.at(2).tree()
	if moved := "d1@1/file@2"; len(got) != len(want) || got[moved].Ref != want[moved].Ref || got[moved].bytes != want[moved].bytes {
		t.Fatalf("the team's tree differs:%s", want.diff(got))
	}
	tm.gateway(2).Stop()

	lone.Options.Pool.Beat = time.Hour // so it opens only if the partitions were let go
	lone.open()
	lone.wantTree(got, "with one gateway again")
}

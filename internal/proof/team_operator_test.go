package proof

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/catalog"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

// populate makes dN@N/file@M for each pair of partitions, and returns a check of their bytes.
func (tm *team) populate() (check func()) {
	sizes := map[string]int{}
	for n := range len(tm.Servers) {
		dir := fmt.Sprintf("d%d@%[1]d", n+1)
		tm.leader().mkdir(dir)
		for m := range len(tm.Servers) {
			file := fmt.Sprintf("%s/file@%d", dir, m+1)
			sizes[file] = large + 10*n + m
			tm.put(file, sizes[file])
		}
	}
	return func() {
		tm.t.Helper()
		for file, size := range sizes {
			tm.wantContent(file, noise(size))
		}
	}
}

func TestTeamRunsJobsAtTheLeader(t *testing.T) {
	blank := snugServers(t, 1)[0] // first, so that it outlasts the team
	tm := newTeam(t, snugServers(t, 3))
	intact, c := tm.populate(), tm.leader()
	var sent atomic.Int64
	tm.SetHook(func(testpool.PeerCall) testpool.Fate {
		return map[int64]testpool.Fate{5: testpool.LoseReply}[sent.Add(1)%17]
	})
	c.must(c.tryMove(c.ctx, "d2@2", "p3", when(past(0), func() { tm.gateway(2).Take(2) })))
	c.wantBytesOn("d2@2/file@1", "p3")
	tm.SetHook(nil)

	const file = "d3@3/file@1"
	c.lay(file, mover.LayoutRequest{Copies: new(3)})
	c.tamperWith(file, c.pieceOn(file, 2), flipByte(9))
	scrubbed, err := c.mover().Scrub(c.ctx, mover.ScrubJob{Top: catalog.Root}, nil)
	if c.must(err); scrubbed.Files != 1 {
		t.Fatalf("the scrub reports %+v", scrubbed)
	}
	c.wantDurable(file, noise(large+20))
	c.lay(file, mover.LayoutRequest{Copies: new(1)})

	tm.Servers[2].SetHook(mayUseAll())
	c.plant()
	_, err = c.tryAdopt(c.ctx, adoptionOf("p3:/old", "d2@2/new"), nil)
	c.must(err)
	tm.wantContent("d2@2/new/sub/again", noise(large))

	c.must(c.tryDrain(c.ctx, "p2", when(past(0), func() { tm.gateway(1).Take(3) })))
	if config := tm.at(2).Pool.Pool.Config(); config.Member(2).Role != pool.Retired || len(config.CatalogsOn(2)) > 0 {
		t.Fatalf("another gateway still has p2: %+v", config)
	}
	if left, _ := tm.Servers[1].Disk.ReadDir("nfsq/data"); len(left) > 0 {
		t.Errorf("p2 still has %v", left[0].Name())
	}
	intact()

	_, err = c.Pool.Pool.Add(c.ctx, blank.URL(), pool.Traits{})
	c.must(err)
	tm.gateway(1).Take(4)
	tm.awaitAll()
	tm.at(2).mkdir("d4@4")
	tm.put("d4@4/file@4", large)
	tm.wantContent("d4@4/file@4", noise(large))
}

func TestTeamKeepsMirrorsThroughALostPartition(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	intact := tm.populate()
	tm.leader().keepCopies(2)
	tm.gateway(1).Take(1) // a new leader must confirm the config
	tm.replace(2)
	tm.awaitAll()
	tm.at(0).mkdir("before@3")
	tm.Servers[2].Refuse(true)
	tm.at(0).mkdir("before@3/after@1")
	tm.leader().mustWriteOff(3)
	tm.leader().awaitMirrors(2)
	tm.gateway(0).Take(3)
	tm.at(2).stat("before@3/after@1")
	intact()
}

func TestTeamFsckRepairsFarCatalogs(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	intact, c := tm.populate(), tm.leader()
	c.allocate("limited@2", mebibyte)
	for i := range tm.gateways {
		tm.at(i).Content.SettleAll(c.ctx)
	}
	spoil := func(at string, change func(*catalog.Record)) {
		old := c.stat(at)
		home, err := c.Catalogs.Get(old.Ref.Home())
		c.must(err)
		c.must(home.Update(&c.root().Op, func(tx *catalog.Txn) error {
			old, err := tx.Record(old.Ref)
			if err == nil {
				r := old.Clone()
				change(r)
				tx.Put(old, r)
			}
			return err
		}))
	}
	spoil("d2@2/file@1", func(r *catalog.Record) { r.Nlink = 5 })
	spoil("limited@2", func(r *catalog.Record) { r.InUse = 4096 })
	orphan := c.stat("d3@3/file@2")
	_, err := c.Catalogs.Execute(&c.root().Op, 0, catalog.Step{Action: catalog.SetEntry, Dir: orphan.Parent, Name: orphan.Name, Old: orphan.Ref})
	c.must(err)
	c.checkpoint()
	heads, err := util.Glob(tm.Servers[2].Disk, "nfsq/catalogs/3/head.2.a")
	c.must(err)
	c.must(util.WriteFile(tm.Servers[2].Disk, heads[0], noise(100), 0o600))

	if report := c.fsck(true); report.Found != 4 || report.Left != 0 {
		t.Fatalf("fsck: %+v", report)
	}
	c.rename(fmt.Sprintf("lost+found/%v-file@2", orphan.Ref), "d3@3/file@2")
	intact()
}

func TestTeamKeepsAllocationsExact(t *testing.T) {
	tm := newTeam(t, testpool.Servers(t, 3))
	const limit, piece = 12 * mebibyte, 64 << 10
	c := tm.leader()
	c.allocate("a@1", limit)
	var written atomic.Int64
	var writers sync.WaitGroup
	for i := 1; i <= 2; i++ { // each file's record stays in a catalog of another gateway
		dir, file := fmt.Sprintf("d@%d", i+1), fmt.Sprintf("a@1/f%d", i)
		c.mkdir(dir)
		c.create(dir + "/f")
		c.rename(dir+"/f", file)
		w, ref := tm.at(i), c.stat(file).Ref
		writers.Go(func() {
			for off := uint64(0); ; off += piece {
				if _, _, err := w.FS.Write(w.root(), ref, off, make([]byte, piece), nfs3.Unstable); err != nil {
					if !errors.Is(err, syscall.EDQUOT) {
						t.Error(err)
					}
					return
				}
				written.Add(piece)
			}
		})
	}
	writers.Wait()
	told, err := tm.at(2).FS.Allocation(c.root(), c.stat("a@1"))
	if c.must(err); written.Load() != limit || told.Used != limit {
		t.Fatalf("%d bytes went into an allocation of %d, which tells %d", written.Load(), limit, told.Used)
	}
}

func TestTeamPromisesSpaceOnce(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	size := uint64(tm.leader().Pool.Pool.Unreserved(0)) / 5 * 3
	for round := range 5 {
		var all sync.WaitGroup
		errs := make([]error, len(tm.gateways))
		for i := range errs {
			c := tm.at(i)
			all.Go(func() { errs[i] = c.tryAllocate(fmt.Sprintf("a@%d", i+1), size) })
		}
		all.Wait()
		winner := slices.Index(errs, nil)
		if refused := slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return !errors.Is(err, syscall.ENOSPC) }); winner < 0 || len(refused) != 2 {
			t.Fatalf("round %d: three allocations of which one fits got %v", round, errs)
		}
		tm.at(round).rmdir(fmt.Sprintf("a@%d", winner+1))
	}
}

func TestTeamSharesVolumesAndPolicies(t *testing.T) {
	tm := newTeam(t, snugServers(t, 3))
	c, other := tm.leader(), tm.at(1)
	v, err := c.Volumes.Create(c.ctx, volume.Spec{Name: "extra"})
	c.must(err)
	testpool.Eventually(t, "another gateway has the volume", func() bool { _, err := other.Volumes.Find("extra"); return err == nil })
	testpool.Eventually(t, "it knows that there is no other", func() bool { return other.Volumes.Doubt() == nil })
	made, err := other.FS.Create(other.root(), v.Root, "d@3", namespace.Spec{Kind: xref.Directory})
	c.must(err)
	_, err = other.FS.Create(other.root(), made.Ref, "f", namespace.Spec{Kind: xref.File})
	c.must(err)
	id, err := c.Volumes.Remove(c.ctx, "extra", true)
	c.must(err)
	tm.SetHook(func(call testpool.PeerCall) testpool.Fate {
		return map[string]testpool.Fate{"execute": testpool.LoseReply}[call.Method]
	})
	_, err = c.Volumes.Finish(c.ctx, id, nil)
	c.must(err)
	tm.SetHook(nil)
	if _, err := other.FS.Stat(other.root(), made.Ref); !errors.Is(err, syscall.ESTALE) {
		t.Fatalf("a directory of the removed volume: %v", err)
	}

	c.mkdir("from@1")
	c.mkdir("to@3")
	c.mkdir("from@1/d@2")
	tm.at(2).setPolicy("to@3", `return "p3"`)
	other.create("from@1/d@2/first@1")
	other.wantBytesOn("from@1/d@2/first@1", "p1")
	c.rename("from@1/d@2", "to@3/d")
	testpool.Eventually(t, "another gateway follows the rename", func() bool {
		path, _ := other.Placer.Path(c.ctx, other.stat("to@3/d").Ref)
		return path == "/pool/to@3/d"
	})
	other.create("to@3/d/second@1")
	other.wantBytesOn("to@3/d/second@1", "p3")
}

func TestTeamMendsAFormerLeadersLateLabel(t *testing.T) {
	tm := newTeam(t, snugServers(t, 2))
	set := func(c *client, value string) error {
		return c.Pool.Pool.Update(c.ctx, func(config *pool.Config) error { return config.SetSetting("word", value) })
	}
	labelled := func(word string) bool {
		a, _ := util.ReadFile(tm.Servers[0].Disk, "nfsq/label.a")
		b, _ := util.ReadFile(tm.Servers[0].Disk, "nfsq/label.b")
		return strings.Contains(string(a), word) && strings.Contains(string(b), word)
	}
	old, heir := tm.at(0), tm.at(2)
	old.must(set(old, "first"))
	arrived, release := holdWrite(t, tm.Servers[0], "label.a")
	answer := make(chan error, 1)
	go func() { answer <- set(old, "too late") }()
	<-arrived
	tm.gateway(0).Pause()
	tm.gateway(2).Take(1)
	heir.must(set(heir, "current"))
	if release(); <-answer == nil {
		t.Fatal("the former leader acknowledged its change")
	}
	tm.gateway(0).Wake()
	testpool.Eventually(t, "the label is mended", func() bool { return labelled("current") })
	for i := range tm.gateways {
		testpool.Eventually(t, "every gateway has the leader's config", func() bool {
			return string(tm.at(i).Pool.Pool.Config().Settings["word"]) == `"current"`
		})
	}
}

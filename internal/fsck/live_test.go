package fsck_test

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

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

func sizeOf(size uint64) namespace.Attrs { return namespace.Attrs{Set: namespace.Size, Size: size} }

// meddle makes one random change among a few names, so that clients collide.
func meddle(p sample.Pool, rng *rand.Rand, tops []xref.Ref) (err error) {
	pick := func() (namespace.Name, *catalog.Record) {
		n := namespace.Name{Dir: tops[rng.IntN(len(tops))]}
		for {
			n.Name = fmt.Sprintf("%c%d", 'a'+rng.IntN(2), 1+rng.IntN(3))
			r, _, _ := p.FS.Lookup(p.Root(), n.Dir, n.Name)
			if r == nil || r.Kind != xref.Directory || rng.IntN(2) == 0 {
				return n, r
			}
			n.Dir = r.Ref
		}
	}
	n, r := pick()
	other, _ := pick()
	switch die := rng.IntN(15); {
	case r == nil && p.Catalogs.All()[0].Stats().Objects > 100: // or each check would take longer than the last
	case r == nil:
		_, err = p.FS.Create(p.Root(), n.Dir, n.Name, namespace.Spec{Kind: []xref.Kind{xref.File, xref.File, xref.Directory}[rng.IntN(3)]})
	case die < 5:
		_, err = p.FS.Remove(p.Root(), n.Dir, n.Name, r.Kind == xref.Directory)
	case r.Kind == xref.Directory || die < 7:
		_, _, err = p.FS.Rename(p.Root(), n, other)
	case die < 8:
		_, _, err = p.FS.Link(p.Root(), r.Ref, other.Dir, other.Name)
	case die < 10:
		_, err = p.FS.SetAttr(p.Root(), r.Ref, sizeOf(uint64(rng.IntN(3)*10_000)))
	case die < 12:
		_, err = p.Content.Settle(&p.Root().Op, r.Ref)
	default:
		_, _, err = p.FS.Write(p.Root(), r.Ref, uint64(rng.IntN(3)*10_000), []byte("some bytes"), nfs3.Unstable)
	}
	return unlessRefused(err)
}

func unlessRefused(err error) error {
	if refusal, ok := errors.AsType[syscall.Errno](err); ok && refusal != syscall.EIO {
		err = nil
	}
	return err
}

// crowd is clients that make changes until they are stopped, or one fails.
type crowd struct {
	ctx     context.Context
	end     context.CancelFunc
	clients sync.WaitGroup
	changes atomic.Int64
}

func startCrowd(t *testing.T, clients, seed uint64, change func(*rand.Rand) error) *crowd {
	c := new(crowd)
	c.ctx, c.end = context.WithCancel(t.Context())
	for client := range clients {
		c.clients.Go(func() {
			for rng := rand.New(rand.NewPCG(client, seed)); c.ctx.Err() == nil; c.changes.Add(1) {
				if err := change(rng); err != nil {
					t.Errorf("a client: %v", err)
					c.end()
				}
			}
		})
	}
	return c
}

func (c *crowd) stop() {
	c.end()
	c.clients.Wait()
}

func TestNoFalseAlarmBesideClients(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	p.Mkdir("busy", "busy/top1", "busy/top2", "busy/top3")
	quiet := func(at string, _ *sample.Object) bool { return !strings.HasPrefix(at, "busy") }
	want := p.Tree().Edited(quiet)
	tops := []xref.Ref{p.At("busy/top1").Ref, p.At("busy/top2").Ref, p.At("busy/top3").Ref}

	c := startCrowd(t, 8, 2, func(rng *rand.Rand) error { return meddle(p, rng, tops) })
	defer c.stop()
	changing := 0
	for n := 0; c.ctx.Err() == nil && (n < rounds(10, 300) || c.changes.Load() < 1000); n++ {
		report := check(p, n%2 == 0)
		if changing += report.Changing; report.Found > 0 {
			t.Fatalf("round %d: %+v", n, report.Problems)
		}
		if n%3 == 0 {
			p.Settle()
		}
	}
	c.stop()
	if t.Logf("%d changes", c.changes.Load()); changing == 0 {
		t.Error("no check met a change")
	}
	p.Tree().Edited(quiet).MustEqual(t, want)
}

func TestObjectMadeAsThePassBeginsIsNotUnreachable(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("first")
	late := catalog.NewRecord(xref.New(1, 100), xref.FIFO, 0o600)
	late.Parent, late.Name = catalog.Root, "late"
	report, err := fsck.Check(t.Context(), p.Engine, fsck.Options{Repair: true}, func(at jobs.Progress) {
		if at.Note == "counting names" && late != nil {
			_, err := p.Catalogs.Execute(&p.Root().Op, 0,
				catalog.Step{Action: catalog.SetEntry, Dir: late.Parent, Name: late.Name, Ref: late.Ref, Kind: late.Kind},
				catalog.Step{Action: catalog.Create, Ref: late.Ref, Record: late})
			p.Must(err)
			late = nil
		}
	})
	if err != nil || report.Found > 0 || late != nil {
		t.Errorf("%+v, %v", report, err)
	}
}

func TestNothingIsRepairedWithAPartitionDown(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	want := p.Tree().Bare()
	loseRecords(p, "media2/clips2/clip3") // nothing seems left of it while p3 is down
	p.Stop()

	for _, down := range []int{2, 0} {
		p.Servers[down].Refuse(true)
		p.Open()
		report := checkImpatiently(p, true)
		mustName(p, report, fsck.Unavailable, fmt.Sprintf("p%d is down", down+1))
		mustName(p, report, fsck.Reference, "/clip3")
		if report.Found != 2 || report.Left != 2 {
			t.Errorf("%+v", report)
		}
		p.Stop()
		p.Servers[down].Refuse(false)
	}
	p.Open()
	mustRepair(p).Bare().MustEqual(t, want)
}

func TestPartitionThatDiesDuringARepair(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Plant()
	want := p.Tree()
	for _, dies := range []string{pool.Dir + "/label", "/tables/", layout.DataDir} {
		s := p.Servers[1]
		s.SetHook(func(c *faultproxy.Call) faultproxy.Action {
			if strings.Contains(c.Path, dies) {
				return faultproxy.Action{Before: func() { s.Refuse(true) }, CutBefore: true}
			}
			return faultproxy.Action{}
		})
		report := checkImpatiently(p, true)
		if report.Left == 0 || slices.ContainsFunc(report.Problems, func(found fsck.Problem) bool { return found.Kind != fsck.Unavailable }) {
			t.Errorf("dying at %s: %+v", dies, report)
		}
		s.SetHook(nil)
		s.Refuse(false)
		p.AwaitUp()
	}
	p.Tree().MustEqual(t, want)
}

func TestChangeInDoubtDoesNotHoldUpACheck(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	p.Mkdir("from2", "to3")
	p.Write("from2/file", 0, 10)
	p.Settle()
	want := p.Tree()
	p.KillDuringRename("from2/file", "to3/file")

	p.Servers[1].Refuse(true)
	p.Open()
	mustName(p, checkImpatiently(p, true), fsck.Unavailable, "/pool/to3: it cannot be listed")
	p.Servers[1].Refuse(false)
	p.AwaitUp()
	p.Tree().MustEqual(t, want)
}

func TestOfflineCheckRefusesALivePool(t *testing.T) {
	t.Parallel()
	p := sample.New(t)
	for _, repair := range []bool{false, true} {
		_, err := fsck.CheckOffline(t.Context(), p.Source(), fsck.Options{Repair: repair}, nil)
		if !errors.Is(err, pool.ErrInUse) || !strings.Contains(err.Error(), "without --partition") {
			t.Errorf("with repair %t: %v", repair, err)
		}
	}
	p.Write("still served", 0, 10)
}

func TestOfflineCheckLeavesBlankPartitionsAlone(t *testing.T) {
	t.Parallel()
	p := sample.On(t, testpool.Servers(t, 3))
	before := p.Fingerprints()
	_, err := fsck.CheckOffline(t.Context(), p.Source(), fsck.Options{Repair: true}, nil)
	if err == nil || !strings.Contains(err.Error(), "holds no pool") || p.Fingerprints() != before {
		t.Errorf("%v; the disks changed: %t", err, p.Fingerprints() != before)
	}
}

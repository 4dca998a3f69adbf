package volume_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"syscall"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/internal/volume"
	"nfsquared/xref"
)

func TestVolumesLiveOnThePartitions(t *testing.T) {
	r := newRig(t)
	home := r.planted("home")
	r.Must(r.Volumes.Allow(ctx, "home", r.rules("192.0.2.0/24(rw)")))
	r.Stop()
	r.Options.IndexDir = ""
	r.Open()

	found, err := r.Volumes.Find("home")
	r.Must(err)
	equal(t, "the entry", fmt.Sprint(found.ID, found.Root, found.Allow), fmt.Sprint(home.ID, home.Root, []string{"192.0.2.0/24(rw)"}))
	equal(t, "a path", r.PathOf(ctx, r.At("../home/a2/b3")), "/home/a2/b3")
	above, _, err := r.FS.Lookup(r.Root(), home.Root, "..")
	r.Must(err)
	equal(t, "the root's parent", above.Ref, home.Root)
	equal(t, "entries of /pool", r.At(".").Entries, 0)
	refused(t, errorOf(r.Resolve(ctx, "/hom/a2")), "nfsq volume ls")
}

func TestRefusalsChangeNothing(t *testing.T) {
	r := newRig(t)
	r.planted("home")
	before := r.objects()
	for _, name := range []string{"", ".", "..", "a/b", "-a", "a b", "caf\xe9", "a\n", "lost+found", strings.Repeat("a", 65)} {
		refused(t, errorOf(r.Volumes.Create(ctx, volume.Spec{Name: name})), "cannot name a volume")
	}
	var many []string
	for i := range 1 << 14 {
		many = append(many, fmt.Sprintf("2001:db8::%x(rw)", i))
	}
	for words, spec := range map[string]volume.Spec{
		"/home exists": {Name: "home"},
		"/pool exists": {Name: "pool"},
		"fastest":      {Name: "new", Policy: placer.Rule{Name: "fastest"}},
		"no room":      {Name: "new", Size: new(uint64(1 << 59))},
		"from 1 to":    {Name: "new", Size: new(uint64(0))},
		"256 KiB":      {Name: "new", Allow: r.rules(many...)},
	} {
		refused(t, errorOf(r.Volumes.Create(ctx, spec)), words)
	}
	refused(t, r.remove("pool", true), "cannot be removed")
	refused(t, r.remove("home", false), "--force")
	refused(t, r.remove("new", true), "no volume")
	refused(t, r.Volumes.Allow(ctx, "new", nil), "no volume")
	refused(t, r.Volumes.Resize(ctx, "home", 1<<20), "not empty")
	equal(t, "the list", r.entries(), "pool home")
	equal(t, "objects", r.objects(), before)
}

// editList changes the stored list behind the package's back.
func (r rig) editList(change func(*volume.List)) {
	r.Must(r.Engine.Pool.Update(ctx, func(c *pool.Config) error {
		var l volume.List
		r.Must(c.Setting("exports", &l))
		change(&l)
		return c.SetSetting("exports", l)
	}))
}

func TestIDsAreNeverUsedAgain(t *testing.T) {
	r := newRig(t)
	first := r.create(volume.Spec{Name: "a"})
	r.Must(r.remove("a", false))
	equal(t, "the next id", r.create(volume.Spec{Name: "a"}).ID, first.ID+1)
	r.editList(func(l *volume.List) { l.Last = math.MaxUint16 })
	refused(t, errorOf(r.Volumes.Create(ctx, volume.Spec{Name: "b"})), "no id is left")
}

func TestOtherKindsOfExportShareTheNames(t *testing.T) {
	r := newRig(t)
	r.create(volume.Spec{Name: "a"})
	r.editList(func(l *volume.List) {
		l.Last++
		l.Entries = append(l.Entries, volume.Entry{ID: l.Last, Name: "v", Kind: "view", Spec: json.RawMessage(`{"x":1}`)})
	})
	refused(t, errorOf(r.Volumes.Create(ctx, volume.Spec{Name: "v"})), "exists")
	refused(t, r.remove("v", true), "no volume")
	r.Must(r.Volumes.Allow(ctx, "v", r.rules("*")))
	view, err := r.Volumes.Find("v")
	r.Must(err)
	equal(t, "the view", fmt.Sprint(string(view.Spec), view.Allow), fmt.Sprint(`{"x":1}`, []string{"*(ro)"}))
}

func TestSizeLimitsAndIsGivenBack(t *testing.T) {
	r := newRig(t)
	free := r.Engine.Pool.Reserved()
	r.create(volume.Spec{Name: "small", Size: new(uint64(1 << 20))})
	if r.Engine.Pool.Reserved() <= free {
		t.Error("nothing was set aside")
	}
	r.Write("../small/f", 0, 600_000)
	grow := func() error {
		_, _, err := r.FS.Write(r.Root(), r.At("../small/f").Ref, 600_000, make([]byte, 600_000), nfs3.FileSync)
		return err
	}
	equal(t, "a write past the size", grow(), error(syscall.EDQUOT))
	refused(t, r.Volumes.Resize(ctx, "small", 4096), "uses more")
	r.Must(r.Volumes.Resize(ctx, "small", 2<<20))
	r.Must(grow())
	r.Must(r.remove("small", true))
	equal(t, "set aside", r.Engine.Pool.Reserved(), free)
}

func TestForcedRemovalCanBeStoppedAndTakenUp(t *testing.T) {
	r := newRig(t)
	r.planted("kept")
	before := r.objects()
	r.planted("home")
	for i := range 300 { // more than a page
		r.Make(fmt.Sprintf("../home/f%d.", i), namespace.Spec{Kind: xref.FIFO})
	}
	id, err := r.Volumes.Remove(ctx, "home", true)
	r.Must(err)
	refused(t, errorOf(r.Resolve(ctx, "/home")), "not in the pool")
	r.create(volume.Spec{Name: "home"}) // the name is free at once
	equal(t, "the list", r.entries(), "pool kept home:removing home")
	r.Check()

	stopped, stop := context.WithCancel(ctx)
	first, err := r.Volumes.Finish(stopped, id, func(volume.Deleted) { stop() })
	equal(t, "a removal that was stopped", errors.Is(err, context.Canceled), true)
	r.Check()

	if *soak { // a partition is given up only after 20 s
		r.Servers[2].Refuse(true)
		third := r.Engine.Pool.Partitions()[2]
		testpool.Eventually(t, "p3 is down", func() bool { return !third.Leased() })
	}
	deleted, err := r.Volumes.Finish(ctx, id, func(d volume.Deleted) {
		if d.Waiting != "" {
			r.Servers[2].Refuse(false)
		}
	})
	r.Must(err)
	equal(t, "names", first.Names+deleted.Names, plantedNames+300)
	equal(t, "the list", r.entries(), "pool kept home")
	equal(t, "objects", r.objects(), before+1)
}

func TestRemovalWithoutForceLosesNoFile(t *testing.T) {
	r := newRig(t)
	for i := range 10 {
		v := r.create(volume.Spec{Name: fmt.Sprint("v", i)})
		var (
			client sync.WaitGroup
			made   error
		)
		client.Go(func() {
			for closing := false; !closing; { // it comes just after the look that found the root empty
				changed := r.Engine.Pool.Changed()
				e, err := r.Volumes.Find(v.Name)
				if closing = err != nil || e.State == volume.Closing; !closing {
					<-changed
				}
			}
			_, made = r.FS.Create(r.Root(), v.Root, "f", namespace.Spec{Kind: xref.File})
		})
		removed := r.remove(v.Name, false)
		client.Wait()
		if made != nil {
			equal(t, "a create after the removal", errors.Is(made, syscall.ESTALE) && removed == nil, true)
			continue
		}
		refused(t, removed, "not empty")
		r.At("../" + v.Name + "/f")
	}
}

func TestRemovalFollowsNoDamageIntoAnotherVolume(t *testing.T) {
	r := newRig(t)
	r.planted("kept")
	doomed, victim := r.create(volume.Spec{Name: "doomed"}), r.At("../kept/a2")
	r.Must(errorOf(r.Catalogs.Execute(&r.Root().Op, 0,
		catalog.Step{Action: catalog.SetEntry, Dir: doomed.Root, Name: "wrong", Ref: victim.Ref, Kind: xref.Directory})))
	refused(t, r.remove("doomed", true), "fsck --repair")
	r.repair()
	r.Must(r.remove("doomed", false))
	equal(t, "the list", r.entries(), "pool kept")
	equal(t, "links", r.At("../kept/a2/b3/big1").Nlink, 2)
}

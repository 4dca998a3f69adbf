package volume_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/placer"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/volume"
)

// crashAt runs a change until its nth write of a label or journal, and cuts all power there.
// It reports whether the change came to its end first.
func (r rig) crashAt(n int64, change func(context.Context, *volume.Set) error) (finished bool) {
	ctx, crash := context.WithCancel(ctx)
	var writes atomic.Int64
	for _, s := range r.Servers {
		s.SetHook(func(c *faultproxy.Call) faultproxy.Action {
			if c.Is(nfs3.ProcWrite) && (strings.Contains(c.Path, "/label") || strings.Contains(c.Path, "/journal")) && writes.Add(1) == n {
				crash()
			}
			return faultproxy.Action{CutBefore: writes.Load() >= n}
		})
	}
	var changing sync.WaitGroup
	volumes := r.Volumes
	changing.Go(func() {
		defer crash()
		err := change(ctx, volumes)
		if finished = err == nil; err != nil && ctx.Err() == nil {
			r.T.Errorf("it failed before the crash: %v", err)
		}
	})
	<-ctx.Done()
	r.Crash()
	changing.Wait()
	for _, s := range r.Servers {
		s.PowerCut(crashfs.LoseAll, 0)
	}
	r.Obstruct(nil)
	return finished
}

// seen is what a client could tell of /home.
func (r rig) seen() string {
	r.objects()
	e, err := r.Volumes.Find("home")
	if err != nil {
		return "none"
	}
	root, err := r.Resolve(ctx, "/home")
	if errors.Is(err, syscall.ESTALE) {
		return "none"
	}
	r.Must(err)
	policy, err := r.Placer.PolicyAt(ctx, root.Ref)
	r.Must(err)
	return fmt.Sprintf("%d entries, %d bytes, %s, %s", root.Entries, root.Holding.Bytes, policy.Name, e.Allow)
}

// sweep crashes a change at every write. Each must leave before or after, and in the end no garbage.
func (r rig) sweep(after string, objectsAfter int64, change func(context.Context, *volume.Set) error) {
	r.Settle()
	before := r.seen()
	wantObjects := map[string]int64{before: r.objects(), after: objectsAfter}
	r.Stop()
	image, lists := r.Image(), map[string]bool{}
	stride := int64(1)
	if testing.Short() {
		stride = 3 // a change of the list takes six writes
	}
	for n, finished := int64(1), false; !finished && !r.T.Failed(); n += stride {
		r.Restore(image)
		r.Open()
		r.objects()
		finished = r.crashAt(n, change)
		r.Open()
		seen := r.seen()
		if lists[r.entries()] = true; seen != after && (finished || seen != before) {
			r.T.Fatalf("a crash at write %d (finished: %t) left %q, want %q or %q", n, finished, seen, before, after)
		}
		r.Check()
		unfinished, err := r.Volumes.Unfinished(ctx)
		r.Must(err)
		for _, e := range unfinished {
			r.Must(errorOf(r.Volumes.Finish(ctx, e.ID, nil)))
		}
		equal(r.T, "found by a repair", r.repair().Found, 0)
		equal(r.T, fmt.Sprint("once a crash at write ", n, " is tidied up"), fmt.Sprint(r.seen(), r.objects()), fmt.Sprint(seen, wantObjects[seen]))
		equal(r.T, "unfinished entries", strings.Contains(r.entries(), ":"), false)
	}
	if len(lists) != 3 {
		r.T.Errorf("the crashes left the lists %q; want before, after and one between", slices.Sorted(maps.Keys(lists)))
	}
}

func TestCrashInCreate(t *testing.T) {
	r := newRig(t)
	spec := volume.Spec{Name: "home", Allow: r.rules("*"), Policy: placer.Rule{Name: "parent"}, Size: new(uint64(1 << 20))}
	r.sweep("0 entries, 1048576 bytes, parent, [*(ro)]", 2, func(ctx context.Context, s *volume.Set) error {
		return errorOf(s.Create(ctx, spec))
	})
}

func TestCrashInRemove(t *testing.T) {
	r := newRig(t)
	r.create(volume.Spec{Name: "home", Size: new(uint64(1 << 20))})
	r.sweep("none", 1, func(ctx context.Context, s *volume.Set) error { return errorOf(s.Remove(ctx, "home", false)) })
}

func TestCrashInForcedRemove(t *testing.T) {
	r := newRig(t)
	r.planted("home")
	r.sweep("none", 1, func(ctx context.Context, s *volume.Set) error {
		id, err := s.Remove(ctx, "home", true)
		if err != nil {
			return err
		}
		return errorOf(s.Finish(ctx, id, nil))
	})
}

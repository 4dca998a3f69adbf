package proof

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

func TestTeamSendsNoWriteAgainAfterItsLease(t *testing.T) {
	t.Parallel()
	const file = "d@2/file@1"
	tm := newTeam(t, snugServers(t, 2))
	old, heir := tm.at(1), tm.at(2)
	old.mkdir("d@2")
	tm.put(file, large)
	ref := old.stat(file).Ref

	// The lease lapses while the server puts the write off.
	var sends atomic.Int64
	tm.Servers[0].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		if write, ok := call.Args.(*nfs3.WriteArgs); ok && bytes.Equal(write.Data, []byte("late")) && sends.Add(1) == 1 {
			tm.gateway(1).Pause()
			return faultproxy.Action{Status: nfs3.ErrJukebox}
		}
		return faultproxy.Action{}
	})
	brief, cancel := context.WithTimeout(old.ctx, time.Second)
	defer cancel()
	if _, _, err := old.FS.Write(old.AsRoot(brief), ref, 0, []byte("late"), nfs3.FileSync); err == nil || sends.Load() > 1 {
		t.Errorf("the write was sent %d times, and got %v", sends.Load(), err)
	}
	tm.gateway(1).Pause()
	tm.gateway(2).Take(2)
	tm.gateway(1).Wake()
	heir.wantContent(file, noise(large))
}

func TestTeamChangesTheVerifierWithTheOwner(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, snugServers(t, 2))
	tm.leader().mkdir("d@2")
	tm.put("d@2/file@1", large)
	var seen []uint64
	for _, owner := range []int{1, 2, 1, 0} {
		tm.gateway(owner).Take(2)
		now := tm.gateway(owner).Content.Verifier()
		if slices.Contains(seen, now) {
			t.Errorf("gateway %d has the verifier %x, after %x", owner, now, seen)
		}
		seen = append(seen, now)
	}
}

func TestTeamBlamesNoPartitionForItsOwnAbsence(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, snugServers(t, 2))
	absent := tm.gateway(2)
	absent.Pause()
	time.Sleep(5 * tm.Options.Pool.Beat) // after which a silent partition is gone
	if slices.ContainsFunc(absent.Engine.Pool.Partitions(), (*pool.Partition).Gone) {
		t.Error("a partition that was not asked counts as gone")
	}
	absent.Wake()
	testpool.Eventually(t, "the gateway is back", func() bool { return absent.Engine.Pool.Reaches(1) })
}

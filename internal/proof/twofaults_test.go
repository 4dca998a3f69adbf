package proof

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/fsck"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// These tests have two things go wrong at once. Some command must still lead out.

func TestDeadServerIsWrittenOffBesideAReadOnlyOne(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 3)
	want := c.tree()
	c.Servers[0].SetHook(faultproxy.ReadOnly())
	c.Servers[1].Refuse(true)
	c.Crash()
	c.Open()
	c.awaitReadOnly("p1", true)
	testpool.Eventually(t, "p2 is written off", func() bool {
		_, err := c.mover().PlanDrain(c.ctx, mover.DrainRequest{Name: "p2", Lost: true})
		return err == nil
	})
	c.wantTree(want, "without p2")
	c.Damaged = true // its files have not been given new copies
}

func TestReadOnlyCatalogThatFitsNowhereStaysReadable(t *testing.T) {
	t.Parallel()
	c := withLargeCatalog(t)
	c.leaveRoom(1)
	dir := c.stat("d@2").Ref
	c.Servers[1].SetHook(faultproxy.ReadOnly())
	c.awaitReadOnly("p2", true)
	testpool.Eventually(t, "a create is refused", func() bool {
		_, err := c.FS.Create(c.AsRoot(c.ctx), dir, "refused", namespace.Spec{Kind: xref.File})
		if err == nil || c.ctx.Err() != nil {
			t.Fatalf("a create gives %v", err)
		}
		return errors.Is(err, syscall.EROFS)
	})
	c.stat("d@2/1")
	c.Damaged = true // fsck cannot write the checkpoint that it reads
}

func TestReadOnlyServerIsReadBesideARestoredOne(t *testing.T) {
	t.Parallel()
	c := mirroredPool(t, 2)
	backup := c.backUp(2)
	c.overwriteAll()
	want := c.tree()
	c.Stop()
	c.Servers[1].Replace(backup)
	c.Servers[0].SetHook(faultproxy.ReadOnly())
	c.Open()
	c.awaitWentBack(2)
	testpool.Eventually(t, "p1 is up", c.member("p1").Up)
	c.Servers[0].SetHook(nil)
	c.awaitHealed()
	c.wantTree(want, "once p1 takes writes again")
}

func TestDeadServersAreWrittenOffBesideARestoredRoot(t *testing.T) {
	t.Parallel()
	c := quickPool(t, 4, 1)
	backup := c.backUp(1)
	c.overwriteAll()
	c.Stop()
	c.Servers[0].Replace(backup)
	c.Servers[2].Refuse(true)
	c.Servers[3].Refuse(true)
	c.Open()
	root := c.awaitWentBack(1)
	wantOneLine(t, fsck.Accept(c.ctx, c.Pool.Pool, root), "--lost")
	wantOneLine(t, c.Pool.Pool.WriteOff(c.ctx, 3), "p4")
	testpool.Eventually(t, "both are written off", func() bool {
		for _, id := range []pool.ID{4, 3} {
			_ = c.Pool.Pool.WriteOff(c.ctx, id) // the second may have left with the first
		}
		return len(c.Pool.Pool.Partitions()) == 2
	})
	c.must(fsck.Accept(c.ctx, c.Pool.Pool, root))
	_, err := fsck.CheckRestores(c.ctx, c.Engine, nil)
	c.must(err)
	c.wantContent("d2@2/file@2", overlaid(noise(large+22), 0, large-1))
	c.Damaged = true // files have lost their bytes
}

func TestNewLeaderWritesOffADeadServerBesideARestoredRoot(t *testing.T) {
	t.Parallel()
	tm := newTeam(t, testpool.Servers(t, 3))
	tm.leader().Pool.Pool.FlushMarks(context.Background())
	backup := tm.Servers[0].Disk.Clone()
	tm.leader().mkdir("lost@1")
	tm.leader().Pool.Pool.FlushMarks(context.Background())
	tm.Servers[2].Refuse(true)
	tm.Servers[0].Replace(backup)
	for i := range tm.gateways {
		tm.at(i).awaitWentBack(1)
	}
	tm.gateway(0).Crash()
	tm.gateway(1).Take(catalog.Root.Home())
	leader := tm.at(1)
	testpool.Eventually(t, "p3 is written off", func() bool { return leader.Pool.Pool.WriteOff(leader.ctx, 3) == nil })
	leader.acceptRestore(1)
}

// A server runs the first of two sends of a mark long after it has answered the second.
func TestLateMarkIsNoRestore(t *testing.T) {
	t.Parallel()
	c := quickPool(t, 2, 1)
	var first atomic.Pointer[nfs3.WriteArgs]
	c.Servers[1].SetHook(func(call *faultproxy.Call) faultproxy.Action {
		write, isWrite := call.Args.(*nfs3.WriteArgs)
		if isWrite && strings.HasSuffix(call.Path, sample.MarkFile) &&
			first.CompareAndSwap(nil, &nfs3.WriteArgs{Offset: write.Offset, Data: slices.Clone(write.Data)}) {
			return faultproxy.Action{Before: c.Servers[1].DropConnections}
		}
		return faultproxy.Action{}
	})
	change := func() {
		c.write("d2@2/file@2", 0, large)
		c.Pool.Pool.FlushMarks(c.ctx)
	}
	testpool.Eventually(t, "a mark has been cut off", func() bool { change(); return first.Load() != nil })
	for range 4 {
		c.AwaitUp()
		change()
		file, err := c.Servers[1].Disk.OpenFile(sample.MarkFile, syscall.O_RDWR, 0)
		c.must(err)
		_, err = file.Seek(int64(first.Load().Offset), 0)
		c.must(err)
		_, err = file.Write(first.Load().Data)
		c.must(errors.Join(err, file.Close()))
		if change(); c.member("p2").WentBack() {
			t.Fatal(c.member("p2").Trouble())
		}
		change()
	}
}

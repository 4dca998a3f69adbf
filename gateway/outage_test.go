package gateway

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/testpool"
)

// flood is many calls at once, all of which need a partition that is away.
type flood struct {
	r        *rig
	running  sync.WaitGroup
	answered atomic.Int64
}

func (f *flood) start(what string, n int, call func(i int) nfs3.Status) {
	for i := range n {
		f.running.Go(func() {
			if status := call(i); status != nfs3.OK && status != nfs3.ErrJukebox {
				f.r.t.Errorf("%s on a partition that is away: %v", what, status)
			}
			f.answered.Add(1)
		})
	}
}

// workElsewhere uses p1 and p3 in every way, below a directory on one of them.
func (r *rig) workElsewhere(in nfs3.Handle, name string) {
	r.t.Helper()
	a, b := r.dir(in, "p1.a"+name, alice, 0o755), r.dir(in, "p3.b"+name, alice, 0o755)
	f, data := r.file(a, "p3.f", alice, 0o644), noise(1, maxTransfer)
	r.ok(r.Write(f, 0, data, nfs3.Unstable).Status)
	r.ok(r.Commit(f).Status)
	r.wantBytes(f, 0, data)
	r.ok(r.Link(f, b, "link").Status)
	r.ok(r.Rename(in, "p1.a"+name, b, "a").Status)
	r.ok(r.Remove(a, "p3.f").Status)
	r.wantBytes(r.file(b, "p2.not there now", alice, 0o644), 0, nil)
}

func TestFrozenPartitionHoldsUpNoOther(t *testing.T) {
	r := newRig(t)
	r.Client = r.Impatient()
	well, frozen := r.dir(r.root, "p3.well", alice, 0o755), r.dir(r.root, "p2.frozen", alice, 0o755)
	inside, data := r.file(frozen, "p1.inside", alice, 0o644), noise(1, large)
	bytesOnly := r.file(well, "p2.bytes", alice, 0o644)
	r.put(r.file(well, "p2.doomed", alice, 0o644), 0, data)
	r.put(inside, 0, data)
	r.put(bytesOnly, 0, data)
	r.dir(frozen, "p2.moving", alice, 0o755)
	target := r.dir(frozen, "p2.target", alice, 0o755)

	defer r.servers[1].Thaw()
	f := &flood{r: r}
	// This one is stuck in its commit, which no timeout ends.
	held, release := holdReplyTo(r.servers[1], "stuck rename")
	f.start("RENAME", 1, func(int) nfs3.Status { return r.Rename(frozen, "p2.moving", target, "stuck rename").Status })
	<-held
	r.servers[1].Freeze()
	release()

	const each = 600
	created := make([]nfs3.Status, each)
	f.start("READ", 4*each, func(int) nfs3.Status { return r.Read(bytesOnly, 0, maxTransfer).Status })
	f.start("WRITE", each, func(int) nfs3.Status { return r.Write(bytesOnly, 0, data[:4096], nfs3.FileSync).Status })
	f.start("GETATTR", each, func(int) nfs3.Status { return r.Getattr(inside).Status })
	f.start("LOOKUP", each, func(int) nfs3.Status { return r.Lookup(frozen, "p1.inside").Status })
	f.start("LOOKUP of its top", each, func(int) nfs3.Status { return r.Lookup(r.root, "p2.frozen").Status })
	f.start("READDIR", each, func(int) nfs3.Status { return r.Readdir(nfs3.ReaddirArgs{Dir: frozen, Count: 4096}).Status })
	f.start("CREATE", each, func(i int) nfs3.Status {
		created[i] = r.Create(frozen, fmt.Sprint(i), nfs3.Guarded, mode(0o644)).Status
		return created[i]
	})
	const flooded, mayWait = 10 * each, 200
	testpool.Eventually(t, "the flood is turned away", func() bool { return f.answered.Load() > flooded-mayWait })
	r.workElsewhere(well, "1")
	entries, status := r.List(r.root, 4096)
	r.want("a listing that refers to it", status, nfs3.OK)
	equal(t, "its entries", len(entries), 4)
	equal(t, "size of a file whose bytes are there", r.stat(bytesOnly).Size, large)
	r.want("its removal", r.Remove(well, "p2.doomed").Status, nfs3.OK)
	if f.answered.Load() > flooded {
		t.Error("no call waited for the partition")
	}

	r.servers[1].Thaw()
	f.running.Wait()
	r.awaitUp()
	testpool.Eventually(t, "the partition serves again", func() bool { return r.Read(bytesOnly, 0, 1).Status == nfs3.OK })
	r.wantBytes(bytesOnly, 0, data)
	r.wantBytes(inside, 0, data)
	r.ok(r.Lookup(target, "stuck rename").Status)
	for i, status := range created { // JUKEBOX means that nothing was done
		equal(t, fmt.Sprint(i, " exists"), r.Lookup(frozen, fmt.Sprint(i)).Status == nfs3.OK, status == nfs3.OK)
	}
}

func TestStartWhileAPartitionIsDown(t *testing.T) {
	r := newRig(t)
	r.Client = r.Impatient()
	away := r.dir(r.root, "p2.away", alice, 0o755)
	f := r.file(away, "f", alice, 0o644)
	r.put(f, 0, []byte("there"))
	r.stop()
	r.servers[1].Refuse(true)
	r.startPartly()
	r.workElsewhere(r.root, "")

	waiting := &flood{r: r}
	waiting.start("MNT", 1, func(int) nfs3.Status { return nfs3.Status(r.Mount("/pool/p2.away").Status) })
	waiting.start("LOOKUP", 1, func(int) nfs3.Status { return r.Lookup(away, "f").Status })
	waiting.start("READ", 1, func(int) nfs3.Status { return r.Read(f, 0, 5).Status })
	r.workElsewhere(r.root, " again")
	equal(t, "calls that did not wait", waiting.answered.Load(), 0)
	r.servers[1].Refuse(false)
	waiting.running.Wait()
	r.wantBytes(f, 0, []byte("there"))
}

// The new gateway is a stranger to the pool, and must wait until the old one's lease has lapsed.
func TestCrashAndDeletedDataDirectory(t *testing.T) {
	r := newRig(t)
	d := r.dir(r.root, "p2.d", alice, 0o755)
	f, data := r.file(d, "p3.f", alice, 0o644), noise(1, large)
	r.put(f, 0, data)
	r.crash()
	r.wipe("")
	r.start()
	r.wantName(r.root, "p2.d", d)
	r.wantName(d, "p3.f", f)
	r.wantBytes(f, 0, data)
}

// A file's first large write waits for a journal. It must give way like any other, or a few would take all of a connection's memory.
func TestLargeWritesStuckOnAJournalGiveWay(t *testing.T) {
	r := newRig(t)
	r.Client = r.Impatient()
	frozen := r.dir(r.root, "p2.frozen", alice, 0o755)
	var files []nfs3.Handle
	for i := range 60 {
		files = append(files, r.file(frozen, fmt.Sprint("p1.", i), alice, 0o644))
	}
	r.servers[1].Freeze()
	defer r.servers[1].Thaw()
	f, data := &flood{r: r}, noise(1, maxTransfer)
	f.start("WRITE", len(files), func(i int) nfs3.Status { return r.Write(files[i], 0, data, nfs3.Unstable).Status })
	testpool.Eventually(t, "most writes are turned away", func() bool { return f.answered.Load() >= 40 })
	r.workElsewhere(r.root, "")
	r.servers[1].Thaw()
	f.running.Wait()
}

package gateway

import (
	"context"
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

func hastyRig(t *testing.T, partitions, copies int) *rig {
	t.Parallel()
	r := startRig(t, partitions, Config{Policy: byName(), Copies: copies, healthPatience: time.Second})
	r.config.Copies = 0 // a restart leaves the pool as it is
	return r
}

// below applies an action to the calls on files below a path. Heartbeats pass.
func below(path string, a faultproxy.Action, procedures ...uint32) faultproxy.Hook {
	return func(c *faultproxy.Call) faultproxy.Action {
		if c.Is(procedures...) && strings.HasPrefix(c.Path, path) {
			return a
		}
		return faultproxy.Action{}
	}
}

func (r *rig) wantServing() {
	r.t.Helper()
	response, err := http.Get("http://" + r.gateway.AdminAddr().String() + "/healthz")
	testpool.Must(r.t, err)
	defer response.Body.Close()
	equal(r.t, "/healthz", response.StatusCode, http.StatusOK)
}

func TestHealthOfAHungCatalog(t *testing.T) {
	t.Parallel()
	for name, status := range map[string]nfs3.Status{"puts off": nfs3.ErrJukebox, "fails": nfs3.ErrIO, "hangs": nfs3.OK} {
		t.Run("its server "+name+" writes", func(t *testing.T) {
			r := hastyRig(t, 3, 1)
			dir, mended := r.dir(r.root, "p2.dir", alice, 0o755), make(chan struct{})
			// With these, status has reasons to wait for that catalog.
			operate(r, admin.SetPolicy, admin.PolicyArgs{Path: "/pool/p2.dir", Name: "round-robin"})
			operate(r, admin.Allocate, admin.AllocateArgs{Path: "/pool/allocated", Size: 8 << 20})
			f := r.file(dir, "file", alice, 0o644)
			r.ok(r.Write(f, 0, []byte("unsettled"), nfs3.Unstable).Status)
			for _, name := range []string{"p1", "p2", "p3"} {
				operate(r, admin.Set, withCapacity(name, 2<<20))
			}

			fault := faultproxy.Action{Status: status}
			if status == nfs3.OK {
				fault.Before = func() { <-mended }
			}
			r.servers[1].SetHook(below("nfsq/catalogs/", fault, nfs3.ProcWrite))
			var stuck sync.WaitGroup
			mend := sync.OnceFunc(func() { r.servers[1].SetHook(nil); close(mended); stuck.Wait() })
			defer mend()
			stuck.Go(func() { r.Setattr(dir, mode(0o700)) })
			r.awaitWarning("catalog-stalled", "the catalog on p2 cannot write its journal")
			r.awaitWarning("calls-waiting", "1 call of a client")
			if status == nfs3.ErrIO {
				r.awaitWarning("partition-errors", "p2 answers heartbeats, but fails")
			} else {
				r.awaitWarning("partition-stalled", "p2 answers heartbeats, but has not finished")
			}
			r.wantServing()
			mend()
			for _, name := range []string{"p1", "p2", "p3"} {
				operate(r, admin.Set, withCapacity(name, 0))
			}
			r.awaitWell()
		})
	}
}

func withCapacity(name string, capacity uint64) admin.SetArgs {
	args := admin.SetArgs{Partition: name}
	args.Capacity = &capacity
	return args
}

func TestHealthOfAServerThatFailsReads(t *testing.T) {
	r := hastyRig(t, 3, 1)
	f := r.file(r.root, "p2.file", alice, 0o644)
	r.put(f, 0, noise(1, large))
	r.settle()
	r.servers[1].SetHook(below("nfsq/data/", faultproxy.Action{Status: nfs3.ErrIO}, nfs3.ProcRead))
	r.want("READ", r.Read(f, 0, large).Status, nfs3.ErrIO)
	r.warns("partition-errors", "p2 answers heartbeats, but fails")
	r.warns("calls-failing", "READ failed with an I/O error")
	r.warns("calls-failing", "nfsq/data/")
	r.servers[1].SetHook(nil)
	r.wantBytes(f, 0, noise(1, large))
	r.wantWarning("heartbeats", false)
}

func TestHealthOfAServerThatOnlyClaimsToHaveRoom(t *testing.T) {
	r := hastyRig(t, 2, 1)
	r.servers[1].SetHook(below("nfsq/data/", faultproxy.Action{Status: nfs3.ErrDQuot}, nfs3.ProcWrite))
	r.put(r.file(r.root, "p2.file", alice, 0o644), 0, noise(1, large)) // it goes to p1
	r.awaitWarning("refuses-space", "but has refused a write")
	r.servers[1].SetHook(nil)
}

func TestHealthWithEveryPartitionClosed(t *testing.T) {
	r := hastyRig(t, 2, 1)
	operate(r, admin.Set, admin.SetArgs{Partition: "p1", Open: new(false)})
	r.awaitWell()
	operate(r, admin.Set, admin.SetArgs{Partition: "p2", Open: new(false)})
	equal(t, "the cure", r.warns("all-closed", "every partition is closed").Command, "nfsq set p1 --open")
	r.want("CREATE", r.Create(r.root, "new", nfs3.Guarded, mode(0o644)).Status, nfs3.ErrNoSpc)
	r.warns("calls-failing", "CREATE found no space")
	r.wantServing()
	operate(r, admin.Set, admin.SetArgs{Partition: "p1", Open: new(true)})
	r.awaitWell()
}

func TestHealthOfAFullPool(t *testing.T) {
	r := hastyRig(t, 2, 1)
	operate(r, admin.Set, withCapacity("p1", 2<<20))
	operate(r, admin.Set, withCapacity("p2", 2<<20))
	f, status := r.file(r.root, "big", alice, 0o644), nfs3.OK
	for at := uint64(0); status == nfs3.OK && at < 8<<20; at += large {
		status = r.Write(f, at, noise(1, large), nfs3.FileSync).Status
	}
	r.want("the last WRITE", status, nfs3.ErrNoSpc)
	r.awaitWarning("pool-full", "the pool is full")
	r.ok(r.Remove(r.root, "big").Status)
	r.awaitWell()
}

func TestHealthWithTheRootsServerDown(t *testing.T) {
	r := hastyRig(t, 3, 1)
	r.servers[1].Refuse(true)
	r.awaitWarning("partition-down", "p2 is down")
	r.wantWarning("root", false)
	r.servers[1].Refuse(false)
	r.servers[0].Refuse(true)
	r.awaitWarning("root-down", "the whole pool is out of reach")
	r.wantWarning("drain p1 --lost", false) // that would be refused
	r.wantServing()
	r.stop()
	r.startPartly()
	r.warns("root-down", "the whole pool is out of reach")
	r.servers[0].Refuse(false)
	r.awaitWell()
}

func TestHealthWithoutAQuorum(t *testing.T) {
	r := hastyRig(t, 3, 2)
	r.awaitWell()
	r.servers[1].Refuse(true)
	r.servers[2].Refuse(true)
	r.awaitWarning("no-quorum", "too few partitions answer")
	r.servers[1].Refuse(false)
	r.servers[2].Refuse(false)
	r.awaitWell()
}

const manyFiles = 35

func (r *rig) putMany(in nfs3.Handle) {
	for i := range manyFiles {
		r.put(r.file(in, fmt.Sprint("file", i), alice, 0o644), 0, noise(byte(i), large))
	}
	r.settle()
}

func (r *rig) succeeds(job jobs.Job) {
	r.t.Helper()
	if job = r.awaitJob(job.ID); job.State != jobs.Done {
		r.t.Fatalf("%s: %s: %s", job.Title, job.State, job.Error)
	}
}

func TestHealthOfFilesWithOneCopyLeft(t *testing.T) {
	t.Parallel()
	twoCopies := mover.LayoutRequest{Path: "/pool", Copies: new(2), Recursive: true}
	lacking := fmt.Sprint(manyFiles, " files have fewer than the 2 copies that /pool is to have")
	cure := func(r *rig, says string) {
		r.awaitWarning("unconverted", says)
		r.crash()
		r.start()
		equal(r.t, "the cure", r.awaitWarning("unconverted", says).Command, "nfsq layout -r --copies 2 /pool")
		r.succeeds(operate(r, admin.SetLayout, twoCopies))
		r.awaitWell()
	}
	t.Run("a server is down", func(t *testing.T) {
		r := hastyRig(t, 2, 2)
		r.putMany(r.root)
		r.servers[1].Refuse(true)
		r.awaitWarning("partition-down", fmt.Sprint(manyFiles, " files have a copy less"))
		r.servers[1].Refuse(false)
		r.awaitWell()
	})
	t.Run("a conversion was cancelled", func(t *testing.T) {
		r := hastyRig(t, 3, 1)
		r.putMany(r.root)
		slowly := twoCopies
		slowly.Rate = 1
		job := operate(r, admin.SetLayout, slowly)
		testpool.Eventually(t, "files are being copied", func() bool { return operate(r, admin.WaitJob, admin.JobArgs{ID: job.ID}).Progress.Done > 0 })
		operate(r, admin.CancelJob, admin.JobArgs{ID: job.ID})
		cure(r, "files have fewer than the 2 copies")
	})
	t.Run("only new files were given copies", func(t *testing.T) {
		r := hastyRig(t, 3, 1)
		r.putMany(r.root)
		r.succeeds(operate(r, admin.SetLayout, mover.LayoutRequest{Path: "/pool", Copies: new(2)}))
		cure(r, lacking)
	})
	t.Run("they were made while there was one partition", func(t *testing.T) {
		spare := testpool.Servers(t, 1)[0]
		r := hastyRig(t, 2, 2)
		r.writeOff(2)
		r.warns("too-few-partitions", "keeps 2 copies but has 1 open partition")
		r.putMany(r.root)
		operate(r, admin.Add, admin.AddArgs{URL: spare.URL()})
		cure(r, lacking)
	})
	t.Run("their owner wants it so", func(t *testing.T) {
		r := hastyRig(t, 3, 2)
		r.putMany(r.dir(r.root, "scratch", alice, 0o755))
		r.succeeds(operate(r, admin.SetLayout, mover.LayoutRequest{Path: "/pool/scratch", Copies: new(1), Recursive: true}))
		r.staysWell(2 * time.Second)
	})
}

// writeOff takes a partition out for good, and returns the job that did.
func (r *rig) writeOff(number int) jobs.Job {
	r.t.Helper()
	name, server := fmt.Sprint("p", number), r.servers[number-1]
	server.Refuse(true)
	r.awaitWarning("partition-down", name+" is down")
	r.config.Partitions = slices.DeleteFunc(r.config.Partitions, func(url string) bool { return url == server.URL() })
	return r.awaitJob(operate(r, admin.Drain, mover.DrainRequest{Name: name, Lost: true}).ID)
}

func (r *rig) staysWell(long time.Duration) {
	r.t.Helper()
	for end := time.Now().Add(long); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		if all := operate(r, admin.GetStatus, admin.None{}).Warnings; len(all) > 0 {
			r.t.Fatalf("a false alarm: %q", all)
		}
	}
}

func TestHealthOfAStoppedDrainWhileAnotherRuns(t *testing.T) {
	r := hastyRig(t, 4, 1)
	var drains []jobs.Job
	for _, name := range []string{"p2", "p3"} {
		r.put(r.file(r.root, name+".file", alice, 0o644), 3<<20, noise(1, large))
		drains = append(drains, operate(r, admin.Drain, mover.DrainRequest{Name: name, Rate: 1}))
	}
	r.wantWarning("has stopped", false)
	operate(r, admin.CancelJob, admin.JobArgs{ID: drains[0].ID})
	equal(t, "the cure", r.warns("drain-stopped", "the drain of p2 has stopped").Command, "nfsq drain p2")
	r.wantWarning("the drain of p3", false)
	operate(r, admin.CancelJob, admin.JobArgs{ID: drains[1].ID})
	r.succeeds(operate(r, admin.Drain, mover.DrainRequest{Name: "p2"}))
	operate(r, admin.Set, admin.SetArgs{Partition: "p3", Open: new(true)})
	r.awaitWell()
}

func TestHealthWithTheRootOnABundledPartition(t *testing.T) {
	t.Parallel()
	r := &rig{t: t, config: Config{Data: filepath.Join(t.TempDir(), "data"), Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Log: testpool.Log(t)}}
	server := testpool.Servers(t, 1)[0]
	var err error
	r.gateway, err = Start(t.Context(), r.config)
	testpool.Must(t, err)
	defer func() { r.stop() }()
	r.wantWarning("bundled", false)
	operate(r, admin.Add, admin.AddArgs{URL: server.URL()})
	r.warns("root-bundled", "the pool's root is on p1, bundled")
	r.stop()
	r.gateway, err = Start(t.Context(), r.config)
	testpool.Must(t, err)
	for range bundledPartitions {
		if w, found := r.warning("root-bundled", "bundled"); found {
			r.succeeds(operate(r, admin.Drain, mover.DrainRequest{Name: strings.TrimPrefix(w.Command, "nfsq drain ")}))
		}
	}
	r.wantWarning("bundled", false)
	equal(t, "the root's partition", operate(r, admin.GetStatus, admin.None{}).Catalogs[0].Partition, "p4")
}

func TestHealthOfAViewsSource(t *testing.T) {
	r := hastyRig(t, 1, 1)
	source := testpool.Servers(t, 1)[0]
	spec := admin.AddViewArgs{Name: "far"}
	spec.File, spec.Source = "far.star", fmt.Sprintf("root = nfs(%q)\n", source.URL())
	operate(r, admin.AddView, spec)
	top := r.Mount("/far").Handle
	r.ok(r.Getattr(top).Status)
	source.Refuse(true)
	r.want("LOOKUP", r.Impatient().Lookup(top, "name").Status, nfs3.ErrJukebox)
	r.awaitWarning("view-source-down", "1 source of the view /far cannot be used")
	source.Refuse(false)
	r.pollWarnings("the source is back, though nobody asks for it", func(all []string) bool { return !strings.Contains(fmt.Sprint(all), "/far") })
}

func TestHealthRaisesNoFalseAlarm(t *testing.T) {
	t.Parallel()
	spare := testpool.Servers(t, 1)[0]
	r := startRig(t, 3, Config{Policy: byName(), Copies: 2})
	testpool.Eventually(t, "the new pool has its mirrors", r.gateway.engine.Pool.Mirrored)
	r.staysWell(time.Millisecond)
	ctx, stop := context.WithCancel(t.Context())
	var work sync.WaitGroup
	defer work.Wait()
	defer stop()
	for w := range 3 {
		dir := r.dir(r.root, fmt.Sprint("worker", w), alice, 0o755)
		work.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				f := r.Create(dir, fmt.Sprint(i), nfs3.Guarded, mode(0o644)).Handle.Value
				r.want("WRITE", r.Write(f, 0, noise(1, large), nfs3.Unstable).Status, nfs3.OK)
				r.want("a refusal", r.As(bob).Remove(dir, fmt.Sprint(i)).Status, nfs3.ErrAccess)
				r.Remove(dir, fmt.Sprint(i-3))
				time.Sleep(10 * time.Millisecond)
			}
		})
	}
	work.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			status, err := admin.GetStatus.Call(t.Context(), admin.Local(r.config.Data), admin.None{})
			if err != nil || len(status.Warnings) > 0 {
				t.Errorf("a false alarm: %q, %v", status.Warnings, err)
				return
			}
		}
	})
	operate(r, admin.Add, admin.AddArgs{URL: spare.URL()})
	r.succeeds(operate(r, admin.Drain, mover.DrainRequest{Name: "p2"}))
	r.succeeds(operate(r, admin.Scrub, mover.ScrubRequest{Path: "/pool"}))
	stop()
	work.Wait()
	r.settle() // after a crash, the copies of a file that was being written do need repair
	r.checkpoint()
	r.config.Partitions = r.config.Partitions[:1]
	for _, restart := range restarts {
		restart.do(r)
		r.staysWell(100 * time.Millisecond)
	}
}

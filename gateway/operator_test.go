package gateway

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"nfsquared/internal/admin"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
)

// operate calls a route that must succeed.
func operate[Args, Result any](r *rig, route admin.Route[Args, Result], args Args) Result {
	r.t.Helper()
	result, err := route.Call(context.Background(), admin.Local(r.config.Data), args)
	testpool.Must(r.t, err)
	return result
}

func placing(at safetext.Name, body string) admin.PolicyArgs {
	return admin.PolicyArgs{Path: at, Name: "test.star", Source: "def place(file, partitions):\n    " + body + "\n"}
}

func (r *rig) partitionsOf(at safetext.Name) string {
	r.t.Helper()
	return strings.Join(operate(r, admin.Where, admin.PathArgs{Path: at}).Partitions, ",")
}

func (r *rig) wantWarning(phrase string, want bool) {
	r.t.Helper()
	if all := operate(r, admin.GetStatus, admin.None{}).Warnings; strings.Contains(strings.Join(all, "\n"), phrase) != want {
		r.t.Errorf("the warnings are %q; want %q among them: %t", all, phrase, want)
	}
}

func (r *rig) awaitJob(id jobs.ID) (job jobs.Job) {
	r.t.Helper()
	testpool.Eventually(r.t, "the job ends", func() bool {
		job = operate(r, admin.WaitJob, admin.JobArgs{ID: id})
		return job.State != jobs.Running
	})
	return job
}

func TestFailingScriptsShowInStatus(t *testing.T) {
	r := newRig(t)
	for i, bad := range [][2]string{
		{"return file.colour", "test.star:2"},
		{"return [0 for a in range(9999) for b in range(9999) if False]", "cut off"},
		{`return "p9"`, "not among partitions"},
	} {
		operate(r, admin.SetPolicy, placing("/pool", bad[0]))
		r.wantWarning("the default stood in", false)
		f := r.file(r.root, fmt.Sprint(i), alice, 0o644)
		r.put(f, 0, noise(1, large))
		r.wantBytes(f, 0, noise(1, large))
		r.wantWarning(bad[1], true)
		if x := operate(r, admin.Explain, admin.PathArgs{Path: "/pool/new"}); !strings.Contains(x.Failure, bad[1]) || x.Choice == "" {
			t.Errorf("explain gives %+v", x)
		}
	}
}

func TestPoliciesOutliveTheGatewayButNotTheirDirectory(t *testing.T) {
	r := newRig(t)
	dir := r.dir(r.root, "old", alice, 0o755)
	operate(r, admin.SetPolicy, placing("/pool/old", `return "p3"`))
	r.ok(r.Rename(r.root, "old", r.root, "new").Status)
	for i, restart := range restarts {
		restart.do(r)
		r.file(dir, fmt.Sprint("p1.", i), alice, 0o644)
		equal(t, "after "+restart.name, r.partitionsOf(safetext.Name(fmt.Sprint("/pool/new/p1.", i))), "p3")
		r.ok(r.Remove(dir, fmt.Sprint("p1.", i)).Status)
	}
	if all := operate(r, admin.ListPolicies, admin.None{}).Policies; len(all) != 2 || all[0].Stored || all[1].Path != "/pool/new" {
		t.Errorf("the policies are %+v", all)
	}
	r.ok(r.Rmdir(r.root, "new").Status)
	equal(t, "policies", len(operate(r, admin.ListPolicies, admin.None{}).Policies), 1)
}

func TestExplainSaysWhereAndWhy(t *testing.T) {
	r := newRig(t)
	r.put(r.file(r.dir(r.root, "dir", alice, 0o755), "p1.file", alice, 0o644), 0, noise(1, large))
	operate(r, admin.Set, admin.SetArgs{Partition: "p3", Open: new(false)})
	operate(r, admin.SetPolicy, placing("/pool/dir", `return most_free(file, partitions[-1:] if file.size else partitions[:1])`))
	for at, want := range map[safetext.Name]string{
		"/pool/dir/p1.file": "true [p1] test.star /pool/dir p2 [p1 p2] map[p3:closed] chosen by test.star: it has the most free space",
		"/pool/dir/new":     "false [] test.star /pool/dir p1 [p1 p2] map[p3:closed] chosen by test.star: it has the most free space",
	} {
		x := operate(r, admin.Explain, admin.PathArgs{Path: at})
		equal(t, string(at), fmt.Sprintln(x.Exists, x.Now, x.Policy, x.PolicyPath, x.Choice, x.Candidates, x.LeftOut, x.Why), want+"\n")
	}
}

func TestJobsResumeAfterACrash(t *testing.T) {
	for name, begin := range map[string]func(*rig) jobs.Job{
		"move":  func(r *rig) jobs.Job { return operate(r, admin.Move, mover.MoveRequest{Path: "/pool", To: "p2"}) },
		"drain": func(r *rig) jobs.Job { return operate(r, admin.Drain, mover.DrainRequest{Name: "p1"}) },
		"rebalance": func(r *rig) jobs.Job {
			return operate(r, admin.Rebalance, mover.RebalanceRequest{Path: "/pool", Policy: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			f := r.file(r.root, "p1.file", alice, 0o644)
			r.put(f, 0, noise(1, large))
			r.settle()
			before := r.stat(f)
			operate(r, admin.SetPolicy, placing("/pool", `return "p2"`))
			copying := make(chan struct{}, 1)
			r.servers[1].SetHook(func(call *faultproxy.Call) (a faultproxy.Action) {
				if a.DropReply = call.Is(nfs3.ProcWrite) && strings.HasPrefix(call.Path, "nfsq/data/"); a.DropReply && len(copying) == 0 {
					copying <- struct{}{}
				}
				return a
			})
			job := begin(r)
			testpool.Eventually(t, "the copy has begun", func() bool { return len(copying) > 0 })
			r.crash()
			r.servers[1].SetHook(nil)
			r.start()
			equal(t, "the job", r.awaitJob(job.ID).State, jobs.Done)
			equal(t, "the file's partition", r.partitionsOf("/pool/p1.file"), "p2")
			equal(t, "attributes", r.stat(f), before)
			r.wantBytes(f, 0, noise(1, large))
		})
	}
}

func TestCancelledDrainShowsAndCanBeCalledOff(t *testing.T) {
	r := newRig(t)
	f := r.file(r.root, "p2.file", alice, 0o644)
	r.put(f, 3<<20, noise(1, large))
	job := operate(r, admin.Drain, mover.DrainRequest{Name: "p2", Rate: 1})
	awaitCatalogs := func(want string) {
		testpool.Eventually(t, "p2's catalog is on "+want, func() bool {
			on := operate(r, admin.GetStatus, admin.None{}).Catalogs[1].Mirrors
			return len(on) == 1 && strings.Contains(want, on[0])
		})
	}
	awaitCatalogs("p1 or p3")
	r.wantWarning("the drain of p2 has stopped", false)
	equal(t, "the job", operate(r, admin.CancelJob, admin.JobArgs{ID: job.ID}).State, jobs.Cancelled)
	r.crash()
	r.start()
	r.wantWarning("the drain of p2 has stopped", true)
	equal(t, "its files", operate(r, admin.Set, admin.SetArgs{Partition: "p2", Open: new(true)}).Files, 1)
	r.wantWarning("drain", false)
	awaitCatalogs("p2")
	equal(t, "the file's partition", r.partitionsOf("/pool/p2.file"), "p2")
	r.wantBytes(f, 3<<20, noise(1, large))
}

func TestScheduledRebalanceGoesOnUntilCancelled(t *testing.T) {
	r := newRig(t)
	operate(r, admin.SetPolicy, placing("/pool", `return "p3" if file.size else "p1"`))
	job := operate(r, admin.Rebalance, mover.RebalanceRequest{Path: "/pool", Policy: true, EverySeconds: 1})
	for i := range 2 {
		r.put(r.file(r.root, fmt.Sprint(i), alice, 0o644), 0, noise(1, large))
		testpool.Eventually(t, "a round moves the file", func() bool { return r.partitionsOf(safetext.Name(fmt.Sprint("/pool/", i))) == "p3" })
		r.stop()
		r.wipe("")
		r.start()
	}
	equal(t, "the job", operate(r, admin.CancelJob, admin.JobArgs{ID: job.ID}).State, jobs.Cancelled)
	r.stop()
	r.start()
	equal(t, "jobs", len(operate(r, admin.ListJobs, admin.None{}).Jobs), 0)
}

package jobs_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"nfsquared/internal/jobs"
	"nfsquared/internal/testkit/testpool"
)

// rig is a manager whose jobs wait to be told how to end.
type rig struct {
	*jobs.Manager
	t                *testing.T
	lasting, passing jobs.Kind[string]
	began            chan string
	end              chan func() error
}

func start(t *testing.T, p *testpool.Pool) *rig {
	r := &rig{Manager: jobs.New(p.Pool, p.Log), t: t, began: make(chan string, 100), end: make(chan func() error, 1)}
	work := func(ctx context.Context, args string, report jobs.Report) (string, error) {
		report(jobs.Progress{Done: 1, Total: 2, Note: "half"})
		r.began <- args
		select {
		case end := <-r.end:
			return "of " + args, end()
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	r.lasting, r.passing = jobs.Define(r.Manager, "lasting", true, work), jobs.Define(r.Manager, "passing", false, work)
	t.Cleanup(r.Close)
	testpool.Must(t, r.Resume())
	return r
}

// restart crashes the gateway, and starts another that has only the partitions.
func (r *rig) restart(p *testpool.Pool) *rig {
	r.Close()
	p.Crash()
	p.Options.IndexDir = ""
	p.Open()
	return start(r.t, p)
}

func (r *rig) must(job jobs.Job, err error) jobs.Job {
	r.t.Helper()
	testpool.Must(r.t, err)
	return job
}

func succeed() error { return nil }

func TestStoredJobResumesUntilItEnds(t *testing.T) {
	p, ctx := testpool.New(t, 2), t.Context()
	r := start(t, p)
	job := r.must(r.lasting.Start(ctx, "move \xff", "<a>"))
	r.must(r.passing.Start(ctx, "look", "b"))

	r = r.restart(p)
	if args := <-r.began; args != "<a>" {
		t.Errorf("it resumed with %q", args)
	}
	if all := r.List(); len(all) != 1 || all[0].ID != job.ID || all[0].Title != job.Title || !all[0].Started.Equal(job.Started) ||
		all[0].State != jobs.Running || all[0].Progress.Note != "half" {
		t.Errorf("jobs: %+v, want only %+v", all, job)
	}
	if again := r.must(r.lasting.Start(ctx, "move", "<a>")); again.ID != job.ID {
		t.Errorf("the same job runs twice: %+v", r.List())
	}
	r.end <- succeed
	if done := r.must(r.Wait(ctx, job.ID)); done.State != jobs.Done || string(done.Result) != `"of \u003ca\u003e"` || done.Ended.IsZero() {
		t.Errorf("%+v", done)
	}

	if r = r.restart(p); len(r.List()) > 0 {
		t.Errorf("an ended job resumed: %+v", r.List())
	}
	if next := r.must(r.lasting.Start(ctx, "move", "<a>")); next.ID <= job.ID {
		t.Errorf("job %d follows job %d", next.ID, job.ID)
	}
}

func TestCancelledAndFailedJobsDoNotResume(t *testing.T) {
	p, ctx := testpool.New(t, 1), t.Context()
	r := start(t, p)
	if job := r.must(r.Cancel(ctx, r.must(r.lasting.Start(ctx, "", "a")).ID)); job.State != jobs.Cancelled || job.Error != "" {
		t.Errorf("%+v", job)
	}
	r.end <- func() error { return errors.New("no room") }
	failed := r.must(r.Wait(ctx, r.must(r.lasting.Start(ctx, "", "a")).ID))
	if failed.State != jobs.Failed || failed.Error != "no room" || string(failed.Result) != `"of a"` {
		t.Errorf("%+v", failed)
	}
	if late := r.must(r.Cancel(ctx, failed.ID)); late.State != jobs.Failed {
		t.Errorf("cancelling an ended job made it %+v", late)
	}
	r.end <- func() error { panic("a bug") }
	if job := r.must(r.Wait(ctx, r.must(r.lasting.Start(ctx, "", "a")).ID)); job.State != jobs.Failed || !strings.Contains(job.Error, "a bug") {
		t.Errorf("%+v", job)
	}
	if _, err := r.Cancel(ctx, 99); err == nil || !strings.Contains(err.Error(), "no job 99") {
		t.Errorf("cancelling no job: %v", err)
	}
	if r = r.restart(p); len(r.List()) > 0 {
		t.Errorf("resumed: %+v", r.List())
	}
}

func TestJobOfAnUnknownKindFails(t *testing.T) {
	p := testpool.New(t, 1)
	r := start(t, p)
	job := r.must(r.lasting.Start(t.Context(), "", "a"))
	r.Close()
	older := jobs.New(p.Pool, p.Log)
	defer older.Close()
	testpool.Must(t, older.Resume())
	if job = r.must(older.Wait(t.Context(), job.ID)); job.State != jobs.Failed || !strings.Contains(job.Error, `"lasting"`) {
		t.Errorf("%+v", job)
	}
}

func TestStoppedManagerRefuses(t *testing.T) {
	r := start(t, testpool.New(t, 1))
	job := r.must(r.passing.Start(t.Context(), "", "a"))
	r.Close()
	if _, err := r.Wait(t.Context(), job.ID); err == nil {
		t.Error("waiting for a job that will not end succeeded")
	}
	if job, err := r.passing.Start(t.Context(), "", "b"); err == nil {
		t.Errorf("started %+v", job)
	}
}

func TestJobsAreBounded(t *testing.T) {
	r, ctx := start(t, testpool.New(t, 1)), t.Context()
	first := r.must(r.passing.Start(ctx, "", "stays"))
	for range 300 {
		r.must(r.Cancel(ctx, r.must(r.passing.Start(ctx, "", "goes")).ID))
		<-r.began
	}
	if all := r.List(); len(all) > 128 || all[0].ID != first.ID {
		t.Errorf("%d jobs are kept, from %+v", len(all), all[0])
	}
	for n := 1; ; n++ {
		if _, err := r.passing.Start(ctx, "", strings.Repeat("x", n)); (err != nil) != (n == 64) {
			t.Fatalf("with %d running: %v", n, err)
		} else if err != nil {
			break
		}
	}
}

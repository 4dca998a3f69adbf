package jobs_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
)

func storeJobs(t *testing.T, p *testpool.Pool, raw string) {
	testpool.Must(t, p.Pool.Update(t.Context(), func(c *pool.Config) error { return c.SetSetting("jobs", json.RawMessage(raw)) }))
}

func resumedOften(times int) string {
	return fmt.Sprintf(`{"last":7,"jobs":[{"id":7,"kind":"lasting","title":"move","args":"a","resumed":%d}]}`, times)
}

func timesResumed(t *testing.T, p *testpool.Pool) int {
	var l struct{ Jobs []struct{ Resumed int } }
	testpool.Must(t, p.Pool.Config().Setting("jobs", &l))
	return l.Jobs[0].Resumed
}

func TestUnreadableJobsStopNoGateway(t *testing.T) {
	const good = `{"id":7,"kind":"lasting","title":"move","args":"good"}`
	for raw, resumes := range map[string]bool{
		`"no list"`:           false,
		`{"last":7,"jobs":3}`: false,
		`{"last":7,"jobs":[{"id":"six"},` + good + `]}`:                         true,
		`{"last":7,"jobs":[{"id":6,"started":"once"},` + good + `]}`:            true,
		`{"last":7,"jobs":[{"id":6,"kind":"lasting","args":[1]},` + good + `]}`: true,
	} {
		p, ctx := testpool.New(t, 1), t.Context()
		storeJobs(t, p, raw)
		r := start(t, p)
		if resumes {
			if args := <-r.began; args != "good" {
				t.Errorf("%s: it resumed with %q", raw, args)
			}
			r.must(r.Cancel(ctx, 7))
		}
		failed := 0
		for _, job := range r.List() {
			if job = r.must(r.Wait(ctx, job.ID)); job.State == jobs.Failed && strings.Contains(job.Error, "cannot be read") {
				failed++
			}
		}
		if failed != 1 {
			t.Errorf("%s: jobs: %+v", raw, r.List())
		}
		next := r.must(r.lasting.Start(ctx, "", "next"))
		if all := r.restart(p).List(); len(all) != 1 || all[0].ID != next.ID {
			t.Errorf("%s: after a restart: %+v", raw, all)
		}
	}
}

func TestResumptionIsCountedBeforeTheJobRuns(t *testing.T) {
	p := testpool.New(t, 1)
	storeJobs(t, p, resumedOften(0))
	m, seen := jobs.New(p.Pool, p.Log), make(chan int)
	jobs.Define(m, "lasting", true, func(ctx context.Context, _ string, _ jobs.Report) (int, error) {
		seen <- timesResumed(t, p) // what the next gateway finds, if this one dies here
		<-ctx.Done()
		return 0, ctx.Err()
	})
	if err := m.Resume(); err != nil {
		t.Fatal(err)
	}
	if times := <-seen; times != 1 {
		t.Errorf("it runs, and counts as resumed %d times", times)
	}
	if m.Close(); timesResumed(t, p) != 0 {
		t.Error("a clean stop counts against the job")
	}
}

func TestJobThatKeepsKillingGatewaysWaitsAndThenFails(t *testing.T) {
	p, ctx := testpool.New(t, 1), t.Context()
	storeJobs(t, p, resumedOften(7))
	r := start(t, p)
	testpool.Eventually(t, "the job says what it does", func() bool { return r.List()[0].Progress.Note != "" })
	if note := r.List()[0].Progress.Note; !strings.Contains(note, "nfsq jobs cancel 7") {
		t.Fatalf("its note is %q", note)
	}
	if job := r.must(r.Cancel(ctx, 7)); job.State != jobs.Cancelled {
		t.Errorf("%+v", job)
	}

	storeJobs(t, p, resumedOften(8))
	r = r.restart(p)
	if job := r.must(r.Wait(ctx, 7)); job.State != jobs.Failed || !strings.Contains(job.Error, "died") || len(r.began) > 0 {
		t.Errorf("%+v", job)
	}
	if all := r.restart(p).List(); len(all) > 0 {
		t.Errorf("resumed: %+v", all)
	}
}

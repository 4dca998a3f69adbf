package admin

import (
	"context"
	"fmt"
	"time"

	"nfsquared/internal/jobs"
)

// JobArgs name a job.
type JobArgs struct {
	ID jobs.ID `json:"id"`
}

// Jobs lists the running jobs and the last that ended.
type Jobs struct {
	Jobs []jobs.Job `json:"jobs"`
}

// A caller that follows a job hears of it this often, and at once when it ends.
const progressInterval = 200 * time.Millisecond

func (s *Server) listJobs(context.Context, None) (Jobs, error) { return Jobs{s.jobs.List()}, nil }

func (s *Server) waitJob(ctx context.Context, args JobArgs) (jobs.Job, error) {
	ctx, cancel := context.WithTimeout(ctx, progressInterval)
	defer cancel()
	return s.jobs.Wait(ctx, args.ID)
}

func (s *Server) cancelJob(ctx context.Context, args JobArgs) (jobs.Job, error) {
	return s.jobs.Cancel(ctx, args.ID)
}

// starter defines a kind of job, and returns what checks a request and starts one.
func starter[Request fmt.Stringer, Args, Result any](s *Server, kind string, resumes bool,
	plan func(context.Context, Request) (Args, error), run func(context.Context, Args, jobs.Report) (Result, error),
) func(context.Context, Request) (jobs.Job, error) {
	return planned(jobs.Define(s.jobs, kind, resumes, run), plan)
}

func planned[Request fmt.Stringer, Args any](defined jobs.Kind[Args], plan func(context.Context, Request) (Args, error),
) func(context.Context, Request) (jobs.Job, error) {
	return func(ctx context.Context, req Request) (jobs.Job, error) {
		args, err := plan(ctx, req)
		if err != nil {
			return jobs.Job{}, err
		}
		return defined.Start(ctx, req.String(), args)
	}
}

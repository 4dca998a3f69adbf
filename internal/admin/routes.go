package admin

import (
	"context"

	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
)

// The routes. Their names and JSON are promised to every later release.
const (
	GetStatus Route[None, Status]        = "status"
	GetToken  Route[None, Token]         = "token"
	Where     Route[PathArgs, Location]  = "where"
	Dump      Route[DumpArgs, Directory] = "dump"

	ListJobs  Route[None, Jobs]             = "jobs"
	WaitJob   Route[JobArgs, jobs.Job]      = "jobs/wait"
	CancelJob Route[JobArgs, jobs.Job]      = "jobs/cancel"
	Fsck      Route[fsck.Options, jobs.Job] = "fsck"
)

func (s *Server) routes() {
	GetStatus.serve(s, s.status)
	GetToken.serve(s, func(context.Context, None) (Token, error) { return Token{s.opts.Token}, nil })
	Where.serve(s, s.where)
	Dump.serve(s, s.dump)

	ListJobs.serve(s, s.listJobs)
	WaitJob.serve(s, s.waitJob)
	CancelJob.serve(s, s.cancelJob)
	check := jobs.Define(s.jobs, "fsck", false, func(ctx context.Context, opts fsck.Options, report jobs.Report) (fsck.Report, error) {
		return fsck.Check(ctx, s.engine, opts, report)
	})
	Fsck.serve(s, func(ctx context.Context, opts fsck.Options) (jobs.Job, error) { return check.Start(ctx, "fsck", opts) })
}

// Token admits callers over TCP.
type Token struct {
	Token string `json:"token"`
}

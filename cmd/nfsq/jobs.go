package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/jobs"
	"nfsquared/internal/safetext"
)

// withJob is withGateway for a command that starts a job.
func withJob(cmd *cobra.Command, run func(*session) error) *cobra.Command {
	detach := cmd.Flags().Bool("detach", false, "print the job's number, and do not wait for it")
	return withGateway(cmd, func(s *session) error {
		s.detach = *detach
		return run(s)
	})
}

// runJob starts a job, follows it, and shows its result. The result comes back too, unless the job was detached.
func runJob[Args, Result any](s *session, route admin.Route[Args, jobs.Job], args Args, describe func(Result)) (result Result, err error) {
	job, err := route.Call(s.ctx, s.gateway, args)
	if err != nil {
		return result, err
	}
	return seeThrough(s, job, describe)
}

// seeThrough is runJob for a job that has been started.
func seeThrough[Result any](s *session, job jobs.Job, describe func(Result)) (result Result, err error) {
	if s.detach {
		return result, show(&s.output, job, func(job jobs.Job) { s.line("Job %d is running; `nfsq jobs` shows it.", job.ID) })
	}
	job, failure := s.follow(job)
	// A job that failed for some files has a result too, which lists them.
	var partial struct{ Failed uint64 }
	if failure != nil && (job.State != jobs.Failed || json.Unmarshal(job.Result, &partial) != nil || partial.Failed == 0) {
		return result, failure
	}
	if err = json.Unmarshal(job.Result, &result); err == nil {
		err = show(&s.output, result, describe)
	}
	return result, cmp.Or(failure, err)
}

// follow waits for a job, and returns an error unless it succeeds.
func (s *session) follow(job jobs.Job) (jobs.Job, error) {
	bar := progress{output: &s.output, title: string(job.Title)}
	defer bar.finish()
	for id := job.ID; job.State == jobs.Running; bar.show(job.Progress) {
		var err error
		if job, err = s.awaitJob(id); s.ctx.Err() != nil {
			return job, fmt.Errorf("job %d goes on; `nfsq jobs cancel %[1]d` stops it", id)
		} else if err != nil {
			return job, fmt.Errorf("lost sight of job %d: %w", id, err)
		}
	}
	switch job.State {
	case jobs.Cancelled:
		return job, fmt.Errorf("job %d was cancelled", job.ID)
	case jobs.Failed:
		return job, errors.New(job.Error)
	}
	return job, nil
}

// progress draws a job's bar.
type progress struct {
	output *output
	title  string
	bar    *progressbar.ProgressBar
	last   jobs.Progress
}

func (p *progress) show(now jobs.Progress) {
	if p.bar == nil || now.Bytes != p.last.Bytes || now.Total != p.last.Total || now.Done > now.Total && p.last.Done <= p.last.Total {
		p.finish()
		total := int64(now.Total)
		if now.Total == 0 || now.Done > now.Total {
			total = -1
		}
		p.bar = p.output.newBar(p.title, total, now.Bytes)
	}
	if now.Note != "" {
		p.bar.Describe(safetext.Line(p.title + ": " + now.Note))
	}
	_, p.last = p.bar.Set64(int64(now.Done)), now
}

func (p *progress) finish() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
}

func jobsCommand() *cobra.Command {
	cmd := withGateway(&cobra.Command{
		Use: "jobs", Short: "List, follow and cancel background jobs", Example: "  nfsq jobs\n  nfsq jobs cancel 3", Args: arguments(0, 0),
	}, func(s *session) error {
		return ask(s, admin.ListJobs, admin.None{}, func(all admin.Jobs) {
			if s.jobs(all.Jobs...); len(all.Jobs) == 0 {
				s.line("No jobs.")
			}
		})
	})
	cmd.AddCommand(
		jobCommand("cancel", "Stop a job; what it has done stays done", func(s *session, args admin.JobArgs) (jobs.Job, error) {
			return admin.CancelJob.Call(s.ctx, s.gateway, args)
		}),
		jobCommand("wait", "Follow a job to its end", func(s *session, args admin.JobArgs) (jobs.Job, error) {
			job, err := admin.WaitJob.Call(s.ctx, s.gateway, args)
			if err != nil {
				return job, err
			}
			return s.follow(job)
		}))
	return cmd
}

func jobCommand(verb, short string, do func(*session, admin.JobArgs) (jobs.Job, error)) *cobra.Command {
	return withGateway(&cobra.Command{
		Use: verb + " ID", Short: short, Example: "  nfsq jobs " + verb + " 3", Args: arguments(1, 1),
	}, func(s *session) error {
		id, err := strconv.ParseUint(s.args[0], 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not a job's number; `nfsq jobs` lists them", s.args[0])
		}
		job, err := do(s, admin.JobArgs{ID: jobs.ID(id)})
		if err != nil {
			return err
		}
		return show(&s.output, job, func(job jobs.Job) { s.jobs(job) })
	})
}

func (o *output) jobs(all ...jobs.Job) {
	if len(all) == 0 {
		return
	}
	rows := [][]string{{"JOB", "STATE", "STARTED", "PROGRESS", "WHAT", "NOTE"}}
	for _, job := range all {
		amount := func(n uint64) string { return strconv.FormatUint(n, 10) }
		if job.Progress.Bytes {
			amount = size
		}
		done := amount(job.Progress.Done)
		if job.State == jobs.Running && job.Progress.Total > 0 {
			done += " of " + amount(job.Progress.Total)
		}
		rows = append(rows, []string{
			fmt.Sprint(job.ID), string(job.State), job.Started.Local().Format(time.DateTime), done, string(job.Title), job.Error + job.Progress.Note,
		})
	}
	o.table(rows)
}

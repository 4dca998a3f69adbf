package admin

import (
	"context"

	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
)

// These jobs tell the health monitor what they find before they end, so that whoever waited for one sees it in status.

func (s *Server) fsck(ctx context.Context, opts fsck.Options, progress jobs.Report) (fsck.Report, error) {
	report, err := fsck.Check(ctx, s.engine, opts, progress)
	s.opts.monitor.Checked(report, err)
	return report, err
}

func (s *Server) scrub(ctx context.Context, job mover.ScrubJob, progress jobs.Report) (mover.Scrubbed, error) {
	done, err := mover.Mover{Engine: s.engine}.Scrub(ctx, job, progress)
	s.opts.monitor.Scrubbed(job.Top, done.Summary, ctx.Err() == nil && (err == nil || done.Failed > 0))
	return done, err
}

func (s *Server) layOut(ctx context.Context, job mover.LayoutJob, progress jobs.Report) (mover.Summary, error) {
	ended := s.opts.monitor.Converting(job)
	summary, err := mover.Mover{Engine: s.engine}.Convert(ctx, job, progress)
	ended(err == nil)
	return summary, err
}

type drainStarter = func(context.Context, mover.DrainRequest) (jobs.Job, error)

func (s *Server) announcingDrain(start drainStarter) drainStarter {
	return func(ctx context.Context, req mover.DrainRequest) (jobs.Job, error) {
		defer s.opts.monitor.StartingDrain()()
		return start(ctx, req)
	}
}

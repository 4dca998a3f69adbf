package admin

import (
	"context"
	"slices"

	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
)

// RestoreArgs name a partition that has gone back in time.
type RestoreArgs struct {
	Partition string `json:"partition"`
	URL       string `json:"url,omitempty"` // if the backup was put on another server
}

func (s *Server) restoreRoutes() {
	check := jobs.Define(s.jobs, "restore", true, func(ctx context.Context, _ None, report jobs.Report) (fsck.RestoreReport, error) {
		done, err := fsck.CheckRestores(ctx, s.engine, report)
		if err == nil && len(done.Partitions) > 0 {
			left := done.Report // the operator has accepted the outdated files, so they are no damage
			left.Problems = slices.DeleteFunc(slices.Clone(left.Problems), func(p fsck.Problem) bool { return p.Kind == fsck.Outdated })
			s.opts.monitor.Checked(left, nil)
		}
		return done, err
	})
	AcceptRestore.serve(s, func(ctx context.Context, args RestoreArgs) (jobs.Job, error) {
		p := s.engine.Pool
		part, err := p.Named(args.Partition)
		if err == nil && args.URL != "" {
			err = p.ReaddressToBackup(ctx, part, args.URL)
		}
		if err == nil {
			err = fsck.Accept(ctx, p, part)
		}
		if err != nil {
			return jobs.Job{}, err
		}
		return check.Start(ctx, "accept the restore of "+part.Name(), None{})
	})
}

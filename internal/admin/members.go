package admin

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"nfsquared/internal/fsck"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
)

// AddArgs describe an export that is to become a partition.
type AddArgs struct {
	URL string `json:"url"`
	pool.Traits
}

// SetArgs change a partition.
type SetArgs struct {
	Partition string `json:"partition"`
	URL       string `json:"url,omitempty"`
	Open      *bool  `json:"open,omitempty"` // whether it takes new data
	pool.Traits
}

func (s *Server) described(part *pool.Partition, err error) (Partition, error) {
	if err != nil {
		return Partition{}, err
	}
	p := describePartition(part)
	for _, c := range s.engine.Catalogs.All() {
		p.Files += c.Stats().Usage[part.ID].Pieces
	}
	return p, nil
}

func (s *Server) add(ctx context.Context, args AddArgs) (Partition, error) {
	return s.described(s.engine.Pool.Add(ctx, args.URL, args.Traits))
}

func (s *Server) join(ctx context.Context, args AddArgs) (Partition, error) {
	return s.described(s.engine.Pool.Join(ctx, args.URL, args.Traits))
}

func (s *Server) set(ctx context.Context, args SetArgs) (Partition, error) {
	p := s.engine.Pool
	part, err := p.Named(args.Partition)
	if err == nil {
		err = p.CheckTraits(part.ID, args.Traits)
	}
	if err == nil && args.URL != "" {
		err = p.Readdress(ctx, part, args.URL)
	}
	if err != nil {
		return Partition{}, err
	}
	var role *pool.Role
	if args.Open != nil {
		if role = new(pool.Closed); *args.Open {
			*role = pool.Active
		}
	}
	return s.described(part, p.Set(ctx, part.ID, args.Traits, role))
}

// drain also mends the tree, if metadata was written off with the partition.
func (s *Server) drain(ctx context.Context, job mover.DrainJob, report jobs.Report) (mover.Summary, error) {
	s.opts.monitor.NoteShrinking()
	summary, err := mover.Mover{Engine: s.engine}.Drain(ctx, job, report)
	p := s.engine.Pool
	if whole := len(p.Config().Catalogs) == len(p.Config().Members) && !p.MayHaveGoneBack(); whole || !job.Lost || ctx.Err() != nil {
		return summary, err
	}
	mended, checkErr := fsck.Check(ctx, s.engine, fsck.Options{Repair: true}, report)
	s.opts.monitor.WrittenOff(mended, checkErr)
	for _, problem := range mended.Problems {
		if problem.Kind == fsck.Reference {
			summary.Failed++
			summary.Failures = append(summary.Failures, mover.Failure{Path: problem.Path, Cause: string(problem.Detail)})
		}
		if slices.Contains([]fsck.Kind{fsck.Reference, fsck.Unreachable, fsck.Orphan}, problem.Kind) {
			err = errors.New("it held the only current copy of some metadata; the files that have lost their names are in /pool/lost+found")
		}
	}
	return summary, cmp.Or(checkErr, err)
}

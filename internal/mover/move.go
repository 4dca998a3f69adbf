package mover

import (
	"context"
	"fmt"

	"nfsquared/internal/jobs"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// MoveRequest asks for a file, or all files in a tree, to lie on one partition.
type MoveRequest struct {
	Path safetext.Name `json:"path"`
	To   string        `json:"to"`
	Rate Rate          `json:"rate,omitempty"`
}

// MoveJob is a checked MoveRequest.
type MoveJob struct {
	Top  xref.Ref `json:"top"`
	To   pool.ID  `json:"to"`
	Rate Rate     `json:"rate,omitempty"`
}

func (r MoveRequest) String() string { return fmt.Sprintf("move %s to %s", r.Path, r.To) }

// PlanMove checks a request.
func (m Mover) PlanMove(ctx context.Context, req MoveRequest) (MoveJob, error) {
	to, err := m.target(req.To)
	if err != nil {
		return MoveJob{}, err
	}
	if trouble := to.Trouble(); trouble != nil {
		return MoveJob{}, fmt.Errorf("%s is down: %w", req.To, trouble)
	}
	r, err := m.Resolve(ctx, string(req.Path))
	if err != nil {
		return MoveJob{}, err
	}
	if r.Kind != xref.File && r.Kind != xref.Directory {
		return MoveJob{}, fmt.Errorf("%s is a %s, and has no bytes to move", req.Path, r.Kind)
	}
	return MoveJob{r.Ref, to.ID, req.Rate}, nil
}

// Move runs the job.
func (m Mover) Move(ctx context.Context, job MoveJob, report jobs.Report) (Summary, error) {
	c := m.newCrew(ctx, job.Rate, report)
	return c.finish(c.applyTo(job.Top, nil, func(d *draft) error {
		if err := d.gather(job.To); err != nil || d.pieces.Equal(d.file.Layout) {
			return err
		}
		if role := m.Pool.Config().Member(job.To).Role; role != pool.Active {
			return fmt.Errorf("%s is %s now", m.Pool.NameOf(job.To), role)
		}
		return m.checkRoom(job.To, d.file, d.file.Used)
	}))
}

// applyTo edits the layout of every file in a tree.
func (c *crew) applyTo(top xref.Ref, on []pool.ID, edit func(*draft) error) error {
	plan := c.planning(on, edit)
	err := c.weigh(c.walk, top, func(f found) uint64 { return f.Size * uint64(rank(wouldChange(f.Record, plan))) })
	if err != nil {
		return err
	}
	return c.walk(top, func(f found) error {
		if f.Kind != xref.File || !wouldChange(f.Record, plan) {
			return nil
		}
		return c.reshape(f.Record, plan)
	})
}

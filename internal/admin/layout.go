package admin

import (
	"context"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// Layout is a file's layout, or what a directory hands to new files.
type Layout struct {
	Path   safetext.Name `json:"path"`
	Kind   string        `json:"kind"`
	Copies int           `json:"copies"`
	Stripe *mover.Stripe `json:"stripe,omitempty"`
	On     []string      `json:"on,omitempty"`     // of a directory
	Pieces []Piece       `json:"pieces,omitempty"` // of a file
}

// Piece is a backend file, and which bytes it holds.
type Piece struct {
	BackendFile
	State  string         `json:"state"`            // current, unsure, stale or filling
	Column *int           `json:"column,omitempty"` // none means all
	Ranges []layout.Range `json:"ranges,omitempty"` // none means all
}

// LayoutOf describes the layout of the object at a path.
func (s *Server) LayoutOf(ctx context.Context, r *catalog.Record, path safetext.Name) (Layout, error) {
	r = s.settled(ctx, r)
	config := s.engine.Pool.Config()
	shape := r.Shape.Or(&layout.Shape{Copies: max(config.Copies, 1)})
	if r.Kind == xref.File {
		shape = layout.Shape{Copies: r.Layout.Copies(), Stripe: r.Layout.Stripe()}
	} else if r.Kind != xref.Directory {
		return Layout{}, fmt.Errorf("%s is a %s, and has no layout", path, r.Kind)
	}
	l := Layout{Path: path, Kind: r.Kind.String(), Copies: shape.Copies}
	if shape.Stripe.Width > 1 {
		l.Stripe = &mover.Stripe{Size: shape.Stripe.Unit, Width: shape.Stripe.Width}
	}
	for _, id := range shape.On {
		l.On = append(l.On, s.engine.Pool.NameOf(id))
	}
	for _, p := range r.Layout {
		file := BackendFile{Partition: s.engine.Pool.NameOf(p.Partition), Path: safetext.Name(p.File(r.Ref))}
		piece := Piece{BackendFile: file, State: p.State.String(), Ranges: p.Ranges}
		if p.Stripe.Width > 0 {
			piece.Column = &p.Column
		}
		l.Pieces = append(l.Pieces, piece)
	}
	return l, nil
}

// Users' jobs wait while this many run, so that the operator's can always start.
const busyJobs = 32

// ConvertFor starts a user's change of a layout, if the request's path still leads to the object that the user may change.
func (s *Server) ConvertFor(ctx context.Context, object xref.Ref, req mover.LayoutRequest) (jobs.Job, error) {
	plan, err := mover.Mover{Engine: s.engine}.PlanLayout(ctx, req)
	if err != nil {
		return jobs.Job{}, err
	}
	if plan.Top != object {
		return jobs.Job{}, fmt.Errorf("%s has been renamed or replaced; ask again", req.Path)
	}
	for {
		running := slices.DeleteFunc(s.jobs.List(), func(job jobs.Job) bool { return job.State != jobs.Running })
		if len(running) < busyJobs {
			return s.layoutJobs.Start(ctx, req.String(), plan)
		}
		if sleep.For(ctx, progressInterval) != nil {
			return jobs.Job{}, ctx.Err()
		}
	}
}

// Job returns a job when it ends, or else soon.
func (s *Server) Job(ctx context.Context, id jobs.ID) (jobs.Job, error) {
	return s.waitJob(ctx, JobArgs{id})
}

// KeepCopies starts raising or lowering the whole pool to a number of copies, unless it has that.
func (s *Server) KeepCopies(ctx context.Context, copies int) error {
	if copies == max(s.engine.Pool.Config().Copies, 1) {
		return nil
	}
	job, err := s.convert(ctx, mover.LayoutRequest{Path: "/" + catalog.RootName, Copies: &copies, Recursive: true})
	if err == nil { // a new pool is done at once, and an old one goes on in the background
		soon, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		_, err = s.jobs.Wait(soon, job.ID)
	}
	return err
}

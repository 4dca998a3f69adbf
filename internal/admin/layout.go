package admin

import (
	"context"
	"fmt"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/safetext"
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
	State  string         `json:"state"` // current, unsure, stale or filling
	Column int            `json:"column"`
	Ranges []layout.Range `json:"ranges,omitempty"` // none means all
}

func (s *Server) layout(ctx context.Context, args PathArgs) (Layout, error) {
	r, err := s.settled(ctx, args.Path)
	if err != nil {
		return Layout{}, err
	}
	config := s.engine.Pool.Config()
	shape := r.Shape.Or(&layout.Shape{Copies: max(config.Copies, 1)})
	if r.Kind == xref.File {
		shape = layout.Shape{Copies: r.Layout.Copies(), Stripe: r.Layout.Stripe()}
	} else if r.Kind != xref.Directory {
		return Layout{}, fmt.Errorf("%s is a %s, and has no layout", args.Path, r.Kind)
	}
	l := Layout{Path: args.Path, Kind: r.Kind.String(), Copies: shape.Copies}
	if shape.Stripe.Width > 1 {
		l.Stripe = &mover.Stripe{Size: shape.Stripe.Unit, Width: shape.Stripe.Width}
	}
	for _, id := range shape.On {
		l.On = append(l.On, s.engine.Pool.NameOf(id))
	}
	for _, p := range r.Layout {
		file := BackendFile{Partition: s.engine.Pool.NameOf(p.Partition), Path: safetext.Name(p.File(r.Ref))}
		l.Pieces = append(l.Pieces, Piece{file, p.State.String(), p.Column, p.Ranges})
	}
	return l, nil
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

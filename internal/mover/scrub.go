package mover

import (
	"context"
	"errors"
	"fmt"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// ScrubRequest asks for the copies of the files in a tree to be compared.
type ScrubRequest struct {
	Path safetext.Name `json:"path"`
	Rate Rate          `json:"rate,omitempty"`
}

// ScrubJob is a checked ScrubRequest.
type ScrubJob struct {
	Top  xref.Ref `json:"top"`
	Rate Rate     `json:"rate,omitempty"`
}

func (r ScrubRequest) String() string { return fmt.Sprintf("scrub %s", r.Path) }

// Scrubbed is what a scrub did. Its Summary counts the files that were repaired, and lists those that were not.
type Scrubbed struct {
	Summary
	Compared uint64 `json:"compared"`
	Mirrors  int    `json:"mirrors"` // of catalogs, that were damaged and are being made anew
}

// PlanScrub checks a request.
func (m Mover) PlanScrub(ctx context.Context, req ScrubRequest) (ScrubJob, error) {
	r, err := m.Resolve(ctx, string(req.Path))
	if err != nil {
		return ScrubJob{}, err
	}
	return ScrubJob{r.Ref, req.Rate}, nil
}

// Scrub runs the job. For the whole pool it checks the catalogs' mirrors too.
func (m Mover) Scrub(ctx context.Context, job ScrubJob, report jobs.Report) (done Scrubbed, err error) {
	c := m.newCrew(ctx, job.Rate, report)
	for _, home := range m.Catalogs.All() {
		if err == nil && job.Top == catalog.Root {
			err = c.persist(func(*catalog.Op) error {
				return home.Current().VerifyMirrors(ctx, true, func(catalog.Damage) { done.Mirrors++ })
			})
		}
	}
	copied := func(f found) bool { return f.Kind == xref.File && f.Layout.Made() && f.Layout.Has(f.Layout.Spares) }
	if err == nil {
		err = c.weigh(c.walkAll, job.Top, func(f found) uint64 { return f.Size * uint64(rank(copied(f))) })
	}
	if err == nil {
		err = c.walkAll(job.Top, func(f found) error {
			if copied(f) {
				done.Compared++
				return c.work(f.Record, func() error { return c.scrub(f.Record) })
			}
			return nil
		})
	}
	if done.Summary, err = c.finish(err); done.Mirrors > 0 && err == nil {
		err = c.awaitMirrors()
	}
	return done, err
}

func (c *crew) scrub(r *catalog.Record) error {
	var verdict content.Verdict
	err := c.persist(func(*catalog.Op) (err error) {
		verdict, err = c.Content.Compare(c.ctx, r.Ref, c.pace)
		return err
	})
	if err == nil && len(verdict.Disputed) > 0 {
		var names []string
		for _, p := range verdict.Disputed {
			names = append(names, c.Pool.NameOf(p.Partition)+":"+p.File(r.Ref))
		}
		return fmt.Errorf("the copies %q differ at byte %d, and nothing tells which is right; drop the wrong one with `nfsq layout --drop`, then replace it with `nfsq layout --copies`", names, verdict.At)
	}
	if err == nil && len(verdict.Bad) > 0 {
		err = c.persist(func(op *catalog.Op) error {
			return c.Content.GiveUp(op, r.Ref, func(p layout.Piece) bool { return verdict.Bad.Index(p) >= 0 })
		})
	}
	if errors.Is(err, content.ErrLastCopy) {
		return errors.New("every copy is damaged somewhere; restore it from a backup")
	}
	if pool.IsFull(err) || pool.IsReadOnly(err) {
		return postponedError{err}
	}
	if err != nil || len(verdict.Bad) == 0 && !r.Wanting() {
		return err
	}
	// The bad copies are stale by now, so the repairs in the background go on with them.
	if err := c.reshapeNow(r, c.repair(r)); err != nil {
		return postponedError{err}
	}
	return nil
}

// postponedError is a scrub's failure that lies in the state of the pool, and not in the file.
type postponedError struct{ error }

func (e postponedError) Unwrap() error { return e.error }

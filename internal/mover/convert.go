package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Stripe is a stripe as the API writes it. A Width of 1 is none.
type Stripe struct {
	Size  uint64 `json:"size"`
	Width int    `json:"width"`
}

// LayoutRequest changes the layout of a file, or what a directory hands to new files. What is nil stays as it is.
type LayoutRequest struct {
	Path   safetext.Name `json:"path"`
	Copies *int          `json:"copies,omitempty"`
	Stripe *Stripe       `json:"stripe,omitempty"`
	On     *[]string     `json:"on,omitempty"` // empty: anywhere
	// Add and Drop name partitions that are to get or lose a copy.
	Add       []string      `json:"add,omitempty"`
	Drop      []string      `json:"drop,omitempty"`
	Range     *layout.Range `json:"range,omitempty"`
	Recursive bool          `json:"recursive,omitempty"`
	Rate      Rate          `json:"rate,omitempty"`
}

// LayoutJob is a checked LayoutRequest.
type LayoutJob struct {
	Top       xref.Ref     `json:"top"`
	Copies    int          `json:"copies,omitempty"`
	Stripe    Stripe       `json:"stripe,omitzero"`
	On        []pool.ID    `json:"on,omitempty"`
	SetsOn    bool         `json:"sets_on,omitempty"`
	Add       []pool.ID    `json:"add,omitempty"`
	Drop      []pool.ID    `json:"drop,omitempty"`
	Range     layout.Range `json:"range"`
	Recursive bool         `json:"recursive,omitempty"`
	Rate      Rate         `json:"rate,omitempty"`

	followsPool bool // Copies are the pool's own, though Top is another volume
}

func (r LayoutRequest) String() string { return fmt.Sprintf("layout %s", r.Path) }

var wholeFile = layout.Range{To: layout.End}

func (job LayoutJob) shape() layout.Shape {
	return layout.Shape{Copies: job.Copies, Stripe: layout.Stripe{Unit: job.Stripe.Size, Width: job.Stripe.Width}, On: job.On}
}

func (m Mover) ids(names []string, find func(string) (*pool.Partition, error)) (ids []pool.ID, err error) {
	for _, name := range names {
		part, err := find(name)
		if err != nil {
			return nil, err
		}
		if slices.Contains(ids, part.ID) {
			return nil, fmt.Errorf("%s is named twice", name)
		}
		ids = append(ids, part.ID)
	}
	return ids, nil
}

func (m Mover) readLayoutRequest(req LayoutRequest) (job LayoutJob, err error) {
	job = LayoutJob{Range: wholeFile, SetsOn: req.On != nil, Recursive: req.Recursive, Rate: req.Rate}
	if req.Copies != nil {
		if job.Copies = *req.Copies; job.Copies < 1 {
			return job, fmt.Errorf("a file has from 1 to %d copies", layout.MaxCopies)
		}
	}
	if req.Stripe != nil {
		if job.Stripe = *req.Stripe; job.Stripe == (Stripe{}) {
			return job, errors.New("a stripe's size and width cannot be 0")
		}
	}
	if req.Range != nil {
		if job.Range = *req.Range; job.Range.From >= job.Range.To || req.Stripe != nil {
			return job, errors.New("a range ends after it begins, and can have copies but no stripe of its own")
		}
	}
	if req.On != nil {
		if job.On, err = m.ids(*req.On, m.target); err != nil {
			return job, err
		}
	}
	if job.Add, err = m.ids(req.Add, m.target); err == nil {
		job.Drop, err = m.ids(req.Drop, m.Pool.Named)
	}
	if job.Range != wholeFile && job.Copies == 0 {
		job.Add, job.On, job.SetsOn = append(job.Add, job.On...), nil, false
	}
	if i := slices.IndexFunc(job.Drop, func(id pool.ID) bool { return slices.Contains(job.Add, id) }); i >= 0 {
		return job, fmt.Errorf("%s cannot both get a copy and lose it", req.Drop[i])
	}
	return job, err
}

// PlanLayout checks a request.
func (m Mover) PlanLayout(ctx context.Context, req LayoutRequest) (LayoutJob, error) {
	job, err := m.readLayoutRequest(req)
	if err != nil {
		return job, err
	}
	r, err := m.Resolve(ctx, string(req.Path))
	if err != nil {
		return job, err
	}
	job.Top = r.Ref
	// The shape is checked as it will be, with what the request leaves as it is.
	given, now := job.shape(), r.Shape.Or(&layout.Shape{Copies: m.Pool.Config().Copies})
	if r.Kind == xref.File {
		now = layout.Shape{Copies: r.Layout.Copies(), Stripe: r.Layout.Stripe()}
	}
	if job.SetsOn {
		now.On = nil
	}
	shape, choice := given.Or(&now), len(m.activePartitions())
	if len(shape.On) > 0 && job.Range == wholeFile {
		choice = len(shape.On)
	}
	byName := len(job.Add)+len(job.Drop) > 0
	switch {
	case r.Kind != xref.File && r.Kind != xref.Directory:
		return job, fmt.Errorf("%s is a %s, and has no layout", req.Path, r.Kind)
	case r.Kind == xref.Directory && (job.Range != wholeFile || byName) && !job.Recursive:
		return job, errors.New("a directory hands on no ranges and no named copies; -r applies them to the files in it")
	case !byName && job.Copies == 0 && job.Stripe == (Stripe{}) && !job.SetsOn:
		return job, errors.New("nothing is to be changed; give copies, a stripe or partitions")
	case !byName || job.Copies != 0 || job.Stripe != (Stripe{}):
		err = shape.Check(choice)
	}
	if err == nil && r.Kind == xref.File {
		if err = m.tryLayout(job, r); err != nil {
			err = fmt.Errorf("%s: %w", req.Path, err)
		}
	}
	return job, err
}

// tryLayout says why a job would fail for a file.
func (m Mover) tryLayout(job LayoutJob, r *catalog.Record) error {
	for _, from := range job.Drop {
		if !r.Layout.Has(func(p layout.Piece) bool { return p.Partition == from && p.Touches(job.Range) }) {
			return fmt.Errorf("%s has no such copy to drop; `nfsq layout` shows where they are", m.Pool.NameOf(from))
		}
	}
	_, err := m.planning(job.On, job.edit)(r)
	return err
}

func (job LayoutJob) edit(d *draft) error {
	if job.Range == wholeFile {
		if err := d.conform(job.shape()); err != nil {
			return err
		}
	} else if job.Copies != 0 {
		if err := d.setRangeCopies(job.Range, job.Copies); err != nil {
			return err
		}
	}
	for _, to := range job.Add {
		if err := d.addCopy(to, job.Range); err != nil {
			return err
		}
	}
	for _, from := range job.Drop {
		if err := d.dropCopy(from, job.Range); err != nil {
			return err
		}
	}
	return nil
}

// setRangeCopies adds or drops extra copies of a range. The file's own stay.
func (d *draft) setRangeCopies(r layout.Range, n int) error {
	p, all := layout.Piece{Ranges: layout.Ranges{r}, Extra: true}, func(layout.Piece) bool { return true }
	for _, extra := range d.pieces.Only(func(other layout.Piece) bool { return other.Extra }) {
		if d.pieces.Depth(p, all) > n && !d.pieces.Only(counts).On(extra.Partition) {
			d.cut(extra.Partition, r)
		}
	}
	for d.pieces.Depth(p, all) < n {
		if err := d.place(len(d.pieces), p); err != nil {
			return err
		}
	}
	return nil
}

// Convert runs the job. The copies of the root are the pool's own: every catalog gets as many mirrors.
func (m Mover) Convert(ctx context.Context, job LayoutJob, report jobs.Report) (Summary, error) {
	c := m.newCrew(ctx, job.Rate, report)
	err := c.convert(job)
	if err == nil && job.Top == catalog.Root && job.Copies != 0 && job.Range == wholeFile && job.Recursive {
		err = c.convertOtherVolumes(job.Copies)
	}
	return c.finish(err)
}

// convertOtherVolumes brings them to the pool's copies. The rest of a layout is each volume's own.
func (c *crew) convertOtherVolumes(copies int) error {
	tops, err := c.spread(catalog.Root)
	for i := 1; err == nil && i < len(tops); i++ {
		_ = c.group.Wait() // so that the progress adds up; workers record their own failures
		err = c.convert(LayoutJob{Top: tops[i], Copies: copies, Range: wholeFile, Recursive: true, followsPool: true})
	}
	return err
}

func (c *crew) convert(job LayoutJob) error {
	top, err := c.object(job.Top)
	if top == nil {
		return err
	}
	if top.Kind == xref.Directory && job.Range == wholeFile {
		if top.Ref == catalog.Root && job.Copies != 0 {
			if err := c.persist(func(*catalog.Op) error { return c.Pool.SetCopies(c.ctx, job.Copies) }); err != nil {
				return err
			}
			if err := c.awaitMirrors(); err != nil {
				return err
			}
		}
		if !job.Recursive {
			return c.handOn(job, top.Ref)
		}
		err := c.walk(top.Ref, func(f found) error {
			if f.Kind != xref.Directory {
				return nil
			}
			return c.handOn(job, f.Ref)
		})
		if err != nil {
			return err
		}
	}
	return c.applyTo(job.Top, job.On, job.edit)
}

// handOn changes what a directory hands to new files. Its times stay, since clients see no change.
func (c *crew) handOn(job LayoutJob, dir xref.Ref) error {
	home, err := c.Catalogs.Get(dir.Home())
	if err != nil {
		return err
	}
	return c.persist(func(op *catalog.Op) error {
		return home.Update(op, func(tx *catalog.Txn) error {
			old, err := tx.Record(dir)
			if old == nil {
				return err
			}
			given, r := job.shape(), old.Clone()
			shape := given.Or(old.Shape)
			if job.SetsOn {
				shape.On = job.On
			}
			if job.Top == catalog.Root && job.Copies != 0 || job.followsPool {
				shape.Copies = 0 // it follows the pool
			}
			if r.Shape = &shape; shape.Copies == 0 && shape.Stripe.Width == 0 && len(shape.On) == 0 {
				r.Shape = nil
			}
			if r.Shape != old.Shape {
				tx.Put(old, r)
			}
			return nil
		})
	})
}

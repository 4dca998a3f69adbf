package mover

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/config"
	"nfsquared/internal/content"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/pool"
	"nfsquared/internal/sleep"
)

// DrainRequest asks for a partition to be emptied and leave the pool.
type DrainRequest struct {
	Name string `json:"partition"`
	Lost bool   `json:"lost,omitempty"` // it is dead, and is written off
	Rate Rate   `json:"rate,omitempty"`
}

// DrainJob is a checked DrainRequest.
type DrainJob struct {
	Partition pool.ID `json:"partition"`
	Lost      bool    `json:"lost,omitempty"`
	Rate      Rate    `json:"rate,omitempty"`
}

func (r DrainRequest) String() string {
	if r.Lost {
		return "write off " + r.Name
	}
	return "drain " + r.Name
}

// PlanDrain checks a request, and then takes the first step: it closes the partition, or writes it off.
func (m Mover) PlanDrain(ctx context.Context, req DrainRequest) (DrainJob, error) {
	part, err := m.Pool.Named(req.Name)
	if err != nil {
		return DrainJob{}, err
	}
	job := DrainJob{part.ID, req.Lost, req.Rate}
	if req.Lost {
		if part.Up() {
			return job, fmt.Errorf("%s answers, so nothing need be lost; drain it without --lost", req.Name)
		}
		return job, m.Pool.WriteOff(ctx, part.ID)
	}
	m.Catalogs.Refresh(ctx)
	m.Pool.Measure(ctx)
	others := slices.DeleteFunc(m.activePartitions(), func(other *pool.Partition) bool { return other == part })
	var room uint64
	for _, other := range others {
		room += other.Space().Free
	}
	switch copies := m.Pool.Config().Copies; {
	case part.WentBack():
		return job, fmt.Errorf("%s cannot be drained: %w", req.Name, part.Trouble())
	case !part.Up():
		return job, fmt.Errorf("%s is down; bring it back, or if it is gone for good write it off with --lost", req.Name)
	case len(others) == 0:
		return job, fmt.Errorf("no other partition could take what %s holds; add one first", req.Name)
	case len(others) < copies:
		return job, fmt.Errorf("the pool keeps %d copies, and would have %d partitions for them; add one first", copies, len(others))
	case room < part.Used():
		return job, fmt.Errorf("%s holds %v, and the others have room for %v; add a partition first", req.Name, config.Size(part.Used()), config.Size(room))
	case m.Pool.Reserved() > 0 && m.Pool.Unreserved(part.ID) < 0:
		return job, fmt.Errorf("without %s the pool would lack %v of what allocations are guaranteed; add a partition, or shrink them",
			req.Name, config.Size(-m.Pool.Unreserved(part.ID)))
	}
	if err := m.checkNoAdoption(ctx, part.ID); err != nil {
		return job, err
	}
	if err := m.Pool.CheckCatalogsCanLeave(ctx, part.ID); err != nil {
		return job, fmt.Errorf("%w; add a partition first", err)
	}
	return job, m.Pool.Set(ctx, part.ID, pool.Traits{}, new(pool.Draining))
}

// Drain runs the job. It is done only when nothing refers to the partition.
func (m Mover) Drain(ctx context.Context, job DrainJob, report jobs.Report) (Summary, error) {
	c := m.newCrew(ctx, job.Rate, report)
	if job.Lost {
		return c.finish(c.recover())
	}
	return c.finish(c.drain(job.Partition))
}

// usageOn adds up what the catalogs have on a partition.
func (c *crew) usageOn(id pool.ID) (sum catalog.Usage, holders []*catalog.Catalog, err error) {
	for _, home := range c.Catalogs.All() {
		if err := c.persist(func(op *catalog.Op) error { _, err := home.Current().Shards(op); return err }); err != nil {
			return sum, nil, err
		}
		if usage := home.Current().Stats().Usage[id]; usage.Pieces != 0 {
			sum.Pieces, sum.Bytes, holders = sum.Pieces+usage.Pieces, sum.Bytes+usage.Bytes, append(holders, home)
		}
	}
	return sum, holders, nil
}

// eachFileOn visits the files with a piece on a partition, waits for the workers, and reports how many it met.
func (c *crew) eachFileOn(id pool.ID, visit func(*catalog.Record) error) (met int, err error) {
	usage, holders, err := c.usageOn(id)
	c.update(func() { c.progress.Total = c.progress.Done + uint64(max(usage.Bytes, 0)) })
	for i := 0; err == nil && i < len(holders); i++ {
		err = c.eachFile(holders[i], func(r *catalog.Record) error {
			if !r.Layout.On(id) {
				return nil
			}
			met++
			return visit(r)
		})
	}
	_ = c.group.Wait()
	return met, err
}

func (c *crew) drain(id pool.ID) error {
	c.returns = true
	var obstacles obstacleWatch
	// A file that was placed just before the partition was closed may show up late, so two looks must find none.
	for quiet := 0; quiet < 2 || len(c.Pool.Config().CatalogsOn(id)) > 0; quiet++ {
		switch role := c.Pool.Config().Member(id).Role; role {
		case pool.Retired:
			return nil
		case pool.Active, pool.Closed:
			return fmt.Errorf("%s was put back into service", c.Pool.NameOf(id))
		}
		// Catalogs go first: they cannot be split, and on a full partition they may be unable to record a file's move.
		if held := c.Pool.Config().CatalogsOn(id); len(held) > 0 {
			c.note("moving its catalog")
			if err := c.awaitCatalogs(&obstacles, held); err != nil {
				return err
			}
			quiet = -1
			continue
		}
		c.awaitRecovery()
		met, err := c.eachFileOn(id, func(r *catalog.Record) error { return c.reshape(r, c.evacuation(r, id)) })
		if err != nil || c.summary.Failed > 0 {
			return err
		}
		if met > 0 {
			quiet = -1
		} else if c.note("looking for late files"); sleep.For(c.ctx, retryDelay) != nil {
			return c.ctx.Err()
		}
	}
	c.note("removing its backend files")
	c.Content.Reclaim(c.ctx, false)
	return c.retire(id)
}

func (c *crew) retire(id pool.ID) error {
	unused := func() error {
		for _, home := range c.Catalogs.All() {
			if stats := home.Stats(); !stats.Open {
				return fmt.Errorf("a catalog's %w", pool.ErrDown)
			} else if stats.Usage[id].Pieces != 0 {
				return errors.New("a catalog still counts files on it; drain it again, and if this stays run `nfsq fsck --repair` first")
			}
		}
		return nil
	}
	return c.persist(func(*catalog.Op) error {
		if c.Pool.Config().Member(id).Role == pool.Retired {
			return nil
		}
		// A crash must not bring back a file that was removed a moment ago, with its bytes on a server that is gone.
		for _, home := range c.Catalogs.All() {
			if err := home.Checkpoint(c.ctx); err != nil {
				return err
			}
		}
		if err := c.checkNoAdoption(c.ctx, id); err != nil {
			return err
		}
		c.Catalogs.Refresh(c.ctx)
		return c.Pool.Retire(c.ctx, id, unused)
	})
}

// evacuation is the plan that takes a file off a partition, to where its policy wants it.
func (c *crew) evacuation(r *catalog.Record, id pool.ID) content.Plan {
	r = withoutFilling(r)
	on := c.Placer.Wish(&catalog.Op{Ctx: c.ctx}, r)
	policy, err := c.Placer.PolicyAt(c.ctx, r.Parent)
	if among := c.Placer.Candidates().Among(on); err == nil && len(r.Layout) == 1 && len(among.Partitions) > 0 {
		dirPath, _ := c.Placer.Path(c.ctx, r.Parent)
		on = []pool.ID{c.Placer.Decide(policy, c.Placer.Describe(r, r.Parent, dirPath, r.Name), among).ID}
	}
	return c.planning(on, func(d *draft) error { return d.replace(func(p layout.Piece) bool { return p.Partition == id }) })
}

var errNoOtherCopy = errors.New("it had no other copy; restore it from a backup, or remove it")

// recover restores the copies that written-off partitions held, as far as there are partitions for them.
// Several may have left together, so it looks at all.
func (c *crew) recover() error {
	for _, m := range c.Pool.Config().Members {
		if !m.Lost {
			continue
		}
		if err := c.recoverFrom(m.ID); err != nil {
			return err
		}
	}
	return c.awaitMirrors()
}

func (c *crew) recoverFrom(id pool.ID) error {
	there := func(p layout.Piece) bool { return c.Pool.Config().Member(p.Partition).Lost }
	_, err := c.eachFileOn(id, func(r *catalog.Record) error {
		if r.Layout.Has(func(p layout.Piece) bool { return there(p) && p.Partition < id }) {
			return nil // it has had its turn
		}
		return c.work(r, func() error {
			err := c.persist(func(op *catalog.Op) error { return c.Content.GiveUp(op, r.Ref, there) })
			switch {
			case errors.Is(err, content.ErrLastCopy) && !r.Layout.Made() && r.Writing == 0:
				err = c.reshapeNow(r, c.planning(c.Placer.Wish(&catalog.Op{Ctx: c.ctx}, r), func(d *draft) error {
					return d.replace(there) // it had nothing there yet
				}))
			case errors.Is(err, content.ErrLastCopy):
				err = errNoOtherCopy
			case err == nil:
				err = c.reshapeNow(r, c.repair(r))
			}
			return err
		})
	})
	return err
}

// awaitMirrors waits until each catalog has as many mirrors as it can get.
func (c *crew) awaitMirrors() error {
	var obstacles obstacleWatch
	for c.note("mirroring the catalogs"); !c.Pool.Mirrored(); {
		if err := c.awaitCatalogs(&obstacles, slices.Sorted(maps.Keys(c.Pool.Config().Catalogs))); err != nil {
			return err
		}
	}
	return nil
}

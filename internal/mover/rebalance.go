package mover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// RebalanceRequest asks for the partitions' fill to be evened out, or for the policy to be applied to existing files.
type RebalanceRequest struct {
	Path   safetext.Name `json:"path"`
	Policy bool          `json:"policy,omitempty"`
	// EverySeconds has the job run again that long after each round, until it is cancelled.
	EverySeconds float64 `json:"every_seconds,omitempty"`
	Rate         Rate    `json:"rate,omitempty"`
}

// RebalanceJob is a checked RebalanceRequest.
type RebalanceJob struct {
	Top    xref.Ref      `json:"top"`
	Policy bool          `json:"policy,omitempty"`
	Every  time.Duration `json:"every,omitempty"`
	Rate   Rate          `json:"rate,omitempty"`
}

func (r RebalanceRequest) String() string {
	title := fmt.Sprintf("rebalance %s", r.Path)
	if r.Policy {
		title += " by policy"
	}
	if r.EverySeconds > 0 {
		title += fmt.Sprintf(" every %v", r.every())
	}
	return title
}

func (r RebalanceRequest) every() time.Duration {
	return time.Duration(r.EverySeconds * float64(time.Second))
}

// PlanRebalance checks a request.
func (m Mover) PlanRebalance(ctx context.Context, req RebalanceRequest) (RebalanceJob, error) {
	if req.EverySeconds != 0 && (req.EverySeconds < 1 || req.EverySeconds > 366*24*3600) {
		return RebalanceJob{}, errors.New("a schedule's interval is from a second to a year")
	}
	r, err := m.Resolve(ctx, string(req.Path))
	if err != nil {
		return RebalanceJob{}, err
	}
	return RebalanceJob{r.Ref, req.Policy, req.every(), req.Rate}, nil
}

// Rebalance runs the job. Files on partitions that are down stay where they are.
func (m Mover) Rebalance(ctx context.Context, job RebalanceJob, report jobs.Report) (Summary, error) {
	for {
		c := m.newCrew(ctx, job.Rate, report)
		round := c.evenOut
		if job.Policy {
			round = c.applyPolicy
		}
		summary, err := c.finish(round(job.Top))
		if job.Every == 0 || ctx.Err() != nil {
			return summary, err
		}
		note := fmt.Sprintf("files moved: %d; next at %s", summary.Files, time.Now().Add(job.Every).Format(time.DateTime))
		if err != nil {
			m.Log.Warn("a scheduled rebalance failed", "err", err)
			note = fmt.Sprintf("%s; %v", note, err)
		}
		if c.note(note); sleep.For(c.ctx, job.Every) != nil {
			return summary, ctx.Err()
		}
	}
}

func (m Mover) reachable(r *catalog.Record) bool {
	return !r.Layout.Has(func(p layout.Piece) bool {
		part, err := m.Pool.Partition(p.Partition)
		return err != nil || !part.Up()
	})
}

// welcomes reports whether a partition is fit to take bytes of a file. It may have been when the move was decided.
func (m Mover) welcomes(id pool.ID, r *catalog.Record, bytes uint64) bool {
	part, err := m.Pool.Partition(id)
	return err == nil && placer.Unfit(part) == "" && m.checkRoom(id, r, bytes) == nil
}

// judge asks a policy about an existing file, as if it lay on a partition.
func (c *crew) judge(policy *placer.Policy, f found, on pool.ID, among placer.Candidates) placer.Decision {
	file := c.Placer.Describe(f.Record, f.dir.Ref, f.dirPath, f.name)
	file.Current = c.Pool.NameOf(on)
	return c.Placer.Decide(policy, file, c.Placer.Including(among.Among(f.dir.Shape.Or(nil).On), on))
}

func (c *crew) policyOf(f found) (policy *placer.Policy, err error) {
	err = c.persist(func(*catalog.Op) error {
		policy, err = c.Placer.PolicyAt(c.ctx, f.dir.Ref)
		return err
	})
	return policy, err
}

// obey is the edit that carries out a decision. A stripe has no one partition, and stays where it is.
func obey(decision placer.Decision, dir *layout.Shape) func(*draft) error {
	chosen := layout.Shape{Copies: decision.Copies, Stripe: layout.Stripe{Unit: decision.StripeUnit, Width: decision.StripeWidth}}
	return func(d *draft) error {
		if chosen.Copies != 0 || chosen.Stripe.Width != 0 {
			if err := d.conform(dir.Or(&chosen)); err != nil || !d.pieces.Equal(d.file.Layout) {
				return err
			}
		}
		if d.pieces.On(decision.ID) || d.pieces.Stripe().Width > 0 || !d.welcomes(decision.ID, d.file, d.file.Used) {
			return nil
		}
		return d.gather(decision.ID)
	}
}

func (c *crew) applyPolicy(top xref.Ref) error {
	return c.walkAll(top, func(f found) error {
		if f.Kind != xref.File || !c.reachable(f.Record) {
			return nil
		}
		policy, err := c.policyOf(f)
		if err != nil {
			return nil //nolint:nilerr // its directory has been removed
		}
		decision := c.judge(policy, f, f.Layout[0].Partition, c.Placer.Candidates())
		if decision.Failure != nil {
			c.record(f.Record, decision.Failure)
			return c.ctx.Err()
		}
		if plan := c.planning([]pool.ID{decision.ID}, obey(decision, f.dir.Shape)); wouldChange(f.Record, plan) {
			return c.reshape(f.Record, plan)
		}
		return nil
	})
}

// surplus returns how many bytes each partition has beyond its share, and what is near enough to none.
// A share follows the space that the pool has there: what it uses and what is free.
func (m Mover) surplus() (over map[pool.ID]int64, slack int64) {
	parts := slices.DeleteFunc(m.activePartitions(), func(part *pool.Partition) bool { return !part.Up() })
	var used, room float64
	for _, part := range parts {
		used, room = used+float64(part.Used()), room+float64(part.Used()+part.Space().Free)
	}
	over = map[pool.ID]int64{}
	for _, part := range parts {
		over[part.ID] = int64(part.Used()) - int64(used*float64(part.Used()+part.Space().Free)/max(room, 1))
	}
	return over, int64(used) / int64(50*len(parts)+1)
}

func (c *crew) evenOut(top xref.Ref) error {
	over, slack := c.surplus()
	var total int64
	for _, bytes := range over {
		total += max(bytes, 0)
	}
	c.expect(uint64(total))
	return c.walkAll(top, func(f found) error {
		if f.Kind != xref.File || !c.reachable(f.Record) {
			return nil
		}
		for _, p := range f.Layout {
			if over[p.Partition] <= slack || p.Bytes == 0 || p.Extra || !p.IsCurrent() {
				continue
			}
			if to := c.relief(f, p, over, slack); to != 0 {
				over[p.Partition], over[to] = over[p.Partition]-int64(p.Bytes), over[to]+int64(p.Bytes)
				return c.reshape(f.Record, c.planning(nil, func(d *draft) error {
					if i := d.pieces.Index(p); i >= 0 && !d.pieces.On(to) && d.welcomes(to, d.file, p.Bytes) {
						d.pieces[i] = d.anew(d.pieces[i], to)
					}
					return nil
				}))
			}
		}
		return nil
	})
}

// relief returns the emptiest partition that may take a piece, if moving it there makes things more even.
func (c *crew) relief(f found, p layout.Piece, over map[pool.ID]int64, slack int64) (best pool.ID) {
	policy, err := c.policyOf(f)
	from, unknown := c.Pool.Partition(p.Partition)
	if err != nil || unknown != nil {
		return 0
	}
	var copies []*pool.Partition
	for _, other := range f.Layout {
		if part, err := c.Pool.Partition(other.Partition); err == nil && !other.Same(p) && other.Overlaps(p) {
			copies = append(copies, part)
		}
	}
	wish := f.dir.Shape.Or(nil).On
	for id, bytes := range over {
		to, err := c.Pool.Partition(id)
		switch {
		case err != nil || bytes >= 0 || best != 0 && bytes >= over[best] || int64(p.Bytes)+slack >= over[p.Partition]-bytes:
		case placer.Unfit(to) != "" || f.Layout.On(id) || len(wish) > 0 && !slices.Contains(wish, id):
		case to.SharedFate(copies) > from.SharedFate(copies):
		case c.judge(policy, f, id, c.Placer.Candidates()).ID == id: // the policy would leave it there
			best = id
		}
	}
	return best
}

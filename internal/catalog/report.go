package catalog

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file has what the gateways of a team know of each other's catalogs without waiting.

// report is what an owner says of its catalog.
type report struct {
	Stats
	Up        bool      `cbor:"up"`
	Sound     bool      `cbor:"sound"`
	Complaint string    `cbor:"complaint"` // Stats.Trouble
	Books     booksMark `cbor:"books"`
	Promising bool      `cbor:"promising"` // a change in doubt may promise more of the pool
	Clock     Time      `cbor:"clock"`
}

// booksMark differs once a step has touched an allocation's books.
type booksMark struct {
	Epoch stored.Epoch `cbor:"epoch"`
	Steps uint64       `cbor:"steps"`
}

const (
	reportInterval = 500 * time.Millisecond
	reportLife     = 3 * time.Second
)

func (c *Catalog) report() report {
	// In this order, a change that ends meanwhile shows in what is read later.
	r := report{Promising: c.promising()}
	r.Stats = c.Stats()
	r.Up, r.Sound, r.Books, r.Clock = c.Up(), c.sound(), booksMark{c.Epoch(), c.booked.Load()}, Now()
	if r.Trouble != nil {
		r.Complaint, r.Trouble = r.Trouble.Error(), nil
	}
	return r
}

func (c *Catalog) promising() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, in := range c.intents {
		if slices.ContainsFunc(in.steps, func(s Step) bool {
			return s.Record.reservation() > 0 || (s.Action == Move || s.Action == Rebook) && s.From != s.To && s.To.In == 0
		}) {
			return true
		}
	}
	return false
}

func (c *Catalog) freshReport(ctx context.Context) (report, error) {
	if !c.far {
		return c.report(), nil
	}
	asked := time.Now()
	r, err := farReport.call(c, &Op{Ctx: ctx}, peer.None{})
	if err == nil {
		c.hear(r, asked)
	}
	return r, err
}

// hear takes a report, and brings the partitions' figures in line with it.
func (c *Catalog) hear(r report, asked time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last := c.heard.Load(); c.life.Err() != nil || last != nil && asked.Before(last.asked) {
		return
	}
	if r.Open {
		changes := map[stored.PartitionID]Usage{}
		maps.Copy(changes, r.Usage)
		for partition, old := range c.usage {
			changes[partition] = changes[partition].minus(old)
		}
		for partition, delta := range changes {
			delta.Inline = 0 // that waits in another gateway's memory
			c.set.charge(partition, delta)
		}
		c.usage, c.counted = r.Usage, true
	}
	if r.Complaint != "" {
		r.Trouble = errors.New(r.Complaint)
	}
	c.heard.Store(&hearing{r, asked, time.Now()})
}

type hearing struct {
	report
	asked, at time.Time
}

// lastReport is empty if the owner has been silent.
func (c *Catalog) lastReport() report {
	if h := c.heard.Load(); h != nil && time.Since(h.at) < reportLife {
		return h.report
	}
	return report{}
}

// freshReports has an empty report for a catalog whose owner does not answer soon.
func (s *Set) freshReports(ctx context.Context) []report {
	ctx, cancel := context.WithTimeout(ctx, reportLife)
	defer cancel()
	catalogs := s.All()
	reports := make([]report, len(catalogs))
	var all sync.WaitGroup
	for i, c := range catalogs {
		all.Go(func() { reports[i], _ = c.freshReport(ctx) })
	}
	all.Wait()
	return reports
}

// Refresh brings the Stats of far catalogs up to date. It returns the earliest and the latest time on the gateways' clocks.
func (s *Set) Refresh(ctx context.Context) (earliest, latest Time) {
	earliest = Now()
	if latest = earliest; s.pool.Team() == nil {
		return earliest, latest
	}
	for _, r := range s.freshReports(ctx) {
		if r.Clock != 0 {
			earliest, latest = min(earliest, r.Clock), max(latest, r.Clock)
		}
	}
	return earliest, latest
}

// AwaitPromises returns once the pool's figures have all that was promised to allocations, at whichever gateway.
func (s *Set) AwaitPromises(ctx context.Context) error {
	for slices.ContainsFunc(s.freshReports(ctx), func(r report) bool { return !r.Open || r.Promising }) {
		if err := pauseForHold(ctx); err != nil {
			return err
		}
	}
	return nil
}

// watchTeamBooks tells only whether the books of all allocations have stood still.
func (s *Set) watchTeamBooks(ctx context.Context) (look func() func(xref.Ref) bool) {
	before := s.freshReports(ctx)
	return func() func(xref.Ref) bool {
		still := slices.EqualFunc(before, s.freshReports(ctx), func(a, b report) bool {
			return a.Open && b.Open && a.Books == b.Books && b.InDoubt == 0
		})
		return func(xref.Ref) bool { return still }
	}
}

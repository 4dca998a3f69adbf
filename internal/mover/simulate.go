package mover

import (
	"context"
	"fmt"

	"nfsquared/internal/jobs"
	"nfsquared/internal/placer"
	"nfsquared/internal/pool"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Simulation is what a policy would do to the files that exist.
type Simulation struct {
	Files      uint64 `json:"files"` // that were looked at
	MovedFiles uint64 `json:"moved_files"`
	MovedBytes uint64 `json:"moved_bytes"`
	Moves      []Step `json:"moves"` // the first of them
	Partitions []Fill `json:"partitions"`
	// Failed counts the files for which the policy failed. Failure is the first reason.
	Failed  uint64 `json:"failed"`
	Failure string `json:"failure,omitempty"`
}

// Step is one file's move.
type Step struct {
	Path  safetext.Name `json:"path"`
	Bytes uint64        `json:"bytes"`
	From  string        `json:"from"`
	To    string        `json:"to"`
}

// Fill is the bytes of the pool's files on a partition, and the room that they have.
type Fill struct {
	Name   string `json:"name"`
	Room   uint64 `json:"room"`
	Before uint64 `json:"before"`
	After  uint64 `json:"after"`
}

const maxSteps = 1000

// Simulate works out what setting a rule and applying it would do. It changes nothing.
func (m Mover) Simulate(ctx context.Context, rule placer.Rule, report jobs.Report) (Simulation, error) {
	sim := Simulation{Moves: []Step{}}
	policy, err := placer.Compile(rule)
	if err != nil {
		return sim, err
	}
	outer, err := m.Placer.PolicyAt(ctx, rule.Dir)
	if err != nil {
		return sim, err
	}
	c, among, growth := m.newCrew(ctx, 0, report), m.Placer.Candidates(), map[pool.ID]int64{}
	c.progress.Bytes, c.pretended = false, growth
	err = c.walkAll(rule.Dir, func(f found) error {
		if f.Kind != xref.File || !c.reachable(f.Record) {
			return nil
		}
		if inForce, err := c.policyOf(f); err != nil || inForce.Dir != outer.Dir {
			return nil //nolint:nilerr // it is gone, or a policy further down decides
		}
		c.update(func() { c.progress.Done++ })
		sim.Files++
		decision := c.judge(policy, f, f.Layout[0].Partition, among.WithRoom())
		next, err := c.planning([]pool.ID{decision.ID}, obey(decision, f.dir.Shape))(f.Record)
		if decision.Failure != nil {
			err = decision.Failure
		}
		if err != nil {
			if sim.Failed++; sim.Failed == 1 {
				sim.Failure = fmt.Sprintf("%s: %v", safetext.Name(f.path()), err)
			}
			return nil
		}
		if next == nil {
			return nil
		}
		grow := func(id pool.ID, bytes int64) { growth[id] += bytes; among.Take(id, bytes) }
		var from, to []pool.ID
		for _, p := range f.Layout {
			grow(p.Partition, -int64(p.Bytes))
			from = append(from, p.Partition)
		}
		for _, p := range next {
			grow(p.Partition, int64(p.Bytes))
			to = append(to, p.Partition)
		}
		if sim.MovedFiles, sim.MovedBytes = sim.MovedFiles+1, sim.MovedBytes+f.Used; len(sim.Moves) < maxSteps {
			config := m.Pool.Config()
			sim.Moves = append(sim.Moves, Step{safetext.Name(f.path()), f.Size, config.NamesOf(from), config.NamesOf(to)})
		}
		return nil
	})
	for _, part := range m.Pool.Partitions() {
		used := part.Used()
		sim.Partitions = append(sim.Partitions, Fill{part.Name(), used + part.Space().Free, used, uint64(max(int64(used)+growth[part.ID], 0))})
	}
	return sim, err
}

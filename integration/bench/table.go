package main

import (
	"flag"
	"slices"
	"time"

	"nfsquared/integration/internal/lab"
)

// comparison is the main table: workloads by targets.
type comparison struct {
	targets   []target
	workloads []workload
	nfsload   string // the client to use in place of ours
	rates     map[cell]series
}

type cell struct{ target, workload string }

func (c cell) String() string { return c.target + "." + c.workload }

// afterRemoves is how long a disk may be slow to create files once many were removed.
const afterRemoves = 40 * time.Second

func tableCommand(flags *flag.FlagSet) func(*bench) {
	c := &comparison{workloads: workloads}
	choose(flags, "targets", "those installed", targets, &c.targets)
	choose(flags, "workloads", "all", workloads, &c.workloads)
	flags.StringVar(&c.nfsload, "nfsload", "", "run the `PROGRAM` nfsload as the client; the default -pause is then "+afterRemoves.String())
	other := flags.String("against", "", "add a pool of bundled partitions under another `BINARY`, and the ratio of ours to it")
	return func(b *bench) {
		if c.targets == nil {
			c.targets = installedTargets()
		}
		if *other != "" {
			c.targets = append(c.targets, target{otherBinary, "", func(b *bench) server {
				return served(lab.StartGateway(b, lab.GatewayOptions{Binary: *other, Unchecked: true}))
			}})
		}
		if c.nfsload != "" && !given(flags, "pause") {
			b.pause = afterRemoves
		}
		c.run(b)
	}
}

func (c *comparison) run(b *bench) {
	c.rates = map[cell]series{}
	passes, measure := [][]workload{c.workloads}, c.measure
	if last := len(c.workloads) - 1; c.nfsload != "" {
		measure = c.measureWithNfsload
	} else if last > 0 && c.workloads[last].name == removal {
		// Removes would slow the creates of every later target and round, so they get servers of their own at the end.
		passes = [][]workload{c.workloads[:last], c.workloads[last:]}
	}
	for _, pass := range passes {
		b.eachRound(func() {
			for _, t := range c.targets {
				b.fresh(t.name, func(b *bench) { measure(b, t.name, t.start(b), pass) })
			}
		})
	}
	b.print(c.table())
}

func (c *comparison) measure(b *bench, target string, srv server, chosen []workload) {
	s := b.newSession(srv)
	for _, w := range withNeeds(chosen) {
		at, units := cell{target, w.name}, 0
		work := func() (err error) {
			units, err = w.run(s)
			return err
		}
		if !slices.Contains(names(chosen), w.name) {
			b.must(work())
			continue
		}
		seconds := b.time(srv.gateway, at.String(), work)
		c.record(b, at, float64(units)/seconds)
	}
}

func (c *comparison) record(b *bench, at cell, rate float64) {
	c.rates[at] = append(c.rates[at], rate)
	b.progress(at.String(), rate)
}

// table has Ganesha's rates and the others' ratios to them. Without Ganesha it has everyone's rates.
func (c *comparison) table() table {
	t := table{{"workload", "unit"}}
	for _, w := range c.workloads {
		t.row(w.name, w.unit)
	}
	column := func(heading string, text func(workload) string) {
		t[0] = append(t[0], heading)
		for i, w := range c.workloads {
			t[i+1] = append(t[i+1], text(w))
		}
	}
	for _, target := range names(c.targets) {
		if target == ganesha || !slices.Contains(names(c.targets), ganesha) {
			column(target, func(w workload) string { return number(c.rates[cell{target, w.name}].median()) })
			continue
		}
		ratio := func(w workload) float64 { return c.rates[cell{target, w.name}].over(c.rates[cell{ganesha, w.name}]) }
		column(target+" ×", func(w workload) string { return decimal(ratio(w)) })
		switch target {
		case ganeshaPool:
			column("target", func(w workload) string { return atLeast(w.ganeshaPoolGoal, ratio(w)) })
		case bundled:
			column("target", func(w workload) string { return atLeast(w.bundledGoal, ratio(w)) })
		}
	}
	if chosen := names(c.targets); slices.Contains(chosen, otherBinary) && slices.Contains(chosen, bundled) {
		column(bundled+" ÷ "+otherBinary, func(w workload) string {
			return decimal(c.rates[cell{bundled, w.name}].over(c.rates[cell{otherBinary, w.name}]))
		})
	}
	return t
}

package main

import (
	"flag"
	"strings"

	"nfsquared/integration/internal/lab"
)

const scriptedFiles = 10_000

// createCost holds the microseconds of one create.
type createCost struct{ elapsed, cpu series }

func scriptCommand(flags *flag.FlagSet) func(*bench) {
	partition := backendFlag(flags)
	return func(b *bench) {
		var plain, scripted createCost
		b.eachRound(func() {
			plain.measure(b, "built-in", partition, "weighted-free")
			scripted.measure(b, "script", partition, lab.Source("examples/placement/video.star"))
		})
		row := func(name string, plain, scripted series) []string {
			var added series
			for round := range plain {
				added.add(scripted[round] - plain[round])
			}
			return []string{name, number(plain.median()), number(scripted.median()), number(added.median()), decimal(scripted.over(plain))}
		}
		b.print(table{
			{"µs per create, 16 in flight", "built-in policy", "video.star", "added", "ratio"},
			row("elapsed", plain.elapsed, scripted.elapsed), row("the gateway's CPU", plain.cpu, scripted.cpu),
		})
	}
}

func (cost *createCost) measure(b *bench, name string, partition backend, policy string) {
	b.fresh(name, func(b *bench) {
		g := b.startPool(partition.start(b, 3))
		g.Run("set", "p3", "--label", "media=video")
		g.Run("policy", "set", policy)
		c, files := b.mount(g.Export), b.scaled(scriptedFiles)
		b.must(c.createEmpty(c.mkdir(c.root, "warm-up"), 0, part(files, 0.1)))
		dir, before := c.mkdir(c.root, "dir"), b.cpuTime(g)
		cost.elapsed.add(1e6 / b.rate(g, name+".create", files, func() error { return c.createEmpty(dir, 0, files) }))
		cost.cpu.add(float64((b.cpuTime(g) - before).Microseconds()) / float64(files))

		if stray := b.statusOf(g)().Partitions[2].Files; strings.HasSuffix(policy, ".star") && stray > 0 {
			b.Fatalf("the script was not followed: p3 has %d files that are no videos", stray)
		}
	})
}

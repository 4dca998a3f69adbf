package main

import (
	"flag"
	"fmt"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
)

const (
	manyPartitions = 64
	cappedFiles    = 8 // and as many partitions
	speedUpGoal    = 7
)

// Random placement would leave some of 8 partitions without one of 8 files.
var roundRobin = []string{"--policy", "round-robin"}

func partitionsCommand(flags *flag.FlagSet) func(*bench) {
	partition, limit := backendFlag(flags), capFlag(flags)
	return func(b *bench) {
		b.cappedPartitions(partition, *limit)
		b.round = 1
		b.manyPartitions(partition)
	}
}

func (b *bench) cappedPartitions(partition backend, limit bandwidth) {
	one, eight := &throughput{name: "1-partition"}, &throughput{name: "8-partitions"}
	measure := func(t *throughput, count int) {
		b.fresh(t.name, func(b *bench) {
			g := b.startPool(partition.capped(limit).start(b, count), roundRobin...)
			t.measure(b, g, "", cappedFiles, part(count*cappedSeconds, b.scale*limit/cappedFiles))
		})
	}
	b.eachRound(func() {
		measure(one, 1)
		measure(eight, cappedFiles)
	})
	t := eight.against(one, fmt.Sprintf("MiB/s of %d files, capped at %v", cappedFiles, limit))
	for i, goal := range []string{"target", atLeast(speedUpGoal, eight.write.over(one.write)), atLeast(speedUpGoal, eight.read.over(one.read))} {
		t[i] = append(t[i], goal)
	}
	b.print(t)
}

// manyPartitions spreads directories and small files over a wide pool, and over a usual one.
func (b *bench) manyPartitions(partition backend) {
	t := table{{"partitions", "new pool ready, s", "smallfile-16, op/s", "× the first", "gateway's peak MiB"}}
	var rates series
	for _, count := range []int{3, manyPartitions} {
		b.fresh(whole(count)+" partitions", func(b *bench) {
			exports, start := partition.start(b, count), time.Now()
			g := b.startPool(exports, roundRobin...)
			ready := time.Since(start).Seconds()
			rate := b.spreadFiles(g, fmt.Sprint(count, "-partitions.smallfile"))
			rates.add(rate)
			_, peak := b.residentMiB(g)
			t.row(whole(count), decimal(ready), number(rate), decimal(rate/rates[0]), number(peak))
		})
	}
	b.print(t)
}

func (b *bench) spreadFiles(g *lab.Gateway, name string) float64 {
	c, files := b.mount(g.Export), numbered(0, max(b.scaled(defaultFiles), manyPartitions))
	var dirs [manyPartitions]nfs3.Handle
	for i := range dirs {
		dirs[i] = c.mkdir(c.root, fmt.Sprint("dir-", i))
	}
	rate := b.rate(g, name, len(files), func() error {
		return c.run(len(files), smallDepth, func(i int) { c.create(dirs[i%len(dirs)], &files[i], true) })
	})
	var status admin.Status
	ask := b.statusOf(g)
	lab.Eventually(b, "the files to reach their partitions", func() bool {
		status = ask()
		return status.InlineBytes == 0
	})
	for _, p := range status.Partitions {
		if p.State != "up" || p.Files == 0 {
			b.Fatalf("%s is %s, with %d files", p.Name, p.State, p.Files)
		}
	}
	b.must(c.readSmall(files))
	return rate
}

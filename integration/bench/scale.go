package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// The full size: one huge directory, and as many files again in ordinary ones. The files are empty.
const (
	hugeFiles    = 1_000_000
	ordinaryDirs = 1000

	scaleLookups = 50_000
	smallRounds  = 5

	rateGoal                 = 0.7 // of the small case's
	peakGoalMiB, idleGoalMiB = 512, 100
	startGoalSeconds         = 2
)

func scaleCommand(flags *flag.FlagSet) func(*bench) {
	partition, fraction := backendFlag(flags), 0.1
	positive(flags, &fraction, "fraction", "the `PART` of 1,000,000 entries in a directory and 2,000,000 files in the pool")
	idle := flags.Duration("idle", 10*time.Second, "leave the gateway alone this long before taking its idle memory")
	return func(b *bench) {
		var create, lookup float64
		b.fresh("the small case", func(b *bench) { create, lookup = b.smallCase(b.startPool(partition.start(b, 3))) })
		b.fresh("the large case", func(b *bench) {
			g := b.startPool(partition.start(b, 3))
			entries := part(hugeFiles, fraction*b.scale)
			b.largeCase(g, entries, part(ordinaryDirs, fraction*b.scale), create, lookup)
			time.Sleep(*idle)
			now, peak := b.residentMiB(g)
			b.print(table{
				{"gateway", "resident MiB", "target"},
				{"peak", number(peak), below(peakGoalMiB, peak)},
				{"idle for " + idle.String(), number(now), below(idleGoalMiB, now)},
			})
			b.restarts(g, entries)
		})
	}
}

// smallCase returns the rates of create-16 and lookup-16 in directories of the main table's size.
func (b *bench) smallCase(g *lab.Gateway) (create, lookup float64) {
	c, files, lookups := b.mount(g.Export), b.scaled(defaultFiles), b.scaled(scaleLookups)
	var creates, finds series
	for b.round = 1; b.round <= smallRounds; b.round++ {
		dir := c.mkdir(c.root, fmt.Sprint("dir-", b.round))
		creates.add(b.rate(g, "small.create", files, func() error { return c.createEmpty(dir, 0, files) }))
		finds.add(b.rate(g, "small.lookup", lookups, func() error {
			return c.lookUpAny(newRandom(), []nfs3.Handle{dir}, files, lookups, smallDepth)
		}))
	}
	return creates.median(), finds.median()
}

// createEmpty keeps no handles.
func (c *client) createEmpty(dir nfs3.Handle, first, count int) error {
	return c.run(count, smallDepth, func(i int) { c.create(dir, &file{number: first + i}, false) })
}

func (b *bench) largeCase(g *lab.Gateway, entries, dirCount int, smallCreate, smallLookup float64) {
	const perDir = hugeFiles / ordinaryDirs
	c, lookups := b.mount(g.Export), b.scaled(scaleLookups)
	t := table{
		{"16 in flight", "op/s", "× small", "target"},
		{"create, small case", number(smallCreate), "", ""}, {"lookup, small case", number(smallLookup), "", ""},
	}
	row := func(what string, rate, small float64) {
		t.row(what, number(rate), decimal(rate/small), atLeast(rateGoal, rate/small))
	}
	// fill does count steps of so many files each, and rates the last tenth apart.
	fill := func(name, what string, count, files int, do func(first, count int) error) {
		last := part(count, 0.1)
		if count > last {
			b.rate(g, name+".fill", (count-last)*files, func() error { return do(0, count-last) })
		}
		row("create, the last tenth of "+what, b.rate(g, name+".create", last*files, func() error { return do(count-last, last) }), smallCreate)
	}
	lookUp := func(name, what string, dirs []nfs3.Handle, files int) {
		rate := b.rate(g, name+".lookup", lookups, func() error { return c.lookUpAny(newRandom(), dirs, files, lookups, smallDepth) })
		row("lookup, among "+what, rate, smallLookup)
	}

	huge, what := c.mkdir(c.root, "huge"), whole(entries)+" in one directory"
	fill("directory", what, entries, 1, func(first, count int) error { return c.createEmpty(huge, first, count) })
	lookUp("directory", what, []nfs3.Handle{huge}, entries)

	dirs, what := make([]nfs3.Handle, dirCount), whole(dirCount*perDir)+" more, of "+whole(entries+dirCount*perDir)+" in the pool"
	fill("pool", what, dirCount, perDir, func(first, count int) error {
		for i := first; i < first+count; i++ {
			dirs[i] = c.mkdir(c.root, fmt.Sprint("dir-", i))
			c.fail(c.createEmpty(dirs[i], 0, perDir))
		}
		return c.err
	})
	lookUp("pool", what, dirs, perDir)
	b.print(t)
}

// restarts times a gateway's start. Each stop follows creates in the huge directory, so that a journal is in use.
func (b *bench) restarts(g *lab.Gateway, entries int) {
	t := table{{"start after", "first answer, s", "target", "lookup in the huge directory, s", "resident MiB", "peak MiB"}}
	for _, stop := range []struct {
		name string
		do   func()
	}{{"a clean stop", g.Stop}, {"kill -9", g.Kill}} {
		for _, index := range []string{"with", "without"} {
			c, more := b.mount(g.Export), b.scaled(defaultFiles)
			b.must(c.createEmpty(c.find(c.root, "huge"), entries, more))
			entries += more
			if stop.do(); index == "without" {
				b.must(os.Rename(filepath.Join(g.Data, "index"), filepath.Join(lab.Dir(b), "index")))
			}
			start := time.Now()
			g.Start()
			b.patiently(g, func(c *client) { c.find(c.root, "huge") })
			answered := time.Since(start).Seconds()
			b.patiently(g, func(c *client) { c.find(c.find(c.root, "huge"), fileName(0)) }) // the newest are in the journal
			found := time.Since(start).Seconds()
			now, peak := b.residentMiB(g)
			t.row(fmt.Sprintf("%s, %s the index", stop.name, index),
				decimal(answered), below(startGoalSeconds, answered), decimal(found), number(now), number(peak))
		}
	}
	b.print(t)
}

// patiently mounts and asks, for as long as the gateway says to try later.
func (b *bench) patiently(g *lab.Gateway, ask func(*client)) {
	lab.Eventually(b, "an answer", func() bool {
		c, err := mount(g.Export)
		if err == nil {
			defer c.close()
			ask(c)
			err = c.err
		}
		if !errors.Is(err, nfs3.ErrJukebox) {
			b.must(err)
		}
		return err == nil
	})
}

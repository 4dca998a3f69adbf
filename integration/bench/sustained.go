package main

import (
	"flag"
	"fmt"
	"slices"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/admin"
)

const (
	intervals = 6
	// The backlog is looked at, and the last file read back, after each batch.
	batchFiles = 1000
)

func sustainedCommand(flags *flag.FlagSet) func(*bench) {
	chosen := slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return t.name != bundled })
	choose(flags, "targets", bundled, targets, &chosen)
	length := flags.Duration("duration", time.Minute, "go on for this long on each target, times -scale")
	return func(b *bench) {
		interval := time.Duration(b.scale * float64(*length/intervals))
		var base float64
		for _, t := range chosen {
			b.fresh(t.name, func(b *bench) {
				if rate := b.sustain(t.name, t.start(b), interval); t.name == ganesha {
					base = rate
				} else if base > 0 {
					fmt.Fprintf(b.out, "With the backlog written, %s has %s times the rate of %s.\n\n", t.name, decimal(rate/base), ganesha)
				}
			})
		}
	}
}

// sustain runs smallfile-16 for some intervals, each in a new directory.
// The rate that it returns counts the time that the backlog takes afterwards.
func (b *bench) sustain(target string, srv server, interval time.Duration) float64 {
	c := b.mount(srv.Export)
	status := func() admin.Status { return admin.Status{} }
	if srv.gateway != nil {
		status = b.statusOf(srv.gateway)
	}
	t := table{{target + ", until second", "op/s", "× the first", "most inline MiB", "most garbage files"}}
	var (
		made         int
		spent, first float64
		sample       []file
	)
	for i := range intervals {
		dir, before := c.mkdir(c.root, fmt.Sprint("dir-", i)), made
		var inline, garbage int64
		seconds := b.time(srv.gateway, fmt.Sprintf("%s.sustained-%d", target, i+1), func() error {
			for end := time.Now().Add(interval); c.err == nil && (made == before || time.Now().Before(end)); {
				files := numbered(made, b.scaled(batchFiles))
				c.fail(c.createAll(dir, files, smallDepth, true))
				c.fail(c.readSmall(files[len(files)-1:]))
				sample = append(sample, files[0], files[len(files)/2])
				now := status()
				made, inline, garbage = made+len(files), max(inline, now.InlineBytes), max(garbage, now.GarbageFiles)
			}
			return c.err
		})
		rate := float64(made-before) / seconds
		if spent += seconds; i == 0 {
			first = rate
		}
		b.progress(target+".sustained", rate)
		t.row(number(spent), number(rate), decimal(rate/first), number(float64(inline)/mib), whole(int(garbage)))
	}
	stopped := time.Now()
	lab.Eventually(b, "the backlog to be written", func() bool { return status().InlineBytes == 0 })
	behind := time.Since(stopped).Seconds()
	b.must(c.readSmall(sample)) // from the backend files, by now
	rate := float64(made) / (spent + behind)
	t.row("overall, with the backlog written at "+number(spent+behind), number(rate), decimal(rate/first), "", "")
	b.print(t)
	return rate
}

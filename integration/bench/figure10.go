package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// This file is Figure 10 of Thain's "Implementation Tradeoffs in Storage Allocation for Grid Computing".
// There a job writes 100 MB in a minute to a disk of 1000 MB, and learns of a failure only at its end.

const (
	roomForJobs = 10
	jobWrites   = 10
	jobWrite    = 32 << 10
	jobSize     = jobWrites * jobWrite
	jobTime     = 500 * time.Millisecond
	// A point lasts so many jobs' times. The first of them is not counted.
	pointLength = 12
	// The paper waits a second for an allocation, in a job of a minute.
	allocationPause = jobTime / 60
)

var offeredLoads = []int{1, 5, 10, 15, 20, 30, 40}

type strategy string

const (
	retry      strategy = "retry"
	backoff    strategy = "backoff"
	allocation strategy = "allocation"
)

var strategies = []strategy{retry, backoff, allocation}

// point is what the jobs of one strategy achieved at one load.
type point struct {
	done   float64 // jobs that succeeded; one that is partly in the counted time counts in part
	failed int
}

func figure10Command(flags *flag.FlagSet) func(*bench) {
	out := flags.String("out", lab.Source("docs/figure10.svg"), "write the chart to `FILE`")
	return func(b *bench) {
		curves := map[strategy][]point{}
		for _, load := range offeredLoads {
			b.fresh(fmt.Sprint("load ", load), func(b *bench) {
				// Jobs mostly sleep, so the strategies run side by side, each on a pool of its own.
				clients, points := make([][]*client, len(strategies)), make([]point, len(strategies))
				for i := range strategies {
					clients[i] = b.startCluster(load)
				}
				var all errgroup.Group
				for i, s := range strategies {
					all.Go(func() (err error) { points[i], err = s.run(clients[i], b.scaled(pointLength-1)); return err })
				}
				b.must(all.Wait())
				for i, s := range strategies {
					curves[s] = append(curves[s], points[i])
				}
			})
		}
		t, lines := table{{"offered"}}, []line{}
		for _, load := range offeredLoads {
			t.row(strconv.Itoa(load))
		}
		for _, s := range strategies {
			t[0], lines = append(t[0], string(s), "failed"), append(lines, line{name: string(s)})
			for i, p := range curves[s] {
				throughput := p.done / curves[s][0].done
				t[i+1] = append(t[i+1], number(throughput), whole(p.failed))
				lines[len(lines)-1].points = append(lines[len(lines)-1].points, [2]float64{float64(offeredLoads[i]), throughput})
			}
		}
		b.print(t)
		b.must(os.WriteFile(*out, []byte(loadChart(lines)), 0o644))
	}
}

// startCluster returns a client for each job that is offered.
func (b *bench) startCluster(load int) (clients []*client) {
	g := b.startPool([]lab.Export{startBundled(b)})
	// A pool keeps a write's worth free, and the tenth job must fit without an allocation too.
	g.Run("set", "p1", "--capacity", strconv.Itoa(roomForJobs*jobSize+jobSize/2))
	for range load {
		clients = append(clients, b.mount(g.Export))
	}
	return clients
}

// run has each client do one job after another.
func (s strategy) run(clients []*client, counted int) (sum point, err error) {
	from := time.Now().Add(jobTime)
	to := from.Add(time.Duration(counted) * jobTime)
	points := make([]point, len(clients))
	var all errgroup.Group
	for i, c := range clients {
		all.Go(func() error {
			random, delay := rand.New(rand.NewPCG(uint64(i), 10)), jobTime
			time.Sleep(time.Duration(random.Float64() * float64(jobTime) / jobWrites))
			for n := 0; c.err == nil && time.Now().Before(to); n++ {
				name := fmt.Sprint(i, "-", n)
				if s != allocation {
					c.mkdir(c.root, name)
				} else if c.mkalloc(c.allocFile(c.root), name, jobSize); c.refusedForRoom() {
					time.Sleep(allocationPause)
					continue
				}
				began := time.Now()
				if c.job(name) {
					ended := time.Now()
					inside := min(ended.Sub(from), to.Sub(from)) - max(began.Sub(from), 0)
					points[i].done, delay = points[i].done+max(float64(inside), 0)/float64(ended.Sub(began)), jobTime
				} else if points[i].failed++; s == backoff {
					delay *= 2
					time.Sleep(min(time.Duration(float64(delay)*random.Float64()), time.Until(to)))
				}
			}
			return c.err
		})
	}
	err = all.Wait()
	for _, p := range points {
		sum = point{sum.done + p.done, sum.failed + p.failed}
	}
	return sum, err
}

// refusedForRoom reports whether the last call was, and then lets the client go on.
func (c *client) refusedForRoom() bool {
	refused := errors.Is(c.err, nfs3.ErrNoSpc) || errors.Is(c.err, nfs3.ErrDQuot)
	if refused {
		c.err = nil
	}
	return refused
}

// job steadily writes its output in a directory, removes both, and reports whether every write succeeded.
func (c *client) job(name string) (succeeded bool) {
	began, dir, output := time.Now(), c.find(c.root, name), numbered(0, 1)
	c.fail(c.createAll(dir, output, 1, false))
	succeeded = true
	for i := range jobWrites {
		c.write(&output[0], i*jobWrite, c.pages.of(0, i*jobWrite, jobWrite), nfs3.Unstable)
		if c.fail(c.wait(0)); c.refusedForRoom() {
			succeeded = false
		}
		time.Sleep(time.Until(began.Add(jobTime * time.Duration(i+1) / jobWrites)))
	}
	c.remove(dir, 0)
	c.fail(c.wait(0))
	c.rmdir(c.root, name)
	return succeeded
}

package main

import (
	"flag"
	"fmt"

	"golang.org/x/sync/errgroup"

	"nfsquared/integration/internal/lab"
)

const (
	manyConnections = 1000
	filesEach       = 10
)

func connectionsCommand(flags *flag.FlagSet) func(*bench) {
	partition := backendFlag(flags)
	return func(b *bench) {
		many := b.scaled(manyConnections)
		t := table{{"connections, with no error", "files/s", "× the first", "gateway's peak MiB"}}
		var rates series
		for _, count := range []int{min(smallDepth, many), many} {
			b.fresh(whole(count)+" connections", func(b *bench) {
				g := b.startPool(partition.start(b, 3))
				rate := b.crowd(g, count, many*filesEach/count)
				rates.add(rate)
				_, peak := b.residentMiB(g)
				t.row(whole(count), number(rate), decimal(rate/rates[0]), number(peak))
			})
		}
		b.print(t)
	}
}

// crowd has clients mount all at once. With all connected, each creates, writes, looks up and reads back its files.
func (b *bench) crowd(g *lab.Gateway, count, files int) float64 {
	clients := make([]*client, count)
	together := func(do func(i int) error) error {
		var group errgroup.Group
		for i := range clients {
			group.Go(func() error { return do(i) })
		}
		return group.Wait()
	}
	b.must(together(func(i int) (err error) {
		clients[i], err = mount(g.Export)
		return err
	}))
	for _, c := range clients {
		b.Cleanup(c.close)
	}
	return b.rate(g, fmt.Sprint("connections-", count), count*files, func() error {
		return together(func(i int) error {
			c := clients[i]
			for number := i * files; number < (i+1)*files; number++ {
				one := numbered(number, 1)
				c.fail(c.createAll(c.root, one, 1, true))
				one[0].handle = c.find(c.root, fileName(number))
				c.fail(c.readSmall(one))
			}
			return c.err
		})
	})
}

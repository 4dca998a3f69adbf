package main

import (
	"flag"
	"fmt"
)

const (
	stripeWidth = 4
	copiesMiB   = 256
)

func stripeCommand(flags *flag.FlagSet) func(*bench) {
	partition, limit := backendFlag(flags), capFlag(flags)
	return func(b *bench) {
		plain, striped := &throughput{name: "1-partition"}, &throughput{name: "stripe-of-4"}
		single, mirrored := &throughput{name: "1-copy"}, &throughput{name: "2-copies"}
		b.eachRound(func() {
			capped, mibs := partition.capped(*limit), part(cappedSeconds, b.scale**limit)
			b.laidOut(plain, capped, mibs, 1, "--stripe", "none")
			b.laidOut(striped, capped, stripeWidth*mibs, stripeWidth, "--stripe", fmt.Sprint("1M,", stripeWidth))
			b.laidOut(single, partition, b.scaled(copiesMiB), 1, "--copies", "1")
			b.laidOut(mirrored, partition, b.scaled(copiesMiB), 2, "--copies", "2")
		})
		b.print(striped.against(plain, fmt.Sprintf("MiB/s of one file, capped at %v", *limit)))
		b.print(mirrored.against(single, "MiB/s of one file, uncapped"))
	}
}

// laidOut measures one file in a directory with a layout, which must put it on so many partitions.
func (b *bench) laidOut(t *throughput, partition backend, mibs, holders int, layout ...string) {
	b.fresh(t.name, func(b *bench) {
		g := b.startPool(partition.start(b, stripeWidth))
		c := b.mount(g.Export)
		c.mkdir(c.root, "dir")
		b.must(c.err)
		g.Run(append([]string{"layout", "/pool/dir"}, layout...)...)
		t.measure(b, g, "dir", 1, mibs)
		b.expectHolders(g, "/pool/dir/"+fileName(0), holders)
	})
}

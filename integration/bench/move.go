package main

import (
	"flag"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

const (
	movedFiles = 4
	movedMiB   = 64 // each
)

func moveCommand(flags *flag.FlagSet) func(*bench) {
	partition := backendFlag(flags)
	return func(b *bench) {
		var copied, moved series
		b.eachRound(func() {
			b.fresh("move", func(b *bench) {
				servers := partition.start(b, 2)
				g := b.startPool(servers)
				copied.add(b.plainCopy(servers[0], servers[1]))
				moved.add(b.move(g))
			})
		})
		b.print(table{
			{"MiB/s", "plain copy", "nfsq move", "ratio"},
			{whole(movedFiles) + " files of " + whole(b.scaled(movedMiB)) + " MiB", number(copied.median()), number(moved.median()), decimal(moved.over(copied))},
		})
	}
}

func (b *bench) makeMovable(c *client, dir nfs3.Handle) (files []file, mibs int) {
	files, mibs = numbered(0, movedFiles), b.scaled(movedMiB)
	b.must(c.createAll(dir, files, 1, false))
	b.must(c.writeLarge(files, mibs))
	return files, mibs
}

// plainCopy copies files from one server to another, with reads and writes in flight at once, and commits them.
func (b *bench) plainCopy(source, destination lab.Export) float64 {
	from, to := b.mount(source), b.mount(destination)
	originals, mibs := b.makeMovable(from, from.mkdir(from.root, "plain"))
	dir, copies := to.mkdir(to.root, "plain"), numbered(0, movedFiles)
	rate := b.rate(nil, "plain-copy", movedFiles*mibs, func() error {
		to.fail(to.createAll(dir, copies, 1, false))
		to.fail(from.eachBlock(originals, mibs, func(f *file, offset int) {
			from.read(f, offset, from.ioSize, func(data []byte) {
				to.write(&copies[f.number], offset, data, nfs3.Unstable)
				to.fail(to.wait(largeDepth))
			})
		}))
		return to.commitAll(copies)
	})
	b.must(to.readLarge(copies, mibs))
	return rate
}

// move times the whole command, from p1 to p2.
func (b *bench) move(g *lab.Gateway) float64 {
	c := b.mount(g.Export)
	dir := c.mkdir(c.root, "dir")
	b.must(c.err)
	g.Run("layout", "/pool/dir", "--on", "p1")
	files, mibs := b.makeMovable(c, dir)
	expectOn := func(partition string) {
		for _, f := range files {
			if on := b.expectHolders(g, "/pool/dir/"+fileName(f.number), 1)[0]; on != partition {
				b.Fatalf("%s lies on %s, and should lie on %s", fileName(f.number), on, partition)
			}
		}
	}
	expectOn("p1")
	rate := b.rate(g, "move", movedFiles*mibs, func() error {
		g.Run("move", "/pool/dir", "--to", "p2")
		return nil
	})
	expectOn("p2")
	b.must(c.readLarge(files, mibs))
	return rate
}

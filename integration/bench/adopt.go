package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"

	"nfsquared/integration/internal/lab"
)

const (
	adoptedDirs = 100
	adoptedEach = 1000
)

func adoptCommand(flags *flag.FlagSet) func(*bench) {
	partition := backendFlag(flags)
	return func(b *bench) {
		servers, dirs := partition.start(b, 3), b.scaled(adoptedDirs)
		b.plantTree(filepath.Join(servers[0].Dir, "dir"), dirs)
		g, files := b.startPool(servers), dirs*adoptedEach
		b.rest()
		before, _ := b.residentMiB(g)
		adopted := b.rate(g, "adopt", files, func() error {
			g.Run("adopt", "p1:/dir", "/pool/x")
			return nil
		})
		_, peak := b.residentMiB(g)
		// Afterwards, so that it does not warm the server's cache for the adoption.
		listed := b.rate(nil, "listing", files, b.treeCheck(servers[0], "dir", dirs))
		b.must(b.treeCheck(g.Export, "x", dirs)())
		b.print(table{
			{"files", "adopted/s", "listed/s on the server", "ratio", "gateway's MiB before", "peak MiB"},
			{whole(files), number(adopted), number(listed), decimal(adopted / listed), number(before), number(peak)},
		})
	}
}

// plantTree makes directories on the disk. The first file of each holds a page, and the others are empty.
func (b *bench) plantTree(top string, dirs int) {
	var buffer pages
	for i := range dirs {
		dir := filepath.Join(top, fmt.Sprint("dir-", i))
		b.must(os.MkdirAll(dir, 0o755))
		for number, content := 0, buffer.of(0, 0, page); number < adoptedEach; number, content = number+1, nil {
			b.must(os.WriteFile(filepath.Join(dir, fileName(number)), content, 0o644))
		}
	}
}

// treeCheck returns a function that lists a planted tree and reads its pages.
func (b *bench) treeCheck(export lab.Export, name string, dirs int) func() error {
	c := b.mount(export)
	return func() error {
		top := c.find(c.root, name)
		for i := range dirs {
			dir := c.find(top, fmt.Sprint("dir-", i))
			c.list(dir, adoptedEach)
			c.fail(c.readSmall([]file{{handle: c.find(dir, fileName(0))}}))
		}
		return c.err
	}
}

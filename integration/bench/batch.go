package main

import (
	"math/rand/v2"

	"nfsquared/internal/nfs3"
)

// How many calls are in flight, where a workload does not say.
const (
	smallDepth = 16
	largeDepth = 8
)

// numbered returns files that do not exist yet.
func numbered(first, count int) []file {
	files := make([]file, count)
	for i := range files {
		files[i].number = first + i
	}
	return files
}

func (c *client) createAll(dir nfs3.Handle, files []file, depth int, fill bool) error {
	return c.run(len(files), depth, func(i int) { c.create(dir, &files[i], fill) })
}

// readSmall checks files that were filled when they were created.
func (c *client) readSmall(files []file) error {
	return c.run(len(files), smallDepth, func(i int) { c.read(&files[i], 0, page, nil) })
}

// lookUpAny looks up random files in directories that each hold the numbers below files.
func (c *client) lookUpAny(random *rand.Rand, dirs []nfs3.Handle, files, count, depth int) error {
	return c.run(count, depth, func(int) { c.lookup(dirs[random.IntN(len(dirs))], random.IntN(files)) })
}

// eachBlock goes through files of one size side by side, with largeDepth calls in flight or four for each file.
func (c *client) eachBlock(files []file, mibs int, start func(f *file, offset int)) error {
	n := len(files)
	return c.run(n*mibs*mib/c.ioSize, max(largeDepth, 4*n), func(i int) { start(&files[i%n], i/n*c.ioSize) })
}

// writeLarge gives each file so many MiB, and commits them.
func (c *client) writeLarge(files []file, mibs int) error {
	c.fail(c.eachBlock(files, mibs, func(f *file, offset int) {
		c.write(f, offset, c.pages.of(f.number, offset, c.ioSize), nfs3.Unstable)
	}))
	return c.commitAll(files)
}

func (c *client) commitAll(files []file) error {
	c.fail(c.wait(0))
	return c.run(len(files), len(files), func(i int) { c.commit(&files[i]) })
}

func (c *client) readLarge(files []file, mibs int) error {
	return c.eachBlock(files, mibs, func(f *file, offset int) { c.read(f, offset, c.ioSize, nil) })
}

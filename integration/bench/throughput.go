package main

import "nfsquared/integration/internal/lab"

// cappedSeconds is how long writing or reading takes when every capped partition is kept busy.
const cappedSeconds = 2

// throughput holds the MiB a second of one case of large files.
type throughput struct {
	name        string
	write, read series
}

// measure writes and reads new files of one size in a directory that is in the pool's root, or in the root itself.
func (t *throughput) measure(b *bench, g *lab.Gateway, dirName string, count, mibs int) {
	c, files := b.mount(g.Export), numbered(0, count)
	dir := c.root
	if dirName != "" {
		dir = c.find(dir, dirName)
	}
	b.must(c.createAll(dir, files, 1, false))
	t.write.add(b.rate(g, t.name+".write", count*mibs, func() error { return c.writeLarge(files, mibs) }))
	t.read.add(b.rate(g, t.name+".read", count*mibs, func() error { return c.readLarge(files, mibs) }))
}

// against returns a table that compares two cases.
func (t *throughput) against(base *throughput, title string) table {
	row := func(name string, base, other series) []string {
		return []string{name, number(base.median()), number(other.median()), decimal(other.over(base))}
	}
	return table{{title, base.name, t.name, "ratio"}, row("write", base.write, t.write), row("read", base.read, t.read)}
}

// expectHolders fails unless the bytes of a file lie on so many partitions.
func (b *bench) expectHolders(g *lab.Gateway, path string, count int) []string {
	on := g.Where(path).Partitions
	if len(on) != count {
		b.Fatalf("%s lies on %v, and should lie on %d partitions", path, on, count)
	}
	return on
}

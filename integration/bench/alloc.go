package main

import (
	"flag"
	"fmt"

	"nfsquared/internal/config"
	"nfsquared/internal/control"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/xdr"
)

const (
	allocDirs  = 300
	allocMiB   = 128
	allocFiles = 100
	// Cases take this many turns in a round, so that the machine's moods meet them alike.
	largeTurns, smallTurns = 8, 80
)

var allocSizes = []config.Size{4 << 10, 1 << 20, 1 << 30, 8 << 30}

// allocFile looks up the control file that takes requests for a directory.
func (c *client) allocFile(dir nfs3.Handle) nfs3.Handle {
	return c.find(c.find(dir, control.Name), "alloc")
}

// mkalloc writes a request to a control file, and waits for the reply.
func (c *client) mkalloc(file nfs3.Handle, name string, size config.Size) {
	c.call(nfs3.ProcWrite, &nfs3.WriteArgs{Handle: file, Stable: nfs3.FileSync, Data: fmt.Appendf(nil, "%s %d\n", name, size)}, nil)
	c.fail(c.wait(0))
}

func (c *client) rmdir(dir nfs3.Handle, name string) {
	c.call(nfs3.ProcRmdir, &nfs3.DirOp{Dir: dir, Name: name}, nil)
	c.fail(c.wait(0))
}

func allocCommand(flags *flag.FlagSet) func(*bench) {
	partition := backendFlag(flags)
	return func(b *bench) {
		seconds := map[string]series{}
		b.eachRound(func() {
			b.fresh("alloc", func(b *bench) {
				c := b.mount(b.startPool(partition.start(b, 3)).Export)
				spent := map[string]float64{}
				b.measureMkalloc(c, spent)
				b.measureWrites(c, spent)
				for name, figure := range spent {
					seconds[name] = append(seconds[name], figure)
				}
			})
		})
		each := func(name string) string { return number(seconds[name].median() * 1e6 / float64(b.scaled(allocDirs))) }
		making := table{{"one at a time", "µs", "ratio to mkdir", "goal"}, {"mkdir", each("mkdir"), "", ""}}
		for _, size := range allocSizes {
			if name := "mkalloc " + size.String(); len(seconds[name]) == b.rounds {
				ratio := seconds[name].over(seconds["mkdir"])
				making.row(name, each(name), decimal(ratio), verdict("at most 2", ratio <= 2))
			}
		}
		making.row(withLookups, each(withLookups), decimal(seconds[withLookups].over(seconds["mkdir"])), "")
		b.print(making)
		writing := table{{"writes", "outside", "inside", "ratio", "goal"}}
		for _, w := range []struct {
			name  string
			units int
		}{{largeWrites, b.scaled(allocMiB)}, {smallWrites, b.scaled(allocFiles)}} {
			outside, inside, units := seconds[w.name+"outside"], seconds[w.name+"inside"], float64(w.units)
			writing.row(w.name, number(units/outside.median()), number(units/inside.median()), decimal(outside.over(inside)), atLeast(0.97, outside.over(inside)))
		}
		b.print(writing)
	}
}

const withLookups = "mkalloc 1 MiB, and its 2 lookups"

// measureMkalloc times the one call that makes each directory. It leaves out sizes that the disk cannot promise.
func (b *bench) measureMkalloc(c *client, spent map[string]float64) {
	dir, room := c.mkdir(c.root, "dirs"), c.space(c.root).AvailBytes
	for i := range b.scaled(allocDirs) {
		name := fileName(i)
		spent["mkdir"] += b.time(nil, "mkdir", func() error { c.mkdir(dir, name); return c.err })
		c.rmdir(dir, name)
		spent[withLookups] += b.time(nil, withLookups, func() error { c.mkalloc(c.allocFile(dir), name, mib); return c.err })
		c.rmdir(dir, name)
		for _, size := range allocSizes {
			if uint64(size) < room/2 {
				file := c.allocFile(dir)
				spent["mkalloc "+size.String()] += b.time(nil, "mkalloc", func() error { c.mkalloc(file, name, size); return c.err })
				c.rmdir(dir, name)
			}
		}
	}
}

const largeWrites, smallWrites = "a large file, MiB/s", "small files, 16 at a time, files/s"

// measureWrites takes the median of each side's turns. Upkeep for the files of both comes in bursts, which a sum would
// charge to the side whose turn it is.
func (b *bench) measureWrites(c *client, spent map[string]float64) {
	mibs, small := b.scaled(allocMiB), b.scaled(allocFiles)
	c.mkalloc(c.allocFile(c.root), "inside", config.Size(4*(mibs*mib+smallTurns*small*page)))
	dirs := map[string]nfs3.Handle{"outside": c.mkdir(c.root, "outside"), "inside": c.find(c.root, "inside")}
	inTurns := func(name string, turns int, measure func(turn int, side string) float64) {
		seconds := map[string]series{}
		for turn := range turns {
			for _, side := range []string{"outside", "inside", "outside"}[turn%2:][:2] {
				seconds[side] = append(seconds[side], measure(turn, side))
			}
		}
		for side, each := range seconds {
			spent[name+side] = each.median()
		}
	}
	inTurns(largeWrites, largeTurns, func(turn int, side string) float64 {
		files := numbered(turn, 1)
		b.must(c.createAll(dirs[side], files, 1, false))
		defer c.remove(dirs[side], turn)
		return b.time(nil, side, func() error { return c.writeLarge(files, mibs) })
	})
	inTurns(smallWrites, smallTurns, func(turn int, side string) float64 {
		files := numbered(largeTurns+turn*small, small)
		return b.time(nil, side, func() error { return c.createAll(dirs[side], files, smallDepth, true) })
	})
}

// space is an FSSTAT that waits for its reply.
func (c *client) space(h nfs3.Handle) (res nfs3.FsstatRes) {
	c.call(nfs3.ProcFsstat, &nfs3.HandleArgs{Handle: h}, func(d *xdr.Decoder) error { res.Decode(d); return nil })
	c.fail(c.wait(0))
	return res
}

package health

import (
	"context"
	"fmt"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

func init() {
	register("short-mirrors", Degraded, shortMirrors)
	register("short-copies", Degraded, shortCopies)
	register("too-few-partitions", Degraded, tooFewPartitions)
	register("unconverted", Degraded, unconverted)
}

const repairsItself = "they are made anew by themselves where a partition is up, open and has room; bring one back, or add one with `nfsq add URL`"

func shortMirrors(l *look) {
	config := l.Pool.Config()
	for _, c := range l.Catalogs.All() {
		// The empty catalog of a partition that was just added gets its mirrors in a moment.
		place, exists := config.Catalogs[c.ID]
		if exists && len(place.On) < config.Copies && (c.Stats().Objects > 0 || l.lasts(fmt.Sprint(c.ID))) {
			l.warn(fmt.Sprint(c.ID), fmt.Sprintf("catalog %d has %d of its %d mirrors", c.ID, len(place.On), config.Copies), repairsItself)
		}
	}
}

func shortCopies(l *look) {
	var short int64
	for _, c := range l.Catalogs.All() {
		for _, usage := range c.Stats().Usage {
			short += usage.Wanting
		}
	}
	if short > 0 && l.leads() {
		l.warn("", fmt.Sprintf("copies of files that wait for repair: %d", short), repairsItself)
	}
}

func tooFewPartitions(l *look) {
	if open, copies := len(l.open()), l.Pool.Config().Copies; open > 0 && open < copies {
		l.warn("", fmt.Sprintf("the pool keeps %d copies but has %s, so new files get fewer", copies, count(open, "open partition", "open partitions")),
			"add one with `nfsq add URL`, or open one with `nfsq set NAME --open`")
	}
}

// A file does not record how many copies it should have, and may have been given few on purpose. So files
// are counted against their directories only in a tree that is known to have been left behind: by a
// conversion that has not finished, or by a time with fewer partitions than copies.

// tree is a directory whose files may have too few copies.
type tree struct {
	Top    xref.Ref `json:"top"`
	Copies int      `json:"copies"`
}

// census is how many files lack copies in each tree, as last counted.
type census map[tree]shortfall

type shortfall struct {
	files int64
	path  string
}

// Converting is told of a layout job before it starts, and calls the result with whether it succeeded.
func (m *Monitor) Converting(job mover.LayoutJob) (ended func(succeeded bool)) {
	whole := job.Copies != 0 && job.Range == layout.Range{To: layout.End}
	if whole && job.Copies > 1 && (job.Recursive || job.Top == catalog.Root && job.Copies > m.Pool.Config().Copies) {
		m.amend(func(f *findings) { f.addTree(tree{job.Top, job.Copies}) })
	}
	return func(succeeded bool) {
		if whole && succeeded && (job.Recursive || job.Copies == 1) {
			m.amend(func(f *findings) {
				f.Trees = slices.DeleteFunc(f.Trees, func(t tree) bool { return t.Top == job.Top || job.Top == catalog.Root && job.Recursive })
			})
		}
	}
}

func (f *findings) addTree(t tree) {
	f.Trees = append(slices.DeleteFunc(f.Trees, func(old tree) bool { return old.Top == t.Top }), t)
	if len(f.Trees) > maxTops {
		f.Trees = slices.Delete(f.Trees, 1, 2) // the oldest is most likely the whole pool
	}
}

func unconverted(l *look) {
	counted := l.census.Load()
	if counted == nil || l.jobs.Load() == nil {
		return
	}
	for _, t := range l.findings().Trees {
		if short := (*counted)[t]; short.files > 0 {
			cure := fmt.Sprintf("`nfsq layout -r --copies %d %s` makes them, unless `nfsq jobs` shows it running", t.Copies, argument(short.path, "PATH"))
			if len(l.Pool.Partitions()) < t.Copies {
				cure = "add a partition with `nfsq add URL`; then " + cure
			}
			l.warn(fmt.Sprint(t.Top), fmt.Sprintf("%s fewer than the %d copies that %s is to have", count(short.files, "file has", "files have"), t.Copies, short.path), cure)
		}
	}
}

// NoteShrinking reports whether the pool has fewer partitions than copies, and if so remembers that new files get too few.
func (m *Monitor) NoteShrinking() bool {
	copies := m.Pool.Config().Copies
	cramped := len(m.Pool.Partitions()) < copies
	if cramped {
		m.amend(func(f *findings) { f.addTree(tree{catalog.Root, copies}) })
	}
	return cramped
}

// noteShortfalls remembers the trees in which new files got fewer copies than their directory or policy asks for.
func (m *Monitor) noteShortfalls() {
	var trees []tree
	for dir, copies := range m.Placer.TakeShortfalls() {
		if t := (tree{m.topAsking(dir, copies), copies}); len(trees) < maxTops && !slices.Contains(trees, t) {
			trees = append(trees, t)
		}
	}
	if len(trees) == 0 {
		return
	}
	m.amend(func(f *findings) {
		for _, t := range trees {
			if !slices.ContainsFunc(f.Trees, func(old tree) bool { return old.Top == t.Top && old.Copies >= t.Copies }) {
				f.addTree(t)
			}
		}
	})
}

// topAsking returns the highest directory from which a number of copies is handed down to dir, or else dir.
func (m *Monitor) topAsking(dir xref.Ref, copies int) xref.Ref {
	ctx, cancel := context.WithTimeout(m.life, lookInterval)
	defer cancel()
	op, top := &catalog.Op{Ctx: ctx}, dir
	for range maxDepth {
		r, _ := m.Catalogs.Record(op, dir) // if it cannot be read, the tree below it will do
		if r == nil || r.Shape.Or(nil).Copies != copies {
			break
		}
		top, dir = dir, r.Parent
	}
	return top
}

// countCopies takes the census, and forgets a tree in which nothing is left to do.
func (m *Monitor) countCopies() {
	if m.jobs.Load() == nil {
		return
	}
	cramped, counted := m.NoteShrinking(), census{}
	for _, t := range m.findings().Trees {
		short, err := m.countShort(t)
		if err != nil {
			return // the last census stands
		}
		if counted[t] = short; short.files == 0 && !cramped && len(m.Pool.Partitions()) >= t.Copies {
			m.amend(func(f *findings) { f.Trees = slices.DeleteFunc(f.Trees, func(other tree) bool { return other == t }) })
		}
	}
	m.census.Store(&counted)
}

func (m *Monitor) countShort(t tree) (short shortfall, err error) {
	if slices.ContainsFunc(m.Catalogs.All(), func(c *catalog.Catalog) bool { return !c.Up() }) {
		return short, pool.ErrDown
	}
	op := &catalog.Op{Ctx: m.life}
	top, err := m.Catalogs.Record(op, t.Top)
	if top == nil {
		return short, err
	}
	short.path = m.PathOf(m.life, top)
	for _, c := range m.Catalogs.All() {
		shards, err := c.Shards(op)
		for shard := table.Shard(0); err == nil && shard < shards; shard++ {
			var records []*catalog.Record
			records, err = c.Records(op, shard)
			for _, r := range records {
				if r.Kind == xref.File && r.Layout.Copies() < t.Copies && m.isIn(op, r, t) {
					short.files++
				}
			}
		}
		if err != nil {
			return short, err
		}
	}
	return short, nil
}

// maxDepth ends the walk up a tree that damage has given a loop.
const maxDepth = 4096

// isIn reports whether a file is in a tree. The root stands for all volumes.
func (m *Monitor) isIn(op *catalog.Op, r *catalog.Record, t tree) bool {
	for depth := 0; r != nil && depth < maxDepth; depth++ {
		if t.Top == catalog.Root || r.Ref == t.Top {
			return true
		} else if r.Parent == r.Ref {
			break
		}
		r, _ = m.Catalogs.Record(op, r.Parent) // one that cannot be read is counted next time
	}
	return false
}

package fsck

import (
	"fmt"
	"maps"
	"slices"

	"nfsquared/internal/catalog"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// This file checks the books of allocations. They follow the tree, so they are judged once that stands.

// books is what a pass has seen of allocations.
type books struct {
	kept     bool                  // some object has to do with one
	misfiled map[xref.Ref]misfiled // the first MaxListed
}

// misfiled is an object that has names in another allocation than it is charged to.
type misfiled struct {
	dir   xref.Ref
	name  string
	names uint32
}

func (b *books) noteObject(r *catalog.Record) {
	b.kept = b.kept || r.Holding != catalog.Holding{} || r.InUse != 0
}

func (b *books) noteEntry(dir *catalog.Record, name string, r *catalog.Record) {
	if r == nil || r.Holding.In == dir.Within() {
		return
	}
	if old, known := b.misfiled[r.Ref]; known || len(b.misfiled) < MaxListed {
		b.misfiled[r.Ref] = misfiled{dir.Ref, name, old.names + 1}
	}
}

func (p *pass) checkAllocations() error {
	if p.tell("checking allocations"); !p.books.kept || p.partial() || p.repaired > 0 {
		return nil
	}
	// A pass that could not list them all is followed by another, since it repairs some.
	for _, ref := range slices.Sorted(maps.Keys(p.books.misfiled)) {
		p.checkFiling(ref, p.books.misfiled[ref])
	}
	if err := p.eachRecord(p.checkHolding); err != nil {
		return err
	}
	return p.checkUse()
}

func (p *pass) allocationAt(ref xref.Ref) string {
	if ref == 0 {
		return "no allocation"
	}
	if r, _ := p.record(ref); r != nil {
		return p.PathOf(r)
	}
	return fmt.Sprintf("the lost directory %d", ref)
}

// checkFiling looks again, in an order that rules out a client's change: while an object keeps its name,
// its directory is not empty, and so stays in the same allocation.
func (p *pass) checkFiling(ref xref.Ref, seen misfiled) {
	r, _ := p.record(ref)
	if r == nil || r.Kind != xref.Directory && seen.names < r.Nlink {
		return // a file is charged once, so it is enough that one of its names is right
	}
	held, _ := p.holds(seen.dir, seen.name, ref)
	dir, _ := p.record(seen.dir)
	if held && dir != nil && r.Holding.In != dir.Within() && p.steady(r) {
		p.found(Accounting, p.PathOf(dir)+"/"+seen.name,
			fmt.Sprintf("it is charged to %s, and lies in %s", p.allocationAt(r.Holding.In), p.allocationAt(dir.Within())),
			func() error { return p.refile(r, dir.Within()) })
	}
}

// refile charges an object to an allocation, and all that is below it up to the next one.
func (p *pass) refile(r *catalog.Record, in xref.Ref) error {
	to := r.Need(in)
	if r.Kind == xref.File && in != 0 {
		to.Bytes = max(to.Bytes, r.Holding.Bytes) // a write may be under way; settling gives back the rest
	}
	err := p.execute(catalog.Step{Action: catalog.Rebook, Dir: r.Ref, Ref: r.Ref, From: r.Holding, To: to})
	if err != nil || r.Kind != xref.Directory || r.IsAllocation() {
		return err
	}
	listErr := p.EachEntry(r.Ref, func(e stored.Entry) {
		if below, _ := p.record(e.Ref); err == nil && below != nil && below.Holding.In != in && (below.Kind == xref.Directory || below.Nlink == 1) {
			err = p.refile(below, in)
		}
	})
	if err != nil {
		return err
	}
	return listErr
}

// checkHolding judges one record by itself. No client's change leaves one that fails.
func (p *pass) checkHolding(r *catalog.Record) error {
	need := r.Need(r.Holding.In)
	switch {
	case r.Parent == r.Ref && r.Holding.In != 0 && p.isRoot(r.Ref):
		p.found(Accounting, p.PathOf(r), "it is a root, and is charged to "+p.allocationAt(r.Holding.In), func() error { return p.refile(r, 0) })
	case r.Holding.Bytes < need.Bytes, r.Holding != need && (r.Kind != xref.File || need.In == 0):
		p.found(Accounting, p.PathOf(r), fmt.Sprintf("it is charged %d bytes, and needs %d", r.Holding.Bytes, need.Bytes), func() error {
			if now, _ := p.record(r.Ref); now != nil && now.Holding == r.Holding {
				return p.refile(now, need.In)
			}
			return nil // settling has seen to it
		})
	case r.InUse != 0 && !r.IsAllocation():
		p.found(Accounting, p.PathOf(r), fmt.Sprintf("it is no allocation, and counts %d bytes in use", r.InUse),
			p.editing(r, func(r *catalog.Record) { r.InUse = 0 }))
	}
	return nil
}

// checkUse compares each allocation's use with the sum of what is charged to it.
func (p *pass) checkUse() error {
	look, sums := p.engine.Catalogs.WatchBooks(p.ctx), map[xref.Ref]uint64{}
	err := p.eachRecord(func(r *catalog.Record) error {
		if r.Holding.In != 0 {
			sums[r.Holding.In] += r.Holding.Bytes
		}
		if r.IsAllocation() {
			sums[r.Ref] += 0
		}
		return nil
	})
	for _, ref := range slices.Sorted(maps.Keys(sums)) {
		switch r, _ := p.record(ref); {
		case err != nil || p.partial() || r == nil || !r.IsAllocation() || r.InUse == sums[ref]:
		case !look()(ref):
			p.skip()
		default:
			// By the difference, which stays right whatever clients do from now on.
			charge := catalog.Step{Action: catalog.Charge, Dir: ref, Ref: ref, Delta: int64(sums[ref] - r.InUse)}
			p.found(Accounting, p.PathOf(r), fmt.Sprintf("it counts %d bytes in use, and %d are charged to it", r.InUse, sums[ref]),
				func() error { return p.execute(charge) })
		}
	}
	return err
}

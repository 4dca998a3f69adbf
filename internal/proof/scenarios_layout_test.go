package proof

import (
	"slices"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/pool"
)

// broad takes the place of large, so that writes cross the columns and the seam.
const broad = 100_000

// under returns a scenario for a pool in which oldFile, and what its directory hands on, have a form.
func under(f form, s scenario) scenario {
	s.name += ", " + f.name
	then, check := s.shape.arrange, s.check
	s.shape.arrange = func(c *client) {
		c.write(oldFile, 0, broad)
		f.apply(c, oldFile, 2, 1)
		if c.lay("d1@1", f.request(2, 1)); then != nil {
			then(c)
		}
	}
	if check == nil {
		s.check = func(c *client) {
			c.wantSound(oldFile, f.copies)
			if _, made := c.tree()[newFile]; made {
				c.wantSound(newFile, f.copies)
			}
		}
	}
	return s
}

func converting(f form) scenario {
	return scenario{
		name: "convert", invisible: true, then: reclaim, setup: writing(oldFile, broad, small),
		action: func(c *client) { c.untilDone(func() error { return c.tryLay(oldFile, f.request(2, 1)) }) },
		check: func(c *client) {
			if c.wantSound(oldFile, f.copies); c.stat(oldFile).Layout.Stripe().Columns() != f.columns {
				c.t.Fatalf("the layout is %+v", c.stat(oldFile).Layout)
			}
		},
	}
}

func repairing(f form) scenario {
	return scenario{
		name: "repair", invisible: true, then: reclaim, expect: "p1 WRITE nfsq/data",
		setup: func(c *client) {
			c.must(c.Content.GiveUp(&catalog.Op{Ctx: c.ctx}, c.stat(oldFile).Ref, func(p layout.Piece) bool { return p.Partition == 1 }))
			c.write(oldFile, 0, broad+1)
		},
		action: func(c *client) { c.wantSound(oldFile, f.copies) },
	}
}

// spilling appends to a file for which p2 has no more room.
func spilling(f form) scenario {
	return scenario{
		name: "spill", action: writing(oldFile, broad-small, broad), piecemeal: true, expect: "p3 WRITE nfsq/data",
		shape: shape{members: 3, arrange: func(c *client) {
			c.lay("d1@1", mover.LayoutRequest{On: &[]string{"p2", "p3"}})
			c.setTraits("p2", pool.Traits{Capacity: new(uint64(1))})
		}},
		check: func(c *client) { c.wantSound(oldFile, f.copies); c.pieceOn(oldFile, 3) },
	}
}

// layoutScenarios pairs every scenario with every form in a soak. Otherwise the forms take turns.
func layoutScenarios() (all []scenario) {
	for i, f := range forms {
		data := changesOfAFile(broad)
		if f.finish == nil {
			data = append(data, firstWrites(broad)...)
		}
		for j, s := range append(data, converting(forms[(i+1)%3])) {
			if *soak || j == len(data) || (i+j)%len(forms) == 0 {
				all = append(all, under(f, s))
			}
		}
		if f.copies > 1 {
			all = append(all, under(f, repairing(f)))
		}
	}
	for _, f := range []form{plainForm, copiesForm, stripeForm} {
		all = append(all, under(f, spilling(f)))
	}
	all = append(all, under(plainForm, converting(forms[2])))
	for i := range all {
		all[i].sample = 11
	}
	slices.Reverse(all) // the slowest first
	return all
}

func TestCrashSweepOfLayouts(t *testing.T) { sweepAll(t, layoutScenarios()) }

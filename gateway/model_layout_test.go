package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"nfsquared/internal/catalog"
	"nfsquared/internal/content"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/placement"
	"nfsquared/xref"
)

// This file has the model test's layouts. Clients must see nothing of them.

var layoutSetups = []setup{
	layoutSetup("two copies", 2, 1, operation{"lose a copy", 6, (*history).loseCopy}, operation{"scrub", 2, (*history).scrub}),
	{name: "stripe", partitions: 3, policy: "round-robin", layout: placement.Choice{StripeUnit: layout.MinUnit, StripeWidth: 3}, operations: moreData},
	layoutSetup("striped copies that spill", 2, 2, operation{"lose a copy", 4, (*history).loseCopy},
		operation{"fill a partition", 6, (*history).fillPartition}, operation{"scrub", 2, (*history).scrub}),
	layoutSetup("range copies, spill and conversions", 1, 1, operation{"copy a range", 12, (*history).copyRange},
		operation{"fill a partition", 12, (*history).fillPartition}, operation{"convert", 8, (*history).convert}, operation{"scrub", 2, (*history).scrub}),
}

var moreData = []operation{{"write more", 50, (*history).write}, {"read more", 15, (*history).read}}

func layoutSetup(name string, copies, width int, more ...operation) setup {
	return setup{
		name: name, partitions: 4, policy: "round-robin", near: true, operations: append(more, moreData...),
		layout: placement.Choice{Copies: copies, StripeUnit: layout.MinUnit, StripeWidth: width},
	}
}

func withLayout(policy placement.Policy, shape placement.Choice) placement.Policy {
	return placement.Func(func(f placement.File, among []placement.Partition) (placement.Choice, error) {
		choice, err := policy.Place(f, among)
		choice.Copies, choice.StripeUnit, choice.StripeWidth = shape.Copies, shape.StripeUnit, shape.StripeWidth
		return choice, err
	})
}

func (h *history) anyPartition() pool.ID { return pool.ID(1 + h.below("partition", len(h.servers))) }

// pickFile returns 0 if it meets no file.
func (h *history) pickFile() xref.Ref {
	if n := h.pick(nfs3.TypeReg); n.Type == nfs3.TypeReg && !n.gone() {
		return xref.Ref(n.FileID)
	}
	return 0
}

// runLayout allows the refusals that depend on where the file happens to lie.
func (h *history) runLayout(job mover.LayoutJob) {
	if job.Top = h.pickFile(); job.Top == 0 {
		return
	}
	_, err := mover.Mover{Engine: h.gateway.engine}.Convert(context.Background(), job, nil)
	h.outcomes[fmt.Sprint("layout done: ", err == nil)]++
	for _, reason := range []string{content.ErrLastCopy.Error(), syscall.ENOSPC.Error(), "holds a part of that range", pool.ErrDown.Error()} {
		if err == nil || strings.Contains(err.Error(), reason) {
			return
		}
	}
	h.t.Fatalf("%+v: %v", job, err)
}

func (h *history) convert() {
	h.runLayout(mover.LayoutJob{
		Copies: h.below("copies", 3), Stripe: mover.Stripe{Size: layout.MinUnit, Width: 1 + h.below("width", 3)}, Range: layout.Range{To: layout.End},
	})
}

func (h *history) copyRange() {
	job := mover.LayoutJob{Range: layout.Range{From: h.offset()}}
	job.Range.To = oneOf(h, "end", job.Range.From+1+uint64(h.length()), job.Range.From+regionSize/2, layout.End)
	if ids := []pool.ID{h.anyPartition()}; h.oneIn(3, "drop") {
		job.Drop = ids
	} else {
		job.Add = ids
	}
	h.runLayout(job)
}

func (h *history) loseCopy() {
	ref, id := h.pickFile(), h.anyPartition()
	if ref == 0 {
		return
	}
	err := h.gateway.engine.Content.GiveUp(&catalog.Op{Ctx: context.Background()}, ref, func(p layout.Piece) bool { return p.Partition == id })
	if !errors.Is(err, content.ErrLastCopy) {
		testpool.Must(h.t, err)
	}
}

// fillPartition has one partition take no more bytes while files that lie there grow.
func (h *history) fillPartition() {
	id := h.anyPartition()
	mover.Mover{Engine: h.gateway.engine}.Repair(context.Background()) // so that it takes no room meanwhile
	if slices.ContainsFunc(h.nodes, func(n *node) bool { return h.cannotLeave(n, id) }) {
		return
	}
	limit := func(bytes uint64) {
		testpool.Must(h.t, h.gateway.engine.Pool.Set(context.Background(), id, pool.Traits{Capacity: &bytes}, nil))
	}
	limit(1)
	for range 3 {
		h.write()
	}
	limit(0)
}

// cannotLeave reports whether a piece shares bytes with one on every other partition. Then NOSPC is right.
func (h *history) cannotLeave(n *node, id pool.ID) bool {
	r, err := h.gateway.engine.Catalogs.Record(&catalog.Op{Ctx: context.Background()}, xref.Ref(n.FileID))
	testpool.Must(h.t, err)
	return r != nil && r.Layout.Has(func(p layout.Piece) bool {
		taken := r.Layout.Only(p.Overlaps)
		return p.Partition == id && !slices.ContainsFunc(h.gateway.engine.Pool.Partitions(), func(part *pool.Partition) bool { return !taken.On(part.ID) })
	})
}

// scrub must find no two copies that differ.
func (h *history) scrub() {
	_, err := mover.Mover{Engine: h.gateway.engine}.Scrub(context.Background(), mover.ScrubJob{Top: catalog.Root}, nil)
	testpool.Must(h.t, err)
}

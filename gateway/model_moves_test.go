package gateway

import (
	"context"
	"strings"

	"nfsquared/internal/catalog"
	"nfsquared/internal/mover"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

// This file has the model test's migrations. The model does nothing, since clients must notice nothing.

// Holes are read like data, so a history copies no file that reaches into its last region.
func (h *history) quickToCopy(n *node) bool { return n.Size < regions[len(regions)-1] }

func (h *history) move() {
	n := h.pick(nfs3.TypeReg)
	if n.Type != nfs3.TypeReg || !h.quickToCopy(n) {
		return
	}
	to := oneOf(h, "partition", h.gateway.engine.Pool.Partitions()...)
	done, err := mover.Mover{Engine: h.gateway.engine}.Move(context.Background(), mover.MoveJob{Top: xref.Ref(n.FileID), To: to.ID}, nil)
	if err != nil && strings.Contains(err.Error(), "it is striped and has copies") {
		return
	}
	testpool.Must(h.t, err)
	h.outcomes["files moved"] += int(done.Files)
	h.readWhole(n)
}

func (h *history) rebalance() {
	for _, n := range h.nodes {
		if !n.gone() && !h.quickToCopy(n) {
			h.setAs(n, size(regionSize))
		}
		if !n.gone() && !h.quickToCopy(n) {
			return // its user was refused
		}
	}
	h.settle()
	done, err := mover.Mover{Engine: h.gateway.engine}.Rebalance(context.Background(), mover.RebalanceJob{Top: catalog.Root}, nil)
	testpool.Must(h.t, err)
	h.outcomes["files rebalanced"] += int(done.Files)
}

package pool

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
)

// The first release knows nothing of protocol versions, and can open a pool of format 1. It is kept
// away from a running team by what it does know: it takes no partition on which any owner file changes.

// upgradeHint follows a team's host name in its owner files. The first release prints that name when it is refused.
const upgradeHint = ", in a cluster of a newer version: upgrade nfsq here to join it"

// standbyNumber is an owner file that owns nothing, and that only the first release reads.
const standbyNumber = 0

// standBy keeps that file changing while this gateway runs but cannot hold a partition that it had: when
// etcd is down, and while a team of a new name waits for the old one's lease.
func (p *Partition) standBy(ctx context.Context, host string) {
	c := claim{store: p.client.Probe(), self: owner{Host: host, Beat: uint64(rand.Uint32())}, shared: true}
	for sleep.For(ctx, p.pool.opts.Beat) == nil {
		heldAs := p.heldAs.Load()
		if heldAs == nil || *heldAs == p.pool.name() || p.pool.Config().Allows(stored.Format2) {
			continue
		}
		attempt, cancel := context.WithTimeout(ctx, leaseBeats*p.pool.opts.Beat)
		if c.self.Gateway = *heldAs; errors.Is(c.write(attempt, standbyNumber, nfs3.Unstable), fs.ErrNotExist) {
			_ = c.store.CreateNew(attempt, ownerName(standbyNumber)) // what fails is tried at the next beat
		}
		cancel()
	}
}

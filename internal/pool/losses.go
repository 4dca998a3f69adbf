package pool

import "sync/atomic"

// NoteLoss counts a loss of uncommitted writes on this partition alone.
func (p *Partition) NoteLoss() { p.pool.countLoss(&p.lastLoss) }

// countLoss dates a loss before it shows in Losses, so that whoever sees the new count finds where it was.
func (p *Pool) countLoss(last *atomic.Uint64) {
	p.counting.Lock()
	defer p.counting.Unlock()
	last.Store(p.losses.Load() + 1)
	p.losses.Add(1)
}

// LostSince reports whether a member may have lost uncommitted writes since Losses returned count.
func (p *Pool) LostSince(id ID, count uint64) bool {
	part, err := p.Partition(id)
	return err != nil || max(part.lastLoss.Load(), p.lastLoss.Load()) > count
}

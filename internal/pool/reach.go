package pool

// Connecting reports whether this gateway's first attempt to take the partition is under way, and not late yet.
func (p *Partition) Connecting() bool {
	select {
	case <-p.settled:
		return false
	default:
		return !p.Leased() && !p.silentFor(lateBeats)
	}
}

// HasQuorum reports whether the partitions that pass a test are enough to change the config, as when a mirror must be dropped.
// A pool without mirrors needs no quorum.
func (p *Pool) HasQuorum(test func(*Partition) bool) bool {
	c := p.Config()
	return !c.Quorum || c.yieldsTo(p.those(test)) && p.Doubt() == nil || c.isQuorum(p.those(test))
}

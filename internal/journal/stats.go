package journal

// Stats describes a journal.
type Stats struct {
	Used, Size uint64 // of the ring
	Commits    uint64 // batches that were written
	Waiting    int    // batches that are yet to be
}

// Stats never waits for a write.
func (j *Journal) Stats() Stats {
	j.mu.Lock()
	defer j.mu.Unlock()
	return Stats{Used: j.ring.used, Size: j.ring.size, Commits: j.durable.Load(), Waiting: len(j.queue)}
}

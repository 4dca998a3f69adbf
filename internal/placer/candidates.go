package placer

import (
	"cmp"
	"slices"
	"time"

	"nfsquared/internal/pool"
	"nfsquared/placement"
	"nfsquared/xref"
)

// Candidates are the partitions that a policy may choose from.
type Candidates struct {
	Partitions []placement.Partition
	ids        []pool.ID
}

func (c *Candidates) add(id pool.ID, p placement.Partition) {
	c.Partitions, c.ids = append(c.Partitions, p), append(c.ids, id)
}

// ID returns the candidate with a name, or 0.
func (c Candidates) ID(name string) pool.ID {
	if i := slices.IndexFunc(c.Partitions, func(p placement.Partition) bool { return p.Name == name }); i >= 0 {
		return c.ids[i]
	}
	return 0
}

// Among returns the candidates that are listed, or all if none of them is.
func (c Candidates) Among(on []pool.ID) (some Candidates) {
	for i := 0; len(on) > 0 && i < len(c.ids); i++ {
		if slices.Contains(on, c.ids[i]) {
			some.add(c.ids[i], c.Partitions[i])
		}
	}
	if len(some.ids) == 0 {
		return c
	}
	return some
}

// snapshot is the state of the partitions at one moment, shared by all who place.
type snapshot struct {
	config      *pool.Config
	taken       time.Time
	files, dirs Candidates
	catalogs    map[pool.ID]xref.CatalogID
	spare       pool.ID // where a file goes when there is no candidate
	waiting     bool    // a partition that would take files is down
}

func offerOf(part *pool.Partition) placement.Partition {
	m, space := part.Member(), part.Space()
	return placement.Partition{Name: m.Name, Labels: m.Labels, Free: space.Free, Capacity: space.Capacity, Load: part.Load()}
}

// Including returns candidates with the partition that a file is on, which may keep it though it takes nothing new.
func (p *Placer) Including(c Candidates, id pool.ID) Candidates {
	if part, err := p.pool.Partition(id); err == nil && !slices.Contains(c.ids, id) && part.Member().Role != pool.Draining {
		c = Candidates{slices.Clip(c.Partitions), slices.Clip(c.ids)}
		c.add(id, offerOf(part))
	}
	return c
}

// Take pretends that a candidate has bytes less free.
func (c Candidates) Take(id pool.ID, bytes int64) {
	if i := slices.Index(c.ids, id); i >= 0 {
		c.Partitions[i].Free = uint64(max(int64(c.Partitions[i].Free)-bytes, 0))
	}
}

// WithRoom returns the candidates that Take has not made 95% full.
func (c Candidates) WithRoom() (some Candidates) {
	for i, p := range c.Partitions {
		if !NearlyFull(p.Free, p.Capacity) {
			some.add(c.ids[i], p)
		}
	}
	return some
}

// NearlyFull reports whether a partition is 95% full.
func NearlyFull(free, capacity uint64) bool { return free <= capacity/20 }

const snapshotAge = 50 * time.Millisecond

// Unfit says why a partition is offered to no policy, or is empty.
func Unfit(part *pool.Partition) string {
	space := part.Space()
	switch role := part.Member().Role; {
	case role != pool.Active:
		return string(role)
	case !part.Up():
		return "down"
	case part.ReadOnly():
		return "read-only"
	case NearlyFull(space.Free, space.Capacity):
		return "95% full"
	case !part.HasInodes():
		return "out of inodes"
	}
	return ""
}

func (p *Placer) snapshot() *snapshot {
	if s := p.last.Load(); s != nil && s.config == p.pool.Config() && time.Since(s.taken) < snapshotAge {
		return s
	}
	s := &snapshot{config: p.pool.Config(), taken: time.Now(), catalogs: map[pool.ID]xref.CatalogID{}}
	var unsafeDirs Candidates
	var mostFree uint64
	for _, part := range p.pool.Partitions() {
		m, space := part.Member(), part.Space()
		if m.Role == pool.Active && !part.Up() {
			s.waiting = true
		} else if m.Role == pool.Active && space.Free > mostFree && part.HasInodes() {
			s.spare, mostFree = m.ID, space.Free
		}
		if Unfit(part) != "" {
			continue
		}
		offer := offerOf(part)
		s.files.add(m.ID, offer)
		s.catalogs[m.ID] = s.config.CatalogOn(m.ID)
		switch {
		case s.catalogs[m.ID] == 0:
		case part.Client().NeverSyncs():
			unsafeDirs.add(m.ID, offer)
		default:
			s.dirs.add(m.ID, offer)
		}
	}
	if !slices.ContainsFunc(p.pool.Partitions(), func(part *pool.Partition) bool { return !part.Client().NeverSyncs() }) {
		s.dirs = unsafeDirs
	}
	p.last.Store(s)
	return s
}

// Candidates returns the partitions that take files now. The result is the caller's own.
func (p *Placer) Candidates() Candidates {
	files := p.snapshot().files
	return Candidates{slices.Clone(files.Partitions), files.ids}
}

// Site returns where a client counts as being: at its own site, or else at the gateway's.
func (p *Placer) Site(client string) string { return cmp.Or(client, p.opts.Site) }

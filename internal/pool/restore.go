package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nfsquared/xref"
)

// A partition that went back returns to service in three steps, each safe to repeat:
//
//  1. BeginRestore notes it in the config, and takes it out of the catalogs that have a better mirror.
//  2. Once no file takes an old copy there for a good one, Readmit gives it a new position.
//  3. What it holds is checked, or what it no longer needs is removed, and EndRestore forgets it.

const restoreSetting = "restores"

// Restore is a partition on its way back into service.
type Restore struct {
	Partition ID        `json:"partition"`
	AsOf      time.Time `json:"as_of"` // of the state that it went back to
	// Accepted says that the operator has given up what was lost. Otherwise all of it had other copies.
	Accepted bool `json:"accepted,omitempty"`
	// Catalogs had no better mirror, and so went back too. Clients wait for them until the pool has been checked.
	Catalogs []xref.CatalogID `json:"catalogs,omitempty"`
}

// restores is the setting of one config, decoded.
type restores struct {
	of   *Config
	list []Restore
}

// Restores returns the restores that have begun and not ended. The slice is shared.
func (p *Pool) Restores() []Restore {
	config, cached := p.Config(), p.restores.Load()
	if cached == nil || cached.of != config {
		cached = &restores{of: config}
		_ = config.Setting(restoreSetting, &cached.list) // BeginRestore replaces one that cannot be read
		cached.list = slices.DeleteFunc(cached.list, func(r Restore) bool {
			m := config.Member(r.Partition)
			return m == nil || m.Role == Retired
		})
		p.restores.Store(cached)
	}
	return cached.list
}

// Unchecked reports whether the catalog went back in time, and may not agree with the rest of the pool.
func (h *Host) Unchecked() bool {
	for _, r := range h.pool.Restores() {
		if slices.Contains(r.Catalogs, h.id) {
			return true
		}
	}
	return false
}

// Relapse describes a partition that is out of service because it went back.
type Relapse struct {
	AsOf time.Time // of the state that it has now; the zero time if that is unknown
	// SoleCatalogs and SoleFiles count what has no good copy elsewhere. Only the leader counts the files.
	SoleCatalogs int
	SoleFiles    int64
	// Together says that no partition has been seen since which did not go back too.
	Together bool
}

// Relapse reports false for a partition that has not gone back.
func (p *Partition) Relapse() (Relapse, bool) {
	r := p.past.wentBack.Load()
	if r == nil {
		return Relapse{}, false
	}
	described := Relapse{SoleFiles: r.soleFiles.Load(), Together: !r.certain.Load()}
	if r.to != 0 {
		described.AsOf = r.to.time()
	}
	for _, place := range p.pool.Config().Catalogs {
		if slices.Contains(place.On, p.ID) && !slices.ContainsFunc(place.On, p.pool.those((*Partition).WentBack).others) {
			described.SoleCatalogs++
		}
	}
	return described, true
}

// NeedsOperator reports whether the partition cannot heal by itself.
func (r Relapse) NeedsOperator() bool { return r.SoleCatalogs > 0 || r.SoleFiles > 0 }

// Cure says what happens next to the partition with a name, or what the operator can do.
func (r Relapse) Cure(name string) string {
	accept := fmt.Sprintf("`nfsq set %s --accept-restore` takes it as it is and lists what was lost", name)
	switch {
	case r.Together:
		return "if all partitions were restored together, restart the gateway; otherwise " + accept
	case r.NeedsOperator():
		return accept + "; or put its own disk back"
	}
	return "it is being healed from the other copies; if that does not end, " + accept
}

// When returns the time of the state, for people.
func (r Relapse) When() string {
	if r.AsOf.IsZero() {
		return "an earlier state"
	}
	return "its state of " + r.AsOf.UTC().Format(time.DateTime) + " UTC"
}

// NoteSoleFiles records how many files have bytes only on a partition that went back.
func (p *Partition) NoteSoleFiles(n int64) {
	if r := p.past.wentBack.Load(); r != nil {
		r.soleFiles.Store(n)
	}
}

// Supersedes reports whether the partition's copy of something is to be taken over another's. That is
// so if only the other went back, or if the other went back further.
func (p *Partition) Supersedes(other *Partition) bool {
	ours, theirs := p.past.wentBack.Load(), other.past.wentBack.Load()
	return theirs != nil && (ours == nil || ours.to > theirs.to || ours.to == theirs.to && p.ID < other.ID)
}

// yieldsToAny reports whether the partition went back, and one of some others that answers has a better copy.
func (p *Partition) yieldsToAny(others []*Partition) bool {
	return slices.ContainsFunc(others, func(other *Partition) bool { return other.Leased() && other.Supersedes(p) })
}

// BeginRestore notes in the config that a partition which went back is to return. Unless the operator
// has accepted the loss, it fails if a catalog has no mirror elsewhere.
func (p *Pool) BeginRestore(ctx context.Context, part *Partition, accepted bool) error {
	if accepted {
		if err := p.awaitAllHeld(ctx); err != nil {
			return err
		}
	}
	return p.editRestores(ctx, func(c *Config, list []Restore) ([]Restore, error) {
		relapse, wentBack := part.Relapse()
		if !wentBack {
			return nil, fmt.Errorf("%s has not gone back to an earlier state", part.Name())
		}
		if relapse.SoleCatalogs > 0 && !accepted {
			return nil, part.Trouble()
		}
		c.Member(part.ID).URL = part.client.Address().String() // the backup may be on another server
		next := Restore{Partition: part.ID, AsOf: relapse.AsOf, Accepted: accepted}
		for _, id := range c.CatalogsOn(part.ID) {
			place := c.Catalogs[id]
			superseded := slices.ContainsFunc(p.partitionsOf(place.On), func(other *Partition) bool { return other.Supersedes(part) })
			if superseded || place.Joining == part.ID {
				c.Catalogs[id] = place.without(part.ID)
			} else {
				next.Catalogs = append(next.Catalogs, id)
			}
		}
		if i := slices.IndexFunc(list, func(r Restore) bool { return r.Partition == part.ID }); i >= 0 {
			if earlier := list[i]; earlier.Accepted { // its check has not ended
				next.Accepted, next.Catalogs = true, slices.Compact(slices.Sorted(slices.Values(append(next.Catalogs, earlier.Catalogs...))))
				next.AsOf = slices.MinFunc([]time.Time{next.AsOf, earlier.AsOf}, time.Time.Compare)
			}
			list = slices.Delete(list, i, i+1)
		}
		return append(list, next), nil
	})
}

// awaitAllHeld fails unless every member answers, since the check of a restore needs the whole pool.
func (p *Pool) awaitAllHeld(ctx context.Context) error {
	var missing *Partition
	waiting, cancel := context.WithTimeout(ctx, (lapseBeats+2*lateBeats)*p.opts.Beat+connectTimeout)
	defer cancel()
	_ = p.await(waiting, func() bool {
		missing = nil
		for _, part := range p.Partitions() {
			r := part.past.wentBack.Load()
			if r != nil {
				r.certain.Store(true)
			}
			if !part.Up() && (r == nil || !part.held() || part.unheard.Load() >= goneLooks) {
				if missing = part; r == nil && part.Gone() {
					return true
				}
			}
		}
		return missing == nil
	})
	if missing != nil {
		return fmt.Errorf("%s does not answer, and the whole pool has to be checked; bring it back, or write it off with `nfsq drain %[1]s --lost` (a %w)",
			missing.Name(), ErrDown)
	}
	return nil
}

// EndRestore forgets a restore whose last step is done.
func (p *Pool) EndRestore(ctx context.Context, done Restore) error {
	return p.editRestores(ctx, func(_ *Config, list []Restore) ([]Restore, error) {
		return slices.DeleteFunc(list, func(r Restore) bool { return r.Partition == done.Partition && r.Accepted == done.Accepted }), nil
	})
}

func (p *Pool) editRestores(ctx context.Context, edit func(*Config, []Restore) ([]Restore, error)) error {
	return p.Update(ctx, func(c *Config) error {
		list, err := edit(c, slices.Clone(p.Restores()))
		if delete(c.Settings, restoreSetting); err != nil || len(list) == 0 {
			return err
		}
		return c.SetSetting(restoreSetting, list)
	})
}

// Readmit takes a partition that went back into service as it is. Its catalogs skip the numbers that they have forgotten.
func (p *Partition) Readmit(ctx context.Context) error {
	if err := p.past.writing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.past.writing.Release(1)
	if !p.WentBack() {
		return nil
	}
	held, h := p.pool.Config().CatalogsOn(p.ID), &p.pool.history
	readmit := func(next *mark) error {
		if !p.WentBack() {
			return errNoChange
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		next.gaps, next.counters = nil, append(h.floorsAfterRestore(held), next.counters...)
		next.advance(max(slices.Max(p.positionsHad()), p.past.last.at))
		return nil
	}
	err := p.writeMark(ctx, readmit)
	for errors.Is(err, errDeposed) && p.pool.leads() { // only its lease lapsed meanwhile
		err = p.writeMark(ctx, readmit)
	}
	if err == nil {
		_, _, err = p.checkMark(ctx, p.client.Probe())
	}
	if err != nil && !errors.Is(err, errNoChange) {
		return fmt.Errorf("%s: %w", p.Name(), err)
	}
	if p.WentBack() {
		return p.Trouble()
	}
	return nil
}

// reopen ends a catalog's Host, so that no work on the catalog as it is in memory goes on, and has it read anew.
func (p *Pool) reopen(id xref.CatalogID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old, next := p.Host(id), p.newHost(id)
	next.inTerm.Store(old.inTerm.Load())
	old.superseded.Store(true)
	p.hosts.Store(id, next)
	close(p.changed)
	p.changed = make(chan struct{})
}

// Superseded reports whether the catalog has to be opened anew, through another Host.
func (h *Host) Superseded() bool { return h.superseded.Load() }

package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"

	"nfsquared/internal/nfs3"
)

// A partition that has turned read-only takes neither a heartbeat nor a label. It is read all the same:
//
//   - Its lease is borrowed. It lasts while its owner files stand still and the gateway has the lease of a
//     writable member, which keeps other gateways out of the pool. If every member is read-only, nobody can
//     change anything, and it is enough that all of them say so. Nothing is written under a borrowed lease.
//   - A change of the config that would need its label is in force once every other member has it.
//   - Its catalogs move to other partitions, and come home when it takes writes again.
//
// So its label may name it as the place of a catalog that has left. Options.Floor keeps a gateway from starting on that label alone.

var (
	errReadOnly = fmt.Errorf("the partition is read-only: %w", nfs3.ErrROFS)
	errUnbacked = errors.New("it is read-only, and so can be read only while a partition that takes writes answers too")
)

// IsReadOnly reports whether a server refused a change because its disk or export is read-only.
func IsReadOnly(err error) bool { return errors.Is(err, nfs3.ErrROFS) }

// ReadOnly reports whether the server refuses all changes. Such a partition can be Up.
func (p *Partition) ReadOnly() bool { return p.readOnly.Load() }

// Writable reports whether the partition is up and takes changes.
func (p *Partition) Writable() bool { return p.Up() && !p.ReadOnly() }

// Floor returns the version of the config below which a label may be one that was read-only and missed changes.
func (p *Pool) Floor() uint64 { return max(p.floor.Load(), p.opts.Floor) }

// raiseFloor is called for each new config, under mu.
func (p *Pool) raiseFloor(c *Config) {
	if slices.ContainsFunc(p.Partitions(), (*Partition).ReadOnly) {
		p.floor.Store(c.Version)
	}
}

// Checked returns the outcome of a call as it is. After a refusal as read-only, it first
// finds out whether that holds for the whole partition, so that the caller can go by ReadOnly.
func (p *Partition) Checked(ctx context.Context, err error) error {
	if IsReadOnly(err) && !p.ReadOnly() && IsReadOnly(p.tryChange(ctx)) {
		p.turnReadOnly()
	}
	return err
}

// refusesAll reports whether a beat failed because the partition is read-only.
// A file that the server had open when its disk failed may give an I/O error instead.
func (p *Partition) refusesAll(ctx context.Context, beatErr error) bool {
	if !IsReadOnly(beatErr) && (!errors.Is(beatErr, nfs3.ErrIO) || p.claimed.Load() == 0) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	return IsReadOnly(p.tryChange(ctx))
}

// tryChange makes, writes and removes a file that means nothing to any gateway.
func (p *Partition) tryChange(ctx context.Context) error {
	const name = ownerDir + "/probe"
	store := p.client.Probe()
	err := store.Create(ctx, name)
	if err == nil {
		_, err = store.Write(ctx, name, 0, []byte{0}, nfs3.DataSync)
		err = errors.Join(err, store.Remove(ctx, name))
	}
	return err
}

func (p *Partition) turnReadOnly() {
	if p.ReadOnly() {
		return
	}
	p.NoteLoss() // what it has not committed yet, it never will
	if !p.readOnly.Swap(true) {
		p.pool.opts.Log.Warn("partition is read-only; it is read, and takes nothing new", "partition", p.Name())
		p.pool.stir()
	}
}

// endReadOnly is called once the partition has been taken again.
func (p *Partition) endReadOnly() {
	if p.readOnly.Swap(false) {
		p.pool.opts.Log.Info("partition takes writes again", "partition", p.Name())
	}
}

// borrowLease is the beat of a read-only partition. It renews nothing if the server turns out to take changes.
func (p *Partition) borrowLease(ctx context.Context, c *claim) (stillReadOnly bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, max(leaseBeats*p.pool.opts.Beat, connectTimeout))
	defer cancel()
	start := p.pool.now()
	if err := p.tryChange(ctx); err == nil || IsFull(err) || errors.Is(err, fs.ErrNotExist) { // a teammate may have removed the file
		return false, nil
	} else if !IsReadOnly(err) {
		return true, err
	}
	if err := p.checkPast(ctx); err != nil {
		return true, err
	}
	if err := c.checkUnchallenged(ctx); err != nil {
		return true, err
	}
	if p.stale.Load() {
		if err := p.rereadLabel(ctx); err != nil {
			return true, err
		}
	}
	if err := p.measure(ctx); err != nil {
		return true, err
	}
	end := start + leaseBeats*int64(p.pool.opts.Beat)
	p.refusesUntil.Store(end)
	p.pool.stir()
	ctx, cancel = context.WithTimeout(ctx, p.pool.opts.Beat)
	defer cancel()
	var backed int64
	if p.pool.await(ctx, func() bool { backed = p.pool.backedUntil(); return backed > p.pool.now() }) != nil {
		return true, errUnbacked //nolint:nilerr // the wait's error is only its timeout
	}
	p.heldAs.Store(new(c.self.Gateway))
	p.renew(min(end, backed) - leaseBeats*int64(p.pool.opts.Beat))
	return true, nil
}

// backedUntil returns until when, on the pool's clock, no other gateway can be changing the pool.
func (p *Pool) backedUntil() int64 {
	longestLease, allRefuse := int64(0), int64(math.MaxInt64)
	for _, part := range p.Partitions() {
		if part.ReadOnly() {
			allRefuse = min(allRefuse, part.refusesUntil.Load())
			continue
		}
		allRefuse = 0
		if part.held() { // one that went back keeps other gateways out too
			longestLease = max(longestLease, part.leaseEnd.Load())
		}
	}
	return max(longestLease, allRefuse)
}

// checkUnchallenged is the half of a beat that only reads. An export may be read-only for one host and not for another.
func (c *claim) checkUnchallenged(ctx context.Context) error {
	now, err := readOwners(ctx, c.store)
	if err != nil {
		return err
	}
	last := slices.Max(append(slices.Collect(maps.Keys(now.content)), 0))
	if now.highest < c.number {
		return errClaimLost
	}
	if last > max(c.number, c.lapsed) && now.current().Gateway != c.self.Gateway {
		return ErrReplaced
	}
	return nil
}

// allReadOnly reports whether no member takes changes. The gateway has then read every label, and none can change.
func (p *Pool) allReadOnly() bool {
	return !slices.ContainsFunc(p.Partitions(), func(part *Partition) bool { return !part.ReadOnly() || !part.labelKnown() })
}

// checkNotLeftBehind stops a gateway that began on the label of a once read-only partition, and has
// served a catalog from there, when a newer config shows that the catalog had left.
func (p *Pool) checkNotLeftBehind(have, found *Config) error {
	if !p.open.Load() || p.opts.ReadOnly || found.Version <= max(have.Version, p.issued.Load()) {
		return nil
	}
	for id, place := range have.Catalogs {
		now, exists := found.Catalogs[id]
		if exists && p.Host(id).Leased() && !slices.ContainsFunc(place.On, func(on ID) bool { return slices.Contains(now.On, on) }) {
			err := fmt.Errorf("catalog %d had moved from %s to %s, which did not answer when this gateway started; start it again",
				id, have.NamesOf(place.On), found.NamesOf(now.On))
			p.fail(err)
			return err
		}
	}
	return nil
}

// keptItsFiles reports whether a member that has left took neither the label that says so nor the removal of its catalogs.
func (c *candidate) keptItsFiles(ctx context.Context) bool {
	if c.label.Config.Member(c.label.Member).Role == Retired {
		return false
	}
	_, err := c.client.Stat(ctx, Dir+"/"+catalogsDir)
	return err == nil
}

// orReadOnly adds the read-only members to those that hold a config, if every other member of it is among those.
func (p *Pool) orReadOnly(c *Config, h holders) holders {
	exempt := p.those(func(part *Partition) bool { return part.ReadOnly() && part.answering() })
	others := slices.DeleteFunc(c.voters(), exempt)
	// A member that the change itself adds has the config in the label that it was just given.
	missing := func(id ID) bool { return !h(id) && p.Config().Member(id) != nil }
	if len(others) == 0 || slices.ContainsFunc(others, missing) {
		return func(id ID) bool { return h(id) && !exempt(id) }
	}
	return func(id ID) bool { return h(id) || exempt(id) }
}

// ReadOnly reports whether every mirror of the catalog is on a read-only partition.
func (h *Host) ReadOnly() bool {
	on := h.place().On
	return len(on) > 0 && !slices.ContainsFunc(on, h.pool.those((*Partition).ReadOnly).others)
}

// Stranded reports whether the catalog is read-only and cannot move now. Changes to it are refused, and not kept waiting.
func (h *Host) Stranded() bool {
	if !h.ReadOnly() {
		return false
	}
	if slices.ContainsFunc(h.pool.Partitions(), (*Partition).Gone) {
		return true
	}
	if joining, err := h.pool.Partition(h.place().Joining); err == nil && joining.Writable() {
		return false
	}
	if h.Obstacle() != nil {
		return true
	}
	// A partition that has yet to answer, as just after a start, may take it.
	return !slices.ContainsFunc(h.pool.Partitions(), func(part *Partition) bool {
		return !part.ReadOnly() && part.Member().Role == Active && !part.Full() && !part.shunned()
	})
}

// Commit has nothing to do on a read-only partition, which takes no more writes before the catalog has moved.
func (d leasedDirectory) Commit(ctx context.Context, name string) error {
	if d.partition.ReadOnly() {
		return nil
	}
	err := d.partition.Checked(ctx, d.directory.Commit(ctx, name))
	if IsReadOnly(err) && d.partition.ReadOnly() {
		return nil
	}
	return err
}

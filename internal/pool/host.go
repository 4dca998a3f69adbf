package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// Host is the stored.Files of a catalog, wherever that lies. A change reaches
// every mirror before it returns, or else the config has stopped naming that mirror.
type Host struct {
	pool *Pool
	id   xref.CatalogID

	gate    *semaphore.Weighted // held shared by every change, and alone to add a mirror
	joining atomic.Pointer[joining]
	fitting fitting
	// In a team a Host lasts for one term as the catalog's owner, so that no work of one term goes on in the next.
	inTerm     atomic.Bool
	superseded atomic.Bool
	counted    atomic.Pointer[func() Counters]
}

const wholeGate = 1 << 20

// CatalogDir returns a catalog's directory within an export.
func CatalogDir(id xref.CatalogID) string { return fmt.Sprintf("%s/%s/%d", Dir, catalogsDir, id) }

// Host returns the place of a catalog.
func (p *Pool) Host(id xref.CatalogID) *Host {
	h, _ := p.hosts.LoadOrStore(id, p.newHost(id))
	return h.(*Host)
}

func (p *Pool) newHost(id xref.CatalogID) *Host {
	return &Host{pool: p, id: id, gate: semaphore.NewWeighted(wholeGate)}
}

func (h *Host) place() Place { return h.pool.Config().Catalogs[h.id] }

func (h *Host) on(part *Partition) leasedDirectory {
	return leasedDirectory{directory{store: part.client, path: CatalogDir(h.id)}, part, h}
}

// all reports whether the catalog can be used, and its mirrors pass a test.
func (h *Host) all(test func(*Partition) bool) bool {
	config := h.pool.Config()
	place, passed := config.Catalogs[h.id], 0
	for _, id := range place.On {
		if part, err := h.pool.Partition(id); err == nil && test(part) {
			passed++
		}
	}
	if h.pool.opts.ReadOnly {
		return passed > 0
	}
	return passed > 0 && passed == len(place.On) && h.pool.trusts(config) && h.owned()
}

// Leased reports whether this gateway is sure to own the catalog now.
func (h *Host) Leased() bool { return h.all((*Partition).Leased) }

// Up reports whether, besides, a server of the catalog is answering.
func (h *Host) Up() bool {
	return h.Leased() && slices.ContainsFunc(h.pool.partitionsOf(h.place().On), (*Partition).Up)
}

// Await returns once the catalog is leased.
func (h *Host) Await(ctx context.Context) error {
	if h.Leased() {
		return nil
	}
	if err := h.pool.await(ctx, func() bool { return h.Leased() || h.over() }); h.over() {
		return h.errOver()
	} else if err == nil {
		return nil
	}
	return fmt.Errorf("%w (%w)", h.down(), ctx.Err())
}

// Ready is Await, but gives up on servers that have long been down.
func (h *Host) Ready(ctx context.Context) error {
	_ = h.pool.await(ctx, func() bool {
		return h.Leased() || h.over() || h.pool.opts.ReadOnly || h.pool.Doubt() != nil && h.pool.longAbsence() ||
			!slices.ContainsFunc(h.pool.partitionsOf(h.place().On), func(part *Partition) bool { return !part.longDown() })
	})
	if !h.Leased() {
		return h.down()
	}
	return nil
}

func (h *Host) down() error {
	if h.over() {
		return h.errOver()
	}
	if err := h.pool.Doubt(); err != nil {
		return err
	}
	return fmt.Errorf("%s: %w", h.pool.NameOf(h.pool.Config().HostOf(h.id)), ErrDown)
}

// Free returns the space that is left for files beside the catalog.
func (h *Host) Free() (least uint64) {
	for i, part := range h.pool.partitionsOf(h.place().On) {
		if free := part.Space().Free; i == 0 || free < least {
			least = free
		}
	}
	return least
}

// Full reports that what space is left must be kept for removing files.
func (h *Host) Full() bool {
	return slices.ContainsFunc(h.place().On, func(id ID) bool {
		part, err := h.pool.Partition(id)
		return err == nil && part.Full()
	})
}

// change does the same to every mirror, and drops those that fail while another does not.
func (h *Host) change(ctx context.Context, touched extent, do func(context.Context, stored.Files) error) error {
	if err := h.Await(ctx); err != nil {
		return err
	}
	if err := h.endInheritedJoin(ctx); err != nil {
		return err
	}
	if err := h.gate.Acquire(ctx, 1); err != nil {
		return err
	}
	defer h.gate.Release(1)
	ids := h.place().On
	if j := h.joining.Load(); j != nil {
		defer j.note(touched)
		ids = j.targets(ids)
	}
	mirrors := h.pool.partitionsOf(ids)
	switch len(mirrors) {
	case 0:
		return h.down()
	case 1:
		return do(ctx, h.on(mirrors[0]))
	}
	errs := h.onEach(ctx, mirrors, do)
	for i, err := range errs {
		if err != nil && (IsFull(err) || ctx.Err() != nil || !slices.Contains(errs, nil)) {
			return err
		} else if err != nil {
			if err := h.Distrust(ctx, mirrors[i].ID, err); err != nil {
				return err
			}
		}
	}
	return nil
}

// onEach does the same to several mirrors at once. It gives up on one that lags far behind another.
func (h *Host) onEach(ctx context.Context, mirrors []*Partition, do func(context.Context, stored.Files) error) []error {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var patience *time.Timer
	var first sync.Once
	errs := make([]error, len(mirrors))
	var all sync.WaitGroup
	for i, part := range mirrors {
		all.Go(func() {
			ctx, cancel := part.UnlessGone(ctx)
			defer cancel()
			if errs[i] = do(ctx, h.on(part)); errs[i] == nil {
				first.Do(func() { patience = time.AfterFunc(h.pool.stallLimit(), giveUp) })
			}
		})
	}
	if all.Wait(); patience != nil {
		patience.Stop()
	}
	return errs
}

// Distrust takes a mirror out of the catalog's place. It fails if that is the last.
func (h *Host) Distrust(ctx context.Context, id ID, cause error) error {
	dropped := false
	err := h.pool.Update(ctx, func(c *Config) error {
		if !h.owned() {
			return peer.ErrNotHere
		}
		place := c.Catalogs[h.id]
		if dropped = slices.Contains(place.On, id); !dropped && place.Joining != id {
			return errNoChange
		}
		if c.Catalogs[h.id] = place.without(id); len(c.Catalogs[h.id].On) == 0 {
			return fmt.Errorf("the last copy of catalog %d, on %s: %w", h.id, h.pool.NameOf(id), cause)
		}
		return nil
	})
	if err == nil && dropped {
		h.pool.opts.Log.Warn("a catalog goes on without one of its mirrors", "catalog", h.id, "partition", h.pool.NameOf(id), "err", cause)
	} else if errors.Is(err, errNoChange) {
		return nil
	}
	return err
}

type pinKey struct{}

// EachMirror calls visit for each mirror that answers, with a context under
// which the host reads from that one alone. It stops at the first error.
func (h *Host) EachMirror(ctx context.Context, visit func(context.Context, ID) error) error {
	mirrors := h.pool.partitionsOf(h.place().On)
	for _, part := range mirrors {
		if len(mirrors) == 1 {
			return visit(ctx, part.ID)
		}
		if h.pool.opts.ReadOnly && (!part.Leased() || part.yieldsToAny(mirrors)) {
			continue
		}
		if err := visit(context.WithValue(ctx, pinKey{}, part), part.ID); err != nil {
			return err
		}
	}
	return nil
}

// FromAnyCopy implements table.Mirrored. The error is damage only if every mirror is damaged.
func (h *Host) FromAnyCopy(ctx context.Context, read func(context.Context) error) error {
	var damage, failure error
	errRead := errors.New("no more mirrors are needed")
	stopped := h.EachMirror(ctx, func(ctx context.Context, _ ID) error {
		switch err := read(ctx); {
		case err == nil:
			return errRead
		case errors.Is(err, stored.ErrDamaged):
			damage = err
		default:
			failure = err
		}
		return nil
	})
	if errors.Is(stopped, errRead) {
		return nil
	}
	return cmp.Or(failure, damage, h.down())
}

// readPinned reads from one mirror, for as long as that is current.
func (h *Host) readPinned(ctx context.Context, part *Partition, do func(context.Context, stored.Files) error) error {
	ctx, cancel := part.UnlessGone(ctx)
	defer cancel()
	err := do(ctx, h.on(part))
	if err != nil && part.Gone() || !slices.Contains(h.place().On, part.ID) {
		return fmt.Errorf("%s: %w", part.Name(), ErrDown)
	}
	return err
}

// Mirrored reports whether the catalog has more than one mirror now.
func (h *Host) Mirrored() bool { return len(h.place().On) > 1 }

// read asks the mirrors in turn, those that answer first, until one succeeds.
func (h *Host) read(ctx context.Context, do func(context.Context, stored.Files) error) (err error) {
	if part, pinned := ctx.Value(pinKey{}).(*Partition); pinned {
		return h.readPinned(ctx, part, do)
	}
	for {
		place := h.place()
		mirrors := h.pool.partitionsOf(place.On)
		if len(mirrors) == 0 {
			return h.down()
		}
		if all := slices.Clone(mirrors); h.pool.opts.ReadOnly {
			mirrors = slices.DeleteFunc(mirrors, func(part *Partition) bool { return part.yieldsToAny(all) })
		}
		slices.SortStableFunc(mirrors, func(a, b *Partition) int { return rank(!a.Up()) - rank(!b.Up()) })
		for i, part := range mirrors {
			attempt, cancel := ctx, context.CancelFunc(func() {})
			if len(mirrors) > 1 {
				attempt, cancel = part.UnlessGone(ctx)
			}
			failure := do(attempt, h.on(part))
			if cancel(); failure == nil || i == 0 {
				err = failure
			}
			if err == nil {
				break
			}
		}
		// A mirror that was dropped meanwhile may have been emptied too.
		if slices.Equal(place.On, h.place().On) || ctx.Err() != nil {
			return err
		}
	}
}

// rank sorts false before true.
func rank(b bool) int {
	if b {
		return 1
	}
	return 0
}

// Create implements stored.Files.
func (h *Host) Create(ctx context.Context, name string) error {
	return h.change(ctx, extent{name: name}, func(ctx context.Context, f stored.Files) error { return f.Create(ctx, name) })
}

// Write implements stored.Files.
func (h *Host) Write(ctx context.Context, name string, off uint64, data []byte) error {
	return h.change(ctx, extent{name, off, off + uint64(len(data))}, func(ctx context.Context, f stored.Files) error {
		return f.Write(ctx, name, off, data)
	})
}

// Commit implements stored.Files.
func (h *Host) Commit(ctx context.Context, name string) error {
	return h.change(ctx, extent{name: name}, func(ctx context.Context, f stored.Files) error { return f.Commit(ctx, name) })
}

// Remove implements stored.Files.
func (h *Host) Remove(ctx context.Context, name string) error {
	return h.change(ctx, extent{name: name}, func(ctx context.Context, f stored.Files) error { return f.Remove(ctx, name) })
}

// ReadAt implements stored.Files.
func (h *Host) ReadAt(ctx context.Context, name string, p []byte, off uint64) (n int, err error) {
	err = h.read(ctx, func(ctx context.Context, f stored.Files) (err error) {
		n, err = f.ReadAt(ctx, name, p, off)
		return err
	})
	return n, err
}

// Names implements stored.Files.
func (h *Host) Names(ctx context.Context, dir string) (names []string, err error) {
	err = h.read(ctx, func(ctx context.Context, f stored.Files) (err error) {
		names, err = f.Names(ctx, dir)
		return err
	})
	return names, err
}

// Describe implements stored.Files.
func (h *Host) Describe(name string) string {
	return h.pool.Config().NamesOf(h.place().On) + ":" + directory{path: CatalogDir(h.id)}.Describe(name)
}

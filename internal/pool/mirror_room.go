package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strconv"
	"sync"
	"time"

	"nfsquared/internal/backend"
	"nfsquared/internal/nfs3"
	"nfsquared/xref"
)

// A mirror is begun only where the whole catalog fits, is given up as soon as it stops
// fitting, and is removed when it is given up. So it never fills a healthy partition.

// footprint is what a catalog's files take.
type footprint struct{ bytes, files int64 }

func (f footprint) String() string {
	return fmt.Sprintf("%.1f MiB in %d files", float64(f.bytes)/(1<<20), f.files)
}

// fitting is what is known of where a catalog fits.
type fitting struct {
	mu       sync.Mutex // guards the fields below
	size     footprint
	sizeEnd  int64        // when, on the pool's clock, size is too old
	refusals map[ID]int64 // until when a partition is passed over that had less room than it said
	obstacle error
}

const (
	sizeBeats    = 5
	refusalBeats = 30
	sweepBeats   = 30
	// sweepDelayBeats is how long a partition has been answering before it is swept.
	sweepDelayBeats = 10
)

// footprint lists the catalog's files, unless it has lately.
func (h *Host) footprint(ctx context.Context) (size footprint, err error) {
	h.fitting.mu.Lock()
	size, fresh := h.fitting.size, h.pool.now() < h.fitting.sizeEnd
	h.fitting.mu.Unlock()
	if fresh {
		return size, nil
	}
	mirrors := h.pool.partitionsOf(h.place().On)
	i := slices.IndexFunc(mirrors, (*Partition).Up)
	if i < 0 {
		return size, h.down()
	}
	ctx, cancel := mirrors[i].UnlessGone(ctx)
	defer cancel()
	began, size := time.Now(), footprint{}
	if err := size.addTree(ctx, mirrors[i].client, CatalogDir(h.id)); err != nil {
		return size, err
	}
	h.fitting.mu.Lock()
	defer h.fitting.mu.Unlock()
	// Listing takes no more than a twentieth of the time.
	h.fitting.size, h.fitting.sizeEnd = size, h.pool.now()+int64(max(sizeBeats*h.pool.opts.Beat, 20*time.Since(began)))
	return size, nil
}

func (f *footprint) addTree(ctx context.Context, store backend.Store, dir string) error {
	const block = 4 << 10
	f.files++
	return store.List(ctx, dir, func(e backend.Entry) error {
		if e.Attr.Type == nfs3.TypeDir {
			return f.addTree(ctx, store, dir+"/"+e.Name)
		}
		f.bytes, f.files = f.bytes+int64((e.Attr.Size+block-1)/block*block), f.files+1
		return nil
	})
}

// roomForMirror returns how large a new mirror may be. One that is needed may take a part of what is kept for metadata.
func (p *Partition) roomForMirror(needed bool) footprint {
	free, kept := p.freeInodes()
	room := footprint{p.room(), free - kept}
	if !needed {
		room.files -= scarceInodes // one that took the last would have to leave again
	}
	if room.bytes == math.MaxInt64 {
		return room
	}
	room.bytes -= min(max(room.bytes, 0), int64(p.space.heldBack.Load()))
	if s := p.space.measured.Load(); needed && s != nil {
		room.bytes += int64(floor(s.Total) - max(floor(s.Total)/2, reserveSize*3/2))
		room.files += kept / 2
	}
	return room
}

func (h *Host) fits(size footprint, part *Partition, needed bool) bool {
	h.fitting.mu.Lock()
	refused := h.pool.now() < h.fitting.refusals[part.ID]
	h.fitting.mu.Unlock()
	room := part.roomForMirror(needed)
	return !refused && size.bytes <= room.bytes && size.files <= room.files
}

func (h *Host) noteRefusal(id ID) {
	h.fitting.mu.Lock()
	defer h.fitting.mu.Unlock()
	if h.fitting.refusals == nil {
		h.fitting.refusals = map[ID]int64{}
	}
	h.fitting.refusals[id], h.fitting.sizeEnd = h.pool.now()+refusalBeats*int64(h.pool.opts.Beat), 0
}

// admitMirror counts n more bytes of a mirror that is being made. It fails if something else has taken the room.
func (p *Partition) admitMirror(ctx context.Context, n int) error {
	if p.roomForMirror(true).bytes < int64(n) {
		if measureAll(ctx, p.onSameDisk()); p.roomForMirror(true).bytes < int64(n) {
			return fmt.Errorf("%s has no room for the rest: %w", p.Name(), nfs3.ErrNoSpc)
		}
	}
	p.space.admitted.Add(int64(n))
	return nil
}

// chooseMirror is nextMirror among the partitions that the catalog fits on. It notes if one is wanted and there is none.
func (h *Host) chooseMirror(ctx context.Context, place Place, wanted bool) (next *Partition, err error) {
	var obstacle error
	leaves := slices.ContainsFunc(h.pool.partitionsOf(place.On), func(part *Partition) bool { return part.Member().Role == Draining })
	if h.nextMirror(place, wanted, nil) != nil || wanted && leaves {
		size, err := h.footprint(ctx)
		if err != nil {
			return nil, err
		}
		next = h.nextMirror(place, wanted, func(part *Partition) bool { return h.fits(size, part, wanted) })
		if next == nil && wanted && !h.awaitsPartition(place) {
			obstacle = h.errNoRoom(size)
		}
	}
	h.fitting.mu.Lock()
	defer h.fitting.mu.Unlock()
	h.fitting.obstacle = obstacle
	return next, nil
}

// roomierMirror returns a partition to take the place of a mirror that is out of inodes, or nil if none has room to spare.
func (h *Host) roomierMirror(ctx context.Context, place Place) (*Partition, error) {
	sound := func(part *Partition) bool { return part.HasInodes() && !part.shunned() && !part.client.NeverSyncs() }
	if h.nextMirror(place, true, sound) == nil {
		return nil, nil
	}
	size, err := h.footprint(ctx)
	if err != nil {
		return nil, err
	}
	return h.nextMirror(place, true, func(part *Partition) bool { return sound(part) && h.fits(size, part, false) }), nil
}

// awaitsPartition reports whether a partition is down that might take the catalog.
func (h *Host) awaitsPartition(place Place) bool {
	return slices.ContainsFunc(h.pool.Partitions(), func(part *Partition) bool {
		return !part.Up() && part.Member().Role == Active && !slices.Contains(place.On, part.ID)
	})
}

func (h *Host) errNoRoom(size footprint) error {
	return fmt.Errorf("catalog %d, on %s, has %v, and no other open partition has room for it", h.id, h.pool.Config().NamesOf(h.place().On), size)
}

// Obstacle says why the catalog does not get a mirror that it needs, or is nil. Only its owner knows.
func (h *Host) Obstacle() error {
	h.fitting.mu.Lock()
	defer h.fitting.mu.Unlock()
	return h.fitting.obstacle
}

// CheckCatalogsCanLeave says which of a partition's catalogs fits nowhere else. It forgets earlier refusals, so that all are tried anew.
func (p *Pool) CheckCatalogsCanLeave(ctx context.Context, id ID) error {
	config := p.Config()
	for _, held := range config.CatalogsOn(id) {
		h, place := p.Host(held), config.Catalogs[held]
		h.fitting.mu.Lock()
		h.fitting.refusals, h.fitting.sizeEnd, h.fitting.obstacle = nil, 0, nil
		h.fitting.mu.Unlock()
		if place.Joining != 0 || len(place.On) > max(config.Copies, 1) || h.awaitsPartition(place) {
			continue
		}
		size, err := h.footprint(ctx)
		if err != nil {
			return err
		}
		// If it has moved meanwhile, its new mirror has taken the room.
		if h.nextMirror(place, true, func(part *Partition) bool { return h.fits(size, part, true) }) == nil && place.equal(h.place()) {
			return h.errNoRoom(size)
		}
	}
	return nil
}

// abandonJoin calls off a join, and removes what it has copied.
func (h *Host) abandonJoin(ctx context.Context) error {
	id := h.place().Joining
	if j := h.joining.Load(); j != nil {
		id = j.id
	}
	if err := h.endJoin(ctx); err != nil {
		return err
	}
	if part, err := h.pool.Partition(id); err == nil && part.Up() && !slices.Contains(h.place().On, id) {
		ctx, cancel := part.UnlessGone(ctx)
		defer cancel()
		_ = h.removeFrom(ctx, part) // or else a sweep does
		_ = part.measure(ctx)
	}
	return nil
}

// sweepMirrors removes, now and then, the copies of catalogs that are no mirrors. A crash or an outage leaves them.
// It runs between the steward's steps, so none is being made.
func (p *Pool) sweepMirrors(ctx context.Context) {
	beat := int64(p.opts.Beat)
	for _, part := range p.Partitions() {
		if now := p.now(); !part.Writable() || part.space.nextSweep.Load() == 0 {
			// One that comes back may show that the others were restored from a backup. That must come out first.
			part.space.nextSweep.Store(now + sweepDelayBeats*beat)
		} else if now >= part.space.nextSweep.Load() {
			part.space.nextSweep.Store(now + sweepBeats*beat)
			if err := part.sweepMirrors(ctx); err != nil && !errors.Is(err, fs.ErrNotExist) {
				p.opts.Log.Debug("cannot remove the unused copies of catalogs", "partition", part.Name(), "err", err)
			}
		}
	}
}

func (p *Partition) sweepMirrors(ctx context.Context) error {
	ctx, cancel := p.UnlessGone(p.Fence(ctx))
	defer cancel()
	names, err := p.client.Names(ctx, Dir+"/"+catalogsDir)
	for i := 0; err == nil && i < len(names); i++ {
		id, notNumber := strconv.ParseUint(names[i], 10, 16)
		config := p.pool.Config()
		place, known := config.Catalogs[xref.CatalogID(id)]
		if notNumber != nil || !known || place.Joining == p.ID || slices.Contains(place.On, p.ID) {
			continue
		}
		// An old copy is better than none, so it stays until the catalog is up with all its mirrors.
		if h := p.pool.Host(xref.CatalogID(id)); h.Up() && h.joining.Load() == nil && len(place.On) >= config.Copies {
			err = h.removeFrom(ctx, p)
		}
	}
	return err
}

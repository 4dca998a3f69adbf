package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"nfsquared/internal/backend"
	"nfsquared/internal/bufpool"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/peer"
)

// This file gives a catalog another mirror while it is in use. Its files are
// copied, then what changed meanwhile, and the last of that with changes held up.

// extent is a part of a file that has changed. An empty one stands for the file's existence.
type extent struct {
	name     string
	from, to uint64
}

// joining is a mirror on its way in.
type joining struct {
	id    ID
	level atomic.Bool // it has caught up, and takes every change from here on

	mu    sync.Mutex // guards dirty
	dirty map[string]extent
}

func (j *joining) targets(mirrors []ID) []ID {
	if j.level.Load() && !slices.Contains(mirrors, j.id) {
		return append(slices.Clone(mirrors), j.id)
	}
	return mirrors
}

func (j *joining) note(e extent) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if old, known := j.dirty[e.name]; known {
		e.from, e.to = min(e.from, old.from), max(e.to, old.to)
	}
	if !j.level.Load() {
		j.dirty[e.name] = e
	}
}

func (j *joining) takeDirty() []extent {
	j.mu.Lock()
	defer j.mu.Unlock()
	defer clear(j.dirty)
	return slices.Collect(maps.Values(j.dirty))
}

const (
	catchUpRounds = 3
	chunkSize     = 1 << 20
	parallelFiles = 8
	// Changes are held up for no longer than this.
	holdLimit = 10 * time.Second
)

// join makes a partition a mirror. After an error, call abandonJoin until it succeeds.
func (h *Host) join(ctx context.Context, part *Partition) error {
	ctx, cancel := part.UnlessGone(ctx)
	defer cancel()
	j := &joining{id: part.ID, dirty: map[string]extent{}}
	err := h.alone(ctx, func(context.Context) error { h.joining.Store(j); return nil })
	if err == nil {
		err = h.edit(ctx, func(place *Place) { place.Joining = part.ID })
	}
	if err == nil {
		err = h.removeFrom(ctx, part)
	}
	if err == nil {
		err = h.copyAll(ctx, part)
	}
	for i := 0; err == nil && i < catchUpRounds; i++ {
		err = h.copyExtents(ctx, part, j.takeDirty())
	}
	if err != nil {
		return err
	}
	return h.alone(ctx, func(ctx context.Context) error {
		if err := h.copyExtents(ctx, part, j.takeDirty()); err != nil {
			return err
		}
		j.level.Store(true)
		err := h.edit(ctx, func(place *Place) {
			if place.Joining != part.ID {
				return // it was written off
			}
			if place.On, place.Joining = append(place.On, part.ID), 0; part.ID == place.Home {
				slices.Reverse(place.On)
			}
		})
		if err == nil {
			h.joining.Store(nil)
		}
		return err
	})
}

// endJoin calls off a join, of this gateway or of an earlier one.
func (h *Host) endJoin(ctx context.Context) error {
	if h.joining.Load() == nil && h.place().Joining == 0 {
		return nil
	}
	err := h.edit(ctx, func(place *Place) { place.Joining = 0 })
	if err == nil {
		h.joining.Store(nil)
	}
	return err
}

func (h *Host) edit(ctx context.Context, change func(*Place)) error {
	return h.pool.Update(ctx, func(c *Config) error {
		place, exists := c.Catalogs[h.id]
		if !exists {
			return fmt.Errorf("catalog %d was written off", h.id)
		}
		if !h.owned() {
			return peer.ErrNotHere
		}
		change(&place)
		c.Catalogs[h.id] = place
		h.pool.dropGone(c, h.id)
		return nil
	})
}

// alone runs do while the catalog's files stand still.
func (h *Host) alone(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, holdLimit)
	defer cancel()
	if err := h.gate.Acquire(ctx, wholeGate); err != nil {
		return err
	}
	defer h.gate.Release(wholeGate)
	return do(ctx)
}

func (h *Host) copyAll(ctx context.Context, to *Partition) error {
	sources := h.pool.partitionsOf(h.place().On)
	i := slices.IndexFunc(sources, (*Partition).Up)
	if i < 0 {
		return h.down()
	}
	ctx, cancel := sources[i].UnlessGone(ctx)
	defer cancel()
	top := CatalogDir(h.id)
	return walkTree(ctx, sources[i].client, top, func(dir string, files []string) error {
		extents := make([]extent, len(files))
		for i, name := range files {
			extents[i] = extent{strings.TrimPrefix(dir+"/"+name, top+"/"), 0, math.MaxUint64}
		}
		return h.copyExtents(ctx, to, extents)
	})
}

func (h *Host) copyExtents(ctx context.Context, to *Partition, extents []extent) error {
	group, ctx := errgroup.WithContext(Optional(ctx))
	group.SetLimit(parallelFiles)
	for _, e := range extents {
		group.Go(func() error { return h.copyExtent(ctx, h.on(to), e) })
	}
	return group.Wait()
}

func (h *Host) copyExtent(ctx context.Context, to leasedDirectory, e extent) error {
	buffer := bufpool.Get(int(min(max(e.to-e.from, 1), chunkSize)))
	defer buffer.Release()
	for off := e.from; ; off += uint64(len(buffer.B)) {
		n, err := h.copyChunk(ctx, to, e.name, off, buffer.B, off == e.from)
		if err != nil || n < len(buffer.B) || off+uint64(n) >= e.to {
			return err
		}
	}
}

// copyChunk has a time limit, since the other catalogs wait their turn.
func (h *Host) copyChunk(ctx context.Context, to leasedDirectory, name string, off uint64, buffer []byte, first bool) (int, error) {
	n, err := h.ReadAt(ctx, name, buffer, off)
	ctx, cancel := context.WithTimeout(ctx, h.pool.stallLimit())
	defer cancel()
	if errors.Is(err, fs.ErrNotExist) {
		return 0, to.Remove(ctx, name)
	}
	if err == nil {
		err = to.partition.admitMirror(ctx, n)
	}
	if err == nil && first {
		err = to.Create(ctx, name)
	}
	switch {
	case err != nil:
		return 0, err
	case n == 0:
		return 0, to.Commit(ctx, name)
	}
	return n, to.Write(ctx, name, off, buffer[:n])
}

// walkTree visits a directory of the pool's own, after those below it, with the names of its files.
func walkTree(ctx context.Context, store backend.Store, dir string, visit func(dir string, files []string) error) error {
	var files []string
	err := store.List(ctx, dir, func(e backend.Entry) error {
		if e.Attr.Type == nfs3.TypeDir {
			return walkTree(ctx, store, dir+"/"+e.Name, visit)
		}
		files = append(files, e.Name)
		return nil
	})
	if err != nil {
		return err
	}
	return visit(dir, files)
}

func removeTree(ctx context.Context, store backend.Store, top string) error {
	if _, err := store.Stat(ctx, top); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return walkTree(ctx, store, top, func(dir string, files []string) error {
		for _, name := range files {
			if err := store.Remove(ctx, dir+"/"+name); err != nil {
				return err
			}
		}
		_ = store.RemoveDir(ctx, dir) // an empty directory does no harm
		return nil
	})
}

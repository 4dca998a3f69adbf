package engine

import (
	"context"
	"maps"
	"slices"

	"nfsquared/xref"
)

// Keeper opens and closes an engine's catalogs as a team leases them to it.
type Keeper struct{ Engine *Engine }

// Catalogs lists the pool's catalogs, in order.
func (k Keeper) Catalogs() []xref.CatalogID {
	return slices.Sorted(maps.Keys(k.Engine.Pool.Config().Catalogs))
}

// Reaches reports whether this gateway could serve a catalog.
func (k Keeper) Reaches(id xref.CatalogID) bool { return k.Engine.Pool.Reaches(id) }

// Losses counts the times that writes which were not committed may have been lost.
func (k Keeper) Losses() uint64 { return k.Engine.Pool.Losses() }

// Take starts serving a catalog.
func (k Keeper) Take(ctx context.Context, id xref.CatalogID) error {
	if err := k.Engine.Pool.TakeOver(ctx, id); err != nil {
		return err
	}
	k.Engine.Catalogs.Take(id)
	return nil
}

// Drop stops serving a catalog, and leaves it in order if ctx lasts.
func (k Keeper) Drop(ctx context.Context, id xref.CatalogID) {
	k.Engine.Content.HandOver(ctx, id)
	k.Engine.Catalogs.Drop(ctx, id)
	k.Engine.Pool.FlushMarks(ctx)
	k.Engine.Pool.HandOver(id)
}

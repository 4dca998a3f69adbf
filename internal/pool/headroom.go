package pool

import (
	"context"
	"math"
)

// Headroom is the space that a catalog's files can still take, on the fullest of its mirrors.
type Headroom struct {
	Free        int64
	WithReserve int64
}

// ReserveBytes is the size of a whole reserve.
const ReserveBytes = reserveFiles * reserveSize

// OpeningRoom is the last of a reserve. A start needs it for an owner file, journals and heads.
const OpeningRoom = reserveSize

type sparingKey struct{}

// SparingOpeningRoom marks writes that may use a reserve, but not the OpeningRoom.
func SparingOpeningRoom(ctx context.Context) context.Context {
	return context.WithValue(ctx, sparingKey{}, true)
}

// spendable returns how many files of a reserve a write may use up.
func spendable(ctx context.Context) int {
	if ctx.Value(sparingKey{}) != nil {
		return reserveFiles - 1
	}
	return reserveFiles
}

// unbounded is the headroom on a server that does not say how full it is. Sums of it do not overflow.
const unbounded = math.MaxInt64 / 4

// Headroom returns the figures of the last measurement. It counts a reserve only if that is whole.
func (h *Host) Headroom() Headroom {
	return h.headroom(func(*Partition) int64 { return 0 })
}

// Measure asks the catalog's servers how full they are now.
func (h *Host) Measure(ctx context.Context) { measureAll(ctx, h.pool.partitionsOf(h.place().On)) }

// MeasureHeadroom measures first, and counts what is left of a reserve that is not whole.
func (h *Host) MeasureHeadroom(ctx context.Context) Headroom {
	h.Measure(ctx)
	return h.headroom(func(part *Partition) (left int64) {
		ctx, cancel := part.UnlessGone(ctx)
		defer cancel()
		for i := range reserveFiles {
			if attr, err := part.reserve.store.Stat(ctx, reserveName(i)); err == nil {
				left += int64(attr.Size)
			}
		}
		return left
	})
}

func (h *Host) headroom(brokenReserve func(*Partition) int64) Headroom {
	least := Headroom{unbounded, unbounded}
	for _, id := range h.place().On {
		part, err := h.pool.Partition(id)
		if err != nil {
			continue
		}
		s := part.space.measured.Load()
		if s == nil || s.Unknown {
			continue
		}
		free, reserve := int64(min(s.Free, unbounded)), int64(ReserveBytes)
		if !part.reserve.whole.Load() {
			reserve = brokenReserve(part)
		}
		least = Headroom{min(least.Free, free), min(least.WithReserve, free+reserve)}
	}
	return least
}

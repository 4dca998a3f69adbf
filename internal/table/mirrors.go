package table

import (
	"context"
	"errors"

	"nfsquared/internal/index"
	"nfsquared/internal/stored"
)

// Mirrored is stored.Files that may have several copies of each file.
type Mirrored interface {
	Mirrored() bool
	// FromAnyCopy calls read with contexts under which one copy alone is read, until it succeeds.
	FromAnyCopy(ctx context.Context, read func(context.Context) error) error
}

// mirrors is nil while there is only one copy.
func (t *Tree) mirrors() Mirrored {
	if m, ok := t.files.(Mirrored); ok && m.Mirrored() {
		return m
	}
	return nil
}

// loadFromMirrors indexes a table anew, taking each part from a mirror where it is whole.
func (t *Tree) loadFromMirrors(mirrors Mirrored, store index.Store, id ID, at Location, damage error) error {
	if err := t.wipe(store, id); err != nil {
		return err
	}
	err := t.update(store, id, at, func(each func(stored.Item) error) (err error) {
		for i := 0; err == nil && i < len(at.Parts); i++ {
			err = mirrors.FromAnyCopy(t.life, func(ctx context.Context) error {
				// Only its end shows that a part is the one that was written.
				if err := t.readParts(ctx, id, at.Parts[i:i+1], nil, func(stored.Item) error { return nil }); err != nil {
					return err
				}
				return t.readParts(ctx, id, at.Parts[i:i+1], nil, each)
			})
		}
		return err
	})
	if err == nil {
		t.log.Warn("a mirror of stored metadata is damaged, and another stood in; run `nfsq scrub`", "err", damage)
	}
	return err
}

// Mendable reports whether a table that failed Verify on one mirror can be had whole. Salvage then loses nothing.
func (t *Tree) Mendable(ctx context.Context, id ID) (bool, error) {
	t.mu.Lock()
	_, partial := t.remains[id]
	t.mu.Unlock()
	if partial || t.mirrors() == nil {
		return false, nil
	}
	t.forget(id)
	_, err := t.ready(ctx, id)
	if errors.Is(err, stored.ErrDamaged) {
		return false, nil
	}
	return err == nil, err
}

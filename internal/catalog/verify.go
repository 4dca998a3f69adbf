package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nfsquared/internal/stored"
	"nfsquared/internal/table"
)

// Damage is a stored file that is not what was written.
type Damage struct {
	Err      error
	Salvaged bool
	Whole    bool // nothing was lost, because there was another copy
}

// Verify reads every file of the catalog from its partition, and calls found for
// each damaged one. With salvage set it keeps what is still good and writes that anew.
// An error means that the catalog cannot be used.
func (c *Catalog) Verify(ctx context.Context, salvage bool, found func(Damage)) error {
	if err := c.awaitOpen(ctx, salvage, found); err != nil {
		return err
	}
	rewrite := false
	note := func(d Damage) { rewrite = rewrite || d.Salvaged; found(d) }
	if err := c.verifyHead(ctx); errors.Is(err, stored.ErrDamaged) {
		note(Damage{err, salvage, true})
	} else if err != nil {
		return err
	}
	if err := c.verifyTable(ctx, table.Meta, salvage, note); err != nil || !rewrite || c.set.readOnly {
		return err
	}
	c.set.records.Clear()
	c.set.entries.Clear()
	return c.Checkpoint(ctx)
}

// awaitOpen waits until the catalog is as open as it gets.
func (c *Catalog) awaitOpen(ctx context.Context, salvage bool, found func(Damage)) error {
	var damage error
	for {
		c.mu.Lock()
		phase, trouble, progress := c.phase, c.trouble, c.progress
		c.mu.Unlock()
		switch damaged := errors.Is(trouble, stored.ErrDamaged); {
		case phase == closed:
			return ErrUnknownOutcome
		case phase == writable || phase == readable && (c.set.readOnly || trouble != nil):
			if damage != nil {
				found(Damage{Err: damage, Salvaged: true})
			}
			return nil
		case damaged && (!salvage || damage != nil):
			return trouble
		case damaged:
			damage = trouble
			c.wantSalvage.raise()
		}
		if err := c.host.Ready(ctx); err != nil {
			return err
		}
		select {
		case <-progress:
		case <-time.After(openPatience):
			return errors.Join(errors.New("it does not open"), trouble)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

const openPatience = time.Minute

func (c *Catalog) verifyHead(ctx context.Context) error {
	if err := c.checkpointing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.checkpointing.Release(1)
	if c.set.readOnly || c.next != nil {
		return nil // a crash may leave one twin torn, until the next head is written
	}
	return stored.CheckTwins(ctx, c.host, headName(c.head.gen.Epoch))
}

func (c *Catalog) verifyTable(ctx context.Context, id table.ID, salvage bool, found func(Damage)) error {
	if err := c.checkpointing.Acquire(ctx, 1); err != nil { // a checkpoint removes files
		return err
	}
	err := c.tree.Verify(ctx, id)
	if errors.Is(err, stored.ErrDamaged) {
		d := Damage{Err: err, Salvaged: salvage}
		if err = nil; salvage {
			d.Whole, err = c.tree.Salvage(ctx, id)
		}
		found(d)
	}
	c.checkpointing.Release(1)
	if err != nil || id.Kind == stored.DirectoryTable {
		return err
	}
	err = c.tree.Children(ctx, id, func(child table.ID) error { return c.verifyTable(ctx, child, salvage, found) })
	if errors.Is(err, stored.ErrDamaged) && !salvage {
		return nil // that was reported
	}
	return err
}

// Sweep removes the files that a checkpoint left when it was cut short, and returns their number.
func (c *Catalog) Sweep(op *Op) (removed int, err error) {
	shards, err := c.Shards(op)
	for shard := table.Shard(0); err == nil && shard < shards; shard++ {
		if err = c.checkpointing.Acquire(op.Ctx, 1); err != nil {
			break
		}
		var names []string
		if names, err = c.leftovers(op.Ctx, []table.Shard{shard}); err == nil {
			c.removeAll(op.Ctx, names)
			removed += len(names)
		}
		c.checkpointing.Release(1)
	}
	if err != nil {
		return removed, fmt.Errorf("look for unused files: %w", err)
	}
	return removed, nil
}

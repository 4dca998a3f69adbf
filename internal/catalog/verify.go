package catalog

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"nfsquared/internal/journal"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// Damage is a stored file that is not what was written.
type Damage struct {
	Err      error    `cbor:"-"`
	Dir      xref.Ref `cbor:"dir"` // if it is a directory's file
	Salvaged bool     `cbor:"salvaged"`
	Whole    bool     `cbor:"whole"` // nothing is lost, because there is another copy
}

// Verify reads every file of the catalog from its partition, and calls found for
// each damaged one. With salvage set it keeps what is still good and writes that anew.
// An error means that the catalog cannot be used.
func (c *Catalog) Verify(ctx context.Context, salvage bool, found func(Damage)) error {
	if c.far {
		return c.verifyFar(ctx, verifyArgs{Repair: salvage}, found)
	}
	salvaged, how := false, leaveAlone
	if salvage {
		how = keepRemains
	}
	if err := c.awaitOpen(ctx, salvage, func(d Damage) { salvaged = true; found(d) }); err != nil {
		return err
	}
	if c.host.Mirrored() && !salvaged {
		return c.verifyEachMirror(ctx, how, found)
	}
	return c.verifyFiles(ctx, how, salvaged, found)
}

// remedy is what is done about damage.
type remedy int

const (
	leaveAlone  remedy = iota
	renewWhole         // what can be had whole is written anew
	keepRemains        // and of the rest, what is still good
)

func (c *Catalog) verifyFiles(ctx context.Context, how remedy, rewrite bool, found func(Damage)) error {
	note := func(d Damage) { rewrite = rewrite || d.Salvaged; found(d) }
	// The journal's file comes first: if it is gone, a checkpoint is waiting for it and holds the lock.
	err := c.verifyJournalFile(ctx, how != leaveAlone)
	if how == leaveAlone && err != nil && !c.host.Mirrored() {
		return err
	}
	if err == nil && !rewrite { // else a checkpoint replaces both anyway
		err = cmp.Or(c.verifyHead(ctx), c.verifyBatches(ctx))
	}
	if errors.Is(err, stored.ErrDamaged) {
		note(Damage{Err: err, Salvaged: how != leaveAlone, Whole: true})
	} else if err != nil {
		return err
	}
	if err := c.verifyTable(ctx, table.Meta, how, note); err != nil || !rewrite || c.set.readOnly {
		return err
	}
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

// betweenCheckpoints runs do while no file of the catalog is made or removed.
func (c *Catalog) betweenCheckpoints(ctx context.Context, do func() error) error {
	if err := c.checkpointing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.checkpointing.Release(1)
	return do()
}

func (c *Catalog) isWritable() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.phase == writable
}

// headInForce reports whether c.head is what the partition has. Call it between checkpoints.
func (c *Catalog) headInForce() bool {
	return c.isWritable() && (c.next == nil || c.next.staged == nil)
}

func (c *Catalog) verifyHead(ctx context.Context) error {
	return c.betweenCheckpoints(ctx, func() error {
		switch {
		case c.set.readOnly:
			// A crash may leave one twin torn. Only a clean stop leaves a head with no journal.
			h, _, err := readHead(ctx, c.ID, c.host)
			if err != nil || len(h.spans) > 0 {
				return unlessDamage(err) // that was salvaged
			}
			return stored.CheckTwins(ctx, c.host, headName(h.gen.Epoch))
		case c.headInForce():
			return stored.CheckTwins(ctx, c.host, headName(c.epoch))
		}
		return nil // the next head is being written
	})
}

// verifyJournalFile checks that the journal in use is still there, at its size.
func (c *Catalog) verifyJournalFile(ctx context.Context, salvage bool) error {
	if !c.isWritable() {
		return nil
	}
	name := journal.FileName(c.epoch)
	_, size := c.journal.Usage()
	if n, err := c.host.ReadAt(ctx, name, make([]byte, 1), size-1); n > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	damage := stored.Damaged("%s is missing or cut short", c.host.Describe(name))
	if !salvage {
		return damage
	}
	if err := c.host.Create(ctx, name); err != nil {
		return err
	}
	// A byte past any ring gives the file its size, and cannot land on a batch that is being written.
	if err := c.host.Write(ctx, name, journal.MaxSize, []byte{0}); err != nil {
		return err
	}
	return damage
}

// verifyBatches reads the batches that a restart would need. Their changes are in memory too.
func (c *Catalog) verifyBatches(ctx context.Context) error {
	return c.betweenCheckpoints(ctx, func() (err error) {
		if !c.headInForce() {
			return nil
		}
		last := c.journal.Cut().Last()
		for !c.journal.Durable(last) {
			last--
		}
		for _, span := range c.head.spans {
			if span.Epoch == c.epoch {
				span.End = last + 1
			}
			if err == nil && span.First < span.End {
				_, err = journal.Replay(ctx, c.host, span, false, func([]byte) error { return nil })
			}
		}
		return err
	})
}

func (c *Catalog) verifyTable(ctx context.Context, id table.ID, how remedy, found func(Damage)) error {
	var d Damage
	if id.Kind == stored.DirectoryTable {
		d.Dir = xref.Ref(id.Number)
	}
	err := c.betweenCheckpoints(ctx, func() (err error) {
		if err = c.tree.Verify(ctx, id); !errors.Is(err, stored.ErrDamaged) {
			return err
		}
		d.Err = err
		if d.Whole, err = c.tree.Mendable(ctx, id); err != nil {
			return err
		}
		if d.Salvaged = how == keepRemains || how == renewWhole && d.Whole; !d.Salvaged {
			return nil
		}
		if d.Whole, err = c.tree.Salvage(ctx, id); err != nil || d.Whole {
			return err
		}
		return c.fitRemains(ctx, id)
	})
	if err != nil {
		return err
	}
	if d.Err != nil {
		found(d)
	}
	if id.Kind == stored.DirectoryTable {
		return nil
	}
	err = c.tree.Children(ctx, id, func(child table.ID) error { return c.verifyTable(ctx, child, how, found) })
	if errors.Is(err, stored.ErrDamaged) && d.Err != nil && !d.Salvaged {
		return nil // that was reported
	}
	return err
}

func unlessDamage(err error) error {
	if errors.Is(err, stored.ErrDamaged) {
		return nil
	}
	return err
}

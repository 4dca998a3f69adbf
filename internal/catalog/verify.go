package catalog

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"nfsquared/internal/journal"
	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// Damage is a stored file that is not what was written.
type Damage struct {
	Err      error
	Dir      xref.Ref // if it is a directory's file
	Salvaged bool
	Whole    bool // nothing is lost, because there is another copy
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

// fitRemains makes a salvaged table safe to use. Where a frame was lost, its keys have gone back to older values.
func (c *Catalog) fitRemains(ctx context.Context, id table.ID) error {
	c.mu.Lock()
	c.tablesVersion++
	c.set.records.Clear()
	c.set.entries.Clear()
	c.mu.Unlock()
	switch id.Kind {
	case stored.DirectoryTable:
		return c.tree.Each(ctx, id, nil, func(item stored.Item) error {
			e, err := stored.DecodeEntry(item.Key, item.Value)
			if err == nil {
				c.dropIfRenewed(xref.Ref(id.Number), e)
			}
			return err
		})
	case stored.RecordTable:
		return c.tree.Each(ctx, id, []byte{recordPrefix}, func(item stored.Item) error {
			r, err := decodeRecord(item.Value)
			if err != nil || !r.Unsettled() {
				return err
			}
			listed, err := c.tree.Get(ctx, table.Meta, []byte(Unsettled.key(r.Ref)))
			if err == nil && listed == nil { // so a later record was settled
				c.distrustStored(r)
			}
			return err
		})
	}
	return nil
}

// dropIfRenewed takes away an entry whose name the journal has used again.
func (c *Catalog) dropIfRenewed(dir xref.Ref, e stored.Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if newer, known := c.active.entry(dir, e.Name); known && newer.value.Cookie != e.Cookie {
		c.active.applyEntry(remove, dir, e, 0)
		c.active.dirs[dir].byName[e.Name] = newer.value.Cookie
	}
}

func (c *Catalog) distrustStored(r *Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	layers := c.layers()
	if !slices.ContainsFunc(layers[:], func(layer *overlay) bool { _, changed := layer.records[r.Ref]; return changed }) {
		c.distrust(r)
	}
}

// LostSerials is more backend files than one object gets in the changes that a salvage can lose.
const LostSerials = 1 << 20

// distrust keeps an unsettled record, whose later changes may be lost, from being
// settled over newer bytes. It needs c.mu. The next checkpoint stores the change.
func (c *Catalog) distrust(old *Record) {
	r := old.CloneLayout()
	switch {
	case len(r.Inline) > 0: // a backend file that it has by now becomes an orphan, which fsck keeps
		r.NextSerial += LostSerials
		for i := range r.Layout {
			r.NextSerial++
			r.Layout[i].Serial = r.NextSerial
		}
	case r.Resizing: // the backend file is asked for the size, and not cut
		r.Resizing, r.Keep, r.Writing = false, 0, c.epoch-1
	default:
		return
	}
	c.apply(&mutation{kind: mutateRecord, verb: replace, ref: r.Ref, record: r}, 0)
}

// fitReplayed ends the salvage of a journal, before the catalog is used. Its lost
// batches may have settled a file, finished an intent or freed a name.
func (c *Catalog) fitReplayed() error {
	c.mu.Lock()
	for id, in := range maps.Clone(c.intents) { // taken twice, an Unlink would destroy a file
		c.release(id)
		c.hold(id, slices.DeleteFunc(slices.Clone(in.steps), func(s Step) bool { return s.Action == Unlink }))
	}
	type name struct {
		dir   xref.Ref
		entry stored.Entry
	}
	var names []name
	for dir, changed := range c.active.dirs {
		for _, ch := range changed.byCookie {
			names = append(names, name{dir, ch.value})
		}
	}
	for _, ch := range c.active.records {
		if ch.value.Unsettled() {
			c.distrust(ch.value)
		}
	}
	c.mu.Unlock()
	for _, n := range names {
		c.dropIfRenewed(n.dir, n.entry)
		if old, err := c.tree.Entry(c.life, n.dir, n.entry.Name); unlessDamage(err) != nil {
			return err
		} else if old.Ref != 0 {
			c.dropIfRenewed(n.dir, old)
		}
	}
	err := c.tree.Each(c.life, table.Meta, []byte{byte(Unsettled)}, func(item stored.Item) error {
		if len(item.Key) != 9 {
			return nil
		}
		ref := xref.Ref(binary.BigEndian.Uint64(item.Key[1:]))
		b, err := c.tree.Get(c.life, table.Records(table.ShardOf(ref)), recordKey(ref))
		if r, invalid := decodeRecord(b); invalid == nil {
			c.distrustStored(r)
		}
		return unlessDamage(err)
	})
	return unlessDamage(err) // nothing settles what it cannot read
}

func unlessDamage(err error) error {
	if errors.Is(err, stored.ErrDamaged) {
		return nil
	}
	return err
}

// findHead is readHead. For a salvage with no head left it makes one up, whose
// meta table fails its check, so that Verify finds the tables by their files.
func (c *Catalog) findHead(salvage bool) (head, stored.Epoch, error) {
	h, highest, err := c.newestHead()
	if !salvage || !errors.Is(err, stored.ErrDamaged) || h.catalog != 0 { // one that passes its checksum may be a newer program's
		return h, highest, err
	}
	shards, err := c.storedShards(c.life)
	for _, shard := range shards {
		var names []string
		if names, err = c.host.Names(c.life, tableDir(table.Records(shard))); err != nil {
			break
		}
		for _, name := range names { // NAME.EPOCH.CHECKPOINT
			epoch, _ := strconv.ParseUint(strings.TrimPrefix(path.Ext(strings.TrimSuffix(name, path.Ext(name))), "."), 10, 32)
			highest = max(highest, stored.Epoch(epoch))
		}
		h.lastSeq = max(h.lastSeq, uint64(shard+1)*table.ShardSize)
	}
	h.catalog, h.meta.Parts = c.ID, []table.Part{{Length: 1}}
	return h, max(highest, 1), err
}

func tableDir(id table.ID) string { return path.Dir(table.FileName(id, table.Generation{})) }

// storedShards returns the shards that have a directory.
func (c *Catalog) storedShards(ctx context.Context) (shards []table.Shard, err error) {
	names, err := c.host.Names(ctx, tableDir(table.Meta))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, name := range names {
		if n, err := strconv.ParseUint(name, 16, 64); err == nil {
			shards = append(shards, table.Shard(n))
		}
	}
	return shards, err
}

// Sweep removes the files that a checkpoint left when it was cut short.
func (c *Catalog) Sweep(op *Op) error {
	if c.far {
		_, err := farSweep.call(c, op, peer.None{})
		return err
	}
	shards, err := c.storedShards(op.Ctx)
	for i := 0; err == nil && i < len(shards); i++ {
		err = c.betweenCheckpoints(op.Ctx, func() error {
			names, err := c.leftovers(op.Ctx, shards[i:i+1])
			if err == nil {
				c.removeAll(op.Ctx, names)
			}
			return err
		})
	}
	if err != nil {
		return fmt.Errorf("look for unused files: %w", err)
	}
	return nil
}

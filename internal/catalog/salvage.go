package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"nfsquared/internal/layout"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// This file makes what is left of a damaged table, journal or head safe to use.

// fitRemains makes a salvaged table safe to use. Where a frame was lost, its keys have gone back to older values.
func (c *Catalog) fitRemains(ctx context.Context, id table.ID) error {
	c.mu.Lock()
	c.tablesVersion++
	c.set.Forget()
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
	// A piece that was being filled may be the only one by now. It becomes an orphan, and not garbage.
	r.Layout = slices.DeleteFunc(r.Layout, func(p layout.Piece) bool { return p.State == layout.Filling })
	switch {
	case len(r.Inline) > 0: // a backend file that it has by now becomes an orphan, which fsck keeps
		r.NextSerial += LostSerials
		for i := range r.Layout {
			r.NextSerial++
			r.Layout[i].Serial = r.NextSerial
		}
	case r.Resizing && !c.restoredWhole(r): // the backend file is asked for the size, and not cut
		r.Resizing, r.Keep, r.Writing = false, 0, c.epoch-1
	case !old.Filling():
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

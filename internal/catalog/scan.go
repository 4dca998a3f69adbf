package catalog

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"nfsquared/internal/peer"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// withPage runs merge in a transaction, with a page of a table that is as new as the overlays' base.
func (c *Catalog) withPage(op *Op, id table.ID, prefix, from []byte, limit int, merge func(*Txn, []stored.Item) error) error {
	var page []stored.Item
	version := uint64(0)
	return c.View(op, func(tx *Txn) error {
		if c.tree.KnownEmpty(id) {
			return merge(tx, nil)
		}
		if version == c.tablesVersion {
			return merge(tx, page)
		}
		version = c.tablesVersion
		tx.wait = func(ctx context.Context) (err error) {
			page, err = c.tree.Page(ctx, id, prefix, from, limit)
			return err
		}
		return errAgain
	})
}

// Listing is a page of a directory.
type Listing struct {
	Dir     *Record        `cbor:"dir"` // nil if there is no such object
	Entries []stored.Entry `cbor:"entries"`
	EOF     bool           `cbor:"eof"`
}

// List returns the entries after a cookie: at most limit, and at least one unless the directory ends.
func (c *Catalog) List(op *Op, dir xref.Ref, after stored.Cookie, limit int) (l Listing, err error) {
	if c.far {
		return farList.call(c, op, listArgs{dir, after, limit})
	}
	// A change that began before the listing may have committed elsewhere. Later ones need not show.
	var begun uint64
	err = c.View(op, func(tx *Txn) error {
		if begun == 0 {
			begun = c.lastIntent + 1
		}
		return tx.awaitEntries(dir, begun)
	})
	for err == nil && len(l.Entries) == 0 && !l.EOF {
		if after == ^stored.Cookie(0) {
			after--
		}
		err = c.withPage(op, table.Directory(dir), nil, (after + 1).Key(), limit, func(tx *Txn, page []stored.Item) (err error) {
			if l.Dir, err = tx.Record(dir); err == nil {
				l.Entries, after, err = c.mergeEntries(dir, page, after, limit)
				l.EOF = after == ^stored.Cookie(0)
			}
			return err
		})
	}
	return l, err
}

// mergeEntries lays the overlays over a page, and says up to which cookie the result is complete.
func (c *Catalog) mergeEntries(dir xref.Ref, page []stored.Item, after stored.Cookie, limit int) ([]stored.Entry, stored.Cookie, error) {
	entries, through := make([]stored.Entry, len(page), limit), ^stored.Cookie(0)
	for i, item := range page {
		var err error
		if entries[i], err = stored.DecodeEntry(item.Key, item.Value); err != nil {
			return nil, after, err
		}
	}
	if len(page) == limit {
		through = entries[limit-1].Cookie
	}
	layers := c.layers()
	for _, layer := range slices.Backward(layers[:]) {
		d := layer.dirs[dir]
		if d == nil {
			continue
		}
		entries = slices.DeleteFunc(entries, func(e stored.Entry) bool { _, changed := d.byCookie[e.Cookie]; return changed })
		first, _ := slices.BinarySearch(d.cookies, after+1)
		for i, added := first, 0; i < len(d.cookies) && d.cookies[i] <= through; i++ {
			if ch := d.byCookie[d.cookies[i]]; !ch.removed {
				entries = append(entries, ch.value)
				if added++; added == limit {
					through = d.cookies[i]
				}
			}
		}
	}
	entries = slices.DeleteFunc(entries, func(e stored.Entry) bool { return e.Cookie > through })
	slices.SortFunc(entries, func(a, b stored.Entry) int { return cmp.Compare(a.Cookie, b.Cookie) })
	if len(entries) > limit {
		entries, through = entries[:limit], entries[limit-1].Cookie
	}
	return entries, through, nil
}

// metaPage returns items of the meta table after a key: at most limit, and none only at the end.
func (c *Catalog) metaPage(op *Op, prefix []byte, after string, limit int) (items []stored.Item, err error) {
	if c.far {
		return farMetaPage.call(c, op, pageArgs{prefix, after, limit})
	}
	for more := true; err == nil && more && len(items) == 0; {
		err = c.withPage(op, table.Meta, prefix, []byte(after+"\x00"), limit, func(tx *Txn, page []stored.Item) error {
			through := "\xff"
			if more = len(page) == limit; more {
				through = string(page[limit-1].Key)
			}
			items = page
			layers := c.layers()
			for _, layer := range slices.Backward(layers[:]) {
				items = slices.DeleteFunc(items, func(item stored.Item) bool { _, changed := layer.meta[string(item.Key)]; return changed })
				for key, ch := range layer.meta {
					if !ch.removed && key > after && key <= through && strings.HasPrefix(key, string(prefix)) {
						items = append(items, stored.Item{Key: []byte(key), Value: ch.value})
						tx.seen = max(tx.seen, ch.seq)
					}
				}
			}
			after = through
			return nil
		})
	}
	slices.SortFunc(items, func(a, b stored.Item) int { return bytes.Compare(a.Key, b.Key) })
	return items[:min(limit, len(items))], err
}

// Shards returns how many shards the catalog's records span.
func (c *Catalog) Shards(op *Op) (n table.Shard, err error) {
	if c.far {
		asked := time.Now()
		answer, err := farShards.call(c, op, peer.None{})
		if err == nil {
			c.hear(answer.Report, asked)
		}
		return answer.Shards, err
	}
	err = c.View(op, func(*Txn) error {
		n = table.Shard(c.lastSeq/table.ShardSize + 1)
		return nil
	})
	return n, err
}

// Records returns a shard's records, in order.
func (c *Catalog) Records(op *Op, shard table.Shard) (records []*Record, err error) {
	if c.far {
		return farRecords.call(c, op, shard)
	}
	err = c.withPage(op, table.Records(shard), []byte{recordPrefix}, nil, table.ShardSize, func(tx *Txn, page []stored.Item) error {
		records = make([]*Record, table.ShardSize)
		for _, item := range page {
			r, err := decodeRecord(item.Value)
			if err != nil {
				return err
			}
			records[r.Ref.Seq()%table.ShardSize] = r
		}
		layers := c.layers()
		for _, layer := range slices.Backward(layers[:]) {
			for i := 0; i < table.ShardSize && len(layer.records) > 0; i++ {
				if ch, ok := layer.records[xref.New(c.ID, uint64(shard)*table.ShardSize+uint64(i))]; ok {
					records[i], tx.seen = ch.value, max(tx.seen, ch.seq)
				}
			}
		}
		return nil
	})
	return slices.DeleteFunc(records, func(r *Record) bool { return r == nil }), err
}

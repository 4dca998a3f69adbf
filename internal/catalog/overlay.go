package catalog

import (
	"encoding/binary"
	"maps"
	"slices"

	"nfsquared/internal/journal"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

// overlay holds the changes since a checkpoint. Reads look here before they look in the tables.
type overlay struct {
	records changes[xref.Ref, *Record]
	dirs    map[xref.Ref]*dirChanges
	meta    changes[string, []byte]
}

func newOverlay() *overlay {
	return &overlay{changes[xref.Ref, *Record]{}, map[xref.Ref]*dirChanges{}, changes[string, []byte]{}}
}

func (o *overlay) empty() bool { return len(o.records)+len(o.dirs)+len(o.meta) == 0 }

// verb is what a mutation does to a key. The values are stored.
type verb uint8

const (
	insert  verb = iota // a key that is not there
	replace             // a key that may be
	remove
)

type change[V any] struct {
	value   V
	seq     journal.Seq // a reader waits for this batch before it answers
	removed bool
	fresh   bool // nothing below has the key, so removing it leaves no trace
}

type changes[K comparable, V any] map[K]change[V]

func (m changes[K, V]) apply(v verb, key K, value V, seq journal.Seq) {
	old, known := m[key]
	fresh := old.fresh || !known && v == insert
	m[key] = change[V]{value, max(seq, old.seq), v == remove, fresh}
}

// dirChanges holds a directory's changed entries. A removed one keeps its old value.
type dirChanges struct {
	byCookie changes[stored.Cookie, stored.Entry]
	byName   map[string]stored.Cookie // the latest entry of each name
	cookies  []stored.Cookie          // the keys of byCookie, sorted
}

func (o *overlay) applyEntry(v verb, dir xref.Ref, e stored.Entry, seq journal.Seq) {
	d := o.dirs[dir]
	if d == nil {
		d = &dirChanges{byCookie: changes[stored.Cookie, stored.Entry]{}, byName: map[string]stored.Cookie{}}
		o.dirs[dir] = d
	}
	if i, known := slices.BinarySearch(d.cookies, e.Cookie); !known {
		d.cookies = slices.Insert(d.cookies, i, e.Cookie)
	}
	d.byCookie.apply(v, e.Cookie, e, seq)
	d.byName[e.Name] = e.Cookie
}

// absorb adds changes that were made after the overlay's own.
func (o *overlay) absorb(later *overlay) {
	o.records.absorb(later.records)
	o.meta.absorb(later.meta)
	for ref, changed := range later.dirs {
		d := o.dirs[ref]
		if d == nil {
			o.dirs[ref] = changed
			continue
		}
		d.byCookie.absorb(changed.byCookie)
		maps.Copy(d.byName, changed.byName)
		d.cookies = slices.Sorted(maps.Keys(d.byCookie))
	}
}

func (m changes[K, V]) absorb(later changes[K, V]) {
	for key, ch := range later {
		if old, known := m[key]; known {
			ch.seq, ch.fresh = max(ch.seq, old.seq), old.fresh
		}
		m[key] = ch
	}
}

// entry returns the change to a name, if there is one.
func (o *overlay) entry(dir xref.Ref, name string) (change[stored.Entry], bool) {
	if d := o.dirs[dir]; d != nil {
		if cookie, ok := d.byName[name]; ok {
			return d.byCookie[cookie], true
		}
	}
	return change[stored.Entry]{}, false
}

// Within a record table, a record's key is recordPrefix and its reference.
const recordPrefix = 'o'

func recordKey(ref xref.Ref) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), recordPrefix), uint64(ref))
}

// tableChanges turns the overlay into what a checkpoint writes.
func (o *overlay) tableChanges() map[table.ID]table.Change {
	result := map[table.ID]table.Change{}
	add := func(id table.ID, item stored.Item, fresh bool) {
		if !fresh || !item.Deleted {
			c := result[id]
			c.Items = append(c.Items, item)
			result[id] = c
		}
	}
	for ref, c := range o.records {
		var value stored.Fields
		if !c.removed {
			value = make(stored.Fields, 0, 128)
			c.value.encode(&value)
		}
		add(table.Records(table.ShardOf(ref)), stored.Item{Key: recordKey(ref), Value: value, Deleted: c.removed}, c.fresh)
	}
	for key, c := range o.meta {
		add(table.Meta, stored.Item{Key: []byte(key), Value: c.value, Deleted: c.removed}, c.fresh)
	}
	for ref, d := range o.dirs {
		id := table.Directory(ref)
		for _, removed := range []bool{true, false} {
			for _, cookie := range d.cookies {
				if c := d.byCookie[cookie]; c.removed == removed {
					item := c.value.Item()
					item.Deleted = removed
					add(id, item, c.fresh)
				}
			}
		}
		if c, changed := result[id]; changed {
			if dir, ok := o.records[ref]; ok {
				if c.LiveKnown = true; !dir.removed {
					c.Live = dir.value.Entries
				}
			}
			result[id] = c
		}
	}
	return result
}

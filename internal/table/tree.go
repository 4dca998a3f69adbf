// Package table keeps a catalog's checkpointed state: a tree of table files on
// the partition, read through the gateway's index.
//
// The meta table holds the location of every record table, and a record table
// that of its directories. A checkpoint only appends or writes new files, so
// nothing changes until the catalog stores the meta table's new location.
//
// While a checkpoint is being published, a read returns the old or the new
// value of a changed key. The catalog still has those keys in memory then.
package table

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"nfsquared/internal/cache"
	"nfsquared/internal/index"
	"nfsquared/internal/keylock"
	"nfsquared/internal/stored"
	"nfsquared/xref"
)

const (
	knownTables = 1 << 15 // how many tables' states are remembered
	parallelIO  = 8       // files read or written at once
)

// Tree is safe for concurrent use, but for one checkpoint at a time.
type Tree struct {
	life    context.Context // loads outlast the request that caused them
	catalog xref.CatalogID
	files   stored.Files
	index   *index.Index
	log     *slog.Logger

	meta     atomic.Pointer[Location]
	states   *cache.Cache[ID, state]
	loads    singleflight.Group
	loading  sync.RWMutex // held shared by every load, so that Close can wait for them
	readers  *semaphore.Weighted
	locks    keylock.Set[ID] // guards a table's state and index keys; a child's is taken before its parent's
	rebuilds atomic.Uint64   // grows before a table's index keys are wiped

	mu        sync.Mutex         // guards the fields below
	toRewrite map[ID]index.Store // the salvaged tables, and where their salvage lies
	// remains holds the stamps of tables of which the index has only what salvage found.
	// They must not outlast the process: the index would pass for a copy of the files.
	remains map[ID][]Part

	bulks      map[ID]Bulk
	unfinished unfinished
}

// Open returns the tree whose meta table lies at meta. It reads nothing yet.
// Its background reads end with life.
func Open(life context.Context, catalog xref.CatalogID, files stored.Files, idx *index.Index, meta Location, log *slog.Logger) *Tree {
	t := &Tree{
		life: life, catalog: catalog, files: files, index: idx, log: log,
		states:     cache.New(knownTables, func(ID, state) int { return 1 }),
		readers:    semaphore.NewWeighted(parallelIO),
		toRewrite:  map[ID]index.Store{},
		remains:    map[ID][]Part{},
		bulks:      map[ID]Bulk{},
		unfinished: unfinished{map[string]bool{}, map[ID]Generation{}},
	}
	t.meta.Store(&meta)
	return t
}

// Close waits until the tree no longer uses the index. Its life must have ended.
func (t *Tree) Close() {
	t.loading.Lock()
	defer t.loading.Unlock()
	t.states.Clear()
}

// The index keys of a table start with catalog (2) | kind (1) | number (8), then:
const (
	stampSpace = iota // nothing; the value is the location that was indexed
	itemSpace         // an item's key
	nameSpace         // a directory entry's name; the value is the item's key and value
)

func (t *Tree) tablePrefix(id ID, room int) []byte {
	b := binary.BigEndian.AppendUint16(make([]byte, 0, 11+room), uint16(t.catalog))
	return binary.BigEndian.AppendUint64(append(b, byte(id.Kind)), id.Number)
}

func (t *Tree) indexKey(id ID, space byte, key []byte) []byte {
	return append(append(t.tablePrefix(id, 1+len(key)), space), key...)
}

// store returns where a table's index keys are now. The caller has the table's lock.
func (t *Tree) store(id ID) index.Store {
	store := t.index.For(t.tablePrefix(id, 0))
	t.mu.Lock()
	defer t.mu.Unlock()
	if in, salvaged := t.toRewrite[id]; salvaged && in != store { // the table is damaged again
		delete(t.toRewrite, id)
		delete(t.remains, id)
	}
	return store
}

// read runs query once the table is indexed, unless it is empty.
func (t *Tree) read(ctx context.Context, id ID, query func(index.Store) error) error {
	for {
		before := t.rebuilds.Load()
		st, err := t.ready(ctx, id)
		if err != nil || st.empty {
			return err
		}
		err = query(st.store)
		if !errors.Is(err, index.ErrDiscarded) && (err != nil || t.rebuilds.Load() == before) {
			return err
		}
	}
}

// Get returns the value of a key, or nil.
func (t *Tree) Get(ctx context.Context, id ID, key []byte) ([]byte, error) {
	return t.get(ctx, id, itemSpace, key)
}

func (t *Tree) get(ctx context.Context, id ID, space byte, key []byte) (value []byte, err error) {
	err = t.read(ctx, id, func(store index.Store) error {
		value, err = store.Get(t.indexKey(id, space, key))
		return err
	})
	return value, err
}

// KnownEmpty reports, without waiting, that a table is known to hold nothing.
func (t *Tree) KnownEmpty(id ID) bool {
	st, _ := t.states.Get(id)
	return st.empty
}

// Entry returns a directory's entry for a name, or the zero Entry.
func (t *Tree) Entry(ctx context.Context, dir xref.Ref, name string) (stored.Entry, error) {
	b, err := t.get(ctx, Directory(dir), nameSpace, []byte(name))
	if len(b) < 8 || err != nil {
		return stored.Entry{}, err
	}
	return stored.DecodeEntry(b[:8], append(b[8:], name...))
}

// Page returns, in order, up to limit items whose keys start with prefix and are not below from.
func (t *Tree) Page(ctx context.Context, id ID, prefix, from []byte, limit int) (items []stored.Item, err error) {
	if bytes.Compare(from, prefix) < 0 {
		from = prefix
	}
	skip := len(t.indexKey(id, itemSpace, nil))
	err = t.read(ctx, id, func(store index.Store) error {
		items = items[:0]
		var arena []byte
		return store.Scan(t.indexKey(id, itemSpace, prefix), t.indexKey(id, itemSpace, from), func(key, value []byte) bool {
			if n := len(key) + len(value); cap(arena)-len(arena) < n {
				arena = make([]byte, 0, max(n, 4<<10))
			}
			start, split := len(arena), len(arena)+len(key)-skip
			arena = append(append(arena, key[skip:]...), value...)
			items = append(items, stored.Item{Key: arena[start:split:split], Value: arena[split:len(arena):len(arena)]})
			return len(items) < limit
		})
	})
	return items, err
}

// Each calls visit with every item whose key starts with prefix, in order.
func (t *Tree) Each(ctx context.Context, id ID, prefix []byte, visit func(stored.Item) error) error {
	const pageSize = 1024
	for from := prefix; ; {
		items, err := t.Page(ctx, id, prefix, from, pageSize)
		for i := 0; err == nil && i < len(items); i++ {
			err = visit(items[i])
		}
		if err != nil || len(items) < pageSize {
			return err
		}
		from = slices.Concat(items[pageSize-1].Key, []byte{0})
	}
}

// Locate returns where a table is stored.
func (t *Tree) Locate(ctx context.Context, id ID) (Location, error) {
	if id == Meta {
		return *t.meta.Load(), nil
	}
	above, key := parent(id)
	b, err := t.Get(ctx, above, key)
	if err != nil {
		return Location{}, err
	}
	return DecodeLocation(b)
}

// Children calls visit with the record tables below Meta, or the directories below a record table.
func (t *Tree) Children(ctx context.Context, id ID, visit func(ID) error) error {
	kind := stored.DirectoryTable
	if id == Meta {
		kind = stored.RecordTable
	}
	return t.Each(ctx, id, []byte{byte(kind)}, func(item stored.Item) error {
		if len(item.Key) != 9 {
			return stored.Damaged("malformed table key %q", item.Key)
		}
		return visit(ID{Kind: kind, Number: binary.BigEndian.Uint64(item.Key[1:])})
	})
}

// Package index is the gateway's disposable copy of the partitions' tables: an
// ordered map on local disk, kept in Badger.
//
// It is never synced and never the only copy of anything. Whenever it cannot be
// trusted it is thrown away, and fills again as tables are read.
package index

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// Index is safe for concurrent use.
type Index struct {
	db     *badger.DB
	marker string
	failed atomic.Bool
}

// Open opens the index in dir, or an empty one if what is there cannot be
// trusted. It uses about memory bytes.
func Open(dir string, memory int64) (*Index, error) {
	marker := filepath.Join(dir, markerName)
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, only a clean close counts
	vouch, _ := os.ReadFile(marker)
	_ = os.Remove(marker) // should Badger panic on what it finds, the next start does not try again

	opts := badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).
		WithDetectConflicts(false).WithCompression(options.Snappy).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithMemTableSize(max(memory/8, 4<<20)).WithNumMemtables(2).WithNumCompactors(2).
		WithBlockCacheSize(max(memory/8, 1<<20)).
		WithValueThreshold(512 << 10).WithValueLogFileSize(16 << 20)
	opts.TableSizeMultiplier = 1 // a table is built in memory
	var db *badger.DB
	err := os.ErrNotExist
	switch {
	case len(boot) > 0 && bytes.Equal(vouch, boot):
		db, err = badger.Open(opts)
	case bytes.Equal(vouch, inventory(dir)):
		db, err = openVerified(opts)
	}
	if err != nil {
		if err = os.RemoveAll(dir); err == nil {
			db, err = badger.Open(opts)
		}
	}
	if err == nil {
		if err = writeSynced(marker, boot); err != nil {
			_ = db.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open the index in %s: %w", dir, err)
	}
	return &Index{db: db, marker: marker}, nil
}

// The marker vouches for the files. After a clean close it holds their inventory.
// In use it holds the boot id: they survive a crash of the process alone, in the page cache.
const markerName = "trusted"

// inventory lists Badger's files with their sizes. Badger takes a shortened manifest for a whole one.
func inventory(dir string) []byte {
	list := []byte("closed\n")
	entries, _ := os.ReadDir(dir) // what cannot be listed does not match
	for _, e := range entries {
		if info, err := e.Info(); err == nil && e.Name() != markerName {
			list = fmt.Appendln(list, e.Name(), info.Size())
		}
	}
	return list
}

// openVerified reads every block, because Badger answers "no such key" for one that fails its checksum.
func openVerified(opts badger.Options) (db *badger.DB, err error) {
	if db, err = badger.Open(opts); err != nil {
		return nil, err
	}
	defer func() {
		if cause := recover(); cause != nil { // VerifyChecksum panics while it words its error
			err = fmt.Errorf("damaged block: %v", cause)
		}
		if err != nil {
			_ = db.Close()
		}
	}()
	return db, db.VerifyChecksum()
}

func writeSynced(path string, content []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	return errors.Join(err, f.Sync(), f.Close())
}

// Close writes the index out for the next Open.
func (x *Index) Close() error {
	if err := x.check(x.db.Close()); err != nil || x.failed.Load() {
		return err
	}
	return writeSynced(x.marker, inventory(filepath.Dir(x.marker)))
}

// check withdraws the marker after a failure, so that a restart cures it.
func (x *Index) check(err error) error {
	if err == nil {
		return nil
	}
	if !x.failed.Swap(true) {
		_ = os.Remove(x.marker)
	}
	return fmt.Errorf("the gateway's index failed (a restart rebuilds it): %w", err)
}

// Rest gives back the memory that only makes reading quicker.
func (x *Index) Rest() { x.unmapPages() }

// Get returns a copy of the value of key, or nil if there is none.
func (x *Index) Get(key []byte) (value []byte, err error) {
	err = x.db.View(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if err == nil {
			value, err = item.ValueCopy([]byte{})
		}
		return err
	})
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	}
	return value, x.check(err)
}

// Scan calls each, in order, with the keys from `from` on that start with
// prefix, until it returns false. Key and value are valid during the call only.
func (x *Index) Scan(prefix, from []byte, each func(key, value []byte) bool) error {
	return x.check(x.db.View(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		defer it.Close()
		more := true
		for it.Seek(from); more && it.Valid(); it.Next() {
			item := it.Item()
			if err := item.Value(func(value []byte) error { more = each(item.Key(), value); return nil }); err != nil {
				return err
			}
		}
		return nil
	}))
}

// Batch collects changes. A crash keeps a prefix of them.
type Batch struct {
	index *Index
	batch *badger.WriteBatch
	err   error
}

// NewBatch starts a batch, which must be flushed.
func (x *Index) NewBatch() *Batch { return &Batch{index: x, batch: x.db.NewWriteBatch()} }

// Set stores a value. It keeps both slices.
func (b *Batch) Set(key, value []byte) {
	if b.err == nil {
		b.err = b.batch.Set(key, value)
	}
}

// Delete removes a key. It keeps the slice.
func (b *Batch) Delete(key []byte) {
	if b.err == nil {
		b.err = b.batch.Delete(key)
	}
}

// Flush waits until readers see every change.
func (b *Batch) Flush() error { return b.index.check(errors.Join(b.err, b.batch.Flush())) }

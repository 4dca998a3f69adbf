package index

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"golang.org/x/sys/unix"

	"nfsquared/internal/sockets"
)

// diskStore is one run of Badger, which holds all tables. Its first failure discards it.
//
// Badger does not outlive a disk that fails it: it retries a flush for ever, holds
// up writers and readers behind that flush, and ends the process at the write after
// one that failed. So writes take turns, stop at the first sign of trouble, and wait
// for a slow flush here, where they can give up.
type diskStore struct {
	dir      string
	memtable int64
	headroom int64
	db       *badger.DB          // nil if it did not open
	files    sockets.Reservation // Badger keeps every table open

	failed context.Context // ends with the first failure
	cancel context.CancelCauseFunc

	users   sync.RWMutex // held shared during a read
	writing sync.Mutex   // held during a write, and guards written; taken after users
	written int64        // since the memtables were last counted
	closed  bool         // changed only with both locks held
}

// maxMemtables is how many Badger may have before writes wait. It is told of more, so that it never waits itself.
const maxMemtables = 3

func memtableSize(memory int64) int64 { return max(memory/8, 4<<20) }

// headroom is the free space below which the index leaves a disk: enough for Badger to finish what it has begun.
func headroom(memory int64) int64 { return (maxMemtables + 1) * memtableSize(memory) }

// roomToReturn is the headroom and the file of a first memtable. To ask for more would keep the index off a disk that a start would use.
func roomToReturn(memory int64) int64 { return headroom(memory) + 2*memtableSize(memory) }

// openDisk returns a store that must be closed. It is discarded already if the disk will not do.
func openDisk(dir string, memory int64) *diskStore {
	marker := filepath.Join(dir, markerName)
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, only a clean close counts
	vouch, _ := os.ReadFile(marker)
	_ = os.Remove(marker) // should Badger end the process over what it finds, the next start does not try again

	attempt := func(open func(badger.Options) (*badger.DB, error)) *diskStore {
		d := &diskStore{dir: dir, memtable: memtableSize(memory), headroom: headroom(memory)}
		d.failed, d.cancel = context.WithCancelCause(context.Background())
		d.checkRoom()
		_ = d.use(func() (err error) { // a failure discards d
			if d.db, err = open(d.options(memory)); err != nil {
				d.db = nil
				return err
			}
			d.survey()
			return writeSynced(marker, boot)
		})
		return d
	}
	reserveBlocksIn(dir)
	var open func(badger.Options) (*badger.DB, error)
	switch {
	case len(boot) > 0 && bytes.Equal(vouch, boot):
		open = badger.Open
	case bytes.Equal(vouch, inventory(dir)):
		open = openVerified
	}
	if open != nil {
		d := attempt(open)
		if !d.Discarded() {
			return d
		}
		d.close()
	}
	removed := os.RemoveAll(dir)
	return attempt(func(opts badger.Options) (*badger.DB, error) {
		if removed != nil {
			return nil, removed
		}
		return badger.Open(opts)
	})
}

func (d *diskStore) options(memory int64) badger.Options {
	opts := badger.DefaultOptions(d.dir).WithLogger(complaints{d}).WithMetricsEnabled(false).
		WithDetectConflicts(false).WithCompression(options.Snappy).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithMemTableSize(d.memtable).WithNumMemtables(4 * maxMemtables).WithNumCompactors(2).
		WithBlockCacheSize(max(memory/8, 1<<20)).
		WithValueThreshold(512 << 10).WithValueLogFileSize(1 << 20) // no value is large enough for the value log
	opts.TableSizeMultiplier = 1 // a table is built in memory
	return opts
}

// complaints is Badger's logger. Only the log tells of a failure in its background work.
type complaints struct{ *diskStore }

func (complaints) Debugf(string, ...any) {}
func (complaints) Infof(string, ...any)  {}

func (c complaints) Warningf(format string, args ...any) {
	if strings.Contains(format, "Compact") {
		c.Errorf(format, args...)
	}
}

func (c complaints) Errorf(format string, args ...any) {
	cause := fmt.Errorf(strings.TrimSpace(format), args...)
	for _, arg := range args {
		if err, ok := arg.(error); ok {
			cause = err
		}
	}
	c.fail(cause)
	if strings.HasPrefix(format, "error flushing memtable") {
		runtime.Goexit() // the flusher would try again for ever, and Badger's Close waits for it
	}
}

// fail withdraws the marker, so that the next start does not trust the files either.
func (d *diskStore) fail(cause error) {
	if !d.Discarded() {
		d.cancel(cause)
		_ = os.Remove(filepath.Join(d.dir, markerName))
	}
}

func (d *diskStore) Discarded() bool { return d.failed.Err() != nil }

func (d *diskStore) trouble() error { return context.Cause(d.failed) }

func (d *diskStore) pin() (release func()) { return func() {} }

// use runs do unless the store is discarded, and discards it if do fails.
func (d *diskStore) use(do func() error) error {
	if d.Discarded() {
		return ErrDiscarded // without waiting for close
	}
	d.users.RLock()
	defer d.users.RUnlock()
	if err := d.usable(); err != nil {
		return err
	}
	if err := contain(do); err != nil {
		d.fail(err)
	}
	if d.Discarded() {
		return ErrDiscarded
	}
	return nil
}

// usable is for those who hold either lock.
func (d *diskStore) usable() error {
	switch {
	case d.Discarded():
		return ErrDiscarded
	case d.closed:
		return fs.ErrClosed
	}
	return nil
}

// contain turns a panic, or a fault in a mapped file, into an error.
func contain(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("badger: %v", cause)
		}
	}()
	return do()
}

func (d *diskStore) checkRoom() {
	if err := checkRoom(d.dir, d.headroom); err != nil {
		d.fail(err)
	}
}

// checkRoom looks at the disk on which dir lies, or would be made.
func checkRoom(dir string, bytes int64) error {
	const inodes = 16
	var disk unix.Statfs_t
	if unix.Statfs(dir, &disk) != nil && unix.Statfs(filepath.Dir(dir), &disk) != nil || disk.Blocks == 0 {
		return nil //nolint:nilerr // the disk does not say, so a write will have to
	}
	if free := disk.Bavail * uint64(disk.Bsize); free < uint64(bytes) {
		return fmt.Errorf("the disk of %s is full, with less than %d MiB free", dir, bytes>>20)
	}
	if disk.Files > 0 && disk.Ffree < inodes {
		return fmt.Errorf("the disk of %s is out of inodes", dir)
	}
	return nil
}

// close leaves the files for the next start, or removes them if they have failed.
func (d *diskStore) close() {
	d.users.Lock()
	defer d.users.Unlock()
	d.writing.Lock()
	defer d.writing.Unlock()
	d.closed = true
	defer d.files.Set(0)
	if d.db != nil {
		err := contain(d.db.Close)
		if err == nil && !d.Discarded() {
			err = writeSynced(filepath.Join(d.dir, markerName), inventory(d.dir))
		}
		if d.db = nil; err != nil {
			d.fail(err)
		}
	}
	if d.Discarded() {
		logs, _ := os.ReadDir(d.dir)
		for _, log := range logs {
			if isMemtable(log) { // one that was never flushed stays mapped, which would keep its blocks
				_ = os.Truncate(filepath.Join(d.dir, log.Name()), 0)
			}
		}
		_ = os.RemoveAll(d.dir) // or else the next openDisk does
	}
}

func isMemtable(file fs.DirEntry) bool { return filepath.Ext(file.Name()) == ".mem" }

func (d *diskStore) Get(key []byte) (value []byte, err error) {
	err = d.use(func() error {
		return d.db.View(func(txn *badger.Txn) error {
			item, err := txn.Get(key)
			if errors.Is(err, badger.ErrKeyNotFound) {
				return nil
			} else if err == nil {
				value, err = item.ValueCopy([]byte{})
			}
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return value, nil
}

func (d *diskStore) Scan(prefix, from []byte, each func(key, value []byte) bool) error {
	return d.use(func() error {
		return d.db.View(func(txn *badger.Txn) error {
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
		})
	})
}

// apply does not hold users, because it may be called during a Scan, which does.
func (d *diskStore) apply(changes []change) error {
	if d.Discarded() {
		return ErrDiscarded // without waiting for close
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	if d.written > d.memtable/4 && !d.closed {
		d.written = 0
		d.awaitFlushes()
	}
	d.checkRoom()
	if err := d.usable(); err != nil {
		return err
	}
	if err := contain(func() error { return d.write(changes) }); err != nil {
		d.fail(err)
		return ErrDiscarded
	}
	return nil
}

func (d *diskStore) write(changes []change) error {
	return d.db.Update(func(txn *badger.Txn) (err error) {
		for i := 0; err == nil && i < len(changes); i++ {
			c := changes[i]
			if d.written += int64(len(c.key) + len(c.value) + entryOverhead); c.deleted {
				err = txn.Delete(c.key)
			} else {
				err = txn.Set(c.key, c.value)
			}
		}
		return err
	})
}

// awaitFlushes waits while Badger is behind.
func (d *diskStore) awaitFlushes() {
	for d.survey() > maxMemtables && !d.Discarded() {
		time.Sleep(2 * time.Millisecond)
	}
}

// survey reserves a descriptor for each of Badger's files, and counts its memtables, which have one each.
func (d *diskStore) survey() (memtables int) {
	files, err := os.ReadDir(d.dir)
	if err != nil {
		d.fail(err)
	}
	d.files.Set(len(files))
	for _, file := range files {
		if isMemtable(file) {
			memtables++
		}
	}
	return memtables
}

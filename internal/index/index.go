// Package index is the gateway's disposable copy of the partitions' tables: an
// ordered map on local disk, kept in Badger.
//
// It is never synced and never the only copy of anything. Whenever it cannot be
// trusted it is thrown away, and fills again as tables are read. While the disk
// is full or failing, the tables in use are kept in memory instead.
package index

import (
	"errors"
	"log/slog"
	"sync"
	"time"
)

// ErrDiscarded means that a Store has lost its keys. Index.For has an empty one in its place.
var ErrDiscarded = errors.New("the gateway's index was thrown away meanwhile; try again")

// Store holds the keys of a table, and perhaps of others. It is safe for concurrent
// use. It keeps every change until it is discarded, and fails in no other way.
type Store interface {
	// Get returns a copy of the value of key, or nil if there is none.
	Get(key []byte) ([]byte, error)
	// Scan calls each, in order, with the keys from `from` on that start with
	// prefix, until it returns false. Key and value are valid during the call only.
	Scan(prefix, from []byte, each func(key, value []byte) bool) error
	// Discarded reports whether the keys are gone.
	Discarded() bool

	apply([]change) error
	// pin keeps the store from being discarded just to save memory.
	pin() (release func())
}

const (
	watchPeriod = time.Second
	// The wait before the disk is tried again doubles, so that an index that can never fit is not built again and again.
	firstRetry, lastRetry = 2 * time.Second, time.Hour
	// closePatience bounds the wait for a Badger that has failed.
	closePatience = 5 * time.Second
)

// Index is safe for concurrent use.
type Index struct {
	dir    string
	memory int64
	log    *slog.Logger

	closing       sync.Once
	stop, stopped chan struct{}

	mu       sync.RWMutex // guards disk; held shared while fallback hands out a store
	disk     *diskStore   // once it has failed, fallback stands in
	fallback *memoryStores
}

// Open opens the index in dir, or an empty one if what is there cannot be
// trusted. It uses about memory bytes.
func Open(dir string, memory int64, log *slog.Logger) *Index {
	x := &Index{
		dir: dir, memory: memory, log: log, stop: make(chan struct{}), stopped: make(chan struct{}),
		disk: openDisk(dir, memory), fallback: newMemoryStores(max(memory, minFallback)),
	}
	go x.watch()
	return x
}

// For returns the store of the table whose keys start with a prefix.
func (x *Index) For(prefix []byte) Store {
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.disk.Discarded() {
		return x.fallback.store(string(prefix))
	}
	return x.disk
}

func (x *Index) onDisk() *diskStore {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.disk
}

// Trouble returns why the index is in memory, or nil while it is on disk.
func (x *Index) Trouble() error { return x.onDisk().trouble() }

// Rest gives back the memory that only makes reading quicker.
func (x *Index) Rest() {
	d := x.onDisk()
	_ = d.use(func() error { d.unmapPages(); return nil }) // a discarded store has no pages
}

// Close writes the index out for the next Open, if the disk allows. It may be called again.
func (x *Index) Close() {
	x.closing.Do(func() {
		close(x.stop)
		select {
		case <-x.stopped:
			return
		case <-x.onDisk().failed.Done():
		}
		select {
		case <-x.stopped:
		case <-time.After(closePatience):
		}
	})
}

// watch takes the index off a disk that fills or fails, and back when that is over.
func (x *Index) watch() {
	defer close(x.stopped)
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		d, since := x.onDisk(), time.Now()
		for !d.Discarded() && x.wait(watchPeriod) {
			d.checkRoom()
		}
		if d.close(); !d.Discarded() {
			return
		}
		x.log.Warn("the index cannot use the gateway's disk, and stays in memory until it can", "dir", x.dir, "err", d.trouble())
		if time.Since(since) > lastRetry {
			retry = firstRetry
		}
		if !x.wait(retry) || !x.returnToDisk() {
			return
		}
		x.log.Info("the index is on disk again", "dir", x.dir)
	}
}

// returnToDisk reports false if the index was closed first.
func (x *Index) returnToDisk() bool {
	for {
		if checkRoom(x.dir, roomToReturn(x.memory)) == nil {
			d := openDisk(x.dir, x.memory)
			if !d.Discarded() {
				x.mu.Lock()
				defer x.mu.Unlock()
				x.disk = d
				x.fallback.discardAll()
				return true
			}
			d.close()
		}
		if !x.wait(firstRetry) {
			return false
		}
	}
}

// wait reports false if the index is being closed.
func (x *Index) wait(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-x.stop:
		return false
	}
}

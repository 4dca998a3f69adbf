// Package catalog keeps a pool's metadata: the records of objects and the
// entries of directories, each in the catalog that is its home.
//
// A catalog is its tables as of the last checkpoint, plus the journal, whose
// changes it also keeps in memory. A transaction changes one catalog; Execute
// changes several. Nobody is answered from a change that is not durable.
package catalog

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"nfsquared/internal/journal"
	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
	"nfsquared/internal/table"
	"nfsquared/xref"
)

type phase int

const (
	opening  phase = iota
	readable       // the journal is replayed
	writable       // the new epoch has begun
	closed
)

// maxCommitters bounds the requests that wait for one journal whatever their deadline.
const maxCommitters = 64

// Catalog is safe for concurrent use.
type Catalog struct {
	ID xref.CatalogID

	set     *Set
	host    *pool.Host
	log     *slog.Logger
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	hindered atomic.Bool // it is in trouble, or closed

	// Of a catalog that another gateway owns.
	far   bool
	heard atomic.Pointer[hearing]

	lastEpoch atomic.Uint32 // the highest that it is known to have been open in
	booked    atomic.Uint64 // counts the steps on allocations' books

	handling                   *semaphore.Weighted // held shared while a backend file is used, in a team
	committers                 *semaphore.Weighted
	wantCheckpoint, wantGrowth signal
	wantSalvage                signal

	// Set on the way to the phases readable and writable.
	epoch      stored.Epoch
	tree       *table.Tree
	journal    *journal.Journal
	passedOver map[pool.ID]error // the mirrors that opening could not use

	checkpointing *semaphore.Weighted // guards head, next and the catalog's files
	head          head
	next          *checkpoint // begun and not yet finished
	lastBegun     uint64      // the number of the latest checkpoint, even if that was abandoned
	roundFailed   bool        // the last round of compaction

	mu       sync.Mutex // guards the fields below
	phase    phase
	begun    bool // the epoch's first head is durable; this stays true once the catalog is closed
	trouble  error
	progress chan struct{} // closed when phase, trouble or the journal's room changes

	active, frozen *overlay // frozen is what the checkpoint under way is writing
	tablesVersion  uint64
	lastSeq        uint64
	lastSerial     uint32 // the highest that it has seen in a changed record
	serialFloor    uint32 // set before the phase readable
	objects        int64
	usage          map[stored.PartitionID]Usage
	counted        bool // usage is its own, and not what it was left in a handover
	requests       requests
	lastGarbage    uint64
	room           room

	intents    map[txnID]*intent
	overdue    map[txnID]*intent // those that resolve must end
	holds      map[holdKey]*intent
	barriers   map[xref.Ref]*barrier
	decisions  map[txnID][]xref.CatalogID
	driving    map[txnID]bool
	lastIntent uint64
	lastTxn    uint64

	txn       Txn
	scratch   stored.Fields
	deferred  stored.Fields
	lastBatch journal.Seq
	commits   uint64
}

type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

var nothingFrozen = newOverlay()

func (c *Catalog) layers() [2]*overlay { return [2]*overlay{c.active, c.frozen} }

// Epoch returns the epoch in which the catalog is open. It is known once a transaction has run, and is
// above every epoch in a record. It may not have begun yet, so take one that is to be stored from Txn.Epoch.
func (c *Catalog) Epoch() stored.Epoch { return stored.Epoch(c.lastEpoch.Load()) }

// Up reports whether the catalog is open and its server answers.
func (c *Catalog) Up() bool {
	if c.far {
		return c.lastReport().Up
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return (c.phase == readable || c.phase == writable) && c.host.Up()
}

func (c *Catalog) writtenOff() bool { return c.set.pool.Config().WrittenOff(c.ID) }

// Reachable reports whether the catalog's server answers, even if the catalog does not open.
func (c *Catalog) Reachable() bool { return c.host.Up() || c.far && c.set.pool.Reaches(c.ID) }

// start opens a catalog in the background, as soon as its host answers.
func (s *Set) start(id xref.CatalogID) *Catalog {
	c := s.newCatalog(id)
	c.workers.Go(c.open)
	return c
}

func (s *Set) newCatalog(id xref.CatalogID) *Catalog {
	c := &Catalog{
		ID: id, set: s, host: s.pool.Host(id), log: s.log.With("catalog", id),
		committers: semaphore.NewWeighted(maxCommitters), checkpointing: semaphore.NewWeighted(1),
		wantCheckpoint: make(signal, 1), wantGrowth: make(signal, 1), wantSalvage: make(signal, 1),
		progress: make(chan struct{}), frozen: nothingFrozen, tablesVersion: 1, driving: map[txnID]bool{},
	}
	c.life, c.end = context.WithCancel(s.life)
	c.handling, c.barriers = semaphore.NewWeighted(allHandlers), map[xref.Ref]*barrier{}
	// An epoch's number comes round again after a restore, or if it never began. What is counted within it must not.
	c.lastTxn = rand.Uint64N(1 << 48)
	c.booked.Store(rand.Uint64())
	c.reset()
	return c
}

func (c *Catalog) reset() {
	for partition, usage := range c.usage {
		if c.far {
			usage.Inline = 0 // that waits in another gateway's memory
		}
		c.set.charge(partition, Usage{}.minus(usage))
	}
	c.active, c.requests, c.usage, c.room = newOverlay(), requests{}, map[stored.PartitionID]Usage{}, room{}
	c.intents, c.holds, c.decisions = map[txnID]*intent{}, map[holdKey]*intent{}, map[txnID][]xref.CatalogID{}
}

// advance records how far the catalog is, and what is in its way.
func (c *Catalog) advance(to phase, trouble error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if trouble != nil && c.trouble == nil && c.life.Err() == nil {
		c.log.Error("the catalog is in trouble; trying on", "err", trouble)
	}
	c.phase, c.trouble = max(c.phase, to), trouble
	c.begun = c.begun || c.phase == writable
	c.hindered.Store(trouble != nil || c.phase == closed)
	close(c.progress)
	c.progress = make(chan struct{})
}

const retryDelay = 500 * time.Millisecond

// persist tries step until it works, and then enters a phase.
func (c *Catalog) persist(to phase, step func(salvage bool) error) bool {
	for salvage := false; c.host.Await(c.life) == nil; {
		err := step(salvage)
		if errors.Is(err, fs.ErrNotExist) { // the server restarted, and lost a file that was just made
			err = step(salvage)
		}
		if err == nil {
			c.advance(to, nil)
			return true
		}
		c.advance(opening, err)
		delay := retryDelay
		if errors.Is(err, stored.ErrDamaged) {
			delay *= 20
		}
		select {
		case <-time.After(delay):
		case <-c.wantSalvage:
			salvage = true
		case <-c.life.Done():
			return false
		}
	}
	return false
}

func (c *Catalog) open() {
	c.host.Count(c.counters)
	if !c.persist(readable, func(salvage bool) error {
		if err := c.replay(salvage); err != nil || !salvage && !c.host.Unchecked() {
			return err
		}
		return c.fitReplayed()
	}) {
		return
	}
	c.every(resolveInterval, nil, c.resolve)
	if c.set.readOnly || !c.persist(writable, c.beginEpoch) {
		return
	}
	c.every(0, c.wantGrowth, c.growJournal)
	c.keepCheckpointing()
}

// every runs do in the background, at an interval or on a signal.
func (c *Catalog) every(interval time.Duration, wake signal, do func()) {
	c.workers.Go(func() {
		for tick := time.Tick(interval); ; do() {
			select {
			case <-tick:
			case <-wake:
			case <-c.life.Done():
				return
			}
		}
	})
}

// After a salvage, object numbers skip what the lost part of the journal can have used.
const salvageGap = journal.MaxSize / 64

// replay reads the head and the journals. It changes nothing on the partition.
func (c *Catalog) replay(salvage bool) error {
	floor := c.host.Floor()
	h, highest, err := c.findHead(salvage)
	if err != nil {
		return err
	}
	apply := func(batch []byte) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.room.journalled += int64(len(batch))
		return decodeMutations(batch, func(m *mutation) { c.apply(m, 0) })
	}
	c.mu.Lock()
	c.reset()
	c.lastSeq, c.objects, c.counted = h.lastSeq, h.objects, true
	c.mu.Unlock()
	err = apply(h.state)
	for i := 0; err == nil && i < len(h.spans); i++ {
		// What was read must not be lost to a power cut, for answers will rest on it.
		if !c.set.readOnly && h.spans[i].End == 0 {
			err = c.commitJournal(h.spans[i].Epoch)
		}
		if err == nil {
			h.spans[i], err = c.replayJournal(h.spans[i], salvage, apply)
		}
	}
	if err != nil {
		return err
	}
	h.spans = slices.DeleteFunc(h.spans, func(s journal.Span) bool { return s.End == s.First })

	c.mu.Lock()
	defer c.mu.Unlock()
	if salvage {
		c.lastSeq += salvageGap
		h.lastSeq = c.lastSeq
	}
	c.skipForgotten(floor)
	h.lastSeq = max(h.lastSeq, floor.Object)
	c.head, c.epoch = h, max(highest, floor.Epoch)+1
	c.noteEpoch(c.epoch)
	c.tree = table.Open(c.life, c.ID, c.host, c.set.index, h.meta, c.log)
	c.requests.inherit(c.set.pool.Team() != nil)
	c.overdue = maps.Clone(c.intents)
	return nil
}

// beginEpoch starts a journal and writes the head that closes the earlier ones.
func (c *Catalog) beginEpoch(bool) (err error) {
	if c.journal == nil {
		var span journal.Span
		if c.journal, span, err = journal.Create(c.life, c.host, c.epoch, c.log); err != nil {
			return err
		}
		c.workers.Go(func() { <-c.journal.Stopped() })
		c.head.gen.Epoch, c.head.spans = c.epoch, append(c.head.spans, span)
	}
	return c.head.write(c.life, c.host)
}

// close stops the catalog. With a context that is not done, it first writes a
// last checkpoint, so that the next owner has no journal to read.
func (c *Catalog) close(ctx context.Context) {
	c.mu.Lock()
	wasWritable := c.phase == writable
	c.mu.Unlock()
	c.advance(closed, nil)
	if wasWritable && c.host.Leased() && ctx.Err() == nil {
		if err := c.Checkpoint(ctx); err != nil {
			c.log.Warn("no last checkpoint; the next start replays the journal", "err", err)
		}
	}
	c.end()
	c.workers.Wait()
	if c.tree != nil {
		c.tree.Close()
	}
}

// abandon stops a catalog that is no longer this gateway's, and takes its files off the partitions' books.
// It returns what they used.
func (c *Catalog) abandon() map[stored.PartitionID]Usage {
	c.end()
	c.close(c.life)
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.reset()
	return c.usage
}

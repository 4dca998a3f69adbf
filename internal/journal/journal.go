package journal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/internal/sleep"
	"nfsquared/internal/stored"
)

const (
	initialSize = 256 << 10
	maxGrowth   = 2 << 20
	// MaxAppend is the most that one Append takes.
	MaxAppend = initialSize / 2

	// A batch that nobody waits for is written after lazyDelay, or with the next append that is waited for.
	lazyDelay  = 20 * time.Millisecond
	retryDelay = 250 * time.Millisecond
)

// ErrFull says that the ring has no room until it is trimmed or grown.
var ErrFull = errors.New("the journal is full")

// Journal is safe for concurrent use. A write that fails is tried again until the journal's life ends.
type Journal struct {
	life  context.Context
	files stored.Files
	name  string
	epoch stored.Epoch
	salt  uint32
	log   *slog.Logger

	durable  atomic.Uint64 // the last Seq that was written
	wake     chan struct{}
	lazy     *time.Timer
	stopped  chan struct{}
	gatherer gatherer

	mu    sync.Mutex // guards the fields below
	queue []*batch   // not yet durable, oldest first
	open  *batch     // the last of queue, while it takes appends
	next  Seq
	ring  ring
	spare []byte
}

type batch struct {
	seq     Seq
	offset  uint64
	bytes   []byte
	done    chan struct{}
	appends int
}

// Create starts an epoch's journal, which writes until life ends.
func Create(life context.Context, files stored.Files, epoch stored.Epoch, log *slog.Logger) (*Journal, Span, error) {
	j := &Journal{
		life: life, files: files, name: FileName(epoch), epoch: epoch, salt: rand.Uint32(), log: log,
		wake: make(chan struct{}, 1), stopped: make(chan struct{}), next: 1,
	}
	err := files.Create(life, j.name)
	if err == nil {
		err = j.Grow(life, initialSize)
	}
	if err != nil {
		return nil, Span{}, err
	}
	j.gatherer.arrived, j.gatherer.timer = make(chan struct{}, 1), time.NewTimer(0)
	j.lazy = time.AfterFunc(lazyDelay, j.Flush)
	go j.writeBatches()
	return j, j.Cut().Span, nil
}

// Stopped is closed once the journal's life has ended and it writes no more.
func (j *Journal) Stopped() <-chan struct{} { return j.stopped }

// Append adds bytes to the journal and returns their batch, to Wait for. It
// fails unless the fraction keepFree of the ring is free beforehand.
func (j *Journal) Append(b []byte, keepFree float64) (Seq, error) {
	if len(b) > MaxAppend {
		return 0, fmt.Errorf("the journal takes %d bytes at a time, not %d", MaxAppend, len(b))
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if float64(j.ring.size-j.ring.used) < keepFree*float64(j.ring.size) {
		return 0, ErrFull
	}
	if o := j.open; o != nil && len(o.bytes)+len(b) <= maxBatch &&
		j.ring.extend(o.offset+roundUp(uint64(len(o.bytes)+len(b)))) {
		o.bytes = append(o.bytes, b...)
		j.noteAppend()
		return o.seq, nil
	}
	offset, ok := j.ring.take(roundUp(uint64(batchHeader + len(b))))
	if !ok {
		return 0, ErrFull
	}
	j.open = &batch{seq: j.next, offset: offset, done: make(chan struct{})}
	j.open.bytes, j.spare = append(append(j.spare[:0], make([]byte, batchHeader)...), b...), nil
	j.next++
	j.noteAppend()
	if j.queue = append(j.queue, j.open); len(j.queue) == 1 {
		j.lazy.Reset(lazyDelay)
	}
	return j.open.seq, nil
}

// Durable reports whether a batch has been written.
func (j *Journal) Durable(seq Seq) bool { return uint64(seq) <= j.durable.Load() }

// Wait returns once a batch has been written.
func (j *Journal) Wait(ctx context.Context, seq Seq) error {
	if j.Durable(seq) {
		return nil
	}
	j.mu.Lock()
	if len(j.queue) == 0 || seq < j.queue[0].seq {
		j.mu.Unlock()
		return nil
	}
	done := j.queue[seq-j.queue[0].seq].done
	j.mu.Unlock()
	j.Flush()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-j.stopped:
		return j.life.Err()
	}
}

// Flush has the oldest batch written now, and does not wait for it.
func (j *Journal) Flush() {
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

func (j *Journal) writeBatches() {
	defer close(j.stopped)
	defer j.lazy.Stop()
	for {
		select {
		case <-j.wake:
		case <-j.life.Done():
			return
		}
		j.gather()
		j.mu.Lock()
		if len(j.queue) == 0 {
			j.mu.Unlock()
			continue
		}
		b := j.queue[0]
		if b == j.open {
			j.open = nil
		}
		j.mu.Unlock()
		if !j.write(seal(b.bytes, b.seq, j.salt), b.offset) {
			return
		}
		j.mu.Lock()
		j.durable.Store(uint64(b.seq))
		j.queue, j.spare = append(j.queue[:0], j.queue[1:]...), b.bytes
		if j.gatherer.crowd = b.appends; len(j.queue) > 0 {
			j.gatherer.crowd += j.queue[0].appends
			j.Flush()
		}
		j.mu.Unlock()
		close(b.done)
	}
}

// write keeps trying: the catalog in memory already has these changes, and others may build on them.
func (j *Journal) write(b []byte, offset uint64) bool {
	for logged := false; ; logged = true {
		err := j.files.Write(j.life, j.name, offset, b)
		if err == nil || j.life.Err() != nil {
			return err == nil
		}
		if !logged {
			j.log.Error("cannot write the journal; changes wait until it works", "file", j.files.Describe(j.name), "err", err)
		}
		_ = sleep.For(j.life, retryDelay)
	}
}

// Cut is a place between two batches.
type Cut struct {
	Span Span // what comes after
	used uint64
}

// Last returns the batch before the cut.
func (c Cut) Last() Seq { return c.Span.First - 1 }

// Cut closes the open batch, for a checkpoint of everything appended so far.
func (j *Journal) Cut() Cut {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.open = nil
	return Cut{Span{Epoch: j.epoch, Salt: j.salt, Offset: j.ring.head, First: j.next}, j.ring.used}
}

// Trim frees the space before the latest cut, once its checkpoint is durable.
func (j *Journal) Trim(c Cut) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.ring.free(c.Span.Offset, c.used)
}

// Usage returns the bytes that await a checkpoint, and the size of the ring.
func (j *Journal) Usage() (used, size uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.ring.used, j.ring.size
}

// Grow enlarges the ring one step towards limit. Calls must not overlap.
func (j *Journal) Grow(ctx context.Context, limit uint64) error {
	_, size := j.Usage()
	target := min(max(2*size, initialSize), size+maxGrowth, roundUp(limit), MaxSize)
	if target <= size {
		return nil
	}
	if err := j.files.Write(ctx, j.name, size, make([]byte, target-size)); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.ring.size = target
	return nil
}

package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
)

// crew is the writers of a chaos run.
type crew struct {
	chaos   *chaos
	writers []*writer
	running sync.WaitGroup
	changes atomic.Int64
	// mayLackSpace makes NOSPC a setback, after which the writer tries again. Otherwise every error fails the test.
	mayLackSpace atomic.Bool

	mu      sync.Mutex // guards fileIDs
	fileIDs map[uint64]bool
}

// writer is a worker that reads back as it goes, and tells how its calls fare.
type writer struct {
	*worker
	crew    *crew
	gateway *lab.Gateway
	mount   string
	path    string // of its directory, as commands name it
	pace    *rand.Rand
	changes atomic.Int64
	pausing atomic.Bool
	paused  func() bool

	mu   sync.Mutex // guards last
	last setbacks
}

// setbacks is how a writer's calls have fared.
type setbacks struct {
	waiting time.Time // when the present call was first sent; zero between calls
	refused time.Time // when the last attempt that was turned down began
	refusal error
}

const (
	chaosAllocation = "/pool/allotted"
	chaosVolume     = "/vol"
)

func newCrew(c *chaos) *crew { return &crew{chaos: c, fileIDs: map[uint64]bool{}} }

// hire starts the writers: in the pool, in an allocation and in a volume.
func (c *crew) hire() {
	gateways := c.chaos.gateways
	gateways[0].Run("mkalloc", chaosAllocation, "40M", "--owner", fmt.Sprintf("%d:%[1]d", lab.User))
	gateways[0].Run("volume", "create", path.Base(chaosVolume))
	for i, mount := range []string{"/pool", "/pool", chaosAllocation, chaosVolume} {
		w := &writer{crew: c, gateway: gateways[i%len(gateways)], mount: mount}
		export := w.gateway.Export
		export.Path = mount
		client := dialRaw(c.chaos.t, export)
		client.attempt = w.attempt
		w.startAfresh(client, c.chaos.random.Uint64N(1e9))
		c.writers = append(c.writers, w)
	}
	c.resume()
}

func (w *writer) startAfresh(client *rawClient, seed uint64) {
	var err error
	w.pace = rand.New(rand.NewPCG(seed, 1))
	w.worker, err = newWorker(w.crew.chaos.ctx, client, seed)
	lab.Must(w.crew.chaos.t, err)
	w.path = path.Join(w.mount, w.entries[0].name)
}

func (c *crew) resume() {
	for _, w := range c.writers {
		w.resume()
	}
}

func (w *writer) resume() {
	w.pausing.Store(false)
	w.paused = w.crew.chaos.aside(func(t lab.T) {
		for !w.pausing.Load() {
			lab.Must(t, w.changeAndCheck())
			w.changes.Add(1)
			w.crew.changes.Add(1)
			time.Sleep(time.Duration(w.pace.IntN(20)) * time.Millisecond)
		}
	})
}

func (c *crew) pause() {
	for _, w := range c.writers {
		w.pausing.Store(true)
	}
	for _, w := range c.writers {
		c.chaos.await("the last call in "+w.mount, w.paused)
	}
}

func (w *writer) changeAndCheck() error {
	ctx := w.crew.chaos.ctx
	if err := w.step(ctx); err != nil {
		return err
	}
	if newest := w.entries[len(w.entries)-1].object; newest.fileID == 0 {
		var res nfs3.GetattrRes
		if err := w.client.call(ctx, nfs3.ProcGetattr, &nfs3.HandleArgs{Handle: newest.handle}, &res, &res.Status); err != nil {
			return fmt.Errorf("the newest object in %s: %w", w.path, err)
		}
		if newest.fileID = res.Attr.FileID; !w.crew.claim(newest.fileID) {
			return fmt.Errorf("a new object in %s has the file id %d, which was given out before", w.path, newest.fileID)
		}
	}
	e := oneOf(w.pace, w.entries...)
	if err := w.verifyEntry(ctx, e); err != nil {
		return fmt.Errorf("%s (file id %d) in %s, after step %d: %w", e.name, e.object.fileID, w.path, w.serial, err)
	}
	return nil
}

func (c *crew) claim(fileID uint64) (isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	isNew, c.fileIDs[fileID] = !c.fileIDs[fileID], true
	return isNew
}

// verify checks all that the paused writers have.
func (c *crew) verify(when string) {
	for _, w := range c.writers {
		w.verifyAll(when)
	}
}

func (w *writer) verifyAll(when string) {
	c := w.crew.chaos
	c.await("the check of "+w.path, c.aside(func(t lab.T) {
		if err := w.verify(c.ctx); err != nil {
			t.Fatalf("%s: %v", when, err)
		}
	}))
}

// progressOf returns a test of whether every writer has made some more changes.
func progressOf(writers []*writer) func() bool {
	const some = 10
	goals := map[*writer]int64{}
	for _, w := range writers {
		goals[w] = w.changes.Load() + some
	}
	return func() bool {
		return !slices.ContainsFunc(writers, func(w *writer) bool { return w.changes.Load() < goals[w] })
	}
}

func (c *crew) awaitProgress() { c.chaos.await("the writers to get on", progressOf(c.writers)) }

// needsNoSpace lists the calls that a full pool must still serve.
var needsNoSpace = []uint32{nfs3.ProcGetattr, nfs3.ProcLookup, nfs3.ProcRead, nfs3.ProcReaddir}

func (w *writer) attempt(procedure uint32, send func() error) error {
	if procedure == nfs3.ProcCommit {
		time.Sleep(30 * time.Millisecond) // for faults to meet uncommitted writes
	}
	began := time.Now()
	w.update(func(s *setbacks) {
		if s.waiting.IsZero() {
			s.waiting = began
		}
	})
	err := send()
	full := errors.Is(err, nfs3.ErrNoSpc) && w.crew.mayLackSpace.Load() && !slices.Contains(needsNoSpace, procedure)
	w.update(func(s *setbacks) {
		if err == nil {
			s.waiting = time.Time{}
		} else if full || errors.Is(err, nfs3.ErrJukebox) {
			s.refused, s.refusal = began, fmt.Errorf("%s got %w", nfs3.ProcName(procedure), err)
		}
	})
	if full {
		time.Sleep(100 * time.Millisecond)
		return fmt.Errorf("%w: %w", errCallAgain, err)
	}
	return err
}

func (w *writer) update(change func(*setbacks)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.last)
}

func (w *writer) setbacks() setbacks {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.last
}

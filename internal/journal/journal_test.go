package journal

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"nfsquared/internal/stored"
	"nfsquared/internal/stored/storedtest"
)

const testFile = "journal.7"

// rig is a journal whose batches reach the file only when the test says so. It runs in a synctest bubble.
type rig struct {
	*Journal
	t       rapid.TB
	files   *storedtest.Files
	verdict chan error // ends the write in flight
	stop    func()

	span     Span // as of the last checkpoint
	cut      *Cut
	bodies   map[Seq][]byte
	offsets  map[Seq]uint64
	mu       sync.Mutex // a timer can wake the writer, and that orders nothing: guards inFlight and offsets
	inFlight []byte
	landed   Seq
}

func newRig(t rapid.TB) *rig {
	life, end := context.WithCancel(context.Background())
	r := &rig{t: t, files: new(storedtest.Files), verdict: make(chan error), bodies: map[Seq][]byte{}, offsets: map[Seq]uint64{}}
	r.files.OnWrite = func(_ string, off uint64, data []byte) (int, error) {
		seq := Seq(binary.BigEndian.Uint64(data[stored.FrameHeader:]))
		if seq == 0 { // zeros, from Grow
			return 0, nil
		}
		r.mu.Lock()
		r.inFlight, r.offsets[seq] = data, off
		r.mu.Unlock()
		select {
		case err := <-r.verdict:
			r.inFlight = nil
			return batchHeader - 1, err
		case <-life.Done():
			return 0, life.Err()
		}
	}
	var err error
	r.Journal, r.span, err = Create(life, r.files, 7, slog.New(slog.DiscardHandler))
	storedtest.Must(t, err)
	r.stop = func() { end(); <-r.Stopped() }
	return r
}

func (r *rig) add(size int) error {
	b := bytes.Repeat([]byte{byte(size) | 1}, size)
	seq, err := r.Append(b, 0)
	if err == nil {
		r.bodies[seq] = append(r.bodies[seq], b...)
	}
	return err
}

func (r *rig) writing() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.inFlight != nil
}

// land lets the oldest batch be written, if there is one.
func (r *rig) land() {
	r.Flush()
	time.Sleep(gatherLimit)
	if synctest.Wait(); r.writing() {
		r.verdict <- nil
		r.landed++
		synctest.Wait()
	}
}

func (r *rig) trim() {
	for r.landed < r.cut.Last() {
		r.land()
	}
	r.Trim(*r.cut)
	r.span, r.cut = r.cut.Span, nil
}

// expect returns an apply function that checks the batches from *next on.
func (r *rig) expect(next *Seq) func([]byte) error {
	return func(body []byte) error {
		if !bytes.Equal(body, r.bodies[*next]) {
			r.t.Fatalf("batch %d has %d bytes that are not the %d appended", *next, len(body), len(r.bodies[*next]))
		}
		*next++
		return nil
	}
}

func (r *rig) wantReplay(file []byte, span Span, end Seq) {
	r.t.Helper()
	next := span.First
	if got, err := replay(file, span, r.expect(&next)); err != nil || got != end || next != end {
		r.t.Fatalf("replayed up to %d and ended at %d, want %d: %v", next, got, end, err)
	}
}

func (r *rig) wantDamage(file []byte, span Span, at Seq) {
	r.t.Helper()
	next := span.First
	if got, err := replay(file, span, r.expect(&next)); !errors.Is(err, stored.ErrDamaged) || got != at || next != at {
		r.t.Fatalf("damage to batch %d: replayed up to %d and ended at %d: %v", at, next, got, err)
	}
}

// crash checks what a power cut would leave, with any of the sectors in flight written.
func (r *rig) crash(t *rapid.T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	file, end := r.files.Get(testFile), r.landed+1
	r.wantReplay(file, r.span, end)
	if r.inFlight == nil {
		return
	}
	place := file[r.offsets[end]:]
	lost := rapid.OneOf(rapid.Just(uint64(0)), rapid.Uint64()).Draw(t, "lost sectors")
	for i := range len(r.inFlight) / sector {
		if lost>>(i%64)&1 == 0 {
			copy(place[i*sector:], r.inFlight[i*sector:][:sector])
		}
	}
	closed := r.span
	closed.End = end
	r.wantReplay(file, closed, end) // a former owner's late write does not count
	if bytes.HasPrefix(place, r.inFlight[:batchHeader+len(r.bodies[end])]) {
		end++
	}
	r.wantReplay(file, r.span, end)
}

func (r *rig) flip(t *rapid.T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.landed < r.span.First {
		t.Skip()
	}
	seq := Seq(rapid.Uint64Range(uint64(r.span.First), uint64(r.landed)).Draw(t, "batch"))
	file, closed := r.files.Get(testFile), r.span
	file[int(r.offsets[seq])+rapid.IntRange(0, batchHeader+len(r.bodies[seq])-1).Draw(t, "byte")] ^= 0x10
	closed.End = r.landed + 1
	if r.wantDamage(file, closed, seq); seq < r.landed {
		r.wantDamage(file, r.span, seq)
	} else {
		r.wantReplay(file, r.span, seq) // nothing tells it from a torn tail
	}
}

func TestReplayReturnsExactlyWhatIsDurable(t *testing.T) {
	var wraps, growths, refusals int
	storedtest.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			r := newRig(t)
			defer r.stop()
			limit := rapid.SampledFrom([]uint64{0, 300_000, 512 << 10}).Draw(t, "limit")
			sizes := rapid.OneOf(rapid.IntRange(1, 2000), rapid.IntRange(MaxAppend/4, MaxAppend), rapid.Just(64<<10-batchHeader))
			add := func(t *rapid.T) {
				for _, size := range rapid.SliceOfN(sizes, 1, 4).Draw(t, "sizes") {
					used, _ := r.Usage()
					if err := r.add(size); errors.Is(err, ErrFull) && used > 0 {
						refusals++
					} else {
						storedtest.Must(t, err)
					}
				}
			}
			t.Repeat(map[string]func(*rapid.T){
				"append":          add,
				"append and land": func(t *rapid.T) { add(t); r.land() },
				"land":            func(*rapid.T) { r.land() },
				"start a write":   func(*rapid.T) { r.Flush(); synctest.Wait() },
				"grow":            func(t *rapid.T) { storedtest.Must(t, r.Grow(t.Context(), limit)) },
				"flip":            r.flip,
				"checkpoint": func(*rapid.T) {
					if r.cut != nil {
						r.trim()
					}
					r.cut = new(r.Cut())
				},
				"crash": r.crash,
				"": func(t *rapid.T) {
					synctest.Wait() // an append may have ended the writer's wait for more
					if !r.Durable(r.landed) || r.Durable(r.landed+1) {
						t.Fatalf("Durable does not end at batch %d", r.landed)
					}
				},
			})
			r.crash(t)
			r.cut = new(r.Cut())
			r.trim()
			used, size := r.Usage()
			if used != 0 || size > max(initialSize, roundUp(limit)) || size != uint64(len(r.files.Get(testFile))) {
				t.Fatalf("after a checkpoint %d of %d bytes are used, in a file of %d", used, size, len(r.files.Get(testFile)))
			}
			for seq, off := range r.offsets {
				if seq > 1 && off == 0 {
					wraps++
				}
			}
			if size > initialSize {
				growths++
			}
		})
	})
	if min(wraps, growths, refusals) == 0 {
		t.Errorf("the histories had %d wraps, %d growths and %d refusals", wraps, growths, refusals)
	}
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		defer r.stop()
		test(t, r)
	})
}

func TestWaitOutlastsFailingWritesButNotTheJournal(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		waited := make(chan error, 1)
		storedtest.Must(t, errors.Join(r.add(10), r.add(20)))
		go func() { waited <- r.Wait(t.Context(), 1) }()
		for range 3 {
			r.verdict <- errors.New("I/O error")
		}
		if synctest.Wait(); len(waited) > 0 {
			t.Fatalf("Wait returned %v for a batch that is not written", <-waited)
		}
		r.verdict <- nil
		storedtest.Must(t, <-waited)
		if r.wantReplay(r.files.Get(testFile), r.span, 2); len(r.bodies[1]) != 30 {
			t.Error("the two appends did not share a write")
		}

		storedtest.Must(t, r.add(10))
		go func() { waited <- r.Wait(t.Context(), 2) }()
		if r.stop(); <-waited == nil {
			t.Error("Wait succeeded for a batch that was never written")
		}
	})
}

func TestABatchThatNobodyWaitsForIsWritten(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for seq := Seq(1); seq < 3; seq++ {
			storedtest.Must(t, r.add(10))
			r.verdict <- nil
			if synctest.Wait(); !r.Durable(seq) {
				t.Errorf("batch %d is not durable", seq)
			}
			time.Sleep(time.Second)
		}
	})
}

func TestAppendRefuses(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		if err := r.add(MaxAppend + 1); err == nil || errors.Is(err, ErrFull) {
			t.Errorf("too much at once: got %v", err)
		}
		storedtest.Must(t, r.add(MaxAppend))
		if _, err := r.Append([]byte{1}, 0.5); !errors.Is(err, ErrFull) {
			t.Errorf("the room to keep free: got %v", err)
		}
		storedtest.Must(t, r.add(1))
	})
}

func TestAShortenedOrMissingFileIsDamage(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.wantDamage(r.files.Get(testFile)[:initialSize-1], r.span, 1)
		storedtest.Must(t, errors.Join(r.Grow(t.Context(), MaxSize), r.add(MaxAppend), r.add(MaxAppend)))
		r.cut = new(r.Cut())
		r.trim()
		storedtest.Must(t, r.add(10))
		r.land()
		r.wantDamage(r.files.Get(testFile)[:initialSize], r.span, 2)
		if _, err := Replay(t.Context(), new(storedtest.Files), r.span, false, nil); !errors.Is(err, stored.ErrDamaged) {
			t.Errorf("a missing file: got %v", err)
		}
	})
}

func TestDamageNamesTheFileAndSalvageStepsOverIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for range 3 {
			storedtest.Must(t, r.add(10))
			r.land()
		}
		r.files.Flip(testFile, 8*int(r.offsets[2]))
		if _, err := Replay(t.Context(), r.files, r.span, false, r.expect(new(Seq(1)))); !errors.Is(err, stored.ErrDamaged) ||
			!strings.Contains(err.Error(), "memory:"+testFile) {
			t.Errorf("got %v", err)
		}
		applied := 0
		if closed, err := Replay(t.Context(), r.files, r.span, true, func([]byte) error { applied++; return nil }); err != nil || closed.End != 4 || applied != 2 {
			t.Errorf("salvaged %+v, %v", closed, err)
		}
	})
}

// FuzzReplay lays out a batch for each pair of bytes in plan, a sequence number and a sector, and then noise.
func FuzzReplay(f *testing.F) {
	f.Add([]byte{1, 0, 2, 1, 3, 2}, []byte{}, uint64(0), uint64(1), uint64(0))
	f.Add([]byte{5, 9, 6, 0, 8, 2}, []byte{}, uint64(9*sector), uint64(5), uint64(0))
	f.Add([]byte{1, 1}, []byte{1, 2, 3, 4, 0xff, 0xff, 0xff, 0xff}, ^uint64(0), uint64(1), uint64(3))
	f.Fuzz(func(t *testing.T, plan, noise []byte, offset, first, end uint64) {
		file := make([]byte, initialSize)
		for pair := range slices.Chunk(plan[:len(plan)&^1], 2) {
			copy(file[int(pair[1])*sector:], seal(append(make([]byte, batchHeader), pair[0]), Seq(pair[0]), 7))
		}
		copy(file, noise)
		span := Span{Salt: 7, Offset: offset, First: Seq(max(first, 1)), End: Seq(end)}
		next := span.First
		reached, ok := storedtest.Decode(t, noise, func([]byte) (Seq, error) {
			return replay(file, span, func(body []byte) error {
				if len(body) != 1 || Seq(body[0]) != next {
					t.Fatalf("got %x as batch %d", body, next)
				}
				next++
				return nil
			})
		})
		if reached != next || ok && end != 0 && reached != span.End {
			t.Fatalf("%+v was replayed up to %d, and said to end at %d", span, next, reached)
		}
		if span.End = reached; reached != 0 {
			if again, err := replay(file, span, func([]byte) error { return nil }); err != nil || again != reached {
				t.Fatalf("once closed at %d, it is replayed up to %d: %v", reached, again, err)
			}
		}
	})
}

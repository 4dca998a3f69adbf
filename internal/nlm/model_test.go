package nlm

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"
)

var modelOwners = []string{"a1", "a2", "b1", "c1"}

// model is one file's locks, byte by byte, and its queue.
type model struct {
	held  [4]naive
	queue []wish
}

type wish struct {
	owner int
	extent
}

func (x wish) String() string {
	s := x.span()
	return fmt.Sprintf("%s:%c%d+%d", modelOwners[x.owner], " sx"[x.kind], s.first, s.length())
}

func (m *model) blockers(x wish) (owners []int) {
	for o := range m.held {
		if o != x.owner && m.held[o].conflicts(x.extent) {
			owners = append(owners, o)
		}
	}
	return owners
}

func (m *model) mustWait(x wish, earlier []wish) bool {
	return len(m.blockers(x)) > 0 || m.held[x.owner] == naive{} && slices.ContainsFunc(earlier, func(e wish) bool {
		return e.owner != x.owner && e.span().conflicts(x.span())
	})
}

func (m *model) deadlocks(x wish) bool {
	reached := m.blockers(x)
	for range m.held {
		for _, waiting := range m.queue {
			if slices.Contains(reached, waiting.owner) {
				reached = append(reached, m.blockers(waiting)...)
			}
		}
	}
	return slices.Contains(reached, x.owner)
}

func (m *model) drop(x wish) {
	m.queue = slices.DeleteFunc(m.queue, func(e wish) bool { return e == x })
}

func (m *model) wake() {
	for i, x := range m.queue {
		if !m.mustWait(x, m.queue[:i]) {
			m.held[x.owner].set(x.extent, x.kind)
			m.drop(x)
			m.wake()
			return
		}
	}
}

func (m *model) lock(x wish, block bool) Status {
	switch {
	case !block && len(m.blockers(x)) > 0:
		return Denied
	case block && slices.Contains(m.queue, x):
		return Blocked
	case !block || !m.mustWait(x, m.queue):
		m.held[x.owner].set(x.extent, x.kind)
		m.drop(x)
		return Granted
	case m.deadlocks(x):
		return Deadlock
	}
	m.queue = append(m.queue, x)
	return Blocked
}

func (m *model) step(t *rapid.T, w *world) {
	x, ctx := wish{rapid.IntRange(0, len(modelOwners)-1).Draw(t, "owner"), drawExtent(t)}, context.Background()
	if len(m.queue) > 0 && rapid.IntRange(0, 4).Draw(t, "again") == 0 {
		x = rapid.SampledFrom(m.queue).Draw(t, "queued")
	}
	r, got, want := req(x.String()), Granted, Granted
	switch op := rapid.SampledFrom([]string{"lock", "wait", "unlock", "unlock", "wait", "cancel", "test", "reboot"}).Draw(t, "op"); op {
	case "lock", "wait":
		r.Block = op == "wait"
		got, want = w.Lock(ctx, r), m.lock(x, r.Block)
	case "unlock":
		got = w.Unlock(ctx, r)
		m.held[x.owner].set(x.extent, free)
	case "cancel":
		if got = w.Cancel(ctx, r); !slices.Contains(m.queue, x) && m.held[x.owner].covers(x.extent) {
			want = Denied
		}
		m.drop(x)
	case "test":
		if got, _ = w.Test(ctx, r); len(m.blockers(x)) > 0 {
			want = Denied
		}
	case "reboot":
		w.FreeAll(ctx, r.From.Peer, r.Host)
		for o, name := range modelOwners {
			if name[:1] == r.Host {
				m.held[o], m.queue = naive{}, slices.DeleteFunc(m.queue, func(e wish) bool { return e.owner == o })
			}
		}
	}
	if m.wake(); got != want {
		t.Fatalf("%v: got %v, want %v", x, got, want)
	}
}

func (m *model) compare(t *rapid.T, w *world) {
	listing, _ := w.List(context.Background())
	var (
		held    [4]spans
		waiting []string
	)
	for _, e := range listing.Entries {
		s, _ := spanOf(&Lock{Offset: e.Offset, Length: e.Length}, e.Exclusive)
		if o := slices.Index(modelOwners, fmt.Sprint(e.Host.Name, e.Process)); e.Waiting {
			e.Waiting = false
			waiting = append(waiting, describe([]Entry{e}))
		} else {
			held[o] = append(held[o], s)
		}
	}
	for o := range held {
		if !slices.Equal(held[o], m.held[o].spans()) {
			t.Fatalf("%s holds %v, want %v", modelOwners[o], held[o], m.held[o].spans())
		}
	}
	if fmt.Sprint(waiting) != fmt.Sprint(m.queue) {
		t.Fatalf("waiting: %v, want %v", waiting, m.queue)
	}
	w.Manager.mu.Lock()
	defer w.Manager.mu.Unlock()
	if w.used.locks+w.used.waiters != len(listing.Entries) || len(w.files) != min(len(listing.Entries), 1) || len(w.queued) != min(len(waiting), 1) {
		t.Fatalf("%+v in %d files are counted for %s", w.used, len(w.files), describe(listing.Entries))
	}
}

func TestManagerAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		rapid.SyncTest(rt, func(rt *rapid.T) {
			w, m := &world{t: t}, new(model)
			w.start()
			defer w.crash()
			for range 80 {
				m.step(rt, w)
				synctest.Wait()
				m.compare(rt, w)
			}
		})
	})
}

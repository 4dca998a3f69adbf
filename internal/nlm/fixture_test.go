package nlm

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"nfsquared/xref"
)

// TestMain changes some defaults. Flags on the command line override them.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "300", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

const testGrace = 20 * time.Second

var (
	serverAddress = netip.MustParseAddr("192.0.2.100")
	errBroken     = errors.New("broken by the test")
)

// world is a Manager's Store and Clients, and outlives it. Its time is simulated.
type world struct {
	*Manager
	t      *testing.T
	limits Limits

	mu        sync.Mutex // guards the fields below
	record    Record
	saves     int
	storeDown bool
	answer    func(who string) (bool, error) // to a callback; nil takes the lock
	callbacks []string
	deaf      map[netip.Addr]bool // to notices
	notices   []string
}

func inWorld(t *testing.T, limits Limits, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, limits: limits}
		w.start()
		defer w.crash()
		test(w)
	})
}

func (w *world) start() {
	w.Manager = NewManager(Options{Store: w, Clients: w, Grace: testGrace, Limits: w.limits, Log: slog.New(slog.DiscardHandler)})
	w.Start()
	synctest.Wait()
}

func (w *world) crash() {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	w.Close(ended)
}

func (w *world) stop() { w.Close(context.Background()) }

func (w *world) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// with reads or changes the guarded fields, once all is quiet.
func (w *world) with(do func()) {
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) Load(context.Context) (Record, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.storeDown {
		return Record{}, errBroken
	}
	return w.record, nil
}

func (w *world) Save(_ context.Context, r Record) error {
	time.Sleep(time.Millisecond)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.storeDown {
		return errBroken
	}
	w.record = r
	w.saves++
	return nil
}

func (w *world) Granted(_ context.Context, _ Route, args *TestArgs) (bool, error) {
	who := fmt.Sprint(args.Host, args.Process)
	w.mu.Lock()
	w.callbacks = append(w.callbacks, who)
	answer := w.answer
	w.mu.Unlock()
	if answer == nil {
		return true, nil
	}
	return answer(who)
}

func (w *world) Notify(_ context.Context, to Route, state State) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if state != w.record.State || state%2 == 0 {
		w.t.Errorf("a host hears of state %d, and %d is stored", state, w.record.State)
	}
	if w.deaf[to.Peer] {
		return ErrNotSent
	}
	w.notices = append(w.notices, fmt.Sprint(to.Peer, "<", to.Local))
	return nil
}

func (w *world) answerWith(answer func(string) (bool, error)) { w.with(func() { w.answer = answer }) }

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

// wantCallbacks checks those made since it was last called.
func (w *world) wantCallbacks(want string) {
	w.t.Helper()
	w.with(func() {
		w.t.Helper()
		same(w.t, "callbacks", strings.Join(w.callbacks, " "), want)
		w.callbacks = nil
	})
}

// wantNotices checks those taken since it was last called.
func (w *world) wantNotices(want string) {
	w.t.Helper()
	w.pass(10 * time.Millisecond)
	w.with(func() {
		w.t.Helper()
		same(w.t, "notices", strings.Join(slices.Sorted(slices.Values(w.notices)), " "), want)
		w.notices = nil
	})
}

func (w *world) wantStored(want string) {
	w.t.Helper()
	var names []string
	w.with(func() {
		for _, h := range w.record.Hosts {
			names = append(names, string(h.Name))
		}
	})
	slices.Sort(names)
	same(w.t, "stored hosts", strings.Join(names, " "), want)
}

// describe lists entries as in "a1:x0+5 b2:s0+0?", where the question mark waits.
func describe(entries []Entry) string {
	var words []string
	for _, e := range entries {
		word := fmt.Sprintf("%s%d:%s%d+%d", e.Host.Name, e.Process, map[bool]string{true: "x", false: "s"}[e.Exclusive], e.Offset, e.Length)
		switch {
		case e.Share:
			word = fmt.Sprintf("%s:%s/%s", e.Host.Name, e.Access, e.Deny)
		case e.Waiting:
			word += "?"
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func (w *world) wantHeld(want string) {
	w.t.Helper()
	synctest.Wait()
	listing, err := w.List(context.Background())
	same(w.t, "error", err, nil)
	same(w.t, "locks", describe(listing.Entries), want)
}

func addressOf(name string) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, name[0] - 'a' + 1}) }

// req reads a request as describe writes it. Host a is at 192.0.2.1, and so on.
func req(text string, changes ...func(*Request)) *Request {
	r := &Request{File: xref.New(1, 1)}
	var name, kind rune
	if _, err := fmt.Sscanf(text, "%c%d:%c%d+%d", &name, &r.Process, &kind, &r.Offset, &r.Length); err != nil {
		panic(err)
	}
	r.Host, r.Exclusive, r.Block, r.State = string(name), kind == 'x', strings.HasSuffix(text, "?"), 3
	r.From = Route{Peer: addressOf(r.Host), Local: serverAddress}
	for _, change := range changes {
		change(r)
	}
	return r
}

func reclaiming(r *Request)          { r.Reclaim = true }
func otherFile(r *Request)           { r.File = xref.New(1, 2) }
func inState(s State) func(*Request) { return func(r *Request) { r.State = s } }
func named(n string) func(*Request)  { return func(r *Request) { r.Host = n } }

func (w *world) lock(text string, want Status, changes ...func(*Request)) {
	w.t.Helper()
	same(w.t, "lock "+text, w.Lock(context.Background(), req(text, changes...)), want)
}

func (w *world) unlock(text string) {
	w.t.Helper()
	same(w.t, "unlock "+text, w.Unlock(context.Background(), req(text)), Granted)
	synctest.Wait()
}

func (w *world) cancel(text string, want Status) {
	w.t.Helper()
	same(w.t, "cancel "+text, w.Cancel(context.Background(), req(text)), want)
}

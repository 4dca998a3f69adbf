package backend_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-git/go-billy/v5"

	"nfsquared/internal/backend"
	"nfsquared/internal/billynfs"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

const labelPath = "nfsq/label"

var errNotOurs = errors.New("not our partition")

// rig is a client behind a fault proxy.
type rig struct {
	*backend.Client
	t        *testing.T
	ctx      context.Context
	proxy    *faultproxy.Proxy
	disk     *crashfs.FS // of the bundled server
	labelled atomic.Bool // Verify insists on the label
	verifies atomic.Int32
	losses   atomic.Int32
}

// newRig returns a rig on the bundled server.
func newRig(t *testing.T, tune ...func(*backend.Options)) *rig {
	disk := crashfs.New()
	r := rigOn(t, serve(t, disk), tune...)
	r.disk = disk
	return r
}

func rigOn(t *testing.T, target string, tune ...func(*backend.Options)) *rig {
	r := &rig{t: t, ctx: within(t, time.Minute), proxy: faultproxy.New(t, target)}
	opts := backend.Options{Verify: r.verify, OnLoss: func() { r.losses.Add(1) }}
	for _, f := range tune {
		f(&opts)
	}
	r.Client = backend.New(address(t, r.proxy.URL()), opts)
	t.Cleanup(r.Close)
	return r
}

func impatient(o *backend.Options) { o.HangTimeout = 200 * time.Millisecond }

func (r *rig) verify(ctx context.Context, s backend.Store) error {
	r.verifies.Add(1)
	if !r.labelled.Load() {
		return nil
	}
	if _, err := s.ReadAt(ctx, labelPath, make([]byte, 4), 0); err != nil {
		return fmt.Errorf("%w: %w", errNotOurs, err)
	}
	return nil
}

func (r *rig) label() {
	r.put(labelPath, []byte("ours"))
	r.labelled.Store(true)
	check(r.t, r.Connect(r.ctx))
}

// powerLoss restarts the bundled server without what it had not synced.
func (r *rig) powerLoss() {
	r.disk = r.disk.PowerLoss(crashfs.LoseAll, 1)
	r.proxy.SetTarget(serve(r.t, r.disk))
}

func (r *rig) put(path string, data []byte) {
	r.t.Helper()
	check(r.t, r.Create(r.ctx, path))
	r.write(path, data, nfs3.FileSync)
}

func (r *rig) write(path string, data []byte, how nfs3.Stability) backend.Written {
	r.t.Helper()
	w, err := r.Write(r.ctx, path, 0, data, how)
	check(r.t, err)
	return w
}

// holds checks a file's contents by both ways of reading.
func (r *rig) holds(path string, want []byte) {
	r.t.Helper()
	p := make([]byte, 2*len(want)+1)
	n, err := r.ReadAt(r.ctx, path, p, 0)
	if err != nil || !bytes.Equal(p[:n], want) {
		r.t.Errorf("ReadAt %s: %d bytes, %v; want the %d written", path, n, err, len(want))
	}
	for _, size := range []int{len(want), len(want) + 1} {
		data, owner, err := r.Read(r.ctx, path, 0, size)
		if err != nil || !bytes.Equal(data, want) {
			r.t.Errorf("Read %s: %d bytes, %v; want the %d written", path, len(data), err, len(want))
		}
		owner.Release()
	}
}

// spy records the NFS calls that reach the proxy, and lets the hooks act.
func (r *rig) spy(hooks ...faultproxy.Hook) func(procedures ...uint32) []*faultproxy.Call {
	var mu sync.Mutex // guards calls
	var calls []*faultproxy.Call
	r.proxy.SetHook(faultproxy.Chain(append(hooks, func(c *faultproxy.Call) faultproxy.Action {
		mu.Lock()
		defer mu.Unlock()
		calls = append(calls, c)
		return faultproxy.Action{}
	})...))
	return func(procedures ...uint32) (matching []*faultproxy.Call) {
		mu.Lock()
		defer mu.Unlock()
		for _, c := range calls {
			if c.Is(procedures...) {
				matching = append(matching, c)
			}
		}
		return matching
	}
}

// edit changes the results of one procedure.
func edit[M faultproxy.Message](procedure uint32, change func(M)) faultproxy.Hook {
	return faultproxy.Always(faultproxy.Action{Edit: func(m faultproxy.Message) { change(m.(M)) }}, procedure)
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func serve(t testing.TB, disk billy.Filesystem) string {
	l := listen(t)
	server, err := billynfs.Start(disk, l, billynfs.Options{})
	check(t, err)
	t.Cleanup(func() { _ = server.Close() })
	return l.Addr().String()
}

func address(t testing.TB, url string) backend.Address {
	a, err := backend.ParseURL(url)
	check(t, err)
	return a
}

// direct is the address of a one-port server at host:port.
func direct(t testing.TB, hostPort string) backend.Address {
	a := address(t, "nfs://"+hostPort+"/")
	a.MountPort = a.NFSPort
	return a
}

func within(t testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// briefly is a context for a call that cannot succeed.
func briefly(t *testing.T) context.Context { return within(t, 30*time.Millisecond) }

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for !done() {
		if r.ctx.Err() != nil {
			r.t.Fatalf("never happened: %s", what)
		}
		time.Sleep(time.Millisecond)
	}
}

// together runs do n times at once.
func together(t *testing.T, n int, do func(i int) error) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			if err := do(i); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func wantLine(t *testing.T, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) || strings.Contains(err.Error(), "\n") {
			t.Errorf("got %v, want one line with %q", err, phrase)
		}
	}
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(data)
	return data
}

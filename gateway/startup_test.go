package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/admin"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/nfsclient"
	"nfsquared/internal/testkit/testpool"
)

func (r *rig) setURL(name, url string) error {
	_, err := admin.Set.Call(r.t.Context(), admin.Local(r.config.Data), admin.SetArgs{Partition: name, URL: url})
	return err
}

func TestRestartWithAMembersOldAddress(t *testing.T) {
	for name, leave := range map[string]func(*testpool.Server){
		"silent":     func(*testpool.Server) {},
		"frozen":     func(s *testpool.Server) { s.Freeze(); s.Refuse(false) },
		"stale copy": func(s *testpool.Server) { s.Refuse(false) },
		"blank":      func(s *testpool.Server) { s.Replace(crashfs.New()) },
	} {
		t.Run(name, func(t *testing.T) {
			moved := testpool.Serve(t, crashfs.New())
			r := newRig(t)
			old := r.servers[1]
			old.Refuse(true)
			old.Drain()
			moved.Replace(old.Disk.Clone())
			testpool.Eventually(t, "p2 has moved", func() bool { return r.setURL("p2", moved.URL()) == nil })
			file, data := r.file(r.root, "p2.f", nfsclient.User{}, 0o644), noise(1, 50_000)
			r.put(file, 0, data)
			for _, forget := range []bool{false, name != "blank"} { // without its memory, a gateway adds a blank export as it is told
				r.stop()
				if leave(old); forget {
					r.wipe("")
				}
				r.start()
				r.wantBytes(file, 0, data)
				equal(t, "the members", len(r.gateway.engine.Pool.Partitions()), 3)
			}
			old.Thaw()
		})
	}
}

// waitSpy counts the log lines that say that the gateway waits for a server.
type waitSpy struct {
	slog.Handler
	waits *atomic.Int32
}

func (s waitSpy) Handle(ctx context.Context, record slog.Record) error {
	if strings.Contains(record.Message, "waiting for a server") {
		s.waits.Add(1)
	}
	return s.Handler.Handle(ctx, record)
}

// startWaiting starts the gateway, and returns once it says that it waits. finish returns how the start ended.
func (r *rig) startWaiting(ctx context.Context) (finish func() error) {
	r.t.Helper()
	config, spy, done := r.config, waitSpy{r.config.Log.Handler(), new(atomic.Int32)}, make(chan error, 1)
	config.Log = slog.New(spy)
	var g *Gateway
	go func() {
		var err error
		g, err = Start(ctx, config)
		done <- err
	}()
	testpool.Eventually(r.t, "the gateway waits", func() bool { return spy.waits.Load() > 0 || len(done) > 0 })
	if len(done) > 0 {
		r.t.Fatalf("the start did not wait: %v", <-done)
	}
	return func() error {
		err := <-done
		if r.gateway = g; err == nil {
			r.addr.Store(new(g.Addr().String()))
			r.Reconnect()
		}
		return err
	}
}

func TestWaitingGatewaySaysSo(t *testing.T) {
	r := newRig(t)
	r.config.Admin = r.gateway.AdminAddr().String()
	r.stop()
	for _, s := range r.servers {
		s.Refuse(true)
	}
	healthz := func() int {
		response, err := (&http.Client{Timeout: time.Minute}).Get("http://" + r.config.Admin + "/healthz")
		testpool.Must(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	finish := r.startWaiting(t.Context())
	equal(t, "/healthz during the wait", healthz(), http.StatusServiceUnavailable)
	remote, err := admin.Remote(r.config.Admin, "token", nil)
	testpool.Must(t, err)
	for _, client := range []*admin.Client{admin.Local(r.config.Data), remote} {
		if _, err := admin.Set.Call(t.Context(), client, admin.SetArgs{}); err == nil || !strings.Contains(err.Error(), "waiting for its servers") {
			t.Errorf("a command during the wait: %v", err)
		}
	}
	for _, s := range r.servers {
		s.Refuse(false)
	}
	testpool.Must(t, finish())
	equal(t, "/healthz after it", healthz(), http.StatusOK)
	r.awaitUp()
}

func TestGatewayWaitsForItsServers(t *testing.T) {
	extra := testpool.Serve(t, crashfs.New()) // first, so that it outlasts the gateway
	r := newRig(t)
	file, data := r.file(r.root, "p3.f", nfsclient.User{}, 0o644), noise(1, 50_000)
	r.put(file, 0, data)
	r.stop()
	r.config.Partitions = append(r.config.Partitions, extra.URL())
	for _, s := range append(slices.Clone(r.servers), extra) {
		s.Refuse(true)
	}

	ctx, interrupt := context.WithCancel(t.Context())
	finish := r.startWaiting(ctx)
	interrupt()
	if err := finish(); !errors.Is(err, context.Canceled) {
		t.Fatalf("an interrupted wait: %v", err)
	}

	finish = r.startWaiting(t.Context())
	r.servers[1].Refuse(false)
	testpool.Must(t, finish())
	p := r.gateway.engine.Pool
	if late := p.Latecomers(); len(late) != 1 {
		t.Errorf("the exports that have yet to join: %v", late)
	}
	for _, s := range append(slices.Clone(r.servers), extra) {
		s.Refuse(false)
	}
	testpool.Eventually(t, "the new export has joined", func() bool { return len(p.Partitions()) == 4 && len(p.Latecomers()) == 0 })
	r.awaitUp()
	r.wantBytes(file, 0, data)
}

// After a disk error and a reboot, the mended server may be the first to answer, with a label that says that it has the root.
func TestGatewayDoesNotStartOnALabelThatWasReadOnly(t *testing.T) {
	r := newRig(t)
	r.servers[0].SetHook(faultproxy.ReadOnly())
	p := r.gateway.engine.Pool
	testpool.Eventually(t, "the root has left p1", func() bool { return len(p.Config().CatalogsOn(1)) == 0 })
	r.file(r.root, "since", nfsclient.User{}, 0o644)
	r.stop()
	r.servers[0].SetHook(nil)
	r.servers[1].Refuse(true)
	r.servers[2].Refuse(true)
	finish := r.startWaiting(t.Context())
	r.servers[1].Refuse(false)
	r.servers[2].Refuse(false)
	testpool.Must(t, finish())
	r.ok(r.await(func() nfs3.Status { return r.Lookup(r.root, "since").Status }))
}

func TestOwnExportIsRefused(t *testing.T) {
	t.Parallel()
	r, other := startRig(t, 1, Config{}), startRig(t, 1, Config{})
	r.dir(r.root, "sub", nfsclient.User{}, 0o777)
	_, err := admin.CreateVolume.Call(t.Context(), admin.Local(r.config.Data), admin.CreateVolumeArgs{Name: "second"})
	testpool.Must(t, err)
	r.view("inner", `root = pool("/pool/sub")`)
	other.view("outer", `root = nfs(%q)`, r.url("/pool/sub"))
	proxy := faultproxy.New(t, r.gateway.Addr().String())
	for _, url := range []string{
		r.url("/pool"), r.url("/pool/sub"), r.url("/second"), r.url("/inner"), other.url("/outer"),
		strings.Replace(r.url("/pool"), "127.0.0.1", "localhost", 1), strings.Replace(proxy.URL(), "/?", "/pool?", 1),
	} {
		_, added := admin.Add.Call(t.Context(), admin.Local(r.config.Data), admin.AddArgs{URL: url})
		_, joined := admin.Join.Call(t.Context(), admin.Local(r.config.Data), admin.AddArgs{URL: url})
		for what, err := range map[string]error{"add": added, "join": joined, "set --url": r.setURL("p1", url)} {
			if err == nil || !strings.Contains(err.Error(), "own export") {
				t.Fatalf("%s %s: %v", what, url, err)
			}
		}
	}
	equal(t, "what the pool holds", r.names(r.root), "sub")

	// Another pool is a server like any other.
	_, err = admin.Add.Call(t.Context(), admin.Local(other.config.Data), admin.AddArgs{URL: r.url("/second")})
	testpool.Must(t, err)
	other.stop()

	r.config.Listen, r.config.Partitions = r.gateway.Addr().String(), append(r.config.Partitions, r.url("/pool"))
	r.stop()
	if _, err := Start(t.Context(), r.config); !errors.Is(err, pool.ErrOwnExport) {
		t.Errorf("--partition with the gateway's own address: %v", err)
	}
}

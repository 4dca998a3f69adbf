// Package testpool builds pools for tests: each partition is a simulated disk
// behind a real NFS server and a proxy that injects faults.
package testpool

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"nfsquared/internal/billynfs"
	"nfsquared/internal/engine"
	"nfsquared/internal/fsck"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/crashfs"
	"nfsquared/internal/testkit/faultproxy"
)

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition. Its limit only keeps a failing test from hanging.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Log returns a logger that writes to the test's output.
func Log(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

// Server is one NFS server. Like Ganesha, it syncs only for WRITE and COMMIT.
type Server struct {
	*faultproxy.Proxy
	Disk *crashfs.FS

	t   testing.TB
	nfs *billynfs.Server
}

// Serve starts a server on a disk.
func Serve(t testing.TB, disk *crashfs.FS) *Server {
	s := &Server{t: t}
	s.Proxy = faultproxy.New(t, s.boot(disk))
	t.Cleanup(func() { _ = s.nfs.Close() })
	return s
}

func (s *Server) boot(disk *crashfs.FS) string {
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	Must(s.t, err)
	s.Disk = disk
	s.nfs, err = billynfs.Start(disk, l, billynfs.Options{LazyNames: true, Log: slog.New(slog.DiscardHandler)})
	Must(s.t, err)
	return l.Addr().String()
}

// PowerCut loses what was not synced, and starts the server again at the same URL.
func (s *Server) PowerCut(loss crashfs.Loss, seed uint64) {
	s.Refuse(true)
	s.Drain()
	s.Replace(s.Disk.PowerLoss(loss, seed))
}

// Replace starts the server again at the same URL, on another disk.
func (s *Server) Replace(disk *crashfs.FS) {
	s.Refuse(true)
	s.Drain()
	_ = s.nfs.Close()
	s.SetTarget(s.boot(disk))
	s.Refuse(false)
}

// Servers starts n servers on empty disks.
func Servers(t testing.TB, n int) (servers []*Server) {
	for range n {
		servers = append(servers, Serve(t, crashfs.New()))
	}
	return servers
}

// URLs returns where servers are.
func URLs(servers []*Server) (urls []string) {
	for _, s := range servers {
		urls = append(urls, s.URL())
	}
	return urls
}

// Pool is a pool and the engine that has it open, if one has.
type Pool struct {
	*engine.Engine
	Servers []*Server
	Options engine.Options // for the next Open
	// Damaged spares the pool the check with which every test ends.
	Damaged bool

	t testing.TB
}

// New opens a pool of n partitions. The test fails unless it is clean at its end.
func New(t testing.TB, n int) *Pool {
	p := On(t, Servers(t, n))
	p.Open()
	return p
}

// On is New for given servers, and does not open the pool yet.
func On(t testing.TB, servers []*Server) *Pool {
	p := &Pool{t: t, Servers: servers, Options: engine.Options{
		Pool: pool.Options{URLs: URLs(servers), Gateway: "test", Log: Log(t)}, IndexDir: t.TempDir(), Cache: 8 << 20,
	}}
	t.Cleanup(func() {
		if p.Engine != nil {
			defer p.Crash()
			if !p.Damaged && !t.Failed() {
				p.Check()
			}
		}
	})
	return p
}

// Open starts a gateway's engine.
func (p *Pool) Open() {
	p.t.Helper()
	var err error
	p.Engine, err = engine.Open(context.Background(), p.Options)
	Must(p.t, err)
}

// Stop closes the engine cleanly.
func (p *Pool) Stop() { p.close(time.Minute) }

// Crash closes the engine without another write.
func (p *Pool) Crash() { p.close(-1) }

func (p *Pool) close(patience time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := p.Close(ctx)
	p.Engine = nil
	Must(p.t, err)
}

// AwaitUp waits until every partition answers.
func (p *Pool) AwaitUp() {
	p.t.Helper()
	for _, part := range p.Pool.Partitions() {
		Eventually(p.t, part.Name()+" is up", part.Up)
	}
}

// Check fails the test unless fsck finds nothing.
func (p *Pool) Check() {
	p.t.Helper()
	p.AwaitUp()
	report, err := fsck.Check(context.Background(), p.Engine, fsck.Options{}, nil)
	Must(p.t, err)
	if report.Found > 0 {
		p.t.Fatalf("fsck: %+v", report.Problems)
	}
}

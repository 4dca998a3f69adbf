package oncrpc

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"nfsquared/internal/bufpool"
	"nfsquared/internal/testkit/testlog"
	"nfsquared/internal/xdr"
)

const (
	testProgram = 400123
	testVersion = 3
	hangGuard   = 30 * time.Second
	mebibyte    = 1 << 20
)

// Procedures of the test program.
const (
	procQuick    = iota // echoes its arguments, on the reader
	procEcho            // echoes them on a worker, after Quick has made a mess
	procRead            // returns as many bytes as asked for
	procGate            // waits for the gate, then returns how many runs there have been
	procGateOnce        // the same, through the reply cache
	procLength          // returns the size of the record
)

// raw is XDR that is already encoded, or is left undecoded.
type raw []byte

func (r raw) Encode(e *xdr.Encoder)  { e.Fixed(r) }
func (r *raw) Decode(d *xdr.Decoder) { *r = d.Rest() }

func words(values ...uint32) raw {
	var e xdr.Encoder
	for _, v := range values {
		e.Uint32(v)
	}
	return e.Buf
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(hangGuard); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func guarded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), hangGuard)
	t.Cleanup(cancel)
	return ctx
}

// fixture is a running server. At the end of a test it must hold nothing.
type fixture struct {
	*Server
	t       testing.TB
	address string
	logged  testlog.Book
	gate    chan struct{}
	runs    atomic.Uint32
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// start serves the given programs, or else the test program.
func start(t testing.TB, limits Limits, programs ...Program) *fixture {
	return startOn(t, listen(t), ServerOptions{Limits: limits}, programs...)
}

func startOn(t testing.TB, l net.Listener, options ServerOptions, programs ...Program) *fixture {
	f := &fixture{t: t, address: l.Addr().String(), gate: make(chan struct{})}
	if len(programs) == 0 {
		programs = []Program{f.program()}
	}
	options.Log = slog.New(slog.NewTextHandler(&f.logged, nil))
	f.Server = NewServer(options, programs...)
	served := make(chan error, 1)
	go func() { served <- f.Serve(l) }()
	t.Cleanup(func() {
		f.Close()
		must(t, <-served)
		if f.connections() != 0 || f.lent() != (usage{}) {
			t.Errorf("a closed server holds %d connections and %+v", f.connections(), f.lent())
		}
	})
	return f
}

func serving(serve func(context.Context, *Call) error) Program {
	return Program{Number: testProgram, Version: testVersion, Serve: serve}
}

func (f *fixture) program() Program {
	p := serving(f.serve)
	p.Quick = func(c *Call) bool {
		if args := c.Args.Fixed(len(c.Args.Rest())); c.Procedure <= procEcho {
			c.Reply.Fixed(args)
		}
		return c.Procedure == procQuick
	}
	p.Once = func(procedure uint32) bool { return procedure == procGateOnce }
	p.ReplySize = func(c *Call) int {
		if c.Procedure == procRead {
			return int(c.Args.Uint32())
		}
		return 0
	}
	return p
}

func (f *fixture) serve(ctx context.Context, c *Call) error {
	switch c.Procedure {
	case procEcho:
		c.Reply.Fixed(c.Args.Rest())
	case procRead:
		b := bufpool.Get(int(c.Args.Uint32()))
		c.Attach(b.B, b)
	case procLength:
		c.Reply.Uint32(uint32(c.Size()))
	case procGate, procGateOnce:
		run := f.runs.Add(1)
		select {
		case <-f.gate:
			c.Reply.Uint32(run)
		case <-ctx.Done():
			return ctx.Err()
		}
	default:
		return ErrProcUnavail
	}
	return nil
}

func (f *fixture) connections() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.conns)
}

func (f *fixture) lent() usage {
	f.budget.mu.Lock()
	defer f.budget.mu.Unlock()
	return f.budget.lent
}

func (f *fixture) waiting() int {
	f.budget.mu.Lock()
	defer f.budget.mu.Unlock()
	return len(f.budget.waiting)
}

func (f *fixture) awaitRuns(n uint32) {
	f.t.Helper()
	eventually(f.t, "calls are running", func() bool { return f.runs.Load() == n })
}

func (f *fixture) client() *Client { return newTestClient(f.t, f.address, ClientOptions{}) }

func dialer(address string) func(context.Context) (net.Conn, error) {
	return func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", address) }
}

func newTestClient(t testing.TB, address string, options ClientOptions) *Client {
	if options.Dial == nil {
		options.Dial = dialer(address)
	}
	c := NewClient(options)
	t.Cleanup(c.Close)
	return c
}

func request(procedure uint32, payload []byte) *Request {
	return &Request{Program: testProgram, Version: testVersion, Procedure: procedure, Payload: payload}
}

func do(ctx context.Context, c *Client, r *Request) (raw, error) {
	var reply raw
	buffer, err := c.Do(ctx, r, &reply)
	defer buffer.Release()
	return bytes.Clone(reply), err
}

// wire is one end of a connection, driven byte by byte.
type wire struct {
	*net.TCPConn
	t testing.TB
}

func newWire(t testing.TB, socket net.Conn, err error) wire {
	t.Helper()
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	must(t, socket.SetDeadline(time.Now().Add(hangGuard)))
	tcp, _ := socket.(*net.TCPConn)
	return wire{tcp, t}
}

func (f *fixture) dial() wire {
	socket, err := net.Dial("tcp", f.address)
	return newWire(f.t, socket, err)
}

func accept(t testing.TB, l net.Listener) wire {
	socket, err := l.Accept()
	return newWire(t, socket, err)
}

func framed(record []byte) []byte {
	return append(words(lastFragment|uint32(len(record))), record...)
}

func callRecord(xid, procedure uint32, args []byte) []byte {
	return append(words(xid, 0, 2, testProgram, testVersion, procedure, 0, 0, 0, 0), args...)
}

func replyRecord(xid uint32, results []byte) []byte {
	return append(words(xid, 1, 0, 0, 0, 0), results...)
}

func (w wire) send(b []byte) {
	w.t.Helper()
	_, err := w.Write(b)
	must(w.t, err)
}

func (w wire) call(xid, procedure uint32, args []byte) {
	w.t.Helper()
	w.send(framed(callRecord(xid, procedure, args)))
}

func (w wire) read(n int) []byte {
	w.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(w, b)
	must(w.t, err)
	return b
}

func (w wire) receive() []byte {
	w.t.Helper()
	return w.read(int(binary.BigEndian.Uint32(w.read(markSize)) &^ lastFragment))
}

func (w wire) expect(want []byte) {
	w.t.Helper()
	if got := w.receive(); !bytes.Equal(got, want) {
		w.t.Fatalf("got %d bytes %.64x, want %d bytes %.64x", len(got), got, len(want), want)
	}
}

// ping also proves that the server has read everything sent before it.
func (w wire) ping() {
	w.t.Helper()
	w.call(0xabc, procQuick, nil)
	w.expect(replyRecord(0xabc, nil))
}

func (w wire) expectClosed() {
	w.t.Helper()
	if n, err := w.Read(make([]byte, 1)); n > 0 || os.IsTimeout(err) {
		w.t.Fatalf("the connection is still open: read %d bytes, %v", n, err)
	}
}

// opaqueListener hides that its connections are TCP, as TLS would.
type opaqueListener struct{ net.Listener }

func (l opaqueListener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	return struct{ net.Conn }{socket}, err
}

func opaqueDialer(address string) func(context.Context) (net.Conn, error) {
	return func(ctx context.Context) (net.Conn, error) {
		socket, err := dialer(address)(ctx)
		return struct{ net.Conn }{socket}, err
	}
}

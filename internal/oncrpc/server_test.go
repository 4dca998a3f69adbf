package oncrpc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"
)

func TestRefusals(t *testing.T) {
	failures := []error{ErrProcUnavail, ErrGarbageArgs, ErrAuthTooWeak, errors.New("disk on fire"), nil}
	v3 := serving(func(_ context.Context, c *Call) error {
		c.Reply.Uint32(0xbad)
		c.Attach([]byte("unsent"), nil)
		if c.Procedure == 4 {
			panic("in Serve")
		}
		return fmt.Errorf("wrapped: %w", failures[c.Procedure])
	})
	v3.Quick = func(c *Call) bool {
		if c.Procedure == 5 {
			panic("in Quick")
		}
		return false
	}
	v3.ReplySize = func(c *Call) int {
		if c.Procedure == 6 {
			panic("in ReplySize")
		}
		return 0
	}
	v5 := v3
	v5.Version = 5
	f := start(t, Limits{}, v5, v3)
	w := f.dial()

	withAuth := func(auth ...uint32) raw { return append(words(1, 0, 2, testProgram, 3, 0), words(auth...)...) }
	for name, test := range map[string]struct{ call, reply []byte }{
		"RPC version":      {words(1, 0, 3), words(1, 1, 1, 0, 2, 2)},
		"program":          {words(1, 0, 2, 100227, 3, 0, 0, 0, 0, 0), words(1, 1, 0, 0, 0, 1)},
		"program version":  {words(1, 0, 2, testProgram, 4, 0, 0, 0, 0, 0), words(1, 1, 0, 0, 0, 2, 3, 5)},
		"procedure":        {callRecord(1, 0, nil), words(1, 1, 0, 0, 0, 3)},
		"garbage":          {callRecord(1, 1, nil), words(1, 1, 0, 0, 0, 4)},
		"too weak":         {callRecord(1, 2, nil), words(1, 1, 1, 1, 5)},
		"other error":      {callRecord(1, 3, nil), words(1, 1, 0, 0, 0, 5)},
		"Serve panics":     {callRecord(1, 4, nil), words(1, 1, 0, 0, 0, 5)},
		"Quick panics":     {callRecord(1, 5, nil), words(1, 1, 0, 0, 0, 5)},
		"ReplySize panics": {callRecord(1, 6, nil), words(1, 1, 0, 0, 0, 5)},
		"RPCSEC_GSS":       {withAuth(6, 0, 0, 0), words(1, 1, 1, 1, 2)},
		"short AUTH_SYS":   {withAuth(1, 8, 0, 0, 0, 0), words(1, 1, 1, 1, 1)},
		"huge credentials": {withAuth(1, 0xffffffff), words(1, 1, 1, 1, 1)},
		"17 groups":        {append(withAuth(1, 88, 0, 0, 0, 0, 17), make([]byte, 68+8)...), words(1, 1, 1, 1, 1)},
		"no verifier":      {withAuth(0, 0), words(1, 1, 1, 1, 3)},
	} {
		w.send(framed(test.call))
		if got := w.receive(); !bytes.Equal(got, test.reply) {
			t.Errorf("%s: got %x, want %x", name, got, test.reply)
		}
	}
	for _, text := range []string{"disk on fire", "in Serve", "in Quick", "in ReplySize"} {
		if f.logged.Count(text) == 0 {
			t.Errorf("%q was not logged", text)
		}
	}
}

func TestHandlerSeesTheCaller(t *testing.T) {
	f := start(t, Limits{}, serving(func(_ context.Context, c *Call) error {
		c.Reply.Fixed(fmt.Append(nil, c.Cred, c.Peer.Addr()))
		return nil
	}))
	sys := Credentials{Flavor: AuthSys, Machine: "host", UID: 7, GID: 8, Groups: slices.Repeat([]uint32{9}, 20)}
	c := newTestClient(t, f.address, ClientOptions{Cred: sys})
	for override, want := range map[*Credentials]string{
		nil:               "{1 host 7 8 [9 9 9 9 9 9 9 9 9 9 9 9 9 9 9 9]} 127.0.0.1",
		{}:                "{0  65534 65534 []} 127.0.0.1",
		{Flavor: AuthSys}: "{1  0 0 []} 127.0.0.1",
	} {
		r := request(0, nil)
		r.Cred = override
		if got, err := do(guarded(t), c, r); err != nil || string(bytes.TrimRight(got, "\x00")) != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestFingerprintRecipeIsFixed(t *testing.T) {
	c := newCall(Route{Peer: netip.MustParseAddrPort("10.0.0.1:700")})
	must(t, c.decodeHeader(callRecord(5, 6, words(77))))
	c.Args.Uint32()
	want := xxhash.Sum64(words(0, 0, 0xffff, 0x0a000001, 5, testProgram, testVersion, 6, nobody, nobody, 77))
	if got := c.Fingerprint(); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
	c.reset()
	long := noise(1, 9000)
	must(t, c.decodeHeader(callRecord(5, 6, long)))
	want = xxhash.Sum64(append(words(0, 0, 0xffff, 0x0a000001, 5, testProgram, testVersion, 6, nobody, nobody, 9000), long[:8192]...))
	if got := c.Fingerprint(); got != want {
		t.Errorf("long arguments: got %#x, want %#x", got, want)
	}
}

func TestCallsOvertakeASlowOne(t *testing.T) {
	f := start(t, Limits{})
	w := f.dial()
	w.call(1, procGate, nil)
	w.call(2, procEcho, words(9))
	w.expect(replyRecord(2, words(9)))
	must(t, w.CloseWrite())
	close(f.gate)
	w.expect(replyRecord(1, words(1)))
	w.expectClosed()
}

func TestFragmentedCalls(t *testing.T) {
	w := start(t, Limits{}).dial()
	for _, test := range []struct{ size, fragment int }{{8, 1}, {20_000, 7}, {mebibyte, 1000}, {mebibyte, 300_000}} {
		args := noise(1, test.size)
		w.send(fragmented(callRecord(1, procEcho, args), test.fragment))
		w.expect(replyRecord(1, args))
	}
}

func TestPipelinedQuickCallsAreAnsweredBeforeAPartialOne(t *testing.T) {
	w := start(t, Limits{}).dial()
	var stream []byte
	for xid := range uint32(1000) {
		stream = append(stream, framed(callRecord(xid, procQuick, words(xid)))...)
	}
	w.send(stream[:len(stream)-1])
	for xid := range uint32(999) {
		w.expect(replyRecord(xid, words(xid)))
	}
}

func TestBadRecordsCloseTheConnection(t *testing.T) {
	f := start(t, Limits{})
	for name, stream := range map[string][]byte{
		"2 GiB":           words(0xffffffff),
		"one byte over":   words(lastFragment | (DefaultRecordSize + 1)),
		"over in sum":     words(4, 0, DefaultRecordSize),
		"empty fragments": make([]byte, markSize*(maxEmptyFragments+1)),
		"empty record":    framed(nil),
		"a reply":         framed(replyRecord(1, nil)),
		"short header":    framed(words(1, 0, 2, testProgram)),
		"HTTP":            []byte("GET / HTTP/1.1\r\n\r\n"),
	} {
		t.Log(name)
		w := f.dial()
		w.send(stream)
		w.expectClosed()
	}
	w := f.dial()
	w.call(1, procLength, make([]byte, DefaultRecordSize-40))
	w.expect(replyRecord(1, words(DefaultRecordSize)))
}

func TestAttachments(t *testing.T) {
	content := noise(2, 700_001)
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, content, 0o600))
	file, err := os.Open(path)
	must(t, err)
	defer func() { must(t, file.Close()) }()
	content = append(content, make([]byte, mebibyte)...) // as read past the end

	const fromFile, onReader, cached = 1, 2, 4 // bits of the procedure number
	var open atomic.Int32
	attach := func(c *Call) bool {
		offset, n := c.Args.Uint32(), c.Args.Uint32()
		c.Reply.Uint32(n)
		if c.Procedure&fromFile == 0 {
			c.Attach(content[offset:offset+n], nil)
		} else {
			open.Add(1)
			c.AttachFile(file, int64(offset), int(n), func() { open.Add(-1) })
		}
		return c.Procedure&onReader != 0
	}
	p := serving(func(_ context.Context, c *Call) error { attach(c); return nil })
	p.Quick = attach
	p.Once = func(procedure uint32) bool { return procedure&cached != 0 }

	for _, l := range []net.Listener{listen(t), opaqueListener{listen(t)}} {
		w := startOn(t, l, ServerOptions{}, p).dial()
		for procedure := range uint32(6) {
			for _, span := range [][2]uint32{{0, 0}, {1, 5}, {699_990, 99}, {3, 600_002}, {600_000, 300_001}} {
				w.call(1, procedure, words(span[:]...))
				want := append(words(span[1]), content[span[0]:][:span[1]]...)
				w.expect(replyRecord(1, append(want, zeroPadding[:-span[1]&3]...)))
			}
		}
	}
	eventually(t, "every file is let go once", func() bool { return open.Load() == 0 })
}

func TestUnreadableFileIsNeverSentAsZeros(t *testing.T) {
	directory, err := os.Open(t.TempDir())
	must(t, err)
	defer func() { must(t, directory.Close()) }()
	c := start(t, Limits{}, serving(func(_ context.Context, c *Call) error {
		c.AttachFile(directory, 0, int(c.Procedure), nil)
		return nil
	})).client()
	for _, size := range []uint32{100, mebibyte} {
		if _, err := do(guarded(t), c, request(size, nil)); err == nil || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}

func TestAdmit(t *testing.T) {
	var admit atomic.Bool
	f := startOn(t, listen(t), ServerOptions{Admit: func(peer netip.AddrPort) bool {
		return admit.Load() && peer.Addr().IsLoopback()
	}})
	f.dial().expectClosed()
	admit.Store(true)
	f.dial().ping()
}

func TestShutdownFinishesCalls(t *testing.T) {
	f := start(t, Limits{})
	busy, idle := f.dial(), f.dial()
	idle.ping()
	busy.call(1, procGate, nil)
	f.awaitRuns(1)
	done := make(chan error)
	go func() { done <- f.Shutdown(guarded(t)) }()
	idle.expectClosed()
	close(f.gate)
	busy.expect(replyRecord(1, words(1)))
	busy.expectClosed()
	must(t, <-done)
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	f := start(t, Limits{})
	w := f.dial()
	w.call(1, procGate, nil)
	f.awaitRuns(1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := f.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown returned %v", err)
	}
	w.expectClosed()
}

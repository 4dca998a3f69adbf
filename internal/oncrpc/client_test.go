package oncrpc

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

var dialers = map[string]func(string) func(context.Context) (net.Conn, error){"TCP": dialer, "opaque": opaqueDialer}

type outcome struct {
	reply raw
	err   error
}

func doAsync(ctx context.Context, c *Client, r *Request) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		reply, err := do(ctx, c, r)
		done <- outcome{reply, err}
	}()
	return done
}

func expectError(t *testing.T, done <-chan outcome, want error) {
	t.Helper()
	if got := (<-done).err; !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestConcurrentCallsShareOneConnection(t *testing.T) {
	for name, dial := range dialers {
		t.Run(name, func(t *testing.T) {
			f := start(t, Limits{})
			c, ctx := newTestClient(t, "", ClientOptions{Dial: dial(f.address)}), guarded(t)
			var callers sync.WaitGroup
			for caller := range byte(16) {
				callers.Go(func() {
					for _, size := range []int{0, 1, 510, 5000, serverReadBuffer - 44, serverReadBuffer, 70_001, mebibyte} {
						payload := noise(caller, size)
						got, err := do(ctx, c, request(uint32(caller%2), payload))
						if err != nil || !bytes.Equal(got, append(payload, zeroPadding[:-size&3]...)) {
							t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
						}
					}
				})
			}
			callers.Wait()
			if n := f.connections(); n != 1 {
				t.Errorf("%d connections", n)
			}
		})
	}
}

func TestCancelWithAFullSocketKeepsTheStreamWhole(t *testing.T) {
	for name, dial := range dialers {
		t.Run(name, func(t *testing.T) {
			l := listen(t)
			c := newTestClient(t, "", ClientOptions{Dial: dial(l.Addr().String())})
			ctx, cancel := context.WithCancel(guarded(t))
			defer cancel()
			original := noise(3, 24*mebibyte) // more than socket buffers hold
			payload, queuedPayload := slices.Clone(original), []byte("never sent")
			partlySent := doAsync(ctx, c, request(1, payload))
			peer := accept(t, l)
			peer.read(markSize + 40)
			queued := doAsync(ctx, c, request(2, queuedPayload))
			eventually(t, "the second call is queued", func() bool {
				conn := c.present()
				conn.mu.Lock()
				defer conn.mu.Unlock()
				return len(conn.pending) == 2
			})

			cancel()
			expectError(t, partlySent, context.Canceled)
			expectError(t, queued, context.Canceled)
			clear(payload)
			clear(queuedPayload)

			next := request(3, nil)
			next.XID = 99
			done := doAsync(guarded(t), c, next)
			if !bytes.Equal(peer.read(len(original)), original) {
				t.Error("the cancelled call's payload changed on the wire")
			}
			peer.expect(callRecord(99, 3, nil))
			peer.send(framed(replyRecord(99, nil)))
			expectError(t, done, nil)
		})
	}
}

func TestBadReplies(t *testing.T) {
	for name, test := range map[string]struct {
		stream []byte
		want   error
	}{
		"unknown xid first": {append(framed(replyRecord(8, nil)), fragmented(replyRecord(7, nil), 3)...), nil},
		"short header":      {framed(words(7, 1, 0)), ErrBadReply},
		"unknown status":    {framed(words(7, 1, 2)), ErrBadReply},
		"denied but OK":     {framed(words(7, 1, 1, 1, 0)), ErrBadReply},
		"too weak":          {framed(words(7, 1, 1, 1, 5)), ErrAuthTooWeak},
		"a call":            {framed(callRecord(7, 0, nil)), ErrConnection},
		"empty record":      {framed(nil), ErrConnection},
		"cut short":         {framed(replyRecord(7, nil))[:10], ErrConnection},
		"too large":         {words(lastFragment | 101), errRecordTooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			l := listen(t)
			c := newTestClient(t, l.Addr().String(), ClientOptions{MaxReplySize: 100})
			done := doAsync(guarded(t), c, &Request{XID: 7})
			peer := accept(t, l)
			peer.receive()
			peer.send(test.stream)
			must(t, peer.Close())
			expectError(t, done, test.want)
		})
	}
}

func TestRejectionCarriesTheVersionRange(t *testing.T) {
	err := start(t, Limits{}).client().Call(guarded(t), testProgram, 4, 0, nil, nil)
	got, ok := errors.AsType[*RejectedError](err)
	if !ok || *got != (RejectedError{Accept: ProgMismatch, Low: 3, High: 3}) {
		t.Errorf("got %v", err)
	}
}

func TestDropThenResend(t *testing.T) {
	f := start(t, Limits{})
	var lost atomic.Int32
	c := newTestClient(t, f.address, ClientOptions{OnConnectionLost: func() { lost.Add(1) }})
	r := request(procGateOnce, nil)
	done := doAsync(guarded(t), c, r)
	f.awaitRuns(1)
	c.Drop()
	expectError(t, done, ErrConnection)

	close(f.gate)
	if got, err := do(guarded(t), c, r); err != nil || !bytes.Equal(got, words(1)) {
		t.Errorf("the resend got %x, %v", got, err)
	}
	c.Close()
	if lost.Load() != 1 {
		t.Errorf("told of %d lost connections", lost.Load())
	}
}

func TestLossIsReportedBeforeCallsFail(t *testing.T) {
	f := start(t, Limits{})
	var lost atomic.Bool
	c := newTestClient(t, f.address, ClientOptions{OnConnectionLost: func() { lost.Store(true) }})
	done := doAsync(guarded(t), c, request(procGate, nil))
	f.awaitRuns(1)
	go f.Close()
	if expectError(t, done, ErrConnection); !lost.Load() {
		t.Error("the call failed first")
	}
}

func TestDialOutcomes(t *testing.T) {
	f := start(t, Limits{})
	dials := make(chan error) // what each dial is to do
	dialling := make(chan struct{}, 10)
	c := newTestClient(t, "", ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		dialling <- struct{}{}
		select {
		case err := <-dials:
			if err != nil {
				return nil, err
			}
			return dialer(f.address)(ctx)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}})
	call := func(ctx context.Context) <-chan outcome { return doAsync(ctx, c, request(procQuick, nil)) }

	refused := errors.New("refused")
	done := call(guarded(t))
	<-dialling
	dials <- refused
	if err := (<-done).err; !errors.Is(err, ErrConnection) || !errors.Is(err, refused) {
		t.Errorf("a failed dial gave %v", err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	impatient := call(ctx)
	<-dialling
	patient := call(guarded(t))
	cancel()
	expectError(t, impatient, context.Canceled)
	<-dialling
	dials <- nil
	expectError(t, patient, nil)

	c.Drop()
	done = call(guarded(t))
	<-dialling
	c.Close()
	expectError(t, done, ErrClientClosed)
}

func TestCloseFailsCalls(t *testing.T) {
	f := start(t, Limits{})
	c := f.client()
	done := doAsync(guarded(t), c, request(procGate, nil))
	f.awaitRuns(1)
	c.Close()
	expectError(t, done, ErrClientClosed)
	expectError(t, doAsync(guarded(t), c, request(procQuick, nil)), ErrClientClosed)
}

func TestGetPort(t *testing.T) {
	c := start(t, Limits{}, Program{Number: 100000, Version: 2, Serve: func(_ context.Context, c *Call) error {
		args := c.Args.Rest()
		if c.Procedure != 3 || !bytes.HasSuffix(args, words(3, 6, 0)) {
			return ErrGarbageArgs
		}
		c.Reply.Uint32(binary.BigEndian.Uint32(args)) // a program's port is its number
		return nil
	}}).client()
	for program, want := range map[uint32]error{2049: nil, 0: ErrNotRegistered, 1 << 16: ErrBadReply} {
		if port, err := GetPort(guarded(t), c, PortQuery{Program: program, Version: 3, Protocol: TCP}); !errors.Is(err, want) || port != uint16(program) {
			t.Errorf("program %d: port %d, %v", program, port, err)
		}
	}
}

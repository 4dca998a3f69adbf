package oncrpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"nfsquared/internal/testkit/testca"
)

func probeRecord(xid, procedure uint32) []byte {
	return words(xid, 0, 2, testProgram, testVersion, procedure, 7, 0, 0, 0)
}

func agreement(xid uint32) []byte {
	return slices.Concat(words(xid, 1, 0, 0, 8), []byte("STARTTLS"), words(0))
}

func (f *fixture) tlsClient(config *tls.Config) *Client {
	return newTestClient(f.t, "", ClientOptions{Dial: func(ctx context.Context) (net.Conn, error) {
		return StartTLS(ctx, f.dial(), testProgram, testVersion, config)
	}})
}

func TestCallsKnowTheirProtection(t *testing.T) {
	ca, stranger := testca.New(t), testca.New(t)
	p := serving(func(_ context.Context, c *Call) error { c.Reply.Uint32(uint32(c.Security)); return nil })
	p.Once = func(uint32) bool { return true } // and all calls have one xid, yet none may get another's reply
	f := startOn(t, listen(t), ServerOptions{TLS: ca.Server()}, p)
	ask := func(c *Client) (raw, error) {
		return do(guarded(t), c, &Request{Program: testProgram, Version: testVersion, XID: 1})
	}
	for want, c := range []*Client{Plain: f.client(), TLS: f.tlsClient(ca.Anonymous()), MutualTLS: f.tlsClient(ca.Client())} {
		for range 2 {
			if got, err := ask(c); err != nil || !bytes.Equal(got, words(uint32(want))) {
				t.Errorf("got %x, %v; want %d", got, err, want)
			}
		}
	}
	forged := ca.Anonymous()
	forged.Certificates = stranger.Client().Certificates
	for name, config := range map[string]*tls.Config{"a stranger's certificate": forged, "another CA": stranger.Anonymous()} {
		if _, err := ask(f.tlsClient(config)); !errors.Is(err, ErrConnection) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestLargeCallsAndFilesOverTLS(t *testing.T) {
	ca, data, path := testca.New(t), noise(1, mebibyte), filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(path, data, 0o600))
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	c := startOn(t, listen(t), ServerOptions{TLS: ca.Server()}, serving(func(_ context.Context, c *Call) error {
		if c.Reply.Fixed(c.Args.Rest()); c.Procedure == 1 {
			c.AttachFile(file, 0, len(data), nil)
		}
		return nil
	})).tlsClient(ca.Anonymous())
	for _, r := range []*Request{request(0, data), request(1, nil)} {
		if got, err := do(guarded(t), c, r); err != nil || !bytes.Equal(got, data) {
			t.Errorf("procedure %d: %d bytes, %v", r.Procedure, len(got), err)
		}
	}
}

func TestHandshakeFollowsRFC9289(t *testing.T) {
	ca := testca.New(t)
	f := startOn(t, listen(t), ServerOptions{TLS: ca.Server()})
	shake := func(tune func(*tls.Config)) (*tls.Conn, error) {
		w, config := f.dial(), ca.Anonymous()
		w.ping()
		w.send(framed(probeRecord(1, 0)))
		w.expect(agreement(1))
		tune(config)
		secured := tls.Client(w, config)
		return secured, secured.Handshake()
	}
	for name, tune := range map[string]func(*tls.Config){
		"TLS 1.2":          func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 },
		"another protocol": func(c *tls.Config) { c.NextProtos = []string{"h2"} },
	} {
		if _, err := shake(tune); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	_, err := shake(func(*tls.Config) {}) // no ALPN
	must(t, err)
	secured, err := shake(func(c *tls.Config) { c.NextProtos = []string{"sunrpc"} })
	must(t, err)
	if got := secured.ConnectionState().NegotiatedProtocol; got != "sunrpc" {
		t.Errorf("ALPN gave %q", got)
	}
	_, err = secured.Write(framed(probeRecord(2, 0)))
	must(t, err)
	want := framed(words(2, 1, 1, 1, uint32(AuthBadCred)))
	got := make([]byte, len(want))
	if _, err := io.ReadFull(secured, got); err != nil || !bytes.Equal(got, want) {
		t.Errorf("a second probe got %x, %v", got, err)
	}
}

func TestBadProbes(t *testing.T) {
	ca := testca.New(t)
	f := startOn(t, listen(t), ServerOptions{TLS: ca.Server(), Limits: Limits{StallTimeout: 200 * time.Millisecond}})
	w := f.dial()
	w.send(framed(probeRecord(1, procEcho)))
	w.expect(words(1, 1, 1, 1, uint32(AuthBadCred)))

	w.send(append(framed(probeRecord(2, 0)), framed(callRecord(3, procQuick, nil))...))
	w.expectClosed()

	silent := f.dial()
	silent.send(framed(probeRecord(4, 0)))
	silent.expect(agreement(4))
	silent.expectClosed()

	datagrams, _ := listenUDP(t, "127.0.0.1:0")
	sendDatagram(t, datagrams, f.serveUDP(t, "127.0.0.1:0"), probeRecord(5, 0))
	expectDatagram(t, datagrams, words(5, 1, 1, 1, uint32(AuthRejectedCred)))

	if _, err := StartTLS(guarded(t), start(t, Limits{}).dial(), testProgram, testVersion, ca.Anonymous()); !errors.Is(err, ErrNoTLS) {
		t.Errorf("a server without a certificate: got %v", err)
	}
}

func FuzzProbeReply(f *testing.F) {
	f.Add(agreement(1))
	f.Add(replyRecord(1, nil))
	f.Fuzz(func(t *testing.T, record []byte) {
		agreed := agreement(1)
		if err := decodeProbeReply(record, 1); (err == nil) != bytes.HasPrefix(record, agreed[:len(agreed)-4]) {
			t.Fatalf("%x: %v", record, err)
		}
	})
}

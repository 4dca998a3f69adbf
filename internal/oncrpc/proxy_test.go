package oncrpc

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"nfsquared/internal/xdr"
)

func routeBetween(peer, local string) Route {
	return Route{Peer: netip.MustParseAddrPort(peer), Local: netip.MustParseAddrPort(local)}
}

func TestProxyHeaders(t *testing.T) {
	direct, v4 := routeBetween("192.0.2.10:5", "192.0.2.11:2049"), routeBetween("192.0.2.7:700", "192.0.2.10:2049")
	const block = "\xc0\x00\x02\x07\xc0\x00\x02\x0a\x02\xbc\x08\x01"
	one := strings.Repeat("\x00", 15) + "\x01"
	for header, want := range map[string]Route{
		"PROXY TCP4 192.0.2.7 192.0.2.10 700 2049\r\n":               v4,
		"PROXY TCP6 ::ffff:192.0.2.7 ::ffff:192.0.2.10 700 2049\r\n": v4,
		"PROXY UNKNOWN\r\n":                                                  direct,
		proxySignature + "\x21\x11\x00\x0c" + block:                          v4,
		proxySignature + "\x21\x11\x00\x0f" + block + "\x04\x00\x00":         v4,
		proxySignature + "\x21\x21\x00\x24" + one + one + "\x00\x01\x00\x02": routeBetween("[::1]:1", "[::1]:2"),
		proxySignature + "\x20\x00\x00\x00":                                  direct,

		"PROXY TCP4 192.0.2.7 192.0.2.10 70000 2049\r\n": {},
		"PROXY TCP4 ::1 ::1 700 2049\r\n":                {},
		"PROXY TCP4 192.0.2.7\r\n":                       {},
		"PROXY " + strings.Repeat("x", 200):              {},
		proxySignature + "\x21\x11\x00\x04abcd":          {},
		proxySignature + "\x31\x11\x00\x0c" + block:      {},
		"\x80\x00\x00\x28 and the rest of a call":        {},
	} {
		stream := strings.NewReader(header + "call")
		got, err := readProxyHeader(stream, direct)
		rest, _ := io.ReadAll(stream)
		if want == (Route{}) && !errors.Is(err, errNoProxyHeader) || want != (Route{}) && (err != nil || got != want || string(rest) != "call") {
			t.Errorf("%q: got %v, %v and left %q; want %v", header, got, err, rest, want)
		}
	}
}

// reach serves on loopback, and returns a client whose connections begin with a header.
func reach(t *testing.T, s *Server, header string) *Client {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = s.Serve(l) }()
	c := NewClient(ClientOptions{Cred: Credentials{Flavor: AuthSys, UID: 7}, Dial: func(ctx context.Context) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", l.Addr().String())
		if err == nil {
			_, err = io.WriteString(conn, header)
		}
		return conn, err
	}})
	t.Cleanup(func() { c.Close(); s.Close() })
	return c
}

type caller struct {
	peer     string
	uid, run uint32
}

func (c *caller) Decode(d *xdr.Decoder) { *c = caller{d.String(64), d.Uint32(), d.Uint32()} }

func TestProxiedCallRunsOnceWhicheverServerForwardsIt(t *testing.T) {
	var runs atomic.Uint32
	owner := NewServer(ServerOptions{}, Program{Number: 1, Version: 1, Once: func(uint32) bool { return true }, Serve: func(_ context.Context, c *Call) error {
		c.Reply.String(c.Peer.String())
		c.Reply.Uint32(c.Cred.UID)
		c.Reply.Uint32(runs.Add(1))
		return nil
	}})
	defer owner.Close()
	link := reach(t, NewServer(ServerOptions{}, Program{Number: 2, Version: 1, Serve: func(ctx context.Context, c *Call) error {
		return c.Unwrap(func(c *Call) error { return owner.Answer(ctx, c) })
	}}), "")
	entry := func(proxies, header string) *Client {
		return reach(t, NewServer(ServerOptions{Proxies: []netip.Prefix{netip.MustParsePrefix(proxies)}}, Program{
			Number: 1, Version: 1, Serve: func(ctx context.Context, c *Call) error { return c.Forward(ctx, link, Request{Program: 2, Version: 1}) },
		}), header)
	}
	ask := func(c *Client) (got caller, err error) {
		_, err = c.Do(t.Context(), &Request{XID: 5, Program: 1, Version: 1, Procedure: 1}, &got)
		return got, err
	}
	const header = "PROXY TCP4 192.0.2.7 192.0.2.10 700 2049\r\n"
	for range 2 {
		if got, err := ask(entry("127.0.0.0/8", header)); err != nil || got != (caller{"192.0.2.7:700", 7, 1}) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	for name, c := range map[string]*Client{"a header from no proxy": entry("192.0.2.10/32", header), "a proxy without a header": entry("127.0.0.0/8", "")} {
		if got, err := ask(c); !errors.Is(err, ErrConnection) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

// answerDNS answers one query on a stream: with 127.0.0.1, or else that there is no such name.
func answerDNS(conn net.Conn, known bool) {
	defer conn.Close()
	query := make([]byte, 512)
	if _, err := conn.Read(query); err != nil {
		return
	}
	const header, noSuchName, typeA = 12, 3, 1
	query = query[2:] // the length
	end := header + bytes.IndexByte(query[header:], 0) + 5
	reply := append([]byte{query[0], query[1], 0x85, 0x80, 0, 1, 0, 0, 0, 0, 0, 0}, query[header:end]...)
	if !known {
		reply[3] |= noSuchName
	} else if query[end-3] == typeA {
		reply[7] = 1
		reply = append(reply, 0xc0, header, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1)
	}
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(reply))), reply...))
}

func TestJoinWaitsForTheGatewaysName(t *testing.T) {
	var queries atomic.Int32
	defer func(old *net.Resolver) { net.DefaultResolver = old }(net.DefaultResolver)
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go answerDNS(far, queries.Add(1) > 2) // the first lookup asks for A and AAAA
		return near, nil
	}}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var announced atomic.Bool
	gateway := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		announced.Store(strings.HasSuffix(r.URL.Path, "/partitions/join"))
		stop()
	}))
	defer gateway.Close()

	t.Setenv("NFSQ_TOKEN", "token")
	t.Setenv("NO_PROXY", "*")
	root := newRoot()
	root.SetOut(io.Discard)
	root.SetArgs([]string{"partition", "--dir", t.TempDir(), "--join", strings.Replace(gateway.URL, "127.0.0.1", "gateway.test.", 1)})
	if err := root.ExecuteContext(ctx); err != nil || !announced.Load() {
		t.Errorf("it ends with %v; announced: %v", err, announced.Load())
	}
}

package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/datadir"
)

// startProfile starts a CPU profile of the gateway, and returns the function that ends it and writes it to path.
//
// A profile's length must be given at its start, when that of the work is not known. But the gateway
// ends one early when the caller closes its sending side, and still answers with it.
func (b *bench) startProfile(g *lab.Gateway, path string) (save func()) {
	socket, err := datadir.Dial(context.Background(), g.Data)
	b.must(err)
	b.Cleanup(func() { _ = socket.Close() })
	_, err = io.WriteString(socket, "GET /debug/pprof/profile?seconds=86400 HTTP/1.1\r\nHost: localhost\r\n\r\n")
	b.must(err)
	time.Sleep(50 * time.Millisecond) // nothing says that it has begun
	return func() {
		b.must(socket.(*net.UnixConn).CloseWrite())
		b.must(socket.SetDeadline(time.Now().Add(lab.Patience)))
		response, err := http.ReadResponse(bufio.NewReader(socket), nil)
		b.must(err)
		defer response.Body.Close()
		profile, err := io.ReadAll(response.Body)
		if b.must(err); response.StatusCode != http.StatusOK {
			b.Fatalf("the gateway gives no profile: %s %s", response.Status, profile)
		}
		b.must(os.WriteFile(path, profile, 0o644))
	}
}

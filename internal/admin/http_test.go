package admin

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"
)

func TestEmbeddersMuxGetsNoProfiles(t *testing.T) {
	if _, pattern := http.DefaultServeMux.Handler(httptest.NewRequest(http.MethodGet, "/debug/pprof/heap", nil)); pattern != "" {
		t.Errorf("http.DefaultServeMux serves %s", pattern)
	}
}

func TestWhatIsNoGatewayIsExplained(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{
		"hangs up":     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"a web page":   func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") },
		"nobody there": nil,
	} {
		server := httptest.NewServer(handler)
		defer server.Close()
		if handler == nil {
			server.Close()
		}
		client, err := Remote(server.URL, "token", nil)
		if err == nil {
			_, err = GetStatus.Call(t.Context(), client, None{})
		}
		if want := server.Listener.Addr().String() + " is its --admin address"; err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}

func TestConnectionsAreLimited(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ConnState = limitConnections(1)
	server.Start()
	defer server.Close()
	connect := func() (conn net.Conn, answered bool) {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: test\r\n\r\n") // a refusal shows in the read
		_, err = conn.Read(make([]byte, 1))
		return conn, err == nil
	}
	first, firstAnswered := connect()
	if _, answered := connect(); !firstAnswered || !answered {
		t.Fatalf("the first connection was answered: %v, and the second: %v", firstAnswered, answered)
	}
	_ = first.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := io.ReadAll(first); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("both connections are open")
	}
}

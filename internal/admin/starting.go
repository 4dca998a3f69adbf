package admin

import (
	"crypto/tls"
	"encoding/json"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"
)

// AnswerWhileStarting answers 503 on the admin port, over TLS if secure is set, until handOver is called.
// That leaves the port open for a Server, and may be called again.
func AnswerWhileStarting(port *net.TCPListener, secure *tls.Config, log *slog.Logger) (handOver func()) {
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(http.StatusServiceUnavailable)
			_ = json.NewEncoder(w).Encode(failure{"the gateway is starting, or waiting for its servers; its log says which"})
		}),
		ReadTimeout: 10 * time.Second, ConnState: limitConnections(maxConnections), MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	server.SetKeepAlivesEnabled(false)
	var l net.Listener = borrowedPort{port}
	if secure != nil {
		l = tls.NewListener(l, secure)
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(l) }) // the Server that follows reports a broken port
	return sync.OnceFunc(func() {
		_ = server.Close()
		serving.Wait()
		_ = port.SetDeadline(time.Time{})
	})
}

// borrowedPort is a listener whose Close only interrupts Accept.
type borrowedPort struct{ *net.TCPListener }

func (p borrowedPort) Close() error { return p.SetDeadline(time.Unix(1, 0)) }

// Package admin is the gateway's HTTP API and metrics, and the API's client.
//
// Every route takes one JSON object by POST and answers one. A failure is a
// status of 400 or more with {"error": "..."}. Callers on the Unix socket are
// trusted; those on TCP show the token.
package admin

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"nfsquared/internal/access"
	"nfsquared/internal/engine"
	"nfsquared/internal/fsck"
	"nfsquared/internal/handle"
	"nfsquared/internal/health"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/nlm"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/pool"
	"nfsquared/internal/tally"
	"nfsquared/internal/view/serve"
)

// Options configure a Server.
type Options struct {
	Token string
	NFS   net.Addr // where the gateway serves clients
	Locks *nlm.Manager
	Allow access.Rules // of the volumes that have none
	TLS   *tls.Config  // what the gateway offers its clients
	Views *serve.Service
	// Serving, if set, reports whether clients can use the gateway now.
	Serving func() bool
	URL     url.URL // of the admin port
	// Calls and Visitors are those of the gateway's own clients.
	Calls    *tally.NFS
	Visitors func() []oncrpc.Visitor
	Health   health.Options

	monitor *health.Monitor // a Relay shares its own with the Server of each term
}

// Server serves the API of one gateway.
type Server struct {
	engine *engine.Engine
	opts   Options
	jobs   *jobs.Manager
	http   *http.Server
	mux    *http.ServeMux
	end    context.CancelFunc

	unwatch []func() // what Close undoes at the health monitor

	started time.Time

	convert      func(context.Context, mover.LayoutRequest) (jobs.Job, error)
	layoutJobs   jobs.Kind[mover.LayoutJob]
	finishVolume jobs.Kind[handle.Export]
	repairing    sync.WaitGroup
	settling     chan struct{} // full while status has files settled

	serving sync.RWMutex // held shared by every request, so that Close can wait for them
}

// NewServer returns the server of an open pool, and starts the pool's jobs and repairs.
func NewServer(e *engine.Engine, opts Options) (*Server, error) {
	s, life := newServer(e, opts)
	s.routes()
	if err := s.jobs.Resume(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.unwatch = append(s.unwatch, s.opts.monitor.Lead(s.jobs))
	s.repairing.Go(func() { mover.Mover{Engine: e}.KeepRepairing(life) })
	s.repairing.Go(func() { fsck.KeepHealing(life, e) })
	s.repairing.Go(func() { s.resumeVolumes(life) })
	return s, nil
}

func newServer(e *engine.Engine, opts Options) (*Server, context.Context) {
	life, end := context.WithCancel(context.Background())
	s := &Server{engine: e, opts: opts, jobs: jobs.New(e.Pool, e.Log), mux: http.NewServeMux(), end: end, started: time.Now()}
	s.settling = make(chan struct{}, 1)
	if opts.monitor == nil {
		opts.Health.CheckRules = func(rules []string) error { _, err := s.parseRules(rules); return err }
		s.opts.monitor = health.Start(e, opts.Health)
		s.unwatch = append(s.unwatch, s.opts.monitor.Stop)
	}
	s.http = &http.Server{
		Handler: s.guarded(s.mux), ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return life },
		ConnState:   limitConnections(maxConnections), MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: slog.NewLogLogger(e.Log.Handler(), slog.LevelDebug),
	}
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if opts.Serving != nil && !opts.Serving() {
			http.Error(w, "not serving; see `nfsq status`", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	s.serveConsole()
	return s, life
}

// Serve answers callers on l until Close.
func (s *Server) Serve(l net.Listener) error {
	if err := s.http.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Close ends every request and job, and waits for them.
func (s *Server) Close() error {
	s.end()
	err := s.http.Close()
	s.serving.Lock()
	defer s.serving.Unlock()
	for _, undo := range s.unwatch {
		undo()
	}
	s.jobs.Close()
	s.repairing.Wait()
	return err
}

// Route is one operation of the API, named by the last part of its path.
type Route[Args, Result any] string

// None is the arguments or result of a route that has none.
type None struct{}

const (
	prefix  = "/api/v1/"
	maxArgs = 1 << 20
	// A request waits this long for a partition. Longer work is a job.
	requestTimeout = 90 * time.Second
)

type failure struct {
	Error string `json:"error"`
}

func (route Route[Args, Result]) serve(s *Server, do func(context.Context, Args) (Result, error)) {
	s.mux.HandleFunc("POST "+prefix+string(route), func(w http.ResponseWriter, r *http.Request) {
		s.serving.RLock()
		defer s.serving.RUnlock()
		if string(route) != string(SignIn) && !s.admits(r) {
			askForToken(w)
			return
		}
		var args Args
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxArgs))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&args); err != nil && !errors.Is(err, io.EOF) {
			reply(w, http.StatusBadRequest, failure{fmt.Sprintf("the request cannot be read: %v", err)})
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		switch result, err := do(ctx, args); {
		case errors.Is(err, pool.ErrDown) || ctx.Err() != nil && err != nil:
			reply(w, http.StatusServiceUnavailable, failure{err.Error()})
		case err != nil:
			reply(w, http.StatusBadRequest, failure{err.Error()})
		default:
			reply(w, http.StatusOK, result)
		}
	})
}

func (s *Server) admits(r *http.Request) bool {
	if _, local := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr); local {
		return true
	}
	shown, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return subtle.ConstantTimeCompare([]byte(shown), []byte(s.opts.Token)) == 1
}

func askForToken(w http.ResponseWriter) {
	w.Header().Set("WWW-Authenticate", "Bearer")
	reply(w, http.StatusUnauthorized, failure{"the token is missing or wrong; `nfsq token` on the gateway's host prints it"})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller has gone
}

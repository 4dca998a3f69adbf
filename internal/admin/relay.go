package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/cluster"
	"nfsquared/internal/engine"
	"nfsquared/internal/jobs"
	"nfsquared/internal/mover"
	"nfsquared/internal/nlm"
	"nfsquared/internal/peer"
	"nfsquared/xref"
)

// Relay is the API of one gateway of a cluster. It checks its callers itself, and has the leader do the work.
type Relay struct {
	*Server
	node *cluster.Node
	term atomic.Pointer[Server] // nil unless this gateway leads
}

type relayed struct {
	Route string `cbor:"route"`
	Body  []byte `cbor:"body"`
}

// recorded is an http.ResponseWriter that can travel.
type recorded struct {
	Status int    `cbor:"status"`
	Body   []byte `cbor:"body"`
}

func (*recorded) Header() http.Header      { return http.Header{} }
func (r *recorded) WriteHeader(status int) { r.Status = status }

func (r *recorded) Write(b []byte) (int, error) {
	r.Body = append(r.Body, b...)
	return len(b), nil
}

var (
	atLeader = peer.Define[relayed, recorded]("admin", peer.Long)

	// repeatable routes go on at the next leader.
	repeatable = []string{
		string(GetStatus), string(Where), string(Dump), string(ListLocks), string(ListJobs), string(WaitJob), string(ListPolicies),
		string(Explain), string(ListVolumes), string(GetRules), string(GetAllocation), string(GetLayout), string(Browse), string(CheckPolicy),
		string(ListViews), string(PreviewView), string(JoinView),
	}

	errNoLeader = errors.New("no gateway leads the pool just now; `nfsq status` says more")
)

const (
	leaderWait = 12 * time.Second // which outlasts a failover
	statusWait = 4 * time.Second
)

// NewRelay must be called before the node joins.
func NewRelay(e *engine.Engine, opts Options, node *cluster.Node) *Relay {
	s, _ := newServer(e, opts)
	r := &Relay{Server: s, node: node}
	GetStatus.serve(s, r.status)
	GetToken.serve(s, func(context.Context, None) (Token, error) { return Token{opts.Token}, nil })
	r.serveActivity()
	s.serveMetrics(r.standing)
	s.serveProfiles()
	s.mux.HandleFunc("POST "+prefix+"{route...}", r.pass)
	atLeader.Serve(node, r.carryOut)
	return r
}

// Lead starts the pool's jobs and repairs, and takes every gateway's requests until the Server is closed.
func (r *Relay) Lead(locks *nlm.Manager) (*Server, error) {
	opts := r.opts
	opts.Locks = locks
	s, err := NewServer(r.engine, opts)
	r.term.Store(s)
	return s, err
}

func (r *Relay) standing() (led *jobs.Manager, gateways int) {
	if s := r.term.Load(); s != nil && s.http.BaseContext(nil).Err() == nil {
		led = s.jobs
	}
	return led, len(r.node.Gateways())
}

func (r *Relay) carryOut(ctx context.Context, _ xref.CatalogID, call relayed) (answer recorded, _ error) {
	s := r.term.Load()
	if s == nil {
		return answer, peer.ErrNotHere
	}
	life := s.http.BaseContext(nil)
	if life.Err() != nil {
		return answer, peer.ErrNotHere
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, prefix, bytes.NewReader(call.Body))
	if err != nil {
		return answer, err
	}
	req.URL.Path += call.Route
	req.Header.Set("Authorization", "Bearer "+s.opts.Token)
	s.mux.ServeHTTP(&answer, req)
	switch deposed := life.Err() != nil || !r.node.Owns(cluster.First); {
	case deposed && slices.Contains(repeatable, call.Route):
		return recorded{}, peer.ErrNotHere
	case deposed && answer.Status != http.StatusOK:
		return recorded{}, peer.ErrUnanswered
	}
	return answer, nil
}

func (r *Relay) ask(ctx context.Context, call relayed) (recorded, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for start := time.Now(); !r.node.Led(); time.Sleep(progressInterval / 4) {
		if ctx.Err() != nil || time.Since(start) > leaderWait {
			return recorded{}, errNoLeader
		}
	}
	method := atLeader
	method.Once = !slices.Contains(repeatable, call.Route)
	answer, err := method.Call(ctx, r.node, cluster.First, call)
	if errors.Is(err, peer.ErrUnanswered) {
		err = fmt.Errorf("the leader may or may not have done it, so look before you ask again: %w", err)
	}
	return answer, err
}

func (r *Relay) pass(w http.ResponseWriter, req *http.Request) {
	if !r.admits(req) {
		askForToken(w)
		return
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, req.Body, maxArgs))
	if err != nil {
		reply(w, http.StatusBadRequest, failure{fmt.Sprintf("the request cannot be read: %v", err)})
		return
	}
	switch answer, err := r.ask(req.Context(), relayed{req.PathValue("route"), body}); {
	case err != nil:
		reply(w, http.StatusServiceUnavailable, failure{err.Error()})
	case !json.Valid(answer.Body):
		reply(w, http.StatusNotFound, failure{"the leading gateway has no such route"})
	default:
		reply(w, answer.Status, json.RawMessage(answer.Body))
	}
}

// relay runs the route at the leader.
func (route Route[Args, Result]) relay(ctx context.Context, r *Relay, args Args) (result Result, _ error) {
	body, err := json.Marshal(args)
	if err != nil {
		return result, err
	}
	answer, err := r.ask(ctx, relayed{string(route), body})
	if err != nil {
		return result, err
	}
	if answer.Status == http.StatusOK {
		return result, json.Unmarshal(answer.Body, &result)
	}
	var f failure
	_ = json.Unmarshal(answer.Body, &f) // the status is enough
	return result, &Refusal{answer.Status, f.Error}
}

// KeepCopies is Server.KeepCopies, at the leader.
func (r *Relay) KeepCopies(ctx context.Context, copies int) error {
	if copies == max(r.engine.Pool.Config().Copies, 1) {
		return nil
	}
	job, err := SetLayout.relay(ctx, r, mover.LayoutRequest{Path: "/" + catalog.RootName, Copies: &copies, Recursive: true})
	for start := time.Now(); err == nil && job.State == jobs.Running && time.Since(start) < 5*time.Second; {
		job, err = WaitJob.relay(ctx, r, JobArgs{job.ID})
	}
	return err
}

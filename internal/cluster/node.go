// Package cluster lets several gateways serve one pool. It leases the catalogs
// to them through etcd, and carries their calls to each other.
//
// etcd holds nothing that must last. Each version of the protocol has keys of its own:
//
//	nfsq/starting/...          a lock, held by any version to open a pool and to leave it
//	nfsq/v2/team               a random name, under which the gateways hold the partitions together
//	nfsq/v2/POOL/gateways/ID   a gateway's addresses, under its lease
//	nfsq/v2/POOL/catalogs/N    under the lease of the catalog's owner
//	nfsq/v2/verifier/POOL      the write verifier that clients see
//
// A gateway counts its lease from before it asked for it, on its own clock, so
// it stops answering before etcd lets another start. No request waits for etcd,
// but for a moment when the write verifier must change.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	etcd "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"nfsquared/internal/peer"
	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// Options say how to reach etcd, and how others reach this gateway.
type Options struct {
	Endpoints          []string
	TLS                *tls.Config
	Username, Password string

	Listener net.Listener // for the other gateways
	Self     Member
	TTL      time.Duration // of the lease, in whole seconds; 0 means 5
	Log      *slog.Logger
	// Returning is called before the gateway is in touch again, after a time in which it was not.
	Returning func()
}

// Member is a gateway as the others know it.
type Member struct {
	Host string `json:"host"`
	Peer string `json:"peer"` // where the others call it
	NFS  string `json:"nfs"`
	// Settings is a digest of the flags that should be the same at every gateway.
	Settings string `json:"settings"`
	// Addresses are its machine's, by any of which clients may know it.
	Addresses []netip.Addr `json:"addresses,omitempty"`
	// Blind lists the catalogs whose partitions it cannot reach.
	Blind   []xref.CatalogID `json:"blind,omitempty"`
	Leaving bool             `json:"leaving,omitempty"`
}

// Node is this gateway's part in a cluster. It is a peer.Team.
type Node struct {
	opts    Options
	etcd    *etcd.Client
	login   login
	born    time.Time
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	session atomic.Pointer[session]
	view    atomic.Pointer[view]
	terms   atomic.Pointer[map[xref.CatalogID]*term]
	leaving atomic.Bool
	nudge   chan struct{}

	disbanded atomic.Pointer[string] // the last team name that must not be used again
	verifier  atomic.Pointer[ownVerifier]
	drawing   sync.Mutex // held while verifier is replaced

	// Set by Join.
	prefix      string
	verifierKey string
	keeper      Keeper
	links       *links

	// Set before Join.
	handlers map[string]peer.Handler
	guests   Forwarded
	duties   []func(context.Context)

	mu sync.Mutex // guards the stores to terms

	assigning sync.Mutex // held while this gateway's keys are written; guards quit
	quit      bool
}

// session is one lease.
type session struct {
	lease      etcd.LeaseID
	team       string
	validUntil atomic.Int64    // on the node's clock
	ctx        context.Context // ends when etcd says that the lease is gone
	lose       context.CancelFunc
	announced  atomic.Int64 // the revision since which the gateway's key must exist, or 0

	// Only keepLease uses these.
	renewals pb.Lease_LeaseKeepAliveClient
	hangUp   context.CancelFunc
	regained int64 // since when etcd has renewed a lease that had lapsed here, or 0
}

var (
	versionKeys = fmt.Sprintf("%sv%d/", allKeys, peer.Version)
	teamKey     = versionKeys + "team"
)

const (
	allKeys = "nfsq/"

	dialTimeout = 5 * time.Second
	etcdTimeout = 2 * time.Second
	retryDelay  = 200 * time.Millisecond

	// probation is how long a lease that has lapsed must be renewed before it counts again. A restore of etcd
	// brings back leases that had run out, and the gateways that took over their catalogs need time to notice.
	probation = 2 * lookInterval
)

// Dial takes a lease.
func Dial(ctx context.Context, opts Options) (*Node, error) {
	opts.TTL = cmp.Or(opts.TTL, 5*time.Second)
	n := &Node{opts: opts, born: time.Now(), handlers: map[string]peer.Handler{}, nudge: make(chan struct{}, 1)}
	n.terms.Store(&map[xref.CatalogID]*term{})
	n.view.Store(&view{})
	n.login.user, n.login.password = opts.Username, opts.Password
	quickly := backoff.Config{BaseDelay: retryDelay, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}
	if opts.TLS != nil {
		opts.TLS = opts.TLS.Clone()
		opts.TLS.MinVersion = tls.VersionTLS12 // the newest that etcd 3.4 speaks
	}
	var err error
	n.etcd, err = etcd.New(etcd.Config{
		Endpoints: opts.Endpoints, TLS: opts.TLS,
		DialTimeout: dialTimeout, DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: etcdTimeout, Logger: zap.NewNop(),
		DialOptions: []grpc.DialOption{
			grpc.WithNoProxy(), grpc.WithConnectParams(grpc.ConnectParams{Backoff: quickly, MinConnectTimeout: etcdTimeout}),
			grpc.WithPerRPCCredentials(&n.login), grpc.WithChainUnaryInterceptor(n.login.intercept),
		},
	})
	if err != nil {
		return nil, n.explain(err)
	}
	n.life, n.end = context.WithCancel(context.Background())
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if err = n.login.renew(ctx, n.etcd.ActiveConnection()); err == nil {
		err = n.begin(ctx)
	}
	if err != nil {
		n.end()
		return nil, errors.Join(n.explain(err), ignoreCancel(n.etcd.Close()))
	}
	n.workers.Go(n.keepLease)
	return n, nil
}

func ignoreCancel(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (n *Node) explain(err error) error {
	at := strings.Join(n.opts.Endpoints, ",")
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("etcd does not answer at %s; check that it runs, the address, and its TLS settings", at)
	}
	if text := err.Error(); strings.Contains(text, "authentication") || strings.Contains(text, "user name") || strings.Contains(text, "permission") {
		return fmt.Errorf("etcd at %s: %w; check --etcd-user and --etcd-password-file, and that the user may write under nfsq/", at, err)
	}
	return fmt.Errorf("etcd at %s: %w", at, err)
}

func (n *Node) now() int64 { return int64(time.Since(n.born)) }

// extend leaves a tenth of the lease for clocks that run at different rates.
func (n *Node) extend(s *session, asked, seconds int64) {
	if last := n.session.Load(); last != nil && !n.valid(last) {
		n.opts.Returning()
	}
	s.validUntil.Store(asked + seconds*int64(time.Second)/10*9)
}

func (n *Node) begin(ctx context.Context) error {
	if name := n.disbanded.Load(); name != nil { // etcd may not have heard of it, or may have been restored since
		if _, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.Value(teamKey), "=", *name)).Then(etcd.OpDelete(teamKey)).Commit(); err != nil {
			return err
		}
	}
	asked := n.now()
	lease, err := n.etcd.Grant(ctx, int64(n.opts.TTL/time.Second))
	if err != nil {
		return err
	}
	// A wiped etcd gives the team a new name, which must wait out the old one's hold on the partitions.
	res, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.CreateRevision(teamKey), "=", 0)).
		Then(etcd.OpPut(teamKey, peer.NewTeamName()), etcd.OpGet(teamKey)).Else(etcd.OpGet(teamKey)).Commit()
	if err != nil {
		return err
	}
	s := &session{lease: lease.ID, team: string(res.Responses[len(res.Responses)-1].GetResponseRange().Kvs[0].Value)}
	s.ctx, s.lose = context.WithCancel(n.life)
	n.extend(s, asked, lease.TTL)
	n.session.Store(s)
	n.wake()
	return nil
}

func (n *Node) keepLease() {
	for inTouch, pause := true, n.opts.TTL/10; sleep.For(n.life, pause) == nil; {
		ctx, cancel := context.WithTimeout(n.life, etcdTimeout)
		err := n.renew(ctx)
		cancel()
		if valid := n.valid(n.session.Load()); valid != inTouch && n.life.Err() == nil {
			if inTouch = valid; valid {
				n.opts.Log.Info("back in touch with etcd")
			} else {
				n.opts.Log.Warn("out of touch with etcd; clients wait until it answers", "err", err)
			}
		}
	}
}

func (n *Node) renew(ctx context.Context) error {
	s, asked := n.session.Load(), n.now()
	if s.ctx.Err() != nil {
		return n.begin(ctx)
	}
	seconds, err := n.keepAlive(ctx, s)
	if err == nil && seconds <= 0 && n.valid(s) {
		_ = n.disband(ctx, s, "etcd has lost this gateway's lease before its time") // begin tries again
		return n.begin(ctx)
	}
	if err == nil && seconds <= 0 {
		s.lose()
		n.opts.Log.Warn("this gateway's lease ran out; it joins the others anew")
		return n.begin(ctx)
	}
	switch {
	case err != nil:
		s.regained = 0
	case !n.valid(s) && s.regained == 0:
		s.regained = n.now()
	case n.valid(s) || asked-s.regained > int64(probation):
		s.regained = 0
		n.extend(s, asked, seconds)
	}
	return err
}

// keepAlive gives up a stream that has failed once, so that no late answer is taken for a later request's.
func (n *Node) keepAlive(ctx context.Context, s *session) (seconds int64, err error) {
	var lasting context.Context
	if s.renewals == nil {
		lasting, s.hangUp = context.WithCancel(etcd.WithRequireLeader(s.ctx))
	}
	defer context.AfterFunc(ctx, s.hangUp)()
	if s.renewals == nil {
		s.renewals, err = pb.NewLeaseClient(n.etcd.ActiveConnection()).LeaseKeepAlive(lasting, grpc.WaitForReady(true))
	}
	if err == nil {
		err = s.renewals.Send(&pb.LeaseKeepAliveRequest{ID: int64(s.lease)})
	}
	var res *pb.LeaseKeepAliveResponse
	if err == nil {
		res, err = s.renewals.Recv()
	}
	if err != nil {
		s.hangUp()
		s.renewals = nil
		n.login.renewAfter(ctx, n.etcd.ActiveConnection(), err)
		return 0, err
	}
	return res.TTL, nil
}

func (n *Node) valid(s *session) bool { return n.now() < s.validUntil.Load() && s.ctx.Err() == nil }

// ID implements peer.Team.
func (n *Node) ID() string {
	if s := n.session.Load(); n.valid(s) {
		return s.team
	}
	return ""
}

// Owns implements peer.Team.
func (n *Node) Owns(id xref.CatalogID) bool {
	t := (*n.terms.Load())[id]
	return t != nil && !t.over.Load() && n.valid(t.session)
}

// Size implements peer.Team.
func (n *Node) Size() int { return max(len(n.view.Load().gateways), 1) }

// Alone runs do while no other gateway is starting or leaving.
func (n *Node) Alone(ctx context.Context, do func() error) error {
	s, err := concurrency.NewSession(n.etcd, concurrency.WithLease(n.session.Load().lease), concurrency.WithContext(ctx))
	if err != nil {
		return n.explain(err)
	}
	defer s.Orphan()
	lock := concurrency.NewMutex(s, allKeys+"starting")
	if err := lock.Lock(ctx); err != nil {
		return n.explain(err)
	}
	defer func() {
		ctx, cancel := context.WithTimeout(n.life, etcdTimeout)
		defer cancel()
		if lock.Unlock(ctx) != nil {
			n.session.Load().lose() // the lock goes with the lease
		}
	}()
	return do()
}

// Close gives up the lease. Call Leave first, unless this is to look like a crash.
func (n *Node) Close(ctx context.Context) {
	lease := n.session.Load().lease
	n.end()
	n.workers.Wait()
	if n.links != nil {
		n.links.close()
	}
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	_, _ = n.etcd.Revoke(ctx, lease) // or else it runs out
	_ = n.etcd.Close()
}

func (n *Node) wake() {
	select {
	case n.nudge <- struct{}{}:
	default:
	}
}

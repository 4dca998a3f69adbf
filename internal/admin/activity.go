package admin

import (
	"cmp"
	"context"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"nfsquared/internal/cluster"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/peer"
	"nfsquared/internal/tally"
	"nfsquared/xref"
)

// Activity is what every gateway has done since it started. Two readings give rates.
type Activity struct {
	Gateways []GatewayActivity `json:"gateways"`
}

// GatewayActivity is one gateway's calls from clients, and to partitions.
type GatewayActivity struct {
	Host string `json:"host"`
	NFS  string `json:"nfs"`
	Peer string `json:"peer,omitempty"` // in a cluster
	// Trouble says why the gateway did not answer. All that follows is then empty.
	Trouble       string  `json:"trouble,omitempty"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Traffic
	Partitions map[string]Traffic `json:"partitions"`
	Connected  int                `json:"connected"` // clients
	Clients    []ClientActivity   `json:"clients"`   // the most recently active of them
}

// Traffic sums up answered calls. Bytes are read and written as the caller sees it.
type Traffic struct {
	Calls        uint64  `json:"calls"`
	Errors       uint64  `json:"errors"` // but for refusals, such as of a name that is not there
	Seconds      float64 `json:"seconds"`
	ReadBytes    uint64  `json:"read_bytes"`
	WrittenBytes uint64  `json:"written_bytes"`
}

// ClientActivity is what has passed over an address's open connections.
type ClientActivity struct {
	Address      netip.Addr `json:"address"`
	Connections  int        `json:"connections"`
	IdleSeconds  float64    `json:"idle_seconds"`
	Calls        uint64     `json:"calls"`
	ReadBytes    uint64     `json:"read_bytes"`
	WrittenBytes uint64     `json:"written_bytes"`
}

const (
	maxClients   = 100
	activityWait = time.Second
)

var activityAt = peer.Define[peer.None, GatewayActivity]("activity", peer.Once)

func (s *Server) activity(context.Context, None) (Activity, error) {
	return Activity{[]GatewayActivity{s.ownActivity()}}, nil
}

func (s *Server) ownActivity() GatewayActivity {
	a := GatewayActivity{
		NFS: s.opts.NFS.String(), UptimeSeconds: time.Since(s.started).Seconds(), Traffic: trafficOf(s.opts.Calls),
		Partitions: map[string]Traffic{}, Clients: []ClientActivity{},
	}
	a.Host, _ = os.Hostname() // only for people to read
	for _, part := range s.engine.Pool.Partitions() {
		stats, took := part.Client().Stats(), part.Client().Durations()
		a.Partitions[part.Name()] = Traffic{took.Count, stats.Errors, took.Sum.Seconds(), stats.BytesRead, stats.BytesWritten}
	}
	visitors := s.opts.Visitors()
	slices.SortFunc(visitors, func(a, b oncrpc.Visitor) int {
		return cmp.Or(cmp.Compare(a.Idle, b.Idle), a.Address.Compare(b.Address))
	})
	a.Connected = len(visitors)
	for _, c := range visitors[:min(len(visitors), maxClients)] {
		a.Clients = append(a.Clients, ClientActivity{c.Address, c.Connections, c.Idle.Seconds(), c.Calls, c.Sent, c.Received})
	}
	return a
}

func trafficOf(calls *tally.NFS) (t Traffic) {
	for i := range calls {
		p := &calls[i]
		took := p.Took.Read()
		t.Calls += took.Count
		t.Seconds += took.Sum.Seconds()
		t.ReadBytes += p.Sent.Load()
		t.WrittenBytes += p.Received.Load()
		t.Errors += p.Mishaps[tally.Full].Load() + p.Mishaps[tally.Delayed].Load() + p.Mishaps[tally.Failed].Load()
	}
	return t
}

func (r *Relay) serveActivity() {
	GetActivity.serve(r.Server, r.activity)
	activityAt.Serve(r.node.At(cluster.Gateway{}), func(context.Context, xref.CatalogID, peer.None) (GatewayActivity, error) {
		return r.ownActivity(), nil
	})
}

// activity asks each gateway directly, so it needs no leader.
func (r *Relay) activity(ctx context.Context, _ None) (Activity, error) {
	ctx, cancel := context.WithTimeout(ctx, activityWait)
	defer cancel()
	gateways := r.node.Gateways()
	all := make([]GatewayActivity, len(gateways))
	var asking sync.WaitGroup
	for i, g := range gateways {
		asking.Go(func() {
			var err error
			if g.Self {
				all[i] = r.ownActivity()
			} else if all[i], err = activityAt.Call(ctx, r.node.At(g), cluster.First, peer.None{}); err != nil {
				all[i] = GatewayActivity{
					Host: g.Host, NFS: g.NFS, Trouble: "it does not answer the gateway that was asked",
					Partitions: map[string]Traffic{}, Clients: []ClientActivity{},
				}
			}
			all[i].Peer = g.Peer
		})
	}
	asking.Wait()
	return Activity{all}, nil
}

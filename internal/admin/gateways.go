package admin

import (
	"context"
	"slices"
	"time"

	"nfsquared/internal/cluster"
	"nfsquared/xref"
)

// Gateway describes one gateway of a cluster.
type Gateway struct {
	Host     string           `json:"host"`
	NFS      string           `json:"nfs"`
	Peer     string           `json:"peer"`
	Role     string           `json:"role"` // leader, member or leaving
	Self     bool             `json:"self"` // it is the one that was asked
	Catalogs []xref.CatalogID `json:"catalogs"`
}

// status is the leader's, or else what this gateway knows.
func (r *Relay) status(ctx context.Context, _ None) (status Status, err error) {
	if err = errNoLeader; r.node.Led() {
		ctx, cancel := context.WithTimeout(ctx, statusWait)
		defer cancel()
		status, err = GetStatus.relay(ctx, r, None{})
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		if status, err = r.Server.status(ctx, None{}); err != nil {
			return status, err
		}
		why := "no leader answers, so this is only what this gateway last knew"
		if r.node.ID() == "" {
			why = "this gateway is out of touch with etcd, and has no leader; clients wait, and this is only what it last knew"
		}
		status.Warnings = slices.Insert(status.Warnings, 0, why)
	}
	status.NFS = r.opts.NFS.String()
	status.addGateways(r.node.Gateways())
	return status, nil
}

func (s *Status) addGateways(all []cluster.Gateway) {
	for _, g := range all {
		described := Gateway{Host: g.Host, NFS: g.NFS, Peer: g.Peer, Role: "member", Self: g.Self, Catalogs: append([]xref.CatalogID{}, g.Catalogs...)}
		if g.Leaving {
			described.Role = "leaving"
		} else if slices.Contains(g.Catalogs, cluster.First) {
			described.Role = "leader"
		}
		s.Gateways = append(s.Gateways, described)
		if len(g.Blind) > 0 {
			s.warn("the gateway at %s cannot reach the partitions of catalogs %v", g.Peer, g.Blind)
		}
		if g.Settings != all[0].Settings {
			s.warn("the gateways at %s and %s differ in --allow or --manage-gids, so what a client may do depends on who owns a file; "+
				"give them the same", all[0].Peer, g.Peer)
		}
	}
}

// refresh asks the other gateways for their catalogs' figures. For one that is silent, the last will do.
func (s *Server) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	s.engine.Catalogs.Refresh(ctx)
}

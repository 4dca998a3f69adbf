package admin

import (
	"context"
	"slices"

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
		status = r.figures()
		status.Policies = r.briefPolicies(ctx)
		status.setHealth(r.opts.monitor.Unled())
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
	}
}

// refresh asks the other gateways for their catalogs' figures. For one that is silent, the last will do.
func (s *Server) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	s.engine.Catalogs.Refresh(ctx)
}

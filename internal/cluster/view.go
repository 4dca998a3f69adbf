package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/internal/sleep"
	"nfsquared/xref"
)

// view is what etcd held at one moment. Every gateway works out from it what it should own.
type view struct {
	gateways []Gateway // oldest first
	owners   map[xref.CatalogID]etcd.LeaseID
}

// Gateway is a member, and what it owns.
type Gateway struct {
	Member
	Catalogs []xref.CatalogID
	Self     bool

	lease etcd.LeaseID
	since int64
}

const gatewaysKey, catalogsKey = "gateways/", "catalogs/"

func (n *Node) catalogKey(id xref.CatalogID) string {
	return n.prefix + catalogsKey + strconv.Itoa(int(id))
}

func (n *Node) look(ctx context.Context) (revision int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	s := n.session.Load()
	res, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.Value(teamKey), "=", s.team)).
		Then(etcd.OpGet(n.prefix, etcd.WithPrefix())).Else(etcd.OpGet(n.prefix, etcd.WithPrefix())).Commit()
	if err != nil {
		return 0, err
	}
	v := &view{owners: map[xref.CatalogID]etcd.LeaseID{}}
	for _, kv := range res.Responses[0].GetResponseRange().Kvs {
		key, lease := strings.TrimPrefix(string(kv.Key), n.prefix), etcd.LeaseID(kv.Lease)
		if number, isCatalog := strings.CutPrefix(key, catalogsKey); isCatalog {
			if id, err := strconv.ParseUint(number, 10, 16); err == nil {
				v.owners[xref.CatalogID(id)] = lease
			}
		} else if g := (Gateway{lease: lease, since: kv.CreateRevision, Self: lease == s.lease}); json.Unmarshal(kv.Value, &g.Member) == nil {
			v.gateways = append(v.gateways, g)
		}
	}
	slices.SortFunc(v.gateways, func(a, b Gateway) int { return cmp.Compare(a.since, b.since) })
	for id, lease := range v.owners {
		if g := v.gateway(lease); g != nil {
			g.Catalogs = append(g.Catalogs, id)
			slices.Sort(g.Catalogs)
		}
	}
	if n.valid(s) && (!res.Succeeded || n.lacksKeys(v, s, res.Header.Revision)) {
		return 0, n.disband(ctx, s)
	}
	n.links.keep(v)
	n.view.Store(v)
	n.wake()
	return res.Header.Revision, nil
}

// lacksKeys reports whether a view is without a key that the session has written, and not yet given up.
func (n *Node) lacksKeys(v *view, s *session, revision int64) bool {
	for id, t := range *n.terms.Load() {
		if t.session == s && t.since <= revision && v.owners[id] != s.lease && !t.over.Load() {
			return true
		}
	}
	since := s.announced.Load()
	return since != 0 && since <= revision && v.gateway(s.lease) == nil
}

// disband is for keys that were deleted under living leases, so that others may still take themselves for owners.
// It makes that a wiped etcd: a team of a new name waits until the old one has let the partitions go.
func (n *Node) disband(ctx context.Context, s *session) error {
	n.opts.Log.Warn("keys of this pool were deleted from etcd; the gateways stop, and join anew")
	defer s.lose()
	_, err := n.etcd.Txn(ctx).If(etcd.Compare(etcd.Value(teamKey), "=", s.team)).Then(etcd.OpDelete(teamKey)).Commit()
	return cmp.Or(err, context.Canceled)
}

// watch keeps the view up to date. It starts over with each lease, since etcd may have been wiped.
func (n *Node) watch() {
	for ; n.life.Err() == nil; _ = sleep.For(n.life, retryDelay) {
		ctx, cancel := context.WithCancel(etcd.WithRequireLeader(n.session.Load().ctx))
		if revision, err := n.look(ctx); err == nil {
			for changes := range n.etcd.Watch(ctx, allKeys, etcd.WithPrefix(), etcd.WithRev(revision+1)) {
				if _, err := n.look(ctx); err != nil || changes.Err() != nil {
					break
				}
			}
		}
		cancel()
	}
}

func (v *view) gateway(lease etcd.LeaseID) *Gateway {
	if i := slices.IndexFunc(v.gateways, func(g Gateway) bool { return g.lease == lease }); i >= 0 {
		return &v.gateways[i]
	}
	return nil
}

// Gateways returns the gateways of the pool, oldest first.
func (n *Node) Gateways() []Gateway { return n.view.Load().gateways }

// fit returns the gateways that may own a catalog: those that stay and reach it, or failing that all that stay.
func (v *view) fit(id xref.CatalogID) (leases []etcd.LeaseID) {
	for _, evenBlind := range []bool{false, true} {
		for _, g := range v.gateways {
			if !g.Leaving && (evenBlind || !slices.Contains(g.Blind, id)) {
				leases = append(leases, g.lease)
			}
		}
		if len(leases) > 0 {
			break
		}
	}
	return leases
}

// assignment returns who should own each catalog. It moves as few as it can, and never the first for balance alone.
func (v *view) assignment(catalogs []xref.CatalogID) map[xref.CatalogID]etcd.LeaseID {
	should, load := map[xref.CatalogID]etcd.LeaseID{}, map[etcd.LeaseID]int{}
	give := func(id xref.CatalogID, to etcd.LeaseID) { load[should[id]]--; should[id] = to; load[to]++ }
	idlest := func(id xref.CatalogID) etcd.LeaseID {
		return slices.MinFunc(v.fit(id), func(a, b etcd.LeaseID) int { return load[a] - load[b] })
	}
	catalogs = slices.DeleteFunc(slices.Clone(catalogs), func(id xref.CatalogID) bool { return len(v.fit(id)) == 0 })
	for _, id := range catalogs {
		if slices.Contains(v.fit(id), v.owners[id]) {
			give(id, v.owners[id])
		}
	}
	for _, id := range catalogs {
		if should[id] == 0 {
			give(id, idlest(id))
		}
	}
	for _, id := range slices.Backward(catalogs) {
		if to := idlest(id); id != First && load[should[id]] >= load[to]+2 {
			give(id, to)
		}
	}
	return should
}

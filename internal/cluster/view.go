package cluster

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/xref"
)

// view is what etcd held at one moment. Every gateway works out from it what it should own.
type view struct {
	gateways []Gateway // oldest first
	owners   map[xref.CatalogID]etcd.LeaseID
	verifier verifier

	team     string
	revision int64
	written  map[string]int64 // the revision of each key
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

// viewOf takes the answer to look's request.
func (n *Node) viewOf(s *session, res *etcd.TxnResponse) *view {
	v := &view{team: s.team, revision: res.Header.Revision, owners: map[xref.CatalogID]etcd.LeaseID{}, written: map[string]int64{}}
	for _, kv := range res.Responses[1].GetResponseRange().Kvs {
		v.written[string(kv.Key)] = kv.ModRevision
		if value, err := strconv.ParseUint(string(kv.Value), 16, 64); err == nil {
			v.verifier = verifier{value, s.team, kv.ModRevision}
		}
	}
	for _, kv := range res.Responses[0].GetResponseRange().Kvs {
		v.written[string(kv.Key)] = kv.ModRevision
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
	return v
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

package cluster

import (
	"maps"
	"slices"
	"testing"

	etcd "go.etcd.io/etcd/client/v3"
	"pgregory.net/rapid"

	"nfsquared/xref"
)

func TestAssignmentIsEvenAndComesToRest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v, catalogs := &view{owners: map[xref.CatalogID]etcd.LeaseID{}}, []xref.CatalogID{}
		staying := rapid.IntRange(1, 6).Draw(t, "gateways")
		for i := range staying + 1 {
			v.gateways = append(v.gateways, Gateway{lease: etcd.LeaseID(i + 1), Member: Member{Leaving: i == staying}})
		}
		for i, owner := range rapid.SliceOfN(rapid.IntRange(0, staying+1), 1, 30).Draw(t, "owners") {
			catalogs, v.owners[First+xref.CatalogID(i)] = append(catalogs, First+xref.CatalogID(i)), etcd.LeaseID(owner)
		}
		leader := v.owners[First]
		for round := 0; !maps.Equal(v.owners, v.assignment(catalogs)); round++ {
			if v.owners = v.assignment(catalogs); round > 2 {
				t.Fatalf("catalogs still move: %v", v.owners)
			}
		}
		loads := make([]int, staying) // an owner that does not stay is out of range
		for _, id := range catalogs {
			loads[v.owners[id]-1]++
		}
		if slices.Max(loads) > slices.Min(loads)+1 {
			t.Errorf("the loads are %v", loads)
		}
		if leader > 0 && int(leader) <= staying && v.owners[First] != leader {
			t.Errorf("the lead went from %d to %d", leader, v.owners[First])
		}
	})
}

func TestCatalogGoesToWhoReachesIt(t *testing.T) {
	v := &view{
		gateways: []Gateway{{lease: 1, Member: Member{Blind: []xref.CatalogID{1, 2}}}, {lease: 2, Member: Member{Blind: []xref.CatalogID{2}}}},
		owners:   map[xref.CatalogID]etcd.LeaseID{1: 1, 2: 1},
	}
	if got, want := v.assignment([]xref.CatalogID{1, 2}), (map[xref.CatalogID]etcd.LeaseID{1: 2, 2: 1}); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

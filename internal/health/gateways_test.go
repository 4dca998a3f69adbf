package health

import (
	"errors"
	"testing"
	"time"

	"nfsquared/internal/cluster"
)

// A gateway without --peer has a new port at each start, and its old entry stays listed until the lease runs out.
func TestCrashedGatewayIsMissedOnlyUntilItIsBack(t *testing.T) {
	at := func(peer string) cluster.Gateway {
		return cluster.Gateway{Member: cluster.Member{Peer: peer, NFS: "[::]:2049"}}
	}
	self, first, second, third := at("192.0.2.1:7"), at("192.0.2.2:7"), at("192.0.2.2:8"), at("192.0.2.2:9")
	p, now := &peers{heard: map[string]hearing{}, missed: map[string]absence{}}, time.Now()
	look := func(answering cluster.Gateway, others ...cluster.Gateway) (missed int) {
		listed := append([]cluster.Gateway{self}, others...)
		for range 2 {
			now = now.Add(time.Millisecond)
			for _, g := range others {
				err := errors.New("connection refused")
				if g.Peer == answering.Peer {
					err = nil
				}
				p.hear(g, sizeOf(listed), now, nil, err)
			}
			p.keepOnly(listed)
		}
		return len(p.missed)
	}
	look(first, first)
	look(second, first, second)
	look(third, first, second, third)
	if missed := look(third, third); missed != 0 {
		t.Errorf("%d gateways are missed after two quick restarts of one", missed)
	}
	look(self, third)
	if missed := look(self); missed != 1 {
		t.Errorf("%d gateways are missed after one has crashed", missed)
	}
	if missed := look(first, first); missed != 0 {
		t.Errorf("%d gateways are missed after it has come back", missed)
	}
}
